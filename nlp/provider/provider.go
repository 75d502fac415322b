package provider

import (
	"cmp"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"errors"
	"log/slog"
	"net/http"
	"os"
	"sync"
	"time"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/ratelimit"
	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/defense"
	"github.com/agentproto/agentproto/nlp/detect"
	"github.com/agentproto/agentproto/nlp/internal/runner"
)

// storeTimeout bounds work on the store that must go on after its caller has gone.
const storeTimeout = 10 * time.Second

// A Provider holds secrets and performs actions with them. It is an
// [nlp.Handler] and an [nlp.Notifier], and is safe for concurrent use.
type Provider struct {
	hidden
	cfg    Config
	store  Store
	signer *jose.Signer

	credentials *credentials
	issuers     map[string]*keySet
	partners    map[string]*partner
	audit       *auditLog
	watch       watchList
	interceptor *defense.Interceptor
	detector    *detect.Detector
	runner      *runner.Runner
	templates   *os.Root
	running     runningActions
	renderers   renderers
	subscribers subscribers
	upkeep      upkeep
	amending    sync.Mutex
	// refusals spaces out the audit entries for an agent that may not act.
	refusals *ratelimit.Limiter[string]

	ctx    context.Context // ends on Close
	cancel context.CancelFunc
	closed sync.Once
	// mu orders each busy.Add before the busy.Wait of Close.
	mu   sync.Mutex
	busy sync.WaitGroup
}

var (
	_ nlp.Handler  = (*Provider)(nil)
	_ nlp.Notifier = (*Provider)(nil)
)

// New returns a Provider, which must be closed. It turns off core dumps for the
// whole process (chapter 03 §6.3). The error matches [nlp.ErrConfig].
func New(cfg Config) (*Provider, error) {
	if err := cfg.complete(); err != nil {
		return nil, err
	}
	p := &Provider{cfg: cfg, store: cfg.Store, upkeep: newUpkeep(), refusals: ratelimit.New[string](1, time.Minute, 10_000)}
	p.ctx, p.cancel = context.WithCancel(context.Background())
	if err := p.open(); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	p.busy.Go(p.keepUp)
	p.busy.Go(p.keepCheckpoints)
	return p, nil
}

func (c *Config) complete() (err error) {
	c.Organization, c.Domain = cmp.Or(c.Organization, "local"), cmp.Or(c.Domain, "localhost")
	switch {
	case !isIdentifier(c.Organization):
		return configError("Organization must be %s", identifierRule)
	case !isDomain(c.Domain):
		return configError("Domain must be a domain in lower case, such as example.com")
	case c.Store != nil && (c.Signer == nil || len(c.AuditKeys) == 0):
		return configError("with a Store, set Signer and AuditKeys to keys that outlive the process")
	case c.Exec.KillAfter > leaseMargin/2:
		return configError("Exec.KillAfter is at most %v", leaseMargin/2)
	case c.RequireAttestation && len(c.Issuers) == 0:
		return configError("RequireAttestation needs Issuers")
	}
	for name, backend := range c.Backends {
		if _, err := nlp.ParseReference(name + "://x"); err != nil || backend == nil {
			return configError("Backends[%q] needs a function, and a name of letters, digits, _ and -", name)
		}
	}
	for name, handler := range c.SDKs {
		if handler == nil {
			return configError("SDKs[%q] is nil", name)
		}
	}
	if err := checkWebhooks(c.Webhooks); err != nil {
		return err
	}
	if c.Limits, err = c.Limits.withDefaults(); err != nil {
		return err
	}
	if c.Store == nil {
		c.Store = NewMemoryStore()
	}
	if c.Signer == nil {
		if c.Signer, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader); err != nil {
			return err
		}
	}
	if len(c.AuditKeys) == 0 {
		c.AuditKeys = []AuditKey{{ID: "ephemeral", Key: nlp.NewCredential(randomKey())}}
	}
	if c.Now == nil {
		c.Now = time.Now
	}
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	c.HTTPClient = cmp.Or(c.HTTPClient, http.DefaultClient)
	return nil
}

func (p *Provider) open() (err error) {
	c := &p.cfg
	if p.signer, err = jose.NewSigner(c.Signer); err != nil {
		return configError("Signer: %v", err)
	}
	if p.credentials, err = newCredentials(c.Admins); err != nil {
		return err
	}
	if p.audit, err = newAuditLog(c.Store, c.AuditKeys); err != nil {
		return err
	}
	for _, k := range c.AuditKeys {
		if k.Key.IsZero() { // chapter 05 §3.5.1
			c.Logger.Error("nlp: an audit key is lost, so only hashes vouch for its entries", "key_id", k.ID, "last_sequence", k.LastSequence)
		}
	}
	if p.issuers, err = newKeySets(c.Issuers, c.HTTPClient); err != nil {
		return err
	}
	if err = errors.Join(p.openDefense(), p.openDetection()); err != nil {
		return err
	}
	if c.Exec.TemplateDir != "" {
		if p.templates, err = os.OpenRoot(c.Exec.TemplateDir); err != nil {
			return configError("Exec.TemplateDir: %v", err)
		}
	}
	p.runner, err = runner.New(runner.Config{
		Shell: c.Exec.Shell, Dir: c.Exec.Dir, Env: c.Exec.Env, User: c.Exec.User,
		TempDir: c.Exec.TempDir, FileLifetime: c.Exec.FileLifetime, Grace: c.Exec.KillAfter,
		AllowSetuid: c.Exec.AllowSetuid, Logger: c.Logger,
	})
	if err != nil {
		return err
	}
	p.partners, err = newPartners(c, p.signer.Public())
	return err
}

// Close kills the running actions, waits until they are audited, emits a last
// [EventCheckpoint], removes all secret files, and closes the partners'
// transports. It does not close the Store.
func (p *Provider) Close() (err error) {
	p.closed.Do(func() {
		p.mu.Lock()
		p.cancel()
		p.mu.Unlock()
		p.busy.Wait()
		if p.audit != nil {
			err = p.publishHead()
		}
		for _, id := range p.subscribers.agents() {
			p.subscribers.dropAgent(id)
		}
		for _, partner := range p.partners {
			err = errors.Join(err, partner.close())
		}
		if p.runner != nil {
			err = errors.Join(err, p.runner.Close())
		}
		if p.templates != nil {
			err = errors.Join(err, p.templates.Close())
		}
		p.watch.close()
	})
	return err
}

// enter holds Close back until leave is called, and returns a context that
// Close ends.
func (p *Provider) enter(ctx context.Context) (_ context.Context, leave func(), err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ctx.Err() != nil {
		return nil, nil, errClosed()
	}
	p.busy.Add(1)
	ctx, cancel := context.WithCancelCause(ctx)
	stop := context.AfterFunc(p.ctx, func() { cancel(errClosed()) })
	return ctx, func() {
		stop()
		cancel(nil)
		p.busy.Done()
	}, nil
}

func (p *Provider) now() nlp.Time { return nlp.NewTime(p.cfg.Now()) }

// detach returns a context for work that must be finished once it is begun.
func detach(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.WithoutCancel(ctx), storeTimeout)
}

func errClosed() error {
	return &nlp.Error{Code: nlp.ErrUnavailable, Detail: "the provider is shutting down", Err: nlp.ErrClosed}
}

// storeError hides a store's error from the peer (chapter 08 §11.5).
func storeError(err error) error {
	if _, ok := errors.AsType[*nlp.Error](err); ok || err == nil {
		return err
	}
	return &nlp.Error{Code: nlp.ErrUnavailable, Detail: "the provider's store cannot be used now", Err: err}
}
