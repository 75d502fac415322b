package testvectors_test

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/json"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/cloudflare/circl/sign/mldsa/mldsa44"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/ztnp"
)

const ztnpAbout = "ZTNP (draft-miller-ztnp-00). Judge each assertion's proof against the challenge, key sets and policy, " +
	"and each request's Permit on a connection with that exporter output, at the Unix time now. " +
	"reasons lists every code of the refusal, and is empty for a pass. docs/ztnp-wire.md specifies what the draft leaves open."

const (
	ztnpFramework = "https://doi.org/10.6028/NIST.AI.100-1"
	ztnpRequester = "agent:requester-corp/orchestrator"
	ztnpStart     = 1745500800
)

type (
	ztnpVectors struct {
		KeySets       []json.RawMessage `json:"key_sets"`
		Policy        json.RawMessage   `json:"policy"`
		Challenge     ztnp.Challenge    `json:"challenge"`
		Assertions    []ztnpAssertion   `json:"assertions"`
		RequesterSeed hexBytes          `json:"requester_ed25519_seed"`
		Requests      []ztnpRequest     `json:"requests"`
	}
	ztnpCase struct {
		Name    string      `json:"name"`
		Now     int64       `json:"now"`
		Reasons []ztnp.Code `json:"reasons"`
	}
	ztnpAssertion struct {
		ztnpCase
		Proof ztnp.Proof `json:"proof"`
	}
	ztnpRequest struct {
		ztnpCase
		Exporter hexBytes `json:"exporter_output"`
		Permit   string   `json:"permit"`
		Proof    string   `json:"proof_of_possession"`
		Method   string   `json:"method"`
		URL      string   `json:"url"`
	}
	ztnpExporter []byte
)

func (e ztnpExporter) ExportKeyingMaterial(string, []byte, int) ([]byte, error) { return e, nil }

func ztnpMust[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func ztnpClock(unix int64) func() time.Time { return func() time.Time { return time.Unix(unix, 0) } }

func ztnpExpect(name string, after int64, reasons ...ztnp.Code) ztnpCase {
	return ztnpCase{name, ztnpStart + after, append([]ztnp.Code{}, reasons...)}
}

func (c ztnpCase) check(t *testing.T, err error) {
	var got []ztnp.Code
	if e, ok := errors.AsType[*ztnp.Error](err); ok {
		for _, r := range e.Reasons() {
			got = append(got, r.Code)
		}
	}
	require.ElementsMatch(t, c.Reasons, got, "%v", err)
}

func (v *ztnpVectors) requester(now int64, format ztnp.Format) *ztnp.Requester {
	cfg := ztnp.RequesterConfig{
		ID: ztnpRequester, Policy: ztnpMust(ztnp.ParsePolicy(v.Policy)), Signer: ed25519.NewKeyFromSeed(v.RequesterSeed),
		RequirePossession: true, Format: format, Now: ztnpClock(now),
	}
	for _, set := range v.KeySets {
		cfg.Issuers = append(cfg.Issuers, ztnpMust(ztnp.ParseKeySet(set)))
	}
	return ztnpMust(ztnp.NewRequester(cfg))
}

func TestZTNPGenerated(t *testing.T) {
	v := checkGenerated(t, "ztnp.json", ztnpAbout, func() *ztnpVectors { return buildZTNP(t) })
	require.NotEmpty(t, v.Assertions)
	require.NotEmpty(t, v.Requests)
	for _, c := range v.Assertions {
		t.Run(c.Name, func(t *testing.T) {
			_, err := v.requester(c.Now, ztnp.FormatJWS).VerifyAssertion(t.Context(), c.Proof, v.Challenge, ztnp.Peer{})
			c.check(t, err)
		})
	}
	for _, c := range v.Requests {
		t.Run(c.Name, func(t *testing.T) {
			r, ch := v.requester(c.Now, ztnp.FormatJWS), ztnpMust(ztnp.NewChannel(ztnpExporter(c.Exporter)))
			permit, err := r.VerifyPermit(t.Context(), ch, ztnp.Presentation{Permit: c.Permit, Proof: c.Proof, Method: c.Method, URL: c.URL}, ztnp.Peer{})
			if err == nil {
				err = r.Authorize(t.Context(), permit, ztnp.Operation{Action: c.Method})
			}
			c.check(t, err)
		})
	}
}

func buildZTNP(t *testing.T) *ztnpVectors {
	ctx, exporter := t.Context(), bytes.Repeat([]byte{0xe1}, 32)
	ch := ztnpMust(ztnp.NewChannel(ztnpExporter(exporter)))
	v := &ztnpVectors{
		Policy: json.RawMessage(`{"require":{"framework_id":"` + ztnpFramework + `","tier_min":3,"freshness_seconds":600,` +
			`"flags":{"critical_open":false}},"constraints":{"actions":["GET"]}}`),
		Challenge:     ztnp.Challenge{Nonce: "AAECAwQFBgcICQoLDA0ODw", Context: "ztnp:PA-R:" + ch.String(), Audience: ztnpRequester},
		RequesterSeed: bytes.Repeat([]byte{1}, 32),
	}
	edKey, subjectKey := ed25519.NewKeyFromSeed(bytes.Repeat([]byte{2}, 32)), ed25519.NewKeyFromSeed(bytes.Repeat([]byte{3}, 32))
	_, mldsaKey := mldsa44.NewKeyFromSeed(&[32]byte{4})
	enroll := func(id string, key crypto.Signer, format ztnp.Format) (*ztnp.Issuer, string) {
		issuer := ztnpMust(ztnp.NewIssuer(ztnp.IssuerConfig{ID: id, Signer: key, Format: format, Now: ztnpClock(ztnpStart)}))
		return issuer, ztnpMust(issuer.Provision(ctx, subjectKey.Public(), ztnp.Assessment{Subject: "agent:a", Posture: ztnp.Posture{
			Framework: ztnpFramework, Tier: 3, Scope: ztnp.Scope{Kind: "agent", Target: "https://a.example"}, Flags: map[string]bool{"critical_open": false},
		}}))
	}
	add := func(c ztnpCase, assertion string) {
		v.Assertions = append(v.Assertions, ztnpAssertion{c, ztnp.Proof{Assertion: assertion}})
	}
	for _, key := range []crypto.Signer{edKey, ztnpMust(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), mldsaKey} {
		alg := string(joseSigner(t, key).Public().Alg())
		for format, name := range []string{ztnp.FormatJWS: "JWS", ztnp.FormatCOSE: "COSE"} {
			issuer, _ := enroll("urn:example:"+alg, key, ztnp.Format(format))
			add(ztnpExpect(alg+" "+name, 0), ztnpMust(issuer.Issue(ctx, "agent:a", ztnp.BindNonceHash, v.Challenge)))
			if format == 0 {
				v.KeySets = append(v.KeySets, ztnpMust(issuer.KeySet().MarshalJSON()))
			}
		}
	}

	good := v.Assertions[0].Proof.Assertion
	jws := ztnpMust(jose.ParseCompact(good))
	edited := func(before, after string) string {
		require.Contains(t, string(jws.Payload), before)
		return ztnpMust(joseSigner(t, edKey).SignCompact(jws.Header, bytes.Replace(jws.Payload, []byte(before), []byte(after), 1)))
	}
	add(ztnpExpect("stale", 601, ztnp.ErrFreshness), good)
	add(ztnpExpect("expired", 3600, ztnp.ErrAssertionExpired, ztnp.ErrFreshness), good)
	add(ztnpExpect("another signer", 0, ztnp.ErrInvalidSignature), ztnpMust(joseSigner(t, subjectKey).SignCompact(jws.Header, jws.Payload)))
	add(ztnpExpect("alg none", 0, ztnp.ErrInvalidSignature),
		jose.Encode([]byte(`{"alg":"none","kid":"`+jws.Header.Kid+`","typ":"posture-assertion+jwt"}`))+"."+jose.Encode(jws.Payload)+".")
	add(ztnpExpect("duplicate claim", 0, ztnp.ErrInvalidSignature), edited(`"tier":3`, `"tier":1,"tier":3`))
	add(ztnpExpect("unknown issuer", 0, ztnp.ErrIssuerUnknown), edited("urn:example:", "urn:another:"))
	add(ztnpExpect("another ctx", 0, ztnp.ErrBindingFailed), edited("PA-R", "PA-C"))
	add(ztnpExpect("low tier", 0, ztnp.ErrTierLow), edited(`"tier":3`, `"tier":2`))
	add(ztnpExpect("blocking flag", 0, ztnp.ErrFlagBlocked), edited("false", "true"))
	add(ztnpExpect("another framework", 0, ztnp.ErrFrameworkMismatch), edited("NIST", "nist"))
	add(ztnpExpect("self-enrolled above tier 1", 0, ztnp.ErrTierExceeded), edited("assessed", "self"))

	_, stored := enroll("urn:example:EdDSA", edKey, ztnp.FormatJWS)
	prover := ztnp.Config{Prover: ztnpMust(ztnp.NewProver(ztnp.ProverConfig{
		Signer: subjectKey, Credentials: []ztnp.Credential{{Assertion: stored}}, Now: ztnpClock(ztnpStart),
	}))}
	signed := ztnpAssertion{ztnpCase: ztnpExpect("nonce_sig", 0)}
	reply := ztnpMust(ztnpMust(ztnp.NewResource(prover, ch)).Step(ctx, ztnp.Message{Type: ztnp.MessageChallenge, Body: ztnpMust(json.Marshal(v.Challenge))}))
	require.NoError(t, json.Unmarshal(reply.Body, &signed.Proof))
	v.Assertions = append(v.Assertions, signed)
	add(ztnpExpect("nonce_sig without binding_sig", 0, ztnp.ErrBindingFailed), stored)

	v.addRequests(t, prover, exporter)
	add(ztnpExpect("a Permit as an assertion", 0, ztnp.ErrInvalidSignature), v.Requests[0].Permit)
	return v
}

func (v *ztnpVectors) addRequests(t *testing.T, prover ztnp.Config, exporter []byte) {
	ch := ztnpMust(ztnp.NewChannel(ztnpExporter(exporter)))
	add := func(c ztnpCase, format ztnp.Format, method string) *ztnpRequest {
		caller := ztnpMust(ztnp.NewCaller(prover, ch))
		resource := ztnpMust(ztnp.NewResource(ztnp.Config{Requester: v.requester(ztnpStart, format)}, ch))
		for m := ztnpMust(caller.Step(t.Context(), ztnp.Message{})); !caller.Done(); {
			m = ztnpMust(caller.Step(t.Context(), ztnpMust(resource.Step(t.Context(), m))))
		}
		p := ztnpMust(caller.Present(method, "https://api.example/records"))
		v.Requests = append(v.Requests, ztnpRequest{c, exporter, p.Permit, p.Proof, p.Method, p.URL})
		return &v.Requests[len(v.Requests)-1]
	}
	add(ztnpExpect("JWS Permit", 0), ztnp.FormatJWS, "GET")
	add(ztnpExpect("COSE Permit", 0), ztnp.FormatCOSE, "GET")
	add(ztnpExpect("expired Permit", 300, ztnp.ErrPermitExpired), ztnp.FormatJWS, "GET")
	add(ztnpExpect("another action", 0, ztnp.ErrScopeViolation), ztnp.FormatJWS, "DELETE")
	add(ztnpExpect("another connection", 0, ztnp.ErrChannelMismatch), ztnp.FormatJWS, "GET").Exporter = []byte(strings.Repeat("\xe2", 32))
	add(ztnpExpect("proof for another URL", 0, ztnp.ErrPossessionInvalid), ztnp.FormatJWS, "GET").URL += "/7"
}
