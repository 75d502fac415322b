package provider_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/provider"
)

func (w *world) rotate(name, value string, r provider.Rotation) *nlp.RotationNotification {
	w.t.Helper()
	notice, err := w.admin.Rotate(ctx, name, []byte(value), r)
	require.NoError(w.t, err)
	return notice
}

func TestRotationPhases(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const next = "second-value-5678"
		w := newWorld(t)
		a := w.enroll(botURI, "*")
		a.refused(use("TOKEN@previous"), nlp.ErrSecretNotFound)
		require.ErrorIs(t, w.admin.AddSecret(ctx, "api/TOKEN", []byte(next)), provider.ErrConflict)
		require.ErrorIs(t, errOf(w.admin.Rotate(ctx, "api/TOKEN", []byte(tokenText), provider.Rotation{})), provider.ErrConflict)
		require.ErrorIs(t, errOf(w.admin.Rotate(ctx, "api/ABSENT", []byte(next), provider.Rotation{})), nlp.ErrSecretNotFound)

		running := a.wait("TOKEN")
		notice := w.rotate("api/TOKEN", next, provider.Rotation{Grace: time.Minute, Deprecation: time.Minute, Reason: "now " + next})
		require.Equal(t, []string{"v1", "v2", "now [NL-REDACTED:api/TOKEN]"}, []string{notice.PreviousVersion, notice.NewVersion, notice.Reason})
		close(w.release)
		require.NoError(t, <-running)
		for ref, value := range map[string]string{"TOKEN": next, "TOKEN@latest": next, "TOKEN@v2": next, "TOKEN@v1": tokenText, "TOKEN@previous": tokenText} {
			a.gets(use(ref), value)
			require.Empty(t, meta(w.last("sdk_proxy"), "severity"))
		}
		a.refused(use("TOKEN@v3"), nlp.ErrSecretNotFound)

		time.Sleep(61 * time.Second)
		a.gets(use("TOKEN@v1"), tokenText)
		e := w.last("sdk_proxy")
		require.Equal(t, "WARNING api/TOKEN@v1", meta(e, "severity")+" "+meta(e, "deprecated_versions"))

		time.Sleep(time.Minute)
		a.refused(use("TOKEN@v1"), nlp.ErrSecretNotFound)
		a.gets(use("TOKEN"), next)
		values, err := w.store.SecretValues(ctx, []provider.SecretID{{Name: "api/TOKEN", Version: 1}})
		require.NoError(t, err)
		require.Nil(t, values[0])

		page, err := w.admin.QueryAudit(ctx, nlp.AuditQuery{CorrelationID: notice.RotationID})
		require.NoError(t, err)
		var phases []string
		for _, e := range page.Results {
			phases = append(phases, e.Action+" "+meta(e, "new_version")+meta(e, "recipients_notified")+meta(e, "deprecated_version")+meta(e, "removed_version"))
		}
		require.Equal(t, []string{"rotate v2", "rotation_notification 0", "rotation_grace_expired v1", "rotation_cleanup v1"}, phases)
	})
}

func TestAnOldVersionEndsWithoutItsTask(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		a := w.enroll(botURI, "*")
		w.rotate("api/TOKEN", "second-value-5678", provider.Rotation{})
		synctest.Wait()
		w.advance(25*time.Hour - time.Millisecond)
		a.gets(use("TOKEN@v1"), tokenText)
		w.advance(time.Millisecond)
		a.refused(use("TOKEN@v1"), nlp.ErrSecretNotFound)
	})
}

func TestAFailedRotationRemovesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := newFaultyStore()
		w := newWorld(t, withStore(store))
		a := w.enroll(botURI, "*")
		store.at("AddSecret", func() error { return errDisk })
		_, err := w.admin.Rotate(ctx, "api/TOKEN", []byte("second-value-5678"), provider.Rotation{Grace: -1, Deprecation: -1})
		require.ErrorIs(t, err, nlp.ErrUnavailable)
		store.before.Store(nil)
		w.rotate("api/TOKEN", "third-value-9012", provider.Rotation{Grace: time.Hour})
		time.Sleep(10 * time.Minute)
		a.gets(use("TOKEN@v1"), tokenText)
		left, err := store.ClaimTasks(ctx, time.Now().Add(100*time.Hour), time.Now().Add(101*time.Hour), 10)
		require.NoError(t, err)
		require.Len(t, left, 1, "only the end of the second rotation's grace")
	})
}

func TestAnAgentHearsOnlyOfItsSecrets(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		other := newWorld(t, withStore(w.store))
		w.add("db/PASSWORD", "database-value")
		w.add("shop/prod/api/KEY", "production-value")
		w.rotate("api/TOKEN", "before-listening", provider.Rotation{})
		a := w.register(botURI)
		a.grant(w.permission(provider.Conditions{AllowedEnvironments: []string{"dev"}}, "api/*"),
			w.permission(provider.Conditions{ValidUntil: w.in(-time.Second)}, "db/*"))
		near, far := a.Notices(), a.on(other).Notices()

		time.Sleep(time.Second)
		w.rotate("db/PASSWORD", "database-value-2", provider.Rotation{})
		w.rotate("shop/prod/api/KEY", "production-value-2", provider.Rotation{})
		notice := w.rotate("api/TOKEN", "while-listening", provider.Rotation{})
		require.Equal(t, "1", meta(w.last("rotation_notification"), "recipients_notified"))
		require.Equal(t, notice, <-near)
		require.Equal(t, notice, <-far)

		for query, want := range map[*nlp.RotationQuery]int{
			{}: 2, {Since: notice.RotatedAt}: 1, {Secrets: []string{"api/T*"}}: 2, {Secrets: []string{"db/*"}}: 0,
		} {
			list, err := a.Rotations(ctx, *query)
			require.NoError(t, err)
			require.Len(t, list.Rotations, want)
		}
		time.Sleep(time.Minute)
		require.NoError(t, w.admin.Suspend(ctx, a.id, "test"))
		require.Nil(t, <-near)
		require.Nil(t, <-far)
	})
}

func TestWebhooks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hooks := func(hooks ...provider.Webhook) func(*provider.Config) {
			return func(c *provider.Config) { c.Webhooks = hooks }
		}
		w := newWorld(t, hooks(provider.Webhook{Secrets: []string{"*"}, Notify: func(ctx context.Context, _ *nlp.RotationNotification) error {
			<-ctx.Done()
			return ctx.Err()
		}}))
		notice := w.rotate("api/TOKEN", tokenText+"-2", provider.Rotation{})
		synctest.Wait()
		require.NoError(t, w.p.Close())
		require.Empty(t, w.entries("rotation_notification"))

		got := make(chan *nlp.RotationNotification, 9)
		take := func(_ context.Context, n *nlp.RotationNotification) error { got <- n; return nil }
		fail := func(context.Context, *nlp.RotationNotification) error { return errDisk }
		undelivered := make(chan error, 9)
		cfg := provider.Config{Store: w.store, Signer: keyOf("local"), AuditKeys: auditKeys, Exec: provider.ExecConfig{TempDir: t.TempDir()}}
		cfg.OnEvent = func(e provider.Event) { undelivered <- e.Err }
		cfg.Webhooks = []provider.Webhook{{Secrets: []string{"api/*"}, Notify: take}, {Secrets: []string{"db/*"}, Notify: take}, {Secrets: []string{"*"}, Notify: fail}}
		restarted, err := provider.New(cfg)
		require.NoError(t, err)
		defer restarted.Close()
		time.Sleep(10 * time.Minute)
		require.Len(t, got, 1)
		require.Equal(t, notice, <-got)
		require.ErrorIs(t, <-undelivered, errDisk)
		require.Equal(t, "1", meta(w.last("rotation_notification"), "recipients_notified"))
	})
}

// NL-2.17: an action that has not read its secret yet gets the new value.
func TestAPendingActionGetsTheRotatedValue(t *testing.T) {
	store := newFaultyStore()
	w := newWorld(t, withStore(store))
	a := w.register(botURI)
	a.grant(w.permission(provider.Conditions{MaxUses: new(9)}, "*"))
	store.at("TakeLease", func() error {
		return errOf(w.admin.Rotate(ctx, "api/TOKEN", []byte("the-second-value"), provider.Rotation{}))
	})
	a.gets(use("TOKEN"), "the-second-value")
}
