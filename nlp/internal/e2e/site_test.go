//go:build unix

package e2e

import (
	"cmp"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"errors"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/internal/testcert"
	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/nlphttp"
	"github.com/agentproto/agentproto/nlp/provider"
	"github.com/agentproto/agentproto/nlp/redact"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	// token is api/TOKEN. It would break out of any quotes that it were pasted into.
	token = `t0k'en "5f2c" $(echo 91) \ &+/=;7d3e`
	// rotated is its next version, and password is db/PASSWORD, which no agent may use.
	rotated  = "second-c41b-77aa-09e2-version"
	password = "pw-83c1d07e-4b9f-a2e6"

	agentURI = "nl://example.com/builder/1.0.0"
	// show repeats the token, as a verbose tool does, and shown is what the agent sees.
	show  = "expr 'key={{nl:api/TOKEN}}'"
	shown = "key=[NL-REDACTED:api/TOKEN]\n"
)

var adminKey = nlp.NewCredential(rand.Text() + rand.Text())

func exec(template string) nlp.Action { return nlp.Action{Type: nlp.ActionExec, Template: template} }

type siteConfig struct {
	provider provider.Config
	limits   nlp.Limits
	http     nlphttp.HandlerConfig
	// ca issues the site's certificate. Nil: a new one.
	ca *testcert.CA
}

// A site is a provider with its secrets. When its test ends, all that it sent,
// logged, reported or audited is searched for them.
type site struct {
	siteConfig
	t      *testing.T
	p      *provider.Provider
	admin  *provider.Admin
	server *nlp.Server
	store  *faultyStore
	// ahead is how far the site's clock is from the real one.
	ahead atomic.Int64
	// sent is what went to peers. kept is the rest, which holds no credential either.
	sent, kept  transcript
	credentials []string
	url         string
}

func newSite(t *testing.T, cfg siteConfig) *site {
	t.Helper()
	s := &site{siteConfig: cfg, t: t, store: &faultyStore{Store: provider.NewMemoryStore()}, credentials: []string{adminKey.Reveal()}}
	s.ca = cmp.Or(s.ca, testcert.NewCA(t))
	c := &s.provider
	c.Store, c.Now, c.Admins = s.store, s.now, map[string]nlp.Credential{"alice": adminKey}
	c.AuditKeys = []provider.AuditKey{{ID: "k1", Key: nlp.NewCredential(rand.Text() + rand.Text())}}
	c.Exec.Dir, c.Exec.TempDir = t.TempDir(), t.TempDir()
	c.Logger = slog.New(slog.NewTextHandler(&s.kept, &slog.HandlerOptions{Level: slog.LevelDebug}))
	c.OnEvent = func(e provider.Event) { note(&s.kept, e) }
	if c.Signer == nil {
		c.Signer = newKey(t)
	}
	var err error
	s.p, err = provider.New(*c)
	require.NoError(t, err)
	t.Cleanup(s.finish)
	s.admin = s.p.Admin("alice")
	require.NoError(t, s.admin.AddSecrets(t.Context(), []redact.Secret{
		{Name: "api/TOKEN", Value: []byte(token)}, {Name: "db/PASSWORD", Value: []byte(password)},
	}))
	s.server, err = nlp.NewServer(nlp.ServerConfig{
		Handler: s.p, Limits: cfg.limits, Now: s.now, Logger: c.Logger, OnEvent: func(e nlp.Event) { note(&s.kept, e) },
	})
	require.NoError(t, err)
	return s
}

func newKey(t *testing.T) *ecdsa.PrivateKey {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(t, err)
	return key
}

func (s *site) finish() {
	require.NoError(s.t, s.p.Close())
	note(&s.kept, s.audit())
	incidents, err := s.store.Incidents(context.Background(), 0, math.MaxInt32)
	require.NoError(s.t, err)
	for _, incident := range incidents {
		_, _ = s.kept.Write(incident.Data)
	}
	require.Empty(s.t, leak(s.sent.String(), token, rotated, password), "a secret was sent")
	require.Empty(s.t, leak(s.kept.String(), token, rotated, password), "a secret is in a log, an event or the audit trail")
	for _, credential := range s.credentials {
		require.NotContains(s.t, s.kept.String(), credential[len(credential)-20:], "a credential is in a log, an event or the audit trail")
	}
	left, err := os.ReadDir(s.provider.Exec.TempDir)
	require.NoError(s.t, err)
	require.Empty(s.t, left, "secret files are left behind")
}

func (s *site) now() time.Time          { return time.Now().Add(time.Duration(s.ahead.Load())) }
func (s *site) advance(d time.Duration) { s.ahead.Add(int64(d)) }

// audit returns the entries with one of the actions, or all of them.
func (s *site) audit(actions ...string) (entries []nlp.AuditEntry) {
	all, err := s.store.AuditEntries(context.Background(), 0, math.MaxInt32)
	require.NoError(s.t, err)
	return slices.DeleteFunc(slices.Clone(all), func(e nlp.AuditEntry) bool { return len(actions) > 0 && !slices.Contains(actions, e.Action) })
}

// file returns what commands have written to a file of their directory.
func (s *site) file(name string) string {
	data, err := os.ReadFile(filepath.Join(s.provider.Exec.Dir, name))
	if !errors.Is(err, os.ErrNotExist) {
		require.NoError(s.t, err)
	}
	return string(data)
}

// An agent is a registered instance.
type agent struct {
	nlp.AgentIdentity
	key nlp.Credential
}

func (s *site) adopt(ack *nlp.AgentRegisterAck, err error) agent {
	s.t.Helper()
	require.NoError(s.t, err)
	s.credentials = append(s.credentials, ack.Credential.Value.Reveal())
	return agent{ack.Identity, ack.Credential.Value}
}

// enroll returns an agent that may use the patterns, or api/* if there are none.
func (s *site) enroll(patterns ...string) agent {
	s.t.Helper()
	if len(patterns) == 0 {
		patterns = []string{"api/*"}
	}
	return s.adopt(s.admin.Enroll(s.t.Context(), agentURI, patterns...))
}

// register returns an agent that has no grant.
func (s *site) register(uri string, capabilities ...nlp.ActionType) agent {
	s.t.Helper()
	return s.adopt(s.admin.Register(s.t.Context(), nlp.AgentRegister{AgentURI: uri, AgentType: "coding_assistant", Capabilities: capabilities}))
}

// granted returns an agent that may exec with api/*, for an hour and under conditions.
func (s *site) granted(conditions provider.Conditions) agent {
	s.t.Helper()
	a := s.register(agentURI, nlp.ActionExec)
	conditions.ValidUntil = nlp.NewTime(s.now().Add(time.Hour))
	_, err := s.admin.AddGrant(s.t.Context(), provider.Grant{AgentURI: agentURI, InstanceID: a.InstanceID, Permissions: []provider.Permission{
		{ActionTypes: []nlp.ActionType{nlp.ActionExec}, Secrets: []string{"api/*"}, Conditions: conditions},
	}})
	require.NoError(s.t, err)
	return a
}

// A faultyStore fails or lies on demand.
type faultyStore struct {
	provider.Store
	auditDown, auditForged atomic.Bool
}

func (f *faultyStore) AppendAudit(ctx context.Context, next func(*nlp.AuditEntry) (*nlp.AuditEntry, error)) error {
	if f.auditDown.Load() {
		return errors.New("the disk is full")
	}
	return f.Store.AppendAudit(ctx, next)
}

func (f *faultyStore) QueryAudit(ctx context.Context, q nlp.AuditQuery) ([]nlp.AuditEntry, bool, error) {
	entries, more, err := f.Store.QueryAudit(ctx, q)
	if entries = slices.Clone(entries); f.auditForged.Load() && len(entries) > 0 {
		entries[0].Target = "another"
	}
	return entries, more, err
}
