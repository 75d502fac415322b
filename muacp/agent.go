package muacp

import (
	"context"
	"hash/maphash"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/agentproto/agentproto/muacp/internal/fsm"
	"github.com/agentproto/agentproto/muacp/internal/pace"
	"github.com/agentproto/agentproto/muacp/internal/recent"
)

// Config describes an [Agent]. Only Transport is required.
//
// Authorize, OnAsk and OnTell run concurrently, and their context ends when
// the conversation does. If one returns a [Code] or an [*Error], the peer gets
// that code and detail; any other error, or a panic, reaches it as a bare
// [ErrInternal].
type Config struct {
	// Transport is closed with the agent. It decides who is a peer at all.
	Transport Transport

	// Authorize is asked before each ASK, TELL and OBSERVE, refreshes included,
	// and refuses by returning an error, which is [ErrForbidden] unless it has
	// a code. Nil admits every peer that the transport has authenticated.
	Authorize func(ctx context.Context, r *Request) error
	// OnAsk answers an ASK. Nil refuses them with [ErrUnsupportedVerb].
	OnAsk func(ctx context.Context, r *Request) (Content, error)
	// OnTell receives a TELL that belongs to no subscription. Nil refuses them
	// with [ErrUnsupportedVerb].
	OnTell func(ctx context.Context, r *Request) error

	// Topics lists what peers may observe. An entry that ends in "*" covers
	// every topic that starts with the rest of it. Nil refuses every OBSERVE.
	Topics []string
	// ParseCondition replaces the built-in language of [Filter.Condition]. It
	// returns a test that [Agent.Publish] calls, possibly concurrently.
	ParseCondition func(topic string, condition []byte) (func(Content) bool, error)

	Format  Format
	Profile Profile
	Limits  Limits

	// Logger gets handler failures as errors, and other events at debug level.
	Logger *slog.Logger
	// OnEvent is called concurrently, and must neither block nor call Close.
	OnEvent func(Event)
}

// Request is an authenticated ASK, TELL or OBSERVE. A handler may keep it.
type Request struct {
	// Peer is the name under which the transport authenticated the sender.
	Peer string
	Verb Verb
	QoS  QoS
	Content
}

// Agent speaks µACP in both roles over one transport. It is safe for concurrent
// use.
type Agent struct {
	cfg     Config // with its limits settled
	origin  time.Time
	seed    maphash.Seed
	ids     *permutation
	buffers sync.Pool // of *[]byte

	life     context.Context
	end      context.CancelCauseFunc
	running  sync.WaitGroup
	work     chan *service // to an idle worker
	idle     atomic.Int32
	closing  sync.Once
	closeErr error

	mu          sync.Mutex // guards what follows, and the entries of the tables
	closed      bool
	peers       map[string]*peer
	stranger    peer // stands for all unprotected traffic
	asking      *fsm.Table[fsm.Ask]
	probing     *fsm.Table[fsm.Ping]
	serving     *fsm.Table[service]
	observing   *fsm.Table[*Subscription]
	subscribers *fsm.Table[*subscriber]
	topics      map[string]map[*subscriber]struct{}
	replies     *recent.Cache
	remembered  int
}

// NewAgent starts an agent. If it fails, the transport is still the caller's to
// close.
func NewAgent(cfg Config) (*Agent, error) {
	if cfg.Transport == nil {
		return nil, errorf(ErrConfig, "set Transport, for example to a muacpcoap.Endpoint")
	}
	if err := cfg.Format.check(); err != nil {
		return nil, err
	}
	l, err := cfg.Limits.withDefaults(cfg.Profile)
	if err != nil {
		return nil, err
	}
	cfg.Limits, cfg.Topics = l, slices.Clone(cfg.Topics)
	document, err := l.capabilities().encode()
	if err != nil {
		return nil, err
	}
	a := &Agent{
		cfg: cfg, origin: time.Now(), seed: maphash.MakeSeed(), ids: newPermutation(),
		buffers:     sync.Pool{New: func() any { return new([]byte) }},
		work:        make(chan *service),
		peers:       make(map[string]*peer),
		asking:      fsm.NewTable[fsm.Ask](l.Conversations, l.PerPeer),
		probing:     fsm.NewTable[fsm.Ping](l.Conversations, l.PerPeer),
		serving:     fsm.NewTable[service](l.Conversations, l.PerPeer),
		observing:   fsm.NewTable[*Subscription](l.Subscriptions, l.PerPeer),
		subscribers: fsm.NewTable[*subscriber](l.Subscriptions, l.PerPeer),
		topics:      make(map[string]map[*subscriber]struct{}),
		replies:     recent.NewCache(l.ReplyBytes/128, l.ReplyBytes, recent.SeenFor),
	}
	a.life, a.end = context.WithCancelCause(context.Background())
	limit := cfg.Format.headerSize() + l.MaxTLVRegion + l.MaxPayload
	if err := cfg.Transport.Start(Receiver{Deliver: a.deliver, Capabilities: document, MaxMessage: limit}); err != nil {
		a.end(err)
		return nil, err
	}
	a.running.Go(a.sweep)
	return a, nil
}

// Close ends every conversation and subscription, closes the transport, and
// waits for the handlers to return, so a handler must not call it. Peers are not
// told: their side of a subscription expires.
func (a *Agent) Close() error {
	a.closing.Do(func() {
		closed := &Error{Code: ErrClosed}
		a.mu.Lock()
		a.closed = true
		a.end(closed)
		for s := range a.serving.All() {
			s.cancel(closed)
		}
		for s := range a.subscribers.All() {
			a.unsubscribe(*s)
		}
		for s := range a.observing.All() {
			(*s).finish(closed)
		}
		a.mu.Unlock()
		a.closeErr = a.cfg.Transport.Close()
		a.running.Wait()
	})
	return a.closeErr
}

func (a *Agent) now() time.Duration { return time.Since(a.origin) }

// enter counts a timer's goroutine as running, unless the agent is closed.
func (a *Agent) enter() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.closed {
		a.running.Add(1)
	}
	return !a.closed
}

func (a *Agent) sleep(ctx context.Context, d time.Duration) error {
	if d <= 0 {
		return nil
	}
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return contextError(ctx)
	case <-a.life.Done():
		return context.Cause(a.life)
	}
}

func (a *Agent) buffer() *[]byte {
	b := a.buffers.Get().(*[]byte)
	*b = (*b)[:0]
	return b
}

// allowed takes a token from one of a peer's buckets.
func allowed(b *pace.Bucket, now time.Duration, rate int) error {
	if !b.Allow(now, rate) {
		return errorf(ErrResourceExhausted, "more than %d requests a second", rate)
	}
	return nil
}
