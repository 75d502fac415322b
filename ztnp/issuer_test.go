package ztnp_test

import (
	"context"
	"crypto"
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/ztnp"
	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
)

func selfEnrolling(c *ztnp.IssuerConfig) { c.AllowSelfEnrollment, c.SelfFramework = true, zt.NIST }

var selfApplication = ztnp.Application{Mode: ztnp.EnrollSelf, Kind: "agent", Target: "https://bank.example"}

func apply(w *zt.World, key crypto.Signer, a ztnp.Application, source string) (string, error) {
	return w.Issuer.Enroll(w.TB.Context(), must(a.Sign(key, zt.IssuerID, w.Now())), source)
}

func errOf[T any](_ T, err error) error { return err }

func TestSelfEnrollment(t *testing.T) {
	w, key := zt.New(t, selfEnrolling), zt.NewKey(t)
	text := must(apply(w, key, selfApplication, "a"))
	a := must(ztnp.ParseAssertion(text))
	require.Equal(t, ztnp.EnrollSelf, a.Enrollment)
	require.Equal(t, ztnp.Posture{Framework: zt.NIST, Tier: 1, Scope: ztnp.Scope{Kind: "agent", Target: a.Subject}, Flags: map[string]bool{}}, a.Posture)
	present(t, w.ProverOf(key, ztnp.Credential{Assertion: text}), w.Requester(func(c *ztnp.RequesterConfig) {
		c.Policy = &ztnp.Rules{Framework: zt.NIST, TierMin: 1}
	})).ok(t)

	zt.Refused(t, errOf(w.Issuer.Reassess(t.Context(), ztnp.Assessment{Subject: a.Subject, Posture: zt.Posture()})), ztnp.ErrTierExceeded)
	zt.Refused(t, errOf(apply(zt.New(t), key, selfApplication, "a")), ztnp.ErrEnrollmentDenied)
	zt.Refused(t, errOf(apply(w, key, ztnp.Application{Mode: ztnp.EnrollAssessed, Kind: "agent"}, "a")), ztnp.ErrEnrollmentDenied)

	for range 9 {
		require.NotEqual(t, a.Subject, must(ztnp.ParseAssertion(must(apply(w, key, selfApplication, "a")))).Subject)
	}
	zt.Refused(t, errOf(apply(w, key, selfApplication, "a")), ztnp.ErrRateLimited)
	must(apply(w, key, selfApplication, "b"))
	w.Advance(time.Minute)
	must(apply(w, key, selfApplication, "a"))

	for range 120 {
		zt.Refused(t, errOf(w.Issuer.Enroll(t.Context(), nil, "c")), ztnp.ErrMalformed)
	}
	zt.Refused(t, errOf(apply(w, key, selfApplication, "c")), ztnp.ErrRateLimited)
}

func TestApplicationProof(t *testing.T) {
	w, key := zt.New(t, selfEnrolling), zt.NewKey(t)
	good := must(selfApplication.Sign(key, zt.IssuerID, w.Now()))
	doc := parseObject(good)
	proof := doc["subject_key_proof"].(string)
	for name, application := range map[string][]byte{
		"no proof":       doc.with("subject_key_proof", absent).json(),
		"another signer": doc.with("subject_key_proof", signJWS(zt.NewKey(t), partOf(proof, 0), partOf(proof, 1).json())).json(),
		"another key":    doc.with("jwks.keys", []jose.JWK{must(jose.NewPublicKey(zt.NewKey(t).Public())).JWK()}).json(),
		"changed":        doc.with("subject_kind", "tool").json(),
		"added to":       doc.with("extra", 1).json(),
		"another Issuer": must(selfApplication.Sign(key, "https://another.example", w.Now())),
		"old":            must(selfApplication.Sign(key, zt.IssuerID, w.Now().Add(-2*time.Minute))),
	} {
		t.Run(name, func(t *testing.T) {
			zt.Refused(t, errOf(w.Issuer.Enroll(t.Context(), application, name)), ztnp.ErrPossessionInvalid)
		})
	}
	must(w.Issuer.Enroll(t.Context(), doc.json(), "")) // in another order
	zt.Refused(t, errOf(w.Issuer.Enroll(t.Context(), good, "")), ztnp.ErrPossessionInvalid)
}

func TestSponsoredEnrollment(t *testing.T) {
	const sponsorID = "https://ci.example"
	sponsor := zt.New(t, func(c *ztnp.IssuerConfig) { c.ID = sponsorID })
	w := zt.New(t, selfEnrolling, func(c *ztnp.IssuerConfig) {
		c.Sponsors = []ztnp.KeySource{sponsor.Issuer}
		c.Assess = func(_ context.Context, a *ztnp.Applicant) (ztnp.Assessment, error) {
			if a.Sponsorship == nil || string(a.Evidence) != `"clean"` {
				return ztnp.Assessment{}, ztnp.ErrEnrollmentDenied
			}
			posture := zt.Posture()
			posture.Scope.Target, posture.Private = a.Sponsorship.Subject, a.Sponsorship.Claims
			return ztnp.Assessment{Posture: posture}, nil
		}
	})
	key := zt.NewKey(t)
	statement := func(signer crypto.Signer, change func(*ztnp.Sponsorship)) string {
		s := ztnp.Sponsorship{
			Sponsor: sponsorID, Issuer: zt.IssuerID, Key: key.Public(), Subject: "build:7", Expires: w.Now().Add(time.Hour),
			Claims: map[string]json.RawMessage{"image": json.RawMessage(`"sha256:1"`)},
		}
		change(&s)
		return must(s.Sign(signer))
	}
	enroll := func(mode ztnp.EnrollmentMode, statement, evidence string) (string, error) {
		return apply(w, key, ztnp.Application{Mode: mode, Kind: "agent", Statement: statement, Evidence: json.RawMessage(evidence)}, "")
	}
	require.NoError(t, sponsor.Issuer.Revoke(t.Context(), ztnp.Revocation{Subject: "build:6"}))
	for name, bad := range map[string]string{
		"forged":          statement(key, func(*ztnp.Sponsorship) {}),
		"unknown Sponsor": statement(sponsor.IssuerKey, func(s *ztnp.Sponsorship) { s.Sponsor = "https://another.example" }),
		"another Issuer":  statement(sponsor.IssuerKey, func(s *ztnp.Sponsorship) { s.Issuer = "https://another.example" }),
		"another key":     statement(sponsor.IssuerKey, func(s *ztnp.Sponsorship) { s.Key = zt.NewKey(t).Public() }),
		"expired":         statement(sponsor.IssuerKey, func(s *ztnp.Sponsorship) { s.Expires = w.Now() }),
		"too long":        statement(sponsor.IssuerKey, func(s *ztnp.Sponsorship) { s.Expires = w.Now().AddDate(0, 0, 31) }),
		"withdrawn":       statement(sponsor.IssuerKey, func(s *ztnp.Sponsorship) { s.Subject = "build:6" }),
		"an assertion":    sponsor.Enroll(key),
	} {
		t.Run(name, func(t *testing.T) {
			zt.Refused(t, errOf(enroll(ztnp.EnrollAssessed, bad, `"clean"`)), ztnp.ErrSponsorship)
		})
	}

	good := statement(sponsor.IssuerKey, func(*ztnp.Sponsorship) {})
	zt.Refused(t, errOf(enroll(ztnp.EnrollSelf, good, `"clean"`)), ztnp.ErrSponsorship)
	zt.Refused(t, errOf(enroll(ztnp.EnrollAssessed, good, `"dirty"`)), ztnp.ErrEnrollmentDenied)
	a := must(ztnp.ParseAssertion(must(enroll(ztnp.EnrollAssessed, good, `"clean"`))))
	require.Equal(t, ztnp.EnrollAssessed, a.Enrollment)
	require.Equal(t, "build:7", a.Scope.Target)
	require.JSONEq(t, `"sha256:1"`, string(a.Private["image"]))
	zt.Refused(t, errOf(enroll(ztnp.EnrollAssessed, good, `"clean"`)), ztnp.ErrSponsorship)
}

func TestRevocation(t *testing.T) {
	w, key, ctx := zt.New(t), zt.NewKey(t), t.Context()
	r, finding := w.Requester(), ztnp.Assessment{Subject: "agent:a", Posture: zt.Posture()}
	first := must(w.Issuer.Provision(ctx, key.Public(), finding))
	second := must(w.Issuer.Reassess(ctx, finding))
	zt.Refused(t, errOf(w.Issuer.Provision(ctx, zt.NewKey(t).Public(), finding)), ztnp.ErrEnrollmentDenied)
	holding := func(c ztnp.Credential) *session { return present(t, w.ProverOf(key, c), r) }

	require.NoError(t, w.Issuer.Revoke(ctx, ztnp.Revocation{AssertionID: must(ztnp.ParseAssertion(first)).ID}))
	holding(ztnp.Credential{Assertion: first}).denied(t, ztnp.ErrRevoked)
	holding(ztnp.Credential{Assertion: second}).ok(t)

	require.NoError(t, w.Issuer.Revoke(ctx, ztnp.Revocation{Subject: "agent:a"}))
	holding(ztnp.Credential{Assertion: second}).denied(t, ztnp.ErrRevoked)
	holding(ztnp.Credential{Assertion: second, Source: w.Issuer, PerChallenge: true}).denied(t, ztnp.ErrAssertionMissing)
	require.Len(t, must(w.Issuer.Revocations(ctx)), 2)

	// The list forgets, and the subject is still never used again.
	w.Advance(31 * 24 * time.Hour)
	require.Empty(t, must(w.Issuer.Revocations(ctx)))
	zt.Refused(t, errOf(w.Issuer.Provision(ctx, key.Public(), finding)), ztnp.ErrEnrollmentDenied)
	zt.Refused(t, errOf(w.Issuer.Reassess(ctx, finding)), ztnp.ErrEnrollmentDenied)
	zt.Refused(t, w.Issuer.Revoke(ctx, ztnp.Revocation{}), ztnp.ErrConfig)
}

func TestAssertionRequest(t *testing.T) {
	w, key := zt.New(t), zt.NewKey(t)
	w.Enroll(key, func(a *ztnp.Assessment) { a.Subject, a.Expires = "agent:a", w.Now().Add(time.Hour) })
	header := object{"alg": "EdDSA", "typ": "ztnp-assertion-request+jwt"}
	claims := object{"aud": zt.IssuerID, "sub": "agent:a", "iat": zt.Start, "jti": "1", "bind_method": "nonce_sig"}
	ask := func(key crypto.Signer, claims object) (string, error) {
		return w.Issuer.Assert(t.Context(), signJWS(key, header, claims.json()))
	}
	zt.Refused(t, errOf(ask(zt.NewKey(t), claims)), ztnp.ErrPossessionInvalid)
	zt.Refused(t, errOf(ask(key, claims.with("aud", "https://another.example"))), ztnp.ErrPossessionInvalid)
	zt.Refused(t, errOf(ask(key, claims.with("sub", "agent:b"))), ztnp.ErrEnrollmentDenied)
	require.EqualValues(t, zt.Start+3600, partOf(must(ask(key, claims)), 1)["exp"], "an assertion ends with its assessment")
	zt.Refused(t, errOf(ask(key, claims)), ztnp.ErrPossessionInvalid)
	w.Advance(time.Hour)
	zt.Refused(t, errOf(ask(key, claims.with("iat", w.Now().Unix()).with("jti", "2"))), ztnp.ErrEnrollmentDenied)
}

func TestBadAssessmentKeepsItsSubject(t *testing.T) {
	w, key := zt.New(t), zt.NewKey(t)
	for named, change := range map[string]func(*ztnp.Posture){
		"scope.kind":   func(p *ztnp.Posture) { p.Scope.Kind = "" },
		"framework_id": func(p *ztnp.Posture) { p.Framework = "NIST" },
		`"cnf"`:        func(p *ztnp.Posture) { p.Private = map[string]json.RawMessage{"cnf": json.RawMessage(`{}`)} },
		`"policy_id"`:  func(p *ztnp.Posture) { p.PrivateClaims = map[string]json.RawMessage{"policy_id": json.RawMessage(`1`)} },
		"Posture":      func(p *ztnp.Posture) { p.Details = json.RawMessage(`{`) },
	} {
		finding := ztnp.Assessment{Subject: "agent:a", Posture: zt.Posture()}
		change(&finding.Posture)
		_, err := w.Issuer.Provision(t.Context(), key.Public(), finding)
		require.ErrorContains(t, zt.Refusal(t, err, ztnp.ErrConfig), named)
	}
	w.Enroll(key, func(a *ztnp.Assessment) { a.Subject = "agent:a" })
}

// TestStoredRecord pins the format that every later release must read.
func TestStoredRecord(t *testing.T) {
	const record = `{"v":1,"enrollment_mode":"assessed","jwk":` + jwkRFC8037 + `},"exp":1753276800,"private":{"x":1},` +
		`"posture":{"framework_id":"urn:f","tier":2,"scope":{"kind":"tool","target":"t"},"claims":{"flags":{"a":true}}}}`
	store := ztnp.NewMemoryStore()
	w := zt.New(t, func(c *ztnp.IssuerConfig) { c.Store = store })
	must(store.AddEnrollment(t.Context(), "old", []byte(record)))
	require.Equal(t, ztnp.Posture{
		Framework: "urn:f", Tier: 2, Scope: ztnp.Scope{Kind: "tool", Target: "t"},
		Flags: map[string]bool{"a": true}, Private: map[string]json.RawMessage{"x": json.RawMessage(`1`)},
	}, must(ztnp.ParseAssertion(must(w.Issuer.Issue(t.Context(), "old", ztnp.BindNonceSig, ztnp.Challenge{})))).Posture)

	must(store.AddEnrollment(t.Context(), "newer", parseObject([]byte(record)).with("v", 2).json()))
	_, err := w.Issuer.Issue(t.Context(), "newer", ztnp.BindNonceSig, ztnp.Challenge{})
	require.ErrorContains(t, zt.Refusal(t, err, ztnp.ErrUnavailable), "version 2")
}

func TestOneSubjectCannotFillTheIssuer(t *testing.T) {
	w := zt.New(t, func(c *ztnp.IssuerConfig) { c.Limits.Assertions = 2 })
	r := w.Requester()
	asking := func() *ztnp.Prover {
		key := zt.NewKey(t)
		return w.ProverOf(key, ztnp.Credential{Assertion: w.Enroll(key), Source: w.Issuer, PerChallenge: true})
	}
	greedy := asking()
	present(t, greedy, r).ok(t)
	present(t, greedy, r).ok(t)
	present(t, greedy, r).denied(t, ztnp.ErrUnavailable)
	zt.Refused(t, w.Events(ztnp.EventAssertionRefused)[0].Err, ztnp.ErrRateLimited)
	present(t, asking(), r).ok(t)
	w.Advance(time.Minute)
	present(t, greedy, r).ok(t)
}
