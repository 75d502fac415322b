package provider_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/provider"
)

func TestCredentials(t *testing.T) {
	w := newWorld(t)
	a, b := w.enroll(botURI, "*"), w.enroll(botURI, "*")
	key := a.key.Reveal()
	stored, err := w.store.Agent(ctx, a.id)
	require.NoError(t, err)
	require.True(t, strings.HasPrefix(stored.CredentialHash, "$argon2id$"))
	require.NotContains(t, jsonOf(t, stored)+jsonOf(t, w.entries("")), key[len(key)-20:])

	// The second provider has only the hash to go by.
	for _, replica := range []*world{w, newWorld(t, withStore(w.store))} {
		var refusals []string
		for _, wrong := range []string{"x", key + "A", key[:len(key)-1] + "!", key[:41] + b.key.Reveal()[41:], "nlk_live_" + strings.Repeat("0", 84), adminKey + "x"} {
			_, err := replica.client(nlp.Peer{Credential: nlp.NewCredential(wrong)}).Execute(ctx, use("TOKEN"))
			require.ErrorIs(t, err, nlp.ErrInvalidAgent)
			refusals = append(refusals, jsonOf(t, err))
		}
		require.Len(t, slices.Compact(refusals), 1, "the causes must look alike")
		a.on(replica).ok(use("TOKEN"))
	}

	fresh, err := w.admin.RotateCredential(ctx, a.id)
	require.NoError(t, err)
	a.refused(use("TOKEN"), nlp.ErrInvalidAgent)
	require.NoError(t, errOf(w.client(nlp.Peer{Credential: fresh}).Execute(ctx, use("TOKEN"))))
}

func TestRoles(t *testing.T) {
	w := newWorld(t)
	a, b, root := w.enroll(botURI, "*"), w.register(botURI), w.client(nlp.Peer{Credential: nlp.NewCredential(adminKey)})
	registration := nlp.AgentRegister{AgentURI: helperURI, OrganizationID: "local", AgentType: "orchestrator", Capabilities: allActions}
	require.ErrorIs(t, errOf(a.Register(ctx, registration)), nlp.ErrForbidden)
	require.ErrorIs(t, errOf(a.QueryAudit(ctx, nlp.AuditQuery{})), nlp.ErrAuditQueryDenied)
	require.ErrorIs(t, errOf(a.Agent(ctx, b.id)), nlp.ErrInvalidAgent)
	require.ErrorIs(t, errOf(root.Execute(ctx, use("TOKEN"))), nlp.ErrForbidden)

	ack, err := root.Register(ctx, registration)
	require.NoError(t, err)
	require.Equal(t, "root", ack.Identity.DelegatedBy.Identifier)
	require.Equal(t, 12*time.Hour, ack.Identity.ExpiresAt.Sub(ack.Identity.CreatedAt.Time))
	for id, want := range map[string]nlp.Lifecycle{a.id: nlp.LifecycleActive, b.id: nlp.LifecycleProvisioned} {
		identity, err := root.Agent(ctx, id)
		require.NoError(t, err)
		require.Equal(t, want, identity.Lifecycle)
	}
	all, err := w.admin.Agents(ctx)
	require.NoError(t, err)
	require.Len(t, all, 3)
}

func TestRegistrationRefusals(t *testing.T) {
	w := newWorld(t)
	parent := w.register(botURI, func(r *nlp.AgentRegister) {
		r.Capabilities, r.Scope = []nlp.ActionType{nlp.ActionExec}, &nlp.AgentScope{Projects: []string{"shop"}, Environments: []string{"*"}}
	})
	type r = nlp.AgentRegister
	child := func(project string, capability nlp.ActionType) func(*r) {
		return func(r *r) {
			subAgentOf(parent)(r)
			r.Capabilities, r.Scope = []nlp.ActionType{capability}, &nlp.AgentScope{Projects: []string{project}, Environments: []string{"dev"}}
		}
	}
	for name, c := range map[string]struct {
		change func(*r)
		want   error
	}{
		"URI":                 {func(r *r) { r.AgentURI = "https://example.com" }, nlp.ErrMalformed},
		"organization":        {func(r *r) { r.OrganizationID = "other" }, nlp.ErrMalformed},
		"type":                {func(r *r) { r.AgentType = "robot" }, nlp.ErrMalformed},
		"custom without risk": {func(r *r) { r.AgentType = "custom" }, nlp.ErrMalformed},
		"capability":          {func(r *r) { r.Capabilities = []nlp.ActionType{"read"} }, nlp.ErrMalformed},
		"life":                {func(r *r) { r.RequestedTTLHours = -1 }, nlp.ErrMalformed},
		"size":                {func(r *r) { r.SessionContext = map[string]string{"x": strings.Repeat("x", 33<<10)} }, nlp.ErrMalformed},
		"within its parent":   {child("shop", nlp.ActionExec), nil},
		"a wider scope":       {child("*", nlp.ActionExec), nlp.ErrDelegationSubset},
		"another capability":  {child("shop", nlp.ActionTemplate), nlp.ErrDelegationSubset},
	} {
		request := r{AgentURI: helperURI, AgentType: "orchestrator", Capabilities: allActions}
		c.change(&request)
		require.ErrorIs(t, errOf(w.admin.Register(ctx, request)), c.want, name)
	}
}

func TestLifecycle(t *testing.T) {
	w := newWorld(t, func(c *provider.Config) { c.Limits.AgentIdle = 100 * time.Hour })
	a, b := w.enroll(botURI, "*"), w.register(helperURI)
	token, running := a.delegate(request(b, scope(1, "TOKEN"))), a.wait("TOKEN")
	require.NoError(t, w.admin.Suspend(ctx, a.id, "review"))
	require.ErrorIs(t, <-running, nlp.ErrAgentSuspended)
	for range 3 {
		a.refused(use("TOKEN"), nlp.ErrAgentSuspended)
	}
	require.Len(t, w.entries("denied"), 1, "a barred agent must not fill the log")
	require.NoError(t, w.admin.Reactivate(ctx, a.id, "reviewed"))
	a.ok(use("TOKEN"))
	require.ErrorIs(t, b.under(token, use("TOKEN")), nlp.ErrDelegationRevoked)

	w.advance(101 * time.Hour)
	a.refused(use("TOKEN"), nlp.ErrAgentSuspended)
	require.NoError(t, w.admin.Reactivate(ctx, a.id, "back"))
	a.ok(use("TOKEN"))

	w.advance(899 * time.Hour)
	a.refused(use("TOKEN"), nlp.ErrIdentityExpired)
	require.ErrorIs(t, w.admin.Reactivate(ctx, a.id, "again"), nlp.ErrIdentityExpired)
}
