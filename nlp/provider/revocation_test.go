package provider_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/provider"
)

func TestRevokingATokenCascades(t *testing.T) {
	w := newWorld(t)
	a, b, c := w.enroll(botURI, "*"), w.register(helperURI), w.register(thirdURI)
	top := a.delegate(request(b, scope(9, "TOKEN")))
	middle := b.delegate(request(c, scope(9, "TOKEN"), top))
	leaf := c.delegate(request(b, scope(9, "TOKEN"), middle))
	sibling := a.delegate(request(b, scope(9, "TOKEN")))
	done := w.start(func() (*nlp.ActionResponse, error) { return b.ExecuteDelegated(ctx, leaf, sdk("wait", "TOKEN")) })

	require.ErrorIs(t, errOf(c.RevokeDelegation(ctx, nlp.DelegationRevoke{TokenID: middle.TokenID})), nlp.ErrForbidden)
	require.ErrorIs(t, errOf(a.RevokeDelegation(ctx, nlp.DelegationRevoke{TokenID: "absent"})), nlp.ErrUnknownTrustDomain)
	for _, cascade := range []int{2, 0} {
		ack, err := a.RevokeDelegation(ctx, nlp.DelegationRevoke{TokenID: top.TokenID, Reason: "done"})
		require.NoError(t, err)
		require.Equal(t, cascade, ack.CascadeCount)
	}
	require.ErrorIs(t, <-done, nlp.ErrDelegationRevoked)
	require.ErrorIs(t, c.under(middle, use("TOKEN")), nlp.ErrDelegationRevoked)
	require.ErrorIs(t, errOf(b.Delegate(ctx, request(c, scope(1, "TOKEN"), top))), nlp.ErrDelegationRevoked)
	require.NoError(t, b.under(sibling, use("TOKEN")))

	logged := map[string]string{}
	for _, e := range w.entries("delete")[1:] {
		logged[strings.TrimPrefix(e.Target, "delegation:")] = meta(e, "reason") + meta(e, "cascade_depth")
	}
	require.Equal(t, map[string]string{top.TokenID: "done", middle.TokenID: "cascade_from_parent0", leaf.TokenID: "cascade_from_parent1"}, logged)

	below := b.delegate(request(c, scope(1, "TOKEN"), sibling))
	require.NoError(t, errOf(a.RevokeDelegation(ctx, nlp.DelegationRevoke{TokenID: below.TokenID})), "an issuer above may revoke")
	require.NoError(t, errOf(w.admin.RevokeDelegation(ctx, nlp.DelegationRevoke{TokenID: sibling.TokenID})))
	require.ErrorIs(t, b.under(sibling, use("TOKEN")), nlp.ErrDelegationRevoked)
}

func subAgentOf(parent *agent) func(*nlp.AgentRegister) {
	return func(r *nlp.AgentRegister) {
		r.DelegatedBy = &nlp.Delegator{Type: "agent", Identifier: parent.uri, ParentInstanceID: parent.id}
	}
}

func TestRevokingAnAgent(t *testing.T) {
	w := newWorld(t)
	a, twin, b := w.enroll(botURI, "*"), w.enroll(botURI, "*"), w.register(helperURI)
	grandchild := w.register(thirdURI, subAgentOf(w.register(thirdURI, subAgentOf(a))))
	token := a.delegate(request(b, scope(9, "TOKEN")))
	own, delegated := a.wait("TOKEN"), w.start(func() (*nlp.ActionResponse, error) { return b.ExecuteDelegated(ctx, token, sdk("wait", "TOKEN")) })

	for request, want := range map[*nlp.RevocationRequest]error{
		{}:                                      nlp.ErrMalformed,
		{InstanceID: a.id, Scope: "everywhere"}: nlp.ErrMalformed,
		{InstanceID: a.id, GrantID: "g"}:        nlp.ErrMalformed,
		{InstanceID: a.id, AgentURI: helperURI}: provider.ErrNotFound,
		{GrantID: "absent"}:                     provider.ErrNotFound,
		{InstanceID: a.id, Scope: "federated", PropagateTo: []string{"x.example"}}: nlp.ErrUnknownTrustDomain,
	} {
		require.ErrorIs(t, errOf(w.admin.Revoke(ctx, *request)), want, "%+v", request)
	}
	require.ErrorIs(t, errOf(twin.Revoke(ctx, nlp.RevocationRequest{InstanceID: a.id})), nlp.ErrForbidden)

	r, err := w.client(nlp.Peer{Credential: nlp.NewCredential(adminKey)}).Revoke(ctx, nlp.RevocationRequest{InstanceID: a.id, Reason: "compromised"})
	require.NoError(t, err)
	require.JSONEq(t, `{"aid_revoked":true,"delegation_tokens_revoked":1,"inflight_actions_cancelled":2}`, jsonOf(t, r.Local))
	require.ErrorIs(t, <-own, nlp.ErrAgentRevoked)
	require.ErrorIs(t, <-delegated, nlp.ErrDelegationRevoked)
	a.refused(use("TOKEN"), nlp.ErrAgentRevoked)
	grandchild.refused(use("TOKEN"), nlp.ErrAgentRevoked)
	require.ErrorIs(t, b.under(token, use("TOKEN")), nlp.ErrDelegationRevoked)
	require.ErrorIs(t, w.admin.Reactivate(ctx, a.id, "sorry"), nlp.ErrAgentRevoked)
	twin.ok(use("TOKEN"))

	require.NoError(t, errOf(w.admin.Revoke(ctx, nlp.RevocationRequest{AgentURI: botURI})))
	twin.refused(use("TOKEN"), nlp.ErrAgentRevoked)
	require.Len(t, w.entries("revoke"), 2)
}

func TestRevocationKillsACommand(t *testing.T) {
	needsShell(t)
	dir := t.TempDir()
	w := newWorld(t, func(c *provider.Config) { c.Exec.Dir = dir })
	a := w.enroll(botURI, "*")
	done := make(chan *nlp.ActionResponse)
	go func() {
		r, _ := a.Execute(ctx, sh(`echo partial {{nl:TOKEN}}; touch up; sleep 60`))
		done <- r
	}()
	require.Eventually(t, func() bool { return errOf(os.Stat(filepath.Join(dir, "up"))) == nil }, time.Minute, 5*time.Millisecond)
	require.NoError(t, w.admin.RemoveSecret(ctx, "api/TOKEN", "leaked as "+tokenText))
	r := <-done
	require.ErrorIs(t, r.Err(), nlp.ErrSecretNotFound)
	require.Nil(t, r.Result)
	require.Equal(t, "[9]", meta(w.last("exec"), "signals"))
	require.NotContains(t, jsonOf(t, w.entries("")), tokenText)

	a.refused(use("TOKEN"), nlp.ErrSecretNotFound)
	w.add("api/TOKEN", "a-new-value-12345")
	a.gets(use("TOKEN@v2"), "a-new-value-12345")
	a.refused(use("TOKEN@previous"), nlp.ErrSecretNotFound)
}

func TestRevocationAcrossReplicas(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		other := newWorld(t, withStore(w.store))
		a, spared := w.register(botURI), w.enroll(helperURI, "*")
		grant := a.grant(w.permission(provider.Conditions{}, "*"))
		stopped, here, there := a.on(other).wait("TOKEN"), spared.wait("TOKEN"), spared.on(other).wait("TOKEN")

		began := time.Now()
		require.NoError(t, errOf(w.admin.Revoke(ctx, nlp.RevocationRequest{InstanceID: spared.id, CancelInflight: new(false)})))
		require.NoError(t, errOf(w.admin.Revoke(ctx, nlp.RevocationRequest{GrantID: grant})))
		a.on(other).refused(use("TOKEN"), nlp.ErrNoGrant)
		require.ErrorIs(t, <-stopped, nlp.ErrNoGrant)
		require.LessOrEqual(t, time.Since(began), time.Second)

		time.Sleep(5 * time.Second)
		close(w.release)
		close(other.release)
		require.NoError(t, errors.Join(<-here, <-there))
	})
}

func TestASparedActionStillEndsWithItsSecret(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		other := newWorld(t, withStore(w.store))
		a, b := w.enroll(botURI, "*"), w.register(helperURI).on(other)
		token := a.delegate(request(b, scope(1, "TOKEN")))
		running := other.start(func() (*nlp.ActionResponse, error) { return b.ExecuteDelegated(ctx, token, sdk("wait", "TOKEN")) })
		require.NoError(t, errOf(w.admin.Revoke(ctx, nlp.RevocationRequest{InstanceID: a.id, CancelInflight: new(false)})))
		time.Sleep(5 * time.Second)
		require.NoError(t, w.admin.RemoveSecret(ctx, "api/TOKEN", "leaked"))
		require.ErrorIs(t, <-running, nlp.ErrSecretNotFound)
	})
}

func TestScheduledRevocationOutlivesTheProvider(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		a := w.enroll(botURI, "*")
		r, err := w.admin.Revoke(ctx, nlp.RevocationRequest{InstanceID: a.id, Effective: "scheduled", EffectiveAt: w.in(time.Minute)})
		require.NoError(t, err)
		require.Equal(t, "scheduled", r.Status)
		require.NoError(t, w.p.Close())

		a = a.on(newWorld(t, withStore(w.store)))
		time.Sleep(59 * time.Second)
		a.ok(use("TOKEN"))
		time.Sleep(2 * time.Second)
		a.refused(use("TOKEN"), nlp.ErrAgentRevoked)
		require.Equal(t, r.RevocationID, w.last("revoke").CorrelationID)
	})
}

// Each revocation here lands between a request's checks and its effect.
func TestRevocationInTheMiddleOfARequest(t *testing.T) {
	store := newFaultyStore()
	w := newWorld(t, withStore(store))
	a, b := w.register(botURI), w.register(helperURI)
	grant := a.grant(w.permission(provider.Conditions{MaxUses: new(9)}, "*"))

	store.at("AddDelegation", func() error { return w.admin.Suspend(ctx, a.id, "test") })
	require.ErrorIs(t, errOf(a.Delegate(ctx, request(b, scope(1, "TOKEN")))), nlp.ErrAgentSuspended)
	require.NoError(t, w.admin.Reactivate(ctx, a.id, "test"))
	slipped := nlp.DelegationResponse{TokenID: strings.TrimPrefix(w.last("create").Target, "delegation:")}
	require.ErrorIs(t, b.under(slipped, use("TOKEN")), nlp.ErrDelegationRevoked)

	store.at("TakeLease", func() error { return errOf(w.admin.Revoke(ctx, nlp.RevocationRequest{GrantID: grant})) })
	a.refused(use("TOKEN"), nlp.ErrNoGrant)
}
