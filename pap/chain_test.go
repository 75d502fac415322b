package pap_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
	fx "github.com/agentproto/agentproto/pap/internal/fixture"
)

var errDown = errors.New("database password is hunter2")

func loose(c *pap.VerifierConfig) { c.Trust.AllowLooseDelegation = true }

func TestDisclosureSetOnlyNarrows(t *testing.T) {
	for name, change := range map[string]func(*pap.DisclosureEntry){
		"new property":         func(e *pap.DisclosureEntry) { e.Permitted = append(e.Permitted, "schema:birthDate") },
		"new type":             func(e *pap.DisclosureEntry) { e.Type = "schema:Order" },
		"prohibition dropped":  func(e *pap.DisclosureEntry) { e.Prohibited = e.Prohibited[1:] },
		"prohibition reversed": func(e *pap.DisclosureEntry) { e.Permitted, e.Prohibited = []string{"email"}, e.Prohibited[1:] },
		"flag dropped":         func(e *pap.DisclosureEntry) { e.SessionOnly = false },
	} {
		t.Run(name, func(t *testing.T) {
			c := resigned(t, fx.Planner, func(m *pap.Mandate) { change(&m.DisclosureSet.Entries[0]) })
			fx.Broke(t, verifyChain(t, c), pap.ErrWidening, "5.5")
			require.NoError(t, verifyChain(t, c, loose))
		})
	}
}

func TestDisclosureSetSpellings(t *testing.T) {
	s := fx.Traveller()
	s.Entries = append(s.Entries, pap.DisclosureEntry{Type: "schema:Person", Permitted: []string{"email"}})
	require.Equal(t, []string{fx.Name, fx.Nationality}, s.Properties())
	for _, ref := range []string{"name", "schema:name", "schema:Person.name", fx.Name} {
		require.True(t, s.Permits(ref), ref)
	}
	for _, ref := range []string{"", "email", fx.Email, "schema:Order.name", "other:name", "Name"} {
		require.False(t, s.Permits(ref), ref)
	}
}

func conditioned(conditions string) pap.Scope {
	s := fx.Scope(fx.Reserve, fx.Flight)
	if err := json.Unmarshal([]byte(conditions), &s.Actions[0].Conditions); err != nil {
		panic(err)
	}
	return s
}

func TestConditionsAreKept(t *testing.T) {
	parent := conditioned(`{"max":500,"via":{"a":"é","b":0.5}}`)
	c := root(t, t0, func(terms *pap.Terms) { terms.Scope = parent })
	for conditions, kept := range map[string]bool{
		`{"max":500,"via":{ "b":5e-1, "a":"\u00e9" }}`:     true,
		`{"max":500,"via":{"a":"é","b":0.5},"seat":"any"}`: true,
		`{"max":400,"via":{"a":"é","b":0.5}}`:              false,
		`{"max":500}`:                                      false,
		`{}`:                                               false,
	} {
		child := conditioned(conditions)
		require.Equal(t, kept, parent.Contains(child), conditions)
		longer, err := c.Delegate(fx.Booker, pap.Terms{Agent: fx.Planner.DID, Scope: parent, IssuedAt: t0, TTL: c[0].TTL})
		require.NoError(t, err)
		longer[1].Scope = child
		require.NoError(t, longer[1].Sign(fx.Booker))
		require.NoError(t, verifyChain(t, longer, loose))
		if err := verifyChain(t, longer); kept {
			require.NoError(t, err)
		} else {
			fx.Broke(t, err, pap.ErrScope, "5.5 R1")
		}
	}
}

// Comparing two full scopes once parsed each pair of conditions.
func TestScopeComparisonIsLinearInConditions(t *testing.T) {
	var parent, child pap.Scope
	for i := range 128 {
		parent.Actions = append(parent.Actions, conditioned(fmt.Sprintf(`{"c":[%d]}`, i)).Actions...)
		child.Actions = append(child.Actions, conditioned(`{"c":[ 127 ]}`).Actions...)
	}
	require.Less(t, testing.AllocsPerRun(1, func() { require.True(t, parent.Contains(child)) }), 256.0*30)
}

func TestChainDepth(t *testing.T) {
	c, terms := root(t, t0, func(*pap.Terms) {}), pap.Terms{Agent: fx.Booker.DID, IssuedAt: t0, TTL: t0.Add(time.Hour)}
	for len(c) < pap.MaxChainDepth {
		var err error
		c, err = c.Delegate(fx.Booker, terms)
		require.NoError(t, err)
	}
	require.NoError(t, verifyChain(t, c))
	_, err := c.Delegate(fx.Booker, terms)
	fx.Broke(t, err, pap.ErrDepth, "16.8")
	last := *c.Leaf()
	last.ParentHash, _ = c.Leaf().Hash()
	require.NoError(t, last.Sign(fx.Booker))
	fx.Broke(t, verifyChain(t, append(c, &last)), pap.ErrDepth, "16.8")
	fx.Broke(t, verifyChain(t, nil), pap.ErrMalformed, "5.6")
	fx.Broke(t, verifyChain(t, pap.Chain{nil}), pap.ErrMalformed, "5.1")
}

func TestTrustedPrincipal(t *testing.T) {
	c := fx.Chain(t, t0)
	trust := func(trust pap.Trust) func(*pap.VerifierConfig) {
		return func(c *pap.VerifierConfig) { c.Trust = trust }
	}
	asked := 0
	decide := func(ok bool, err error) func(*pap.VerifierConfig) {
		return trust(pap.Trust{AcceptPrincipal: func(_ context.Context, did pap.DID) (bool, error) {
			require.Equal(t, fx.Principal.DID, did)
			asked++
			return ok, err
		}})
	}
	fx.Broke(t, verifyChain(t, c, trust(pap.Trust{Principals: []pap.DID{fx.Orchestrator.DID}})), pap.ErrUntrusted, "5.6")
	fx.Broke(t, verifyChain(t, c, trust(pap.Trust{BareTokenIssuers: []pap.DID{fx.Principal.DID}})), pap.ErrUntrusted, "5.6")
	require.NoError(t, verifyChain(t, c, decide(true, nil)))
	fx.Broke(t, verifyChain(t, c, decide(false, nil)), pap.ErrUntrusted, "5.6")
	require.ErrorIs(t, verifyChain(t, c, decide(true, errDown)), pap.ErrUnavailable)
	c[2].Signature = c[1].Signature
	require.ErrorIs(t, verifyChain(t, c, decide(true, nil)), pap.ErrSignature)
	require.Equal(t, 3, asked, "a forged chain reached the hook")
}

func TestCacheHoldsOnlySignatures(t *testing.T) {
	now, revoked, suspended := t0, &fx.Revoked{}, ""
	var suspendErr error
	v := verifier(t, func(c *pap.VerifierConfig) {
		c.Now, c.Trust.Revocations = func() time.Time { return now }, revoked
		c.Trust.Suspended = func(_ context.Context, hash string) (bool, error) { return hash == suspended, suspendErr }
	})
	verify := func(change func(pap.Chain)) error {
		c := fx.Chain(t, t0)
		change(c)
		_, err := v.VerifyChain(t.Context(), c)
		return err
	}
	same := func(pap.Chain) {}
	require.NoError(t, verify(same))
	for range 2 { // a failure is not cached as a success
		require.ErrorIs(t, verify(func(c pap.Chain) { c[2].Agent = fx.Stranger.DID }), pap.ErrSignature)
		require.ErrorIs(t, verify(func(c pap.Chain) { c[2].Signature = c[1].Signature }), pap.ErrSignature)
	}
	require.ErrorIs(t, verify(func(c pap.Chain) { c[2].Signature += "=" }), pap.ErrSignature)
	require.ErrorIs(t, verify(func(c pap.Chain) { c[1].DecayState = pap.DecayReadOnly }), pap.ErrExpired)
	require.ErrorIs(t, verify(func(c pap.Chain) { c[1].Algorithm = "none" }), pap.ErrAlgorithm)
	for _, p := range []fx.Party{fx.Principal, fx.Orchestrator, fx.Planner, fx.Booker} {
		revoked.DID = p.DID
		fx.Broke(t, verify(same), pap.ErrRevoked, "13.5.5")
	}
	*revoked = fx.Revoked{Err: errDown}
	require.ErrorIs(t, verify(same), pap.ErrUnavailable)
	revoked.Err, suspended = nil, fx.Chain(t, t0)[1].ParentHash
	fx.Broke(t, verify(same), pap.ErrSuspended, "5.7")
	suspended, suspendErr = "", errDown
	require.ErrorIs(t, verify(same), pap.ErrUnavailable)
	suspendErr, now = nil, t0.Add(-time.Minute)
	fx.Broke(t, verify(same), pap.ErrNotYet, "16.9")
	now = t0
	require.NoError(t, verify(same))
}

func TestVerifiedChainSharesNothing(t *testing.T) {
	build := func() pap.Chain {
		return root(t, t0, func(terms *pap.Terms) {
			terms.Scope, terms.PaymentProof = conditioned(`{"max":500}`), &pap.PaymentProof{Text: "zk:receipt:v1:x"}
		})
	}
	c := build()
	verified, err := verifier(t).VerifyChain(t.Context(), c)
	require.NoError(t, err)
	for _, m := range []*pap.Mandate{c[0], verified.Leaf(), verified.Chain()[0]} {
		m.Scope.Actions[0].Conditions["max"][0] = '9'
		m.Scope.Actions[0].Object, m.DisclosureSet.Entries[0].Permitted[0], m.PaymentProof.Text = "", "schema:email", ""
	}
	require.Equal(t, build(), verified.Chain())
}

func TestRenew(t *testing.T) {
	var policy pap.DecayPolicy
	c := fx.Chain(t, t0)
	for _, elapsed := range []time.Duration{110 * time.Minute, 130 * time.Minute} { // Degraded, ReadOnly
		renewed, err := c.Renew(fx.Planner, t0.Add(3*time.Hour), t0.Add(elapsed), policy)
		require.NoError(t, err)
		require.Equal(t, pap.DecayActive, policy.State(renewed.Leaf(), t0.Add(elapsed)))
		require.NoError(t, verifyChain(t, renewed, after(150*time.Minute)))
		require.Equal(t, fx.Chain(t, t0), c)
	}
	due := t0.Add(2 * time.Hour)
	_, err := c.Renew(fx.Planner, t0.Add(3*time.Hour), t0, policy)
	fx.Broke(t, err, pap.ErrDecay, "5.7.1")
	_, err = c.Renew(fx.Planner, t0.Add(4*time.Hour), due, policy)
	fx.Broke(t, err, pap.ErrTTL, "5.5 R2")
	_, err = c[:1].Renew(fx.Orchestrator, t0.Add(8*time.Hour), t0.Add(4*time.Hour), policy)
	fx.Broke(t, err, pap.ErrIssuer, "5.7.1")
	renewed, err := c[:1].Renew(fx.Principal, t0.Add(8*time.Hour), t0.Add(4*time.Hour), policy)
	require.NoError(t, err)
	require.NoError(t, verifyChain(t, renewed, after(7*time.Hour)))
}

func TestIssueRefusesBadTerms(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*pap.Terms)
		want   pap.Code
	}{
		"no agent":       {func(t *pap.Terms) { t.Agent = "" }, pap.ErrConfig},
		"no ttl":         {func(t *pap.Terms) { t.TTL = time.Time{} }, pap.ErrConfig},
		"bad agent":      {func(t *pap.Terms) { t.Agent = "did:web:example.com" }, pap.ErrDID},
		"year 10000":     {func(t *pap.Terms) { t.TTL = t.TTL.AddDate(8000, 0, 0) }, pap.ErrMalformed},
		"invalid UTF-8":  {func(t *pap.Terms) { t.Scope = fx.Scope("schema:\xff", "") }, pap.ErrMalformed},
		"bad payment":    {func(t *pap.Terms) { t.PaymentProof = &pap.PaymentProof{Type: "Ecash", Hash: "short"} }, pap.ErrMalformed},
		"large scope":    {func(t *pap.Terms) { t.Scope = fx.Scope(strings.Fields(strings.Repeat("a:b c:d ", 257))...) }, pap.ErrLimit},
		"bad condition":  {func(t *pap.Terms) { t.Scope = conditioned(`{"a":{"b":1,"b":2}}`) }, pap.ErrMalformed},
		"unprefixed":     {func(t *pap.Terms) { t.Scope = fx.Scope("SearchAction", "") }, pap.ErrMalformed},
		"plain object":   {func(t *pap.Terms) { t.Scope = fx.Scope(fx.Reserve, "Flight") }, pap.ErrMalformed},
		"plain type":     {func(t *pap.Terms) { t.DisclosureSet.Entries[0].Type = "Person" }, pap.ErrMalformed},
		"qualified name": {func(t *pap.Terms) { t.DisclosureSet.Entries[0].Prohibited = []string{fx.Email} }, pap.ErrMalformed},
	} {
		terms := pap.Terms{Agent: fx.Booker.DID, DisclosureSet: fx.Traveller(), TTL: time.Now().Add(time.Hour)}
		c.change(&terms)
		_, err := pap.Issue(fx.Principal, terms)
		require.ErrorIs(t, err, c.want, name)
	}
}
