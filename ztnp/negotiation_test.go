package ztnp_test

import (
	"bytes"
	"crypto/ed25519"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/ztnp"
	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
)

func (s *session) transcript() string {
	var types []string
	for _, m := range s.sent {
		types = append(types, string(m.Type))
	}
	return strings.Join(types, " ")
}

func TestModes(t *testing.T) {
	w := zt.New(t)
	prover, requester := ztnp.Config{Prover: w.Prover()}, ztnp.Config{Requester: w.Requester(), Peer: thePeer}
	both := func(p *ztnp.Prover) ztnp.Config {
		return ztnp.Config{Prover: p, Requester: w.Requester(), Peer: thePeer}
	}
	for want, c := range map[string]struct{ caller, resource ztnp.Config }{
		"CHALLENGE PROOF PERMIT DONE":                   {requester, prover},
		"DISCOVER DISCOVER_RESPONSE PROOF PERMIT":       {prover, requester},
		"CHALLENGE PROOF PERMIT CHALLENGE PROOF PERMIT": {both(w.Prover()), both(w.Prover())},
		"DISCOVER DISCOVER_RESPONSE":                    {prover, prover},
	} {
		s := negotiate(t, c.caller, c.resource).ok(t)
		require.Equal(t, want, s.transcript())
		require.Equal(t, c.caller.Requester != nil, s.caller.Permit() != nil)
		require.Equal(t, c.resource.Requester != nil, s.resource.Permit() != nil)
		_, err := s.resource.Step(t.Context(), s.sent[0])
		zt.Refused(t, err, ztnp.ErrClosed)
	}

	s := negotiate(t, both(w.Prover()), both(w.Prover(zt.Tier(1))))
	s.denied(t, ztnp.ErrTierLow)
	require.Equal(t, "CHALLENGE PROOF DENY", s.transcript(), "the caller shows nothing to a resource that fails")
	negotiate(t, both(w.Prover(zt.Tier(1))), both(w.Prover())).denied(t, ztnp.ErrTierLow)
	negotiate(t, requester, both(w.Prover())).denied(t, ztnp.ErrAssertionMissing)

	require.JSONEq(t, `{"ztnp_version":"0.2","sub":"tool:a","issuers":["`+zt.IssuerID+`"],"frameworks":["`+zt.NIST+`"],"modes":["PA-C","Mutual"]}`,
		string(both(w.Prover(func(a *ztnp.Assessment) { a.Subject = "tool:a" })).Discovery().Body))
}

func TestDenyListsEveryReason(t *testing.T) {
	w := zt.New(t)
	p := w.Prover(zt.Tier(1), func(a *ztnp.Assessment) { a.Posture.Flags = map[string]bool{"critical_open": true} })
	w.Advance(25 * time.Hour)
	s := negotiate(t, ztnp.Config{Prover: p}, ztnp.Config{Requester: w.Requester(), Peer: ztnp.Peer{Subject: "agent:b"}})
	want := []ztnp.Code{ztnp.ErrAssertionExpired, ztnp.ErrSubjectMismatch, ztnp.ErrTierLow, ztnp.ErrFreshness, ztnp.ErrFlagBlocked, ztnp.ErrFlagBlocked}
	require.False(t, zt.Refusal(t, s.resourceErr, want...).Remote)
	e := zt.Refusal(t, s.callerErr, want...)
	require.True(t, e.Remote)
	require.Contains(t, e.RequiredImprovements, "reach tier 3")
}

func TestChallengeIsUsedOnce(t *testing.T) {
	w := zt.New(t)
	r, p := w.Requester(), w.Prover()
	s := present(t, p, r).ok(t)
	replay := func(r *ztnp.Requester, ch ztnp.Channel) error {
		_, err := must(ztnp.NewResource(ztnp.Config{Requester: r}, ch)).Step(t.Context(), s.message(ztnp.MessageProof))
		return err
	}
	zt.Refused(t, replay(r, s.channel), ztnp.ErrBindingFailed)
	zt.Refused(t, replay(w.Requester(), s.channel), ztnp.ErrBindingFailed) // one that did not issue it
	require.ErrorIs(t, replay(r, newChannel()), ztnp.ErrBindingFailed)

	late := negotiateVia(t, ztnp.Config{Prover: p}, ztnp.Config{Requester: r}, s.channel, s.channel, func(m *ztnp.Message) {
		if m.Type == ztnp.MessageProof {
			w.Advance(time.Minute)
		}
	})
	late.denied(t, ztnp.ErrBindingFailed)
	require.ErrorContains(t, late.resourceErr, "expired")

	present(t, p, w.Requester(func(c *ztnp.RequesterConfig) { c.Store = brokenStore{} })).denied(t, ztnp.ErrUnavailable)
}

func TestRelay(t *testing.T) {
	w, key := zt.New(t), zt.NewKey(t)
	assertion, near, far := w.Enroll(key), newChannel(), newChannel()
	for _, perChallenge := range []bool{false, true} {
		prover := ztnp.Config{Prover: w.ProverOf(key, ztnp.Credential{Assertion: assertion, Source: w.Issuer, PerChallenge: perChallenge})}
		requester := ztnp.Config{Requester: w.Requester(), Peer: thePeer}

		s := negotiateVia(t, prover, requester, near, far, nil)
		s.denied(t, ztnp.ErrBindingFailed)
		require.Zero(t, s.message(ztnp.MessageProof), "the Prover must not answer")

		// The relay rewrites ctx so that the Prover answers.
		for _, ctx := range []any{"ztnp:PA-C:" + near.String(), "mcp", absent} {
			s = negotiateVia(t, prover, requester, near, far, editBody(ztnp.MessageDiscoverResponse, "challenge.ctx", ctx))
			require.NotZero(t, s.message(ztnp.MessageProof))
			s.denied(t, ztnp.ErrBindingFailed)
		}
		negotiateVia(t, requester, prover, near, far, editBody(ztnp.MessageChallenge, "ctx", "ztnp:PA-R:"+far.String())).denied(t, ztnp.ErrBindingFailed)

		// It moves ctx into aud, which leaves the nonce_hash as it was.
		negotiateVia(t, prover, requester, near, far, func(m *ztnp.Message) {
			editBody(ztnp.MessageDiscoverResponse, "challenge.ctx", absent)(m)
			editBody(ztnp.MessageDiscoverResponse, "challenge.aud", "ztnp:PA-C:"+far.String()+zt.RequesterID)(m)
		}).denied(t, ztnp.ErrBindingFailed)
	}
}

func TestReflectedChallenge(t *testing.T) {
	w, ch := zt.New(t), newChannel()
	roles := ztnp.Config{Prover: w.Prover(), Requester: w.Requester(), Peer: thePeer}
	// The peer sends our challenge to our own resource on the same connection.
	negotiateVia(t, roles, roles, ch, ch, nil).denied(t, ztnp.ErrBindingFailed)
}

func TestNonceSig(t *testing.T) {
	w := zt.New(t)
	ch, prover := newChannel(), ztnp.Config{Prover: w.Prover()}
	edited := func(r *ztnp.Requester, path string, value any) *session {
		return negotiateVia(t, prover, ztnp.Config{Requester: r}, ch, ch, editBody(ztnp.MessageProof, path, value))
	}
	strict, bare := w.Requester(), w.Requester(func(c *ztnp.RequesterConfig) { c.AllowBareNonceSig = true })
	edited(strict, "binding_sig", absent).denied(t, ztnp.ErrBindingFailed)
	edited(strict, "prover_meta.context_sig", absent).denied(t, ztnp.ErrBindingFailed)
	edited(strict, "prover_meta.jkt", hashOf("the relay's key")).denied(t, ztnp.ErrBindingFailed)
	edited(bare, "prover_meta.context_sig", absent).ok(t)
	edited(bare, "prover_meta.context_sig", "AAAA").denied(t, ztnp.ErrBindingFailed)
	edited(strict, "pa", w.Enroll(zt.NewKey(t))).denied(t, ztnp.ErrBindingFailed) // a stolen assertion

	key := keysByAlgorithm(t)["ES256"]
	onlyEdDSA := w.Requester(func(c *ztnp.RequesterConfig) { c.Algorithms = []string{"EdDSA"} })
	present(t, w.ProverOf(key, ztnp.Credential{Assertion: w.Enroll(key)}), onlyEdDSA).denied(t, ztnp.ErrBindingFailed)
}

func TestHolderChecksItsPermit(t *testing.T) {
	w, ch := zt.New(t), newChannel()
	p, r := w.Prover(), w.Requester(zt.Hardened)
	for want, permit := range map[ztnp.Code]string{
		ztnp.ErrChannelMismatch:   present(t, p, r).ok(t).request().Permit,
		ztnp.ErrPossessionInvalid: negotiateVia(t, ztnp.Config{Prover: p}, ztnp.Config{Requester: r}, ch, ch, nil).ok(t).request().Permit,
		ztnp.ErrPermitInvalid:     assertionOf(w, claimsC2()),
	} {
		s := negotiateVia(t, ztnp.Config{Prover: p}, ztnp.Config{Requester: r}, ch, ch, editBody(ztnp.MessagePermit, "permit", permit))
		zt.Refused(t, s.callerErr, want)
		require.Zero(t, s.message(ztnp.MessageDeny), "the resource has stopped reading")
		_, err := s.caller.Present("GET", "/")
		zt.Refused(t, err, ztnp.ErrPermitMissing)
	}
	for _, binding := range []any{absent, object{"method": "none", "rationale": "none wanted"}} {
		permit := present(t, p, r).ok(t).request().Permit
		permit = signJWS(w.IssuerKey, partOf(permit, 0), partOf(permit, 1).with("ch_binding", binding).json())
		s := negotiateVia(t, ztnp.Config{Prover: p}, ztnp.Config{Requester: r}, ch, ch, editBody(ztnp.MessagePermit, "permit", permit))
		zt.Refused(t, s.callerErr, ztnp.ErrChannelMismatch)
	}
}

func TestMonitorOnly(t *testing.T) {
	w := zt.New(t)
	var log bytes.Buffer
	r := w.Requester(zt.Adopt(ztnp.AdoptionMonitorOnly), func(c *ztnp.RequesterConfig) { c.Logger = slog.New(slog.NewTextHandler(&log, nil)) })
	s := present(t, w.Prover(zt.Tier(1)), r).ok(t)
	require.Nil(t, s.resource.Permit())
	require.Empty(t, s.request().Permit)
	zt.Refused(t, w.Events(ztnp.EventMonitored)[0].Err, ztnp.ErrTierLow)
	require.Contains(t, log.String(), "adoption_posture=monitor-only")

	permit, err := r.VerifyPermit(t.Context(), s.channel, s.request(), ztnp.Peer{})
	require.NoError(t, err)
	require.Nil(t, permit)
	require.NoError(t, r.Authorize(t.Context(), permit, ztnp.Operation{}))
	zt.Refused(t, w.Events(ztnp.EventMonitored)[1].Err, ztnp.ErrPermitMissing)

	require.Nil(t, negotiate(t, ztnp.Config{Requester: r, Peer: thePeer}, ztnp.Config{Prover: w.Prover(zt.Tier(1))}).ok(t).caller.Permit())

	// A caller cannot choose the resource's posture by claiming it.
	resource := must(ztnp.NewResource(ztnp.Config{Requester: w.Requester()}, s.channel))
	require.Equal(t, ztnp.MessageChallenge, must(resource.Step(t.Context(), s.message(ztnp.MessageDeny))).Type)
	require.False(t, resource.Done())
}

func TestOpportunistic(t *testing.T) {
	w := zt.New(t)
	opportunistic := func(c *ztnp.RequesterConfig) {
		c.Adoption, c.OpportunisticConstraints = ztnp.AdoptionOpportunistic, &ztnp.Constraints{Actions: []string{"read"}}
	}
	r := w.Requester(opportunistic)
	s := present(t, w.Prover(zt.Tier(2)), r).ok(t)
	claims := partOf(s.request().Permit, 1)
	require.Equal(t, map[string]any{"adoption_posture": "opportunistic"}, claims["claims"])
	require.Equal(t, "anonymous", claims["sub"])
	require.NotContains(t, claims, "tier")

	stranger := must(r.VerifyPermit(t.Context(), newChannel(), ztnp.Presentation{}, thePeer))
	for _, permit := range []*ztnp.VerifiedPermit{s.resource.Permit(), stranger} {
		require.True(t, permit.Opportunistic)
		require.NoError(t, r.Authorize(t.Context(), permit, ztnp.Operation{Action: "read"}))
		zt.Refused(t, r.Authorize(t.Context(), permit, ztnp.Operation{Action: "write"}), ztnp.ErrScopeViolation)
	}
	require.NoError(t, r.Authorize(t.Context(), present(t, w.Prover(), r).ok(t).resource.Permit(), ztnp.Operation{Action: "write"}))

	zt.Refused(t, verifyPermit(w.Requester(opportunistic, zt.Hardened), newChannel(), ztnp.Presentation{}), ztnp.ErrPermitMissing)
	present(t, w.Prover(), w.Requester(opportunistic, func(c *ztnp.RequesterConfig) { c.Store = brokenStore{} })).denied(t, ztnp.ErrUnavailable)
}

func TestMessagesOutOfPlace(t *testing.T) {
	w := zt.New(t)
	roles := ztnp.Config{Prover: w.Prover(), Requester: w.Requester(), Peer: thePeer}
	for _, m := range []ztnp.Message{
		{Type: "HELLO\nlevel=INFO"},
		{Type: ztnp.MessageDone},
		{Type: ztnp.MessageDeny, Body: []byte(`{"reasons":[]}`)},
		{Type: ztnp.MessageProof, Body: []byte(`{"pa":"a","pa":"b"}`)},
		{Type: ztnp.MessageProof, Body: []byte(`{"pa":"` + strings.Repeat("a", ztnp.MaxMessageSize) + `"}`)},
		{Type: ztnp.MessageChallenge, Body: []byte(`{"challenge_nonce":"` + strings.Repeat("A", 20) + `"}`)},
		{Type: ztnp.MessageChallenge, Body: []byte(`{"challenge_nonce":"` + strings.Repeat("A", 44) + `"}`)},
	} {
		caller := must(ztnp.NewCaller(roles, newChannel()))
		must(caller.Step(t.Context(), ztnp.Message{}))
		for _, n := range []*ztnp.Negotiation{caller, must(ztnp.NewResource(roles, newChannel()))} {
			_, err := n.Step(t.Context(), m)
			zt.Refused(t, err, ztnp.ErrMalformed)
			require.NotContains(t, err.Error(), "\n")
			require.False(t, n.Done())
		}
	}
	err := ztnp.Message{Type: ztnp.MessageDeny, Body: []byte(`{"reasons":[{"code":"X\nY","message":"a\nb"}]}`)}.Err()
	require.EqualError(t, err, `ztnp: denied by peer: "X\nY": "a\nb"`)
}

// With no channel binding, ctx is the same in every session, and only the nonce differs.
func TestChallengeStaysInItsSession(t *testing.T) {
	w := zt.New(t)
	resource := ztnp.Config{Requester: w.Requester()}
	asked, other := ztnp.InsecureNoChannel("test"), ztnp.InsecureNoChannel("test")
	step := func(ch ztnp.Channel, m ztnp.Message) (ztnp.Message, error) {
		return must(ztnp.NewResource(resource, ch)).Step(t.Context(), m)
	}
	caller := must(ztnp.NewCaller(ztnp.Config{Prover: w.Prover()}, asked))
	proof := must(caller.Step(t.Context(), must(step(asked, must(caller.Step(t.Context(), ztnp.Message{}))))))
	require.ErrorContains(t, zt.Refusal(t, errOf(step(other, proof)), ztnp.ErrBindingFailed), "not issued on this connection")
	require.Equal(t, ztnp.MessagePermit, must(step(asked, proof)).Type)
}

// Section 5.5 has the Issuer put the nonce in bind. The subject's signature does not overrule that.
func TestNonceSigHeedsItsBind(t *testing.T) {
	w, key := zt.New(t), zt.NewKey(t)
	claims := claimsC2().with("cnf", object{"jwk": must(jose.NewPublicKey(key.Public())).JWK()}).with("bind.method", "nonce_sig").with("bind.nonce", challengeC2.Nonce)
	sig := jose.Encode(ed25519.Sign(key, []byte(challengeC2.Nonce+"pa_01HVXYZ123ABC456DEF"+"agent:acme-corp/data-processor")))
	check := func(claims object) error {
		return errOf(w.Requester().VerifyAssertion(t.Context(), ztnp.Proof{Assertion: assertionOf(w, claims), BindingSig: sig}, challengeC2, ztnp.Peer{}))
	}
	require.NoError(t, check(claims))
	for _, member := range []string{"bind.nonce", "bind.ctx", "bind.aud"} {
		zt.Refused(t, check(claims.with(member, "another")), ztnp.ErrBindingFailed)
	}
}
