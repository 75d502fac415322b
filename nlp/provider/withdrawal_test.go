package provider_test

import (
	"context"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/provider"
)

func TestReplacingALeakedSecretStillStopsItsActions(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		a := w.enroll(botURI, "*").on(newWorld(t, withStore(w.store)))
		running := a.wait("TOKEN")
		w.rotate("api/TOKEN", "the-second-value", provider.Rotation{Grace: -1, Deprecation: -1})
		time.Sleep(5 * time.Second)
		require.Empty(t, running, "a rotation lets an action finish")

		require.NoError(t, w.admin.RemoveSecret(ctx, "api/TOKEN", "leaked"))
		w.add("api/TOKEN", "the-third-value")
		require.ErrorIs(t, <-running, nlp.ErrSecretNotFound)
	})
}

func TestASecondRevocationStopsWhatTheFirstSpared(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		a := w.enroll(botURI, "*")
		running := a.on(newWorld(t, withStore(w.store))).wait("TOKEN")
		require.NoError(t, errOf(w.admin.Revoke(ctx, nlp.RevocationRequest{InstanceID: a.id, CancelInflight: new(false)})))
		time.Sleep(5 * time.Second)
		require.Empty(t, running)
		require.NoError(t, errOf(w.admin.Revoke(ctx, nlp.RevocationRequest{InstanceID: a.id})))
		require.ErrorIs(t, <-running, nlp.ErrAgentRevoked)
	})
}

// A slowStore takes a second to write an agent, and its secrets never answer
// once hung is set. Like a database, it fails when the context has ended.
type slowStore struct {
	provider.Store
	hung bool
}

func (s *slowStore) PutAgent(ctx context.Context, agent provider.AgentRecord) error {
	if time.Sleep(time.Second); ctx.Err() != nil {
		return ctx.Err()
	}
	return s.Store.PutAgent(ctx, agent)
}

func (s *slowStore) SecretVersions(ctx context.Context, base string) ([]provider.SecretRecord, error) {
	if s.hung {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	return s.Store.SecretVersions(ctx, base)
}

func TestRevocationOnASlowStore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &slowStore{Store: provider.NewMemoryStore()}
		w := newWorld(t, withStore(store))
		for range 15 {
			w.register(botURI)
		}
		require.NoError(t, errOf(w.admin.Revoke(ctx, nlp.RevocationRequest{AgentURI: botURI})))

		last := w.register(helperURI)
		store.hung = true
		w.advance(time.Minute)
		require.ErrorIs(t, errOf(w.admin.Revoke(ctx, nlp.RevocationRequest{InstanceID: last.id})), nlp.ErrAuditWrite)
		agents, err := w.admin.Agents(ctx)
		require.NoError(t, err)
		require.Len(t, agents, 16)
		for _, a := range agents {
			require.Equal(t, nlp.LifecycleRevoked, a.Lifecycle)
		}
	})
}

func TestOurBarOutlastsThePartnersRevocation(t *testing.T) {
	a, b, l := federate(t, func(a *provider.Agreement) { a.Until = a.Until.AddDate(1, 0, 0) })
	bot := a.enroll(botURI, "*")
	bot.ok(use(theirs))
	require.NoError(t, errOf(a.admin.Revoke(ctx, nlp.RevocationRequest{InstanceID: bot.id, Scope: "global"})))
	require.NoError(t, errOf(b.admin.Revoke(ctx, nlp.RevocationRequest{InstanceID: "a.example/" + bot.id})))
	b.advance(100 * 24 * time.Hour)
	request := l.sent[0].(*nlp.FederatedAction)
	request.FederationCorrelationID, request.IssuedAt = "late", b.in(0)
	request.Signature = signature(t, request, "a.example")
	reply, err := b.client(nlp.Peer{Partner: "a.example"}).Do(ctx, request)
	require.NoError(t, err)
	require.ErrorIs(t, reply.(*nlp.FederatedResponse).Err(), nlp.ErrAgentRevoked)
}

func TestAScheduledRevocationOutlivesAPartner(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, _, _ := federate(t)
		a := w.enroll(botURI, "*")
		require.NoError(t, errOf(w.admin.Revoke(ctx, nlp.RevocationRequest{
			InstanceID: a.id, Scope: "federated", PropagateTo: []string{"b.example"}, Effective: "scheduled", EffectiveAt: w.in(time.Minute),
		})))
		require.NoError(t, w.p.Close())
		alone := newWorld(t, withStore(w.store))
		time.Sleep(2 * time.Minute)
		a.on(alone).refused(use("TOKEN"), nlp.ErrAgentRevoked)
		require.Len(t, alone.eventsOf(provider.EventUndelivered), 1)
	})
}

func TestRenderedFilesEndWithTheirAgent(t *testing.T) {
	needsShell(t)
	w := newWorld(t)
	render := func(a *agent) string {
		return a.ok(nlp.Action{Type: nlp.ActionTemplate, TemplateContent: "{{nl:TOKEN}}"}).Result.OutputPath
	}
	brief := w.register(thirdURI, func(r *nlp.AgentRegister) { r.RequestedTTLHours = 1 })
	brief.grant(w.permission(provider.Conditions{}, "*"))
	revoked := w.enroll(helperURI, "*")
	kept, gone := render(w.enroll(botURI, "*")), []string{render(brief), render(revoked)}

	require.NoError(t, errOf(newWorld(t, withStore(w.store)).admin.Revoke(ctx, nlp.RevocationRequest{InstanceID: revoked.id})))
	w.advance(2 * time.Hour)
	for _, name := range gone {
		require.Eventually(t, func() bool { return os.IsNotExist(errOf(os.Stat(name))) }, 20*time.Second, 10*time.Millisecond)
	}
	require.FileExists(t, kept)
}

func TestNoticesEndWithTheCredential(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		a := w.enroll(botURI, "*")
		near, far := a.Notices(), a.on(newWorld(t, withStore(w.store))).Notices()
		time.Sleep(time.Second)
		require.NoError(t, errOf(w.admin.RotateCredential(ctx, a.id)))
		w.rotate("api/TOKEN", "the-second-value", provider.Rotation{})
		require.Nil(t, <-near)
		require.Nil(t, <-far)
	})
}

// A provider can die between revoking a grant and revoking its tokens.
func TestATokenEndsWithItsGrant(t *testing.T) {
	w := newWorld(t)
	a, b := w.register(botURI), w.register(helperURI)
	grant := a.grant(w.permission(provider.Conditions{}, "*"))
	token := a.delegate(request(b, scope(9, "TOKEN")))
	require.NoError(t, w.store.RevokeGrant(ctx, grant))
	for _, dry := range []bool{false, true} {
		action := use("TOKEN")
		action.DryRun = dry
		require.ErrorIs(t, b.under(token, action), nlp.ErrDelegationRevoked)
	}
}
