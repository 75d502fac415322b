package ztnp_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/ztnp"
	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
)

func TestAssertionClaims(t *testing.T) {
	w := zt.New(t)
	r := w.Requester()
	require.NoError(t, verify(r, assertionOf(w, claimsC2())))

	for _, path := range strings.Fields("ver iss sub iat exp jti framework_id tier scope claims enrollment_mode scope.kind scope.target claims.flags bind.method") {
		for _, value := range []any{absent, nil, []int{1}} {
			err := verify(r, assertionOf(w, claimsC2().with(path, value)))
			require.ErrorIs(t, err, ztnp.ErrMalformed, "%s = %v", path, value)
			zt.Refused(t, err, ztnp.ErrInvalidSignature)
		}
	}
	also := func(framework string, tier int) []object { return []object{{"framework_id": framework, "tier": tier}} }
	for _, c := range []struct {
		path  string
		value any
		want  ztnp.Code // empty: accepted
	}{
		{"ver", "0.9.1", ""},
		{"ver", "1.0", ztnp.ErrInvalidSignature},
		{"ver", "0.x", ztnp.ErrInvalidSignature},
		{"sub", "a\nb", ztnp.ErrInvalidSignature},
		{"tier", 3.5, ztnp.ErrInvalidSignature},
		{"tier", "3", ztnp.ErrInvalidSignature},
		{"Tier", 0, ""},
		{"framework_id", "NIST AI RMF", ztnp.ErrInvalidSignature},
		{"framework_id", strings.ToLower(zt.NIST), ztnp.ErrFrameworkMismatch},
		{"additional_frameworks", also(zt.NIST, 9), ztnp.ErrInvalidSignature},
		{"additional_frameworks", []object{{"framework_id": zt.ISO}}, ztnp.ErrInvalidSignature},
		{"scope.kind", "person", ztnp.ErrInvalidSignature},
		{"enrollment_mode", "Self", ztnp.ErrInvalidSignature},
		{"claims.flags.critical_open", nil, ztnp.ErrInvalidSignature},
		{"claims.flags.critical_open", absent, ztnp.ErrFlagBlocked},
		{"claims.posture", object{"ai_behavior": object{"unknown": 1}}, ""},
		{"claims.posture", "text", ztnp.ErrInvalidSignature},
		{"claims.policy_id", "v1", ztnp.ErrInvalidSignature},
		{"exp", zt.Start + 1, ""},
		{"exp", zt.Start, ztnp.ErrAssertionExpired},
		{"exp", int64(zt.Start) * 1000, ztnp.ErrInvalidSignature},
		{"iat", zt.Start + 60, ""},
		{"iat", zt.Start + 61, ztnp.ErrAssertionExpired},
		{"iat", zt.Start - 86400, ""},
		{"nbf", zt.Start + 61, ztnp.ErrAssertionExpired},
		{"bind", absent, ztnp.ErrBindingFailed},
		{"bind.method", "nonce_echo", ztnp.ErrBindingFailed},
		{"bind.method", "nonce_sig", ztnp.ErrBindingFailed},
		{"bind.ctx", "mc", ztnp.ErrBindingFailed},
		{"bind.aud", "agent:another", ztnp.ErrBindingFailed},
	} {
		err := verify(r, assertionOf(w, claimsC2().with(c.path, c.value)))
		if c.want == "" {
			require.NoError(t, err, c)
		} else {
			require.ErrorIs(t, err, c.want, c)
		}
	}

	iso := claimsC2().with("framework_id", zt.ISO)
	require.NoError(t, verify(r, assertionOf(w, iso.with("tier", 1).with("additional_frameworks", also(zt.NIST, 3)))))
	zt.Refused(t, verify(r, assertionOf(w, iso.with("tier", 5).with("additional_frameworks", also(zt.NIST, 2)))), ztnp.ErrTierLow)
	self := iso.with("tier", 1).with("enrollment_mode", "self").with("additional_frameworks", also(zt.NIST, 3))
	zt.Refused(t, verify(r, assertionOf(w, self)), ztnp.ErrTierExceeded)

	// The hash of no challenge at all binds nothing.
	empty := assertionOf(w, claimsC2().with("bind", object{"method": "nonce_hash", "nonce": hashOf("")}))
	_, err := r.VerifyAssertion(t.Context(), ztnp.Proof{Assertion: empty}, ztnp.Challenge{}, ztnp.Peer{})
	zt.Refused(t, err, ztnp.ErrBindingFailed)
}

func TestForgedTokens(t *testing.T) {
	w := zt.New(t)
	r := w.Requester(func(c *ztnp.RequesterConfig) { c.Signer = w.IssuerKey })
	header, claims, stranger := headerOf(w), claimsC2().json(), zt.NewKey(t)
	unsigned := func(alg string) string {
		return jose.Encode(header.with("alg", alg).json()) + "." + jose.Encode(claims)
	}
	mac := hmac.New(sha256.New, w.IssuerKey.Public().(ed25519.PublicKey))
	mac.Write([]byte(unsigned("HS256")))
	good := assertionOf(w, claimsC2())

	for name, token := range map[string]string{
		"alg none":             unsigned("none") + ".",
		"alg none, signed":     signJWS(w.IssuerKey, header.with("alg", "none"), claims),
		"alg of another key":   signJWS(w.IssuerKey, header.with("alg", "ES256"), claims),
		"public key as HMAC":   unsigned("HS256") + "." + jose.Encode(mac.Sum(nil)),
		"no kid":               signJWS(w.IssuerKey, header.with("kid", absent), claims),
		"unknown kid":          signJWS(w.IssuerKey, header.with("kid", "other"), claims),
		"own jwk":              signJWS(stranger, header.with("jwk", must(jose.NewPublicKey(stranger.Public())).JWK()), claims),
		"crit":                 signJWS(w.IssuerKey, header.with("crit", []string{"x"}), claims),
		"no typ":               signJWS(w.IssuerKey, header.with("typ", absent), claims),
		"typ of a Permit":      signJWS(w.IssuerKey, header.with("typ", "ztnp-permit+jwt"), claims),
		"a Permit":             present(t, w.Prover(), r).ok(t).request().Permit,
		"duplicate claim":      signJWS(w.IssuerKey, header, append([]byte(`{"tier":1,`), claims[1:]...)),
		"escaped duplicate":    signJWS(w.IssuerKey, header, append([]byte(`{"t\u0069er":1,`), claims[1:]...)),
		"duplicate flag":       signJWS(w.IssuerKey, header, bytes.Replace(claims, []byte(`"flags":{`), []byte(`"flags":{"critical_open":true,`), 1)),
		"oversize":             assertionOf(w, claimsC2().with("pad", strings.Repeat("x", 32<<10))),
		"too deep":             assertionOf(w, claimsC2().with("deep", json.RawMessage(strings.Repeat("[", 99)+strings.Repeat("]", 99)))),
		"padded signature":     good + "==",
		"line break":           good[:20] + "\n" + good[20:],
		"neither JWS nor COSE": "AAAA",
	} {
		t.Run(name, func(t *testing.T) { zt.Refused(t, verify(r, token), ztnp.ErrInvalidSignature) })
	}

	onlyES256 := w.Requester(func(c *ztnp.RequesterConfig) { c.Algorithms = []string{"ES256"} })
	zt.Refused(t, verify(onlyES256, good), ztnp.ErrInvalidSignature)
	require.NoError(t, verify(r, signJWS(w.IssuerKey, header.with("typ", "application/Posture-Assertion+JWT"), claims)))
}

func TestPrivateClaimsSurvive(t *testing.T) {
	posture := zt.Posture()
	posture.AdditionalFrameworks = []ztnp.FrameworkTier{{Framework: zt.ISO, Tier: 2}}
	posture.Scope.Env, posture.Scope.Components, posture.PolicyID = "prod", []string{"db"}, "urn:acme:policy:7"
	posture.Details = json.RawMessage(`{"score":0.5}`)
	posture.Private = map[string]json.RawMessage{"https://acme.example/id": json.RawMessage(`123456789012345678901234567890`), "aud": json.RawMessage(`["a",null]`)}
	posture.PrivateClaims = map[string]json.RawMessage{"evidence_refs": json.RawMessage(`["sha256:é"]`)}
	for _, format := range []ztnp.Format{ztnp.FormatJWS, ztnp.FormatCOSE} {
		w, key := zt.New(t, func(c *ztnp.IssuerConfig) { c.Format = format }), zt.NewKey(t)
		w.Enroll(key, func(a *ztnp.Assessment) { a.Subject, a.Posture = "agent:a", posture })
		text := must(w.Issuer.Issue(t.Context(), "agent:a", ztnp.BindNonceHash, challengeC2))
		a, err := w.Requester().VerifyAssertion(t.Context(), ztnp.Proof{Assertion: text}, challengeC2, ztnp.Peer{Subject: "agent:a"})
		require.NoError(t, err)
		require.Equal(t, posture, a.Posture)
		require.Equal(t, key.Public(), must(a.SubjectKey()))
		require.Contains(t, string(must(json.Marshal(a))), `"https://acme.example/id":123456789012345678901234567890`)
	}
}

func TestPeer(t *testing.T) {
	w := zt.New(t)
	r, proof := w.Requester(), ztnp.Proof{Assertion: assertionOf(w, claimsC2())}
	for peer, matches := range map[ztnp.Peer]bool{
		{Subject: "agent:acme-corp/data-processor", Target: "https://api.acme.com/agents/data-processor"}: true,
		{Origin: "https://API.acme.com:443"}:       true,
		{Subject: "agent:acme-corp"}:               false,
		{Target: "https://api.acme.com"}:           false,
		{Origin: "https://api.acme.com:8443"}:      false,
		{Origin: "http://api.acme.com"}:            false,
		{Origin: "https://api.acme.com.x.example"}: false,
		{Origin: "api.acme.com"}:                   false,
	} {
		_, err := r.VerifyAssertion(t.Context(), proof, challengeC2, peer)
		if matches {
			require.NoError(t, err, peer)
		} else {
			zt.Refused(t, err, ztnp.ErrSubjectMismatch)
		}
	}
	// Two things that are not URLs are not the same origin.
	proof.Assertion = assertionOf(w, claimsC2().with("scope.target", "tool:x"))
	_, err := r.VerifyAssertion(t.Context(), proof, challengeC2, ztnp.Peer{Origin: "nonsense"})
	zt.Refused(t, err, ztnp.ErrSubjectMismatch)
}

func TestUnboundAssertion(t *testing.T) {
	w, key := zt.New(t), zt.NewKey(t)
	w.Enroll(key, func(a *ztnp.Assessment) { a.Subject = "tool:a" })
	p := w.ProverOf(key, ztnp.Credential{Assertion: must(w.Issuer.Issue(t.Context(), "tool:a", ztnp.Unbound, ztnp.Challenge{}))})
	lenient := w.Requester(func(c *ztnp.RequesterConfig) { c.AllowUnbound = true })

	negotiate(t, ztnp.Config{Requester: lenient, Peer: thePeer}, ztnp.Config{Prover: p}).ok(t)
	negotiate(t, ztnp.Config{Requester: w.Requester(), Peer: thePeer}, ztnp.Config{Prover: p}).denied(t, ztnp.ErrBindingFailed)
	present(t, p, lenient).denied(t, ztnp.ErrBindingFailed)

	longLived := assertionOf(w, claimsC2().with("bind", absent))
	w.Advance(time.Hour)
	require.NoError(t, verify(lenient, longLived))
	w.Advance(time.Second)
	zt.Refused(t, verify(lenient, longLived), ztnp.ErrFreshness)
}

// faultySource is an Issuer that cannot be reached, or that answers for another.
type faultySource struct {
	ztnp.KeySource
	keys               *ztnp.KeySet
	keysErr, revokeErr error
}

func (s faultySource) Keys(context.Context, string) (*ztnp.KeySet, error) { return s.keys, s.keysErr }

func (s faultySource) Revoked(context.Context, string, string) (bool, error) {
	return false, s.revokeErr
}

func TestKeySourceFaultDenies(t *testing.T) {
	w := zt.New(t)
	for _, source := range []faultySource{
		{keysErr: errDisk},
		{},
		{keys: must(ztnp.NewKeySet("https://another.example", ztnp.Key{Public: w.IssuerKey.Public()}))},
		{keys: w.Issuer.KeySet(), revokeErr: errDisk},
	} {
		source.KeySource = w.Issuer
		s := present(t, w.Prover(), w.Requester(func(c *ztnp.RequesterConfig) { c.Issuers = []ztnp.KeySource{source} }))
		s.denied(t, ztnp.ErrUnavailable)
		require.NotContains(t, string(s.message(ztnp.MessageDeny).Body), "/var/secret")
	}
}

func TestOriginHasNoUserName(t *testing.T) {
	w := zt.New(t)
	for _, target := range []string{"https://api.acme.com@evil.example", "https://evil.example@api.acme.com"} {
		proof := ztnp.Proof{Assertion: assertionOf(w, claimsC2().with("scope.target", target))}
		zt.Refused(t, errOf(w.Requester().VerifyAssertion(t.Context(), proof, challengeC2, ztnp.Peer{Origin: "https://api.acme.com"})), ztnp.ErrSubjectMismatch)
	}
}
