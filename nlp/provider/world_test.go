package provider_test

import (
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/provider"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	botURI    = "nl://example.com/bot/1.0.0"
	helperURI = "nl://example.com/helper/1.0.0"
	thirdURI  = "nl://example.com/third/1.0.0"
	tokenText = "tok-4f9a1c77e02b5d68"
	adminKey  = "admin-key-0123456789abcdef0123456789"
)

var (
	ctx        = context.Background()
	auditKeys  = []provider.AuditKey{{ID: "k1", Key: nlp.NewCredential(strings.Repeat("k", 32))}}
	allActions = []nlp.ActionType{nlp.ActionExec, nlp.ActionTemplate, nlp.ActionInjectStdin, nlp.ActionInjectTempfile, nlp.ActionSDKProxy, nlp.ActionDelegate}
)

func keyOf(name string) crypto.Signer {
	seed := sha256.Sum256([]byte(name))
	return ed25519.NewKeyFromSeed(seed[:])
}

// A world is a Provider behind a Server, with the secret api/TOKEN.
type world struct {
	t      testing.TB
	p      *provider.Provider
	admin  *provider.Admin
	server *nlp.Server
	store  provider.Store
	ahead  atomic.Int64
	// calls counts the SDK handler's calls. The operation "wait" sends on
	// started, and returns once release is closed or it is cancelled.
	calls            atomic.Int64
	started, release chan struct{}

	mu     sync.Mutex
	events []provider.Event
}

func newWorld(t testing.TB, changes ...func(*provider.Config)) *world {
	t.Helper()
	w := &world{t: t, started: make(chan struct{}, 200), release: make(chan struct{})}
	cfg := provider.Config{
		Store: provider.NewMemoryStore(), Signer: keyOf("local"), AuditKeys: auditKeys, Now: w.now,
		Admins: map[string]nlp.Credential{"root": nlp.NewCredential(adminKey)},
		SDKs:   map[string]provider.SDKHandler{"probe": w.probe},
		Exec:   provider.ExecConfig{TempDir: t.TempDir()},
		OnEvent: func(e provider.Event) {
			w.mu.Lock()
			defer w.mu.Unlock()
			w.events = append(w.events, e)
		},
	}
	for _, change := range changes {
		change(&cfg)
	}
	var err error
	w.store = cfg.Store
	w.p, err = provider.New(cfg)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, w.p.Close()) })
	w.admin = w.p.Admin("alice")
	w.server, err = nlp.NewServer(nlp.ServerConfig{Handler: w.p, Now: w.now, Limits: nlp.Limits{
		PerAgent: -1, PerPartner: -1, PerAddress: -1, PerOrganization: -1,
		PerType: map[nlp.MessageType]int{nlp.TypeDelegationRequest: -1, nlp.TypeDelegationRevoke: -1},
	}})
	require.NoError(t, err)
	w.add("api/TOKEN", tokenText)
	return w
}

func withStore(s provider.Store) func(*provider.Config) {
	return func(c *provider.Config) { c.Store = s }
}

func needsShell(t testing.TB) {
	if runtime.GOOS == "windows" {
		t.Skip("commands and secret files need a Unix system")
	}
}

func (w *world) now() time.Time          { return time.Now().Add(time.Duration(w.ahead.Load())) }
func (w *world) advance(d time.Duration) { w.ahead.Add(int64(d)) }
func (w *world) in(d time.Duration) nlp.Time {
	return nlp.NewTime(w.now().Add(d))
}

func sum(value string) string {
	digest := sha256.Sum256([]byte(value))
	return hex.EncodeToString(digest[:])
}

func (w *world) probe(ctx context.Context, call provider.SDKCall) (json.RawMessage, error) {
	w.calls.Add(1)
	value := call.Credential.Reveal()
	switch call.Operation {
	case "wait":
		w.started <- struct{}{}
		select {
		case <-w.release:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	case "leak":
		return json.Marshal(map[string]string{"key": value})
	case "who":
		return json.Marshal(call.InstanceID)
	case "fail":
		return nil, fmt.Errorf("the key %s is wrong", value)
	case "panic":
		panic(value)
	case "garble":
		return json.RawMessage(`{"key": ` + value), nil
	}
	return json.Marshal(sum(value))
}

func sdk(operation, ref string) nlp.Action {
	return nlp.Action{Type: nlp.ActionSDKProxy, Provider: "probe", Service: "s", Operation: operation, CredentialsRef: ref}
}

// use is an action whose result is the hash of a secret.
func use(ref string) nlp.Action { return sdk("hash", ref) }

func sh(command string) nlp.Action { return nlp.Action{Type: nlp.ActionExec, Template: command} }

func (w *world) add(name, value string) {
	w.t.Helper()
	require.NoError(w.t, w.admin.AddSecret(ctx, name, []byte(value)))
}

func (w *world) client(peer nlp.Peer) *nlp.Client {
	c, err := nlp.NewClient(nlp.ClientConfig{Transport: nlp.Pipe(w.server, peer), Now: w.now, Attempts: 1})
	require.NoError(w.t, err)
	w.t.Cleanup(func() { _ = c.Close() })
	return c
}

type agent struct {
	*nlp.Client
	w       *world
	id, uri string
	key     nlp.Credential
}

// register adds an agent with every capability and no grant.
func (w *world) register(uri string, changes ...func(*nlp.AgentRegister)) *agent {
	w.t.Helper()
	r := nlp.AgentRegister{AgentURI: uri, AgentType: "coding_assistant", Capabilities: allActions, RequestedTTLHours: 1000}
	for _, change := range changes {
		change(&r)
	}
	ack, err := w.admin.Register(ctx, r)
	require.NoError(w.t, err)
	return &agent{w.client(nlp.Peer{Credential: ack.Credential.Value}), w, ack.Identity.InstanceID, uri, ack.Credential.Value}
}

// on returns the same agent at another replica.
func (a *agent) on(w *world) *agent {
	return &agent{w.client(nlp.Peer{Credential: a.key}), w, a.id, a.uri, a.key}
}

// permission allows every action type for 500 hours, unless c says otherwise.
func (w *world) permission(c provider.Conditions, secrets ...string) provider.Permission {
	if c.ValidUntil.IsZero() {
		c.ValidUntil = w.in(500 * time.Hour)
	}
	return provider.Permission{ActionTypes: []nlp.ActionType{provider.AnyAction}, Secrets: secrets, Conditions: c}
}

func (a *agent) grant(permissions ...provider.Permission) string {
	a.w.t.Helper()
	g, err := a.w.admin.AddGrant(ctx, provider.Grant{AgentURI: a.uri, InstanceID: a.id, Permissions: permissions})
	require.NoError(a.w.t, err)
	return g.ID
}

// enroll adds an agent that may use the secrets without conditions.
func (w *world) enroll(uri string, secrets ...string) *agent {
	w.t.Helper()
	a := w.register(uri)
	a.grant(w.permission(provider.Conditions{}, secrets...))
	return a
}

func (a *agent) ok(action nlp.Action) *nlp.ActionResponse {
	a.w.t.Helper()
	r, err := a.Execute(ctx, action)
	require.NoError(a.w.t, err)
	return r
}

// gets requires that an action of [use] finds this value.
func (a *agent) gets(action nlp.Action, value string) {
	a.w.t.Helper()
	require.JSONEq(a.w.t, `"`+sum(value)+`"`, string(a.ok(action).Result.Data))
}

// refused requires the code, and that no handler was called.
func (a *agent) refused(action nlp.Action, code nlp.Code) {
	a.w.t.Helper()
	_ = a.refusal(action, code)
}

// refusal is refused, and returns the error.
func (a *agent) refusal(action nlp.Action, code nlp.Code) *nlp.Error {
	a.w.t.Helper()
	before := a.w.calls.Load()
	_, err := a.Execute(ctx, action)
	require.ErrorIs(a.w.t, err, code)
	require.Equal(a.w.t, before, a.w.calls.Load(), "the action ran")
	return nlp.AsError(err)
}

// start runs f, which must reach the operation "wait", and returns its error to come.
func (w *world) start(f func() (*nlp.ActionResponse, error)) <-chan error {
	w.t.Helper()
	done := make(chan error, 1)
	go func() { done <- errOf(f()) }()
	select {
	case <-w.started:
	case err := <-done:
		w.t.Fatalf("the action did not start: %v", err)
	}
	return done
}

func (a *agent) wait(ref string) <-chan error {
	return a.w.start(func() (*nlp.ActionResponse, error) { return a.Execute(ctx, sdk("wait", ref)) })
}

func errOf[T any](_ T, err error) error { return err }

// entries returns the audit entries of one action, or all for "".
func (w *world) entries(action string) []nlp.AuditEntry {
	all, err := w.store.AuditEntries(ctx, 0, 1<<20)
	require.NoError(w.t, err)
	return slices.DeleteFunc(all, func(e nlp.AuditEntry) bool { return action != "" && e.Action != action })
}

func (w *world) last(action string) nlp.AuditEntry {
	w.t.Helper()
	found := w.entries(action)
	require.NotEmpty(w.t, found, "no entry for %q", action)
	return found[len(found)-1]
}

func meta(e nlp.AuditEntry, name string) string { return strings.Trim(string(e.Metadata[name]), `"`) }

func (w *world) eventsOf(kind provider.EventKind) []provider.Event {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(w.events), func(e provider.Event) bool { return e.Kind != kind })
}

func jsonOf[T any](t testing.TB, v T) string {
	data, err := json.Marshal(v)
	require.NoError(t, err)
	return string(data)
}
