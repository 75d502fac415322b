package pap_test

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
	fx "github.com/agentproto/agentproto/pap/internal/fixture"
)

// TestConformance is appendix D.1. C-41 to C-44 are in package market.
func TestConformance(t *testing.T) {
	conformMandates(t)
	conformDecay(t)
	conformTokens(t)
	conformSessions(t)
	conformDisclosures(t)
	conformEnvelopes(t)
	conformReceipts(t)
	conformCredentials(t)
	conformRetention(t)
	conformAttestations(t)
}

var b64 = base64.RawURLEncoding.EncodeToString

func conformMandates(t *testing.T) {
	// The mandate of appendix A.2, and its signed form written out.
	search := func(t *testing.T) pap.Chain {
		return root(t, t0, func(terms *pap.Terms) {
			terms.Scope, terms.DisclosureSet, terms.TTL = fx.Scope(fx.Search, ""), pap.DisclosureSet{}, t0.Add(4*time.Hour)
		})
	}
	form := fmt.Appendf(nil, `{"agent_did":"%s","disclosure_set":{"entries":[]},"issued_at":"2026-03-15T16:00:00+00:00",`+
		`"issuer_did":"%s","parent_mandate_hash":null,"payment_proof":null,"principal_did":"%[2]s",`+
		`"scope":{"actions":[{"action":"schema:SearchAction"}]},"ttl":"2026-03-15T20:00:00+00:00"}`, fx.Booker.DID, fx.Principal.DID)
	delegate := func(t *testing.T, ttl time.Duration, scope pap.Scope) (pap.Chain, error) {
		return fx.Chain(t, t0)[:2].Delegate(fx.Planner, pap.Terms{Agent: fx.Booker.DID, Scope: scope, IssuedAt: t0, TTL: t0.Add(ttl)})
	}
	// A bad delegation must fail both when it is made and when it is presented.
	refused := func(t *testing.T, ttl time.Duration, scope pap.Scope, code pap.Code, rule string) {
		_, err := delegate(t, ttl, scope)
		fx.Broke(t, err, code, rule)
		fx.Broke(t, verifyChain(t, resigned(t, fx.Planner, func(m *pap.Mandate) { m.TTL, m.Scope = t0.Add(ttl), scope })), code, rule)
	}
	accepted := func(t *testing.T, ttl time.Duration, scope pap.Scope) {
		c, err := delegate(t, ttl, scope)
		require.NoError(t, err)
		require.NoError(t, verifyChain(t, c))
	}

	t.Run("C-01_root_mandate_sign_and_verify", func(t *testing.T) {
		c := search(t)
		require.Equal(t, b64(ed25519.Sign(fx.Principal.PrivateKey, form)), c[0].Signature)
		require.NoError(t, verifyChain(t, c))
		c[0].Signature = ""
		fx.Broke(t, verifyChain(t, c), pap.ErrUnsigned, "5.6")
	})
	t.Run("C-02_hash_determinism", func(t *testing.T) {
		m, want := search(t)[0], sha256.Sum256(form)
		m.TTL, m.DecayState, m.Signature = m.TTL.In(time.FixedZone("", 19800)), pap.DecayDegraded, ""
		hash, err := m.Hash()
		require.NoError(t, err)
		require.Equal(t, b64(want[:]), hash)
	})
	t.Run("C-03_subset_accepted", func(t *testing.T) {
		accepted(t, time.Hour, fx.Scope(fx.Search, "schema:WebPage", fx.Reserve, fx.Flight))
		accepted(t, time.Hour, pap.Scope{})
	})
	t.Run("C-04_excess_rejected", func(t *testing.T) {
		refused(t, time.Hour, fx.Scope(fx.Search, "", fx.Pay, ""), pap.ErrScope, "5.5 R1")
		refused(t, time.Hour, fx.Scope(fx.Reserve, fx.Lodging), pap.ErrScope, "5.5 R1")
	})
	t.Run("C-05_broader_object_rejected", func(t *testing.T) {
		refused(t, time.Hour, fx.Scope(fx.Reserve, ""), pap.ErrScope, "5.5 R1")
	})
	t.Run("C-06_ttl_within_parent", func(t *testing.T) { accepted(t, 3*time.Hour, fx.Scope(fx.Search, "")) })
	t.Run("C-07_ttl_past_parent", func(t *testing.T) {
		refused(t, 3*time.Hour+1, fx.Scope(fx.Search, ""), pap.ErrTTL, "5.5 R2")
	})
	t.Run("C-08_parent_hash_accepted", func(t *testing.T) {
		c, err := search(t).Delegate(fx.Booker, pap.Terms{Agent: fx.Planner.DID, IssuedAt: t0, TTL: t0.Add(time.Hour)})
		require.NoError(t, err)
		want := sha256.Sum256(form)
		require.Equal(t, b64(want[:]), c[1].ParentHash)
		require.NoError(t, verifyChain(t, c))
	})
	t.Run("C-09_wrong_parent_hash", func(t *testing.T) {
		for _, hash := range []string{"", fx.Chain(t, t0)[1].ParentHash} {
			fx.Broke(t, verifyChain(t, resigned(t, fx.Planner, func(m *pap.Mandate) { m.ParentHash = hash })), pap.ErrParentHash, "5.5 R3")
		}
	})
	t.Run("C-10_issuer_chain", func(t *testing.T) {
		fx.Broke(t, verifyChain(t, resigned(t, fx.Stranger, func(m *pap.Mandate) { m.Issuer = fx.Stranger.DID })), pap.ErrIssuer, "5.5 R4")
		_, err := search(t).Delegate(fx.Stranger, pap.Terms{Agent: fx.Planner.DID, IssuedAt: t0, TTL: t0.Add(time.Hour)})
		fx.Broke(t, err, pap.ErrIssuer, "5.5 R4")
	})
	t.Run("C-11_principal_propagation", func(t *testing.T) {
		require.Equal(t, fx.Principal.DID, fx.Chain(t, t0).Leaf().Principal)
		fx.Broke(t, verifyChain(t, resigned(t, fx.Planner, func(m *pap.Mandate) { m.Principal = fx.Stranger.DID })), pap.ErrPrincipal, "5.5 R5")
	})
	t.Run("C-12_root_has_no_parent", func(t *testing.T) {
		c := search(t)
		require.Contains(t, string(fx.JSON(t, c[0])), `"parent_mandate_hash":null`)
		c[0].ParentHash = b64(make([]byte, 32))
		require.NoError(t, c[0].Sign(fx.Principal))
		fx.Broke(t, verifyChain(t, c), pap.ErrRoot, "5.5 R6")
		c[0].ParentHash, c[0].Issuer = "", fx.Stranger.DID
		require.NoError(t, c[0].Sign(fx.Stranger))
		fx.Broke(t, verifyChain(t, c), pap.ErrRoot, "5.5 R6")
	})
	for name, n := range map[string]int{"C-13_two_levels": 2, "C-14_three_levels": 3} {
		t.Run(name, func(t *testing.T) {
			c := fx.Chain(t, t0)[:n]
			verified, err := verifier(t).VerifyChain(t.Context(), c)
			require.NoError(t, err)
			require.Equal(t, fx.Principal.DID, verified.Principal())
			require.Equal(t, c[n-1], verified.Leaf())
		})
	}
	t.Run("C-15_bad_signature_in_chain", func(t *testing.T) {
		for i := range 3 {
			c := fx.Chain(t, t0)
			c[i].Signature = c[(i+1)%3].Signature
			err := verifyChain(t, c)
			fx.Broke(t, err, pap.ErrSignature, "5.6")
			require.ErrorContains(t, err, fmt.Sprintf("mandate %d", i))
		}
	})
}

func conformDecay(t *testing.T) {
	var policy pap.DecayPolicy
	leaf := func(t *testing.T) *pap.Mandate { return fx.Chain(t, t0).Leaf() }
	ttl := t0.Add(2 * time.Hour)

	t.Run("C-16_active", func(t *testing.T) {
		require.Equal(t, pap.DecayActive, policy.State(leaf(t), ttl.Add(-15*time.Minute-1)))
	})
	t.Run("C-17_degraded", func(t *testing.T) {
		require.Equal(t, pap.DecayDegraded, policy.State(leaf(t), ttl.Add(-15*time.Minute)))
		require.Equal(t, pap.DecayDegraded, policy.State(leaf(t), ttl))
		require.Equal(t, pap.DecayDegraded, pap.DecayPolicy{Window: 2 * time.Hour}.State(leaf(t), t0))
	})
	t.Run("C-18_read_only", func(t *testing.T) {
		require.Equal(t, pap.DecayReadOnly, policy.State(leaf(t), ttl.Add(1)))
		require.NoError(t, verifyChain(t, fx.Chain(t, t0), after(2*time.Hour+30*time.Second)))
		fx.Broke(t, verifyChain(t, fx.Chain(t, t0), after(2*time.Hour+31*time.Second)), pap.ErrExpired, "5.7")
	})
	t.Run("C-19_suspended_is_terminal", func(t *testing.T) {
		c, late := fx.Chain(t, t0)[:1], t0.Add(29*time.Hour)
		require.Equal(t, pap.DecaySuspended, policy.State(c[0], late))
		_, err := c.Renew(fx.Principal, late.Add(time.Hour), late, policy)
		fx.Broke(t, err, pap.ErrDecay, "5.7.1")

		c[0].DecayState = pap.DecaySuspended
		_, err = c.Renew(fx.Principal, late, t0.Add(4*time.Hour), policy)
		fx.Broke(t, err, pap.ErrDecay, "5.7.1")
		fx.Broke(t, verifyChain(t, c), pap.ErrSuspended, "5.7")
	})
	t.Run("C-20_invalid_transition", func(t *testing.T) {
		states := []pap.DecayState{pap.DecayActive, pap.DecayDegraded, pap.DecayReadOnly, pap.DecaySuspended, "Lost"}
		for i, from := range states {
			for j, to := range states {
				m := &pap.Mandate{DecayState: from}
				if err := m.Decay(to); j == i+1 && j < 4 {
					require.NoError(t, err)
					require.Equal(t, to, m.DecayState)
				} else {
					fx.Broke(t, err, pap.ErrDecay, "5.7.1")
					require.Equal(t, from, m.DecayState)
				}
			}
		}
	})
}

func conformTokens(t *testing.T) {
	present := func(t *testing.T, v *pap.Verifier, self pap.DID, token *pap.Token) error {
		_, err := v.VerifyToken(t.Context(), self, token, fx.Chain(t, t0))
		return err
	}
	t.Run("C-21_token_sign_and_verify", func(t *testing.T) {
		token := fx.Token(t, t0)
		form := fmt.Appendf(nil, `{"action":"schema:ReserveAction","expires_at":"2026-03-15T16:05:00+00:00","id":"%s",`+
			`"issued_at":"2026-03-15T16:00:00+00:00","issuer_did":"%s","nonce":"%s","target_did":"%s"}`, token.ID, fx.Booker.DID, token.Nonce, fx.Airline.DID)
		require.Equal(t, b64(ed25519.Sign(fx.Booker.PrivateKey, form)), token.Signature)
		verified, err := verifier(t).VerifyToken(t.Context(), fx.Airline.DID, token, fx.Chain(t, t0))
		require.NoError(t, err)
		require.Equal(t, *token, verified.Token())
		require.Equal(t, fx.Principal.DID, verified.Chain().Principal())
		token.ExpiresAt = token.ExpiresAt.Add(1)
		fx.Broke(t, present(t, verifier(t), fx.Airline.DID, token), pap.ErrSignature, "6.2.2")
	})
	t.Run("C-22_wrong_target", func(t *testing.T) {
		fx.Broke(t, present(t, verifier(t), fx.Stranger.DID, fx.Token(t, t0)), pap.ErrTarget, "6.2.2")
	})
	t.Run("C-23_replay", func(t *testing.T) {
		v, token := verifier(t), fx.Token(t, t0)
		require.NoError(t, present(t, v, fx.Airline.DID, token))
		fx.Broke(t, present(t, v, fx.Airline.DID, token), pap.ErrReplay, "6.2.2")
	})
	t.Run("C-24_expired", func(t *testing.T) {
		now := t0
		v := verifier(t, func(c *pap.VerifierConfig) { c.Now = func() time.Time { return now } })
		now = t0.Add(330 * time.Second)
		require.NoError(t, present(t, v, fx.Airline.DID, fx.Token(t, t0)))
		now = now.Add(time.Second)
		fx.Broke(t, present(t, v, fx.Airline.DID, fx.Token(t, t0)), pap.ErrExpired, "6.2.2")
	})
}
