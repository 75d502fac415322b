package ztnp_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/ztnp"
	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
)

func TestPermitClaims(t *testing.T) {
	w, key := zt.New(t), zt.NewKey(t)
	assertion := w.Enroll(key, func(a *ztnp.Assessment) { a.Subject = "agent:a" })
	end, _ := ztnp.Pipe()
	ch := must(ztnp.NewChannel(end))
	r := w.Requester(zt.Constrain(ztnp.Constraints{
		Data: []string{}, Actions: []string{"read"}, Tools: []string{"x"}, Redaction: []string{"ssn"},
		RateLimit: ztnp.RateLimit{Requests: 2, Per: time.Minute}, TTL: 90 * time.Second,
	}))
	s := negotiateVia(t, ztnp.Config{Prover: w.ProverOf(key, ztnp.Credential{Assertion: assertion})}, ztnp.Config{Requester: r}, ch, ch, nil).ok(t)

	require.Equal(t, object{"alg": "EdDSA", "typ": "ztnp-permit+jwt"}, partOf(s.request().Permit, 0))
	require.JSONEq(t, string(object{
		"iss": zt.RequesterID, "sub": "agent:a", "iat": zt.Start, "exp": zt.Start + 300, "permit_id": s.resource.Permit().ID,
		"constraints": json.RawMessage(`{"data":[],"actions":["read"],"tools":["x"],"redaction":["ssn"],"rate_limit":{"requests":2,"per_seconds":60},"ttl":90}`),
		"ch_binding": object{
			"method": "tls-exporter", "label": "EXPORTER-ZTNP-permit-binding",
			"context_hash": hashOf(string(must(end.ExportKeyingMaterial("EXPORTER-ZTNP-permit-binding", nil, 32)))),
		},
		"framework_id": zt.NIST, "tier": 3, "flags": zt.Posture().Flags,
		"pa_iss": zt.IssuerID, "pa_jti": partOf(assertion, 1)["jti"], "pa_hash": hashOf(assertion), "pa_target": zt.Target,
	}.json()), string(partOf(s.request().Permit, 1).json()))
}

// Where either end may call, a resource holds a Permit that is bound to the same connection.
func TestUnboundAssertionAdmitsNoCaller(t *testing.T) {
	w, key := zt.New(t), zt.NewKey(t)
	w.Enroll(key, func(a *ztnp.Assessment) { a.Subject = "tool:a" })
	unbound := must(w.Issuer.Issue(t.Context(), "tool:a", ztnp.Unbound, ztnp.Challenge{}))
	r := w.Requester(func(c *ztnp.RequesterConfig) { c.AllowUnbound = true })
	s := negotiate(t, ztnp.Config{Requester: r, Peer: thePeer}, ztnp.Config{Prover: w.ProverOf(key, ztnp.Credential{Assertion: unbound})}).ok(t)
	require.NoError(t, r.Authorize(t.Context(), s.caller.Permit(), ztnp.Operation{}))
	zt.Refused(t, verifyPermit(r, s.channel, must(s.resource.Present("GET", "/"))), ztnp.ErrPermitInvalid)
}

func TestVerifiedPermitPrintsNoToken(t *testing.T) {
	w := zt.New(t)
	s := present(t, w.Prover(), w.Requester()).ok(t)
	printed := fmt.Sprintf("%+v", s.resource.Permit())
	require.Contains(t, printed, s.resource.Permit().ID)
	require.NotContains(t, printed, s.request().Permit)
}

func TestForgedPermits(t *testing.T) {
	w, key := zt.New(t), zt.NewKey(t)
	r := w.Requester(func(c *ztnp.RequesterConfig) { c.Signer = key })
	s := present(t, w.Prover(), r).ok(t)
	good := s.request().Permit
	header, claims := partOf(good, 0), partOf(good, 1)
	require.NoError(t, verifyPermit(r, s.channel, ztnp.Presentation{Permit: signJWS(key, header, claims.json())}))

	for permit, want := range map[string]ztnp.Code{
		"": ztnp.ErrPermitMissing,
		signJWS(zt.NewKey(t), header, claims.json()):                               ztnp.ErrPermitInvalid,
		signJWS(key, header, claims.with("iss", "another").json()):                 ztnp.ErrPermitInvalid,
		signJWS(key, header, claims.with("permit_id", absent).json()):              ztnp.ErrPermitInvalid,
		signJWS(key, header.with("typ", "posture-assertion+jwt"), claims.json()):   ztnp.ErrPermitInvalid,
		signJWS(key, header, claims.with("x", strings.Repeat("x", 32<<10)).json()): ztnp.ErrPermitInvalid,
		good[:strings.LastIndex(good, ".")+1]:                                      ztnp.ErrPermitInvalid,
		signJWS(key, header, claims.with("iat", zt.Start+61).json()):               ztnp.ErrPermitExpired,
		signJWS(key, header, claims.with("ch_binding", absent).json()):             ztnp.ErrChannelMismatch,
		signJWS(key, header, claims.with("ch_binding.method", "none").json()):      ztnp.ErrChannelMismatch,
	} {
		zt.Refused(t, verifyPermit(r, s.channel, ztnp.Presentation{Permit: permit}), want)
	}
	zt.Refused(t, verifyPermit(r, ztnp.Channel{}, s.request()), ztnp.ErrNoChannel)

	zt.Refused(t, r.Authorize(t.Context(), nil, ztnp.Operation{}), ztnp.ErrPermitMissing)
	zt.Refused(t, r.Authorize(t.Context(), &ztnp.VerifiedPermit{Expires: w.Now().Add(time.Hour)}, ztnp.Operation{}), ztnp.ErrPermitInvalid)
	zt.Refused(t, w.Requester().Authorize(t.Context(), s.resource.Permit(), ztnp.Operation{}), ztnp.ErrPermitInvalid)

	// A replica that demands possession does not take a Permit issued without.
	hardened := w.Requester(zt.Hardened, func(c *ztnp.RequesterConfig) { c.Signer = key })
	zt.Refused(t, verifyPermit(hardened, s.channel, s.request()), ztnp.ErrPossessionInvalid)
}

func TestPermitLifetime(t *testing.T) {
	for name, c := range map[string]struct {
		assertion time.Duration
		ttl, want time.Duration
	}{
		"default":   {want: 5 * time.Minute},
		"ttl":       {ttl: time.Minute, want: time.Minute},
		"long ttl":  {ttl: time.Hour, want: 5 * time.Minute},
		"assertion": {assertion: 40 * time.Second, want: 40 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			w := zt.New(t, func(cfg *ztnp.IssuerConfig) { cfg.AssertionLifetime = c.assertion })
			r := w.Requester(zt.Constrain(ztnp.Constraints{TTL: c.ttl}))
			s := present(t, w.Prover(), r).ok(t)
			w.Advance(c.want / 2)
			require.True(t, s.caller.Fresh())
			w.Advance(c.want/2 - 1)
			require.False(t, s.caller.Fresh())
			require.NoError(t, verifyPermit(r, s.channel, s.request()))
			w.Advance(1)
			zt.Refused(t, verifyPermit(r, s.channel, s.request()), ztnp.ErrPermitExpired)
			zt.Refused(t, r.Authorize(t.Context(), s.resource.Permit(), ztnp.Operation{}), ztnp.ErrPermitExpired)
		})
	}
}

func TestConstraints(t *testing.T) {
	type (
		C  = ztnp.Constraints
		Op = ztnp.Operation
	)
	w := zt.New(t)
	p, a := w.Prover(), []string{"a"}
	custom := func(name string) C { return C{Custom: map[string]json.RawMessage{name: json.RawMessage(`"a"`)}} }
	handlers := func(c *ztnp.RequesterConfig) {
		c.CustomConstraints = map[string]func(context.Context, json.RawMessage, *ztnp.VerifiedPermit, Op) error{
			"only": func(_ context.Context, value json.RawMessage, _ *ztnp.VerifiedPermit, op Op) error {
				if string(value) != `"`+op.Action+`"` {
					return errors.New("another action")
				}
				return nil
			},
		}
	}
	for name, c := range map[string]struct {
		constraints      C
		allowed, refused []Op
	}{
		"actions":   {C{Actions: a}, []Op{{Action: "a"}}, []Op{{}, {Action: "A"}}},
		"tools":     {C{Tools: a}, []Op{{Tool: "a"}}, []Op{{}, {Tool: "ab"}}},
		"no tools":  {C{Tools: []string{}}, nil, []Op{{}, {Tool: "a"}}},
		"data":      {C{Data: a}, []Op{{Data: a}, {Data: []string{}}}, []Op{{}, {Data: []string{"a", "b"}}}},
		"redaction": {C{Redaction: a}, []Op{{Redacts: true}}, []Op{{}}},
		"custom":    {custom("only"), []Op{{Action: "a"}}, []Op{{Action: "b"}}},
		"unknown":   {custom("geo"), nil, []Op{{Action: "a"}}},
	} {
		t.Run(name, func(t *testing.T) {
			r := w.Requester(zt.Constrain(c.constraints), handlers)
			permit := present(t, p, r).ok(t).resource.Permit()
			for _, op := range c.allowed {
				require.NoError(t, r.Authorize(t.Context(), permit, op))
			}
			for _, op := range c.refused {
				zt.Refused(t, r.Authorize(t.Context(), permit, op), ztnp.ErrScopeViolation)
			}
		})
	}
}

func TestRateLimitFollowsTheSubject(t *testing.T) {
	w := zt.New(t)
	p, r := w.Prover(), w.Requester(zt.Constrain(ztnp.Constraints{RateLimit: ztnp.RateLimit{Requests: 2, Per: time.Minute}}))
	onNewConnection := func(p *ztnp.Prover) error {
		return r.Authorize(t.Context(), present(t, p, r).ok(t).resource.Permit(), ztnp.Operation{})
	}
	require.NoError(t, onNewConnection(p))
	require.NoError(t, onNewConnection(p))
	zt.Refused(t, onNewConnection(p), ztnp.ErrScopeViolation, ztnp.ErrRateLimited)
	require.NoError(t, onNewConnection(w.Prover()))
	w.Advance(time.Minute)
	require.NoError(t, onNewConnection(p))
}

func TestRedact(t *testing.T) {
	c := ztnp.Constraints{Redaction: []string{"ssn"}}
	for in, want := range map[string]string{
		`{"ssn" : "1", "n": 12345678901234567890}`:   `{"ssn":"[redacted]", "n": 12345678901234567890}`,
		`[{"a":{"ssn":{"ssn":[1]}}},{"\u0073sn":2}]`: `[{"a":{"ssn":"[redacted]"}},{"\u0073sn":"[redacted]"}]`,
		`{"a":"ssn","b":["ssn",1],"SSN":1}`:          `{"a":"ssn","b":["ssn",1],"SSN":1}`,
	} {
		require.Equal(t, want, string(must(c.Redact([]byte(in)))))
	}
	for _, in := range []string{``, `ssn: 123`, `{"ssn":123,"ssn":123}`, `{} {"ssn":123}`, `{"ssn":123`} {
		_, err := c.Redact([]byte(in))
		zt.Refused(t, err, ztnp.ErrMalformed)
		require.NotContains(t, err.Error(), "123")
	}
}

func TestPossession(t *testing.T) {
	w, key, ch := zt.New(t), zt.NewKey(t), newChannel()
	p := w.ProverOf(key, ztnp.Credential{Assertion: w.Enroll(key), Source: w.Issuer, PerChallenge: true})
	r := w.Requester(zt.Hardened)
	naming := func(jkt any) *session {
		return negotiateVia(t, ztnp.Config{Prover: p}, ztnp.Config{Requester: r}, ch, ch, editBody(ztnp.MessageProof, "prover_meta.jkt", jkt))
	}
	naming(absent).denied(t, ztnp.ErrPossessionInvalid)

	// The Permit names a key of the test's, so that it can write proofs of its own.
	s := naming(thumbprint(key))
	header := object{"alg": "EdDSA", "typ": "ztnp-pop+jwt", "jwk": must(jose.NewPublicKey(key.Public())).JWK()}
	claims := object{"htm": "GET", "htu": "https://localhost/", "iat": zt.Start, "jti": "1", "permit_id": s.resource.Permit().ID}
	check := func(proof string) error {
		permit := parseObject(s.message(ztnp.MessagePermit).Body)["permit"].(string)
		return verifyPermit(r, ch, ztnp.Presentation{Permit: permit, Proof: proof, Method: "GET", URL: "https://localhost/"})
	}
	thief := zt.NewKey(t)
	for name, proof := range map[string]string{
		"none":           "",
		"another key":    signJWS(thief, header.with("jwk", must(jose.NewPublicKey(thief.Public())).JWK()), claims.json()),
		"another signer": signJWS(thief, header, claims.json()),
		"no key":         signJWS(key, header.with("jwk", absent), claims.json()),
		"typ":            signJWS(key, header.with("typ", "dpop+jwt"), claims.json()),
		"htm":            signJWS(key, header, claims.with("htm", "POST").json()),
		"htu":            signJWS(key, header, claims.with("htu", "https://localhost/x").json()),
		"permit_id":      signJWS(key, header, claims.with("permit_id", "pm_other").json()),
		"no jti":         signJWS(key, header, claims.with("jti", absent).json()),
		"old":            signJWS(key, header, claims.with("iat", zt.Start-61).json()),
		"early":          signJWS(key, header, claims.with("iat", zt.Start+61).json()),
	} {
		t.Run(name, func(t *testing.T) { zt.Refused(t, check(proof), ztnp.ErrPossessionInvalid) })
	}

	var passed atomic.Int32
	var wg sync.WaitGroup
	for range 16 {
		wg.Go(func() {
			if check(signJWS(key, header, claims.json())) == nil {
				passed.Add(1)
			}
		})
	}
	wg.Wait()
	require.EqualValues(t, 1, passed.Load())
}

func TestInsecureNoChannel(t *testing.T) {
	w := zt.New(t)
	r, ch := w.Requester(), ztnp.InsecureNoChannel("a child's stdio")
	s := negotiateVia(t, ztnp.Config{Prover: w.Prover()}, ztnp.Config{Requester: r}, ztnp.InsecureNoChannel("a parent's pipe"), ch, nil).ok(t)
	require.NoError(t, verifyPermit(r, ch, s.request()))
	require.Equal(t, "a child's stdio", w.Events(ztnp.EventPermitIssued)[0].Rationale)
	require.Subset(t, partOf(s.request().Permit, 1)["ch_binding"], map[string]any{"method": "none", "rationale": "a child's stdio"})

	zt.Refused(t, verifyPermit(r, ch, ztnp.Presentation{Permit: s.request().Permit}), ztnp.ErrPossessionInvalid)
	zt.Refused(t, verifyPermit(r, ztnp.InsecureNoChannel("a child's stdio"), s.request()), ztnp.ErrChannelMismatch)
	zt.Refused(t, verifyPermit(r, newChannel(), s.request()), ztnp.ErrChannelMismatch)
	_, err := ztnp.NewResource(ztnp.Config{Requester: r}, ztnp.InsecureNoChannel(" "))
	zt.Refused(t, err, ztnp.ErrConfig)
}
