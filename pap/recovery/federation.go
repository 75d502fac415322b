package recovery

import (
	"context"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/web"
)

// Prefix is the path under which a [Federation] is mounted. The draft defines
// no routes for recovery; these are this module's.
const Prefix = "/federation/recovery/"

// The routes under Prefix.
const (
	routeMandates    = "mandates"
	routeRevocations = "revocations"
	routeRecords     = "records"
)

// maxQueued is how many pieces of news may wait for one peer.
const maxQueued = 256

// Limits bound what clients can make a [Federation] do. A zero field takes its default.
type Limits struct {
	// RequestsPerMinute is for each client. Default 600.
	RequestsPerMinute int
	// Concurrent is how many requests may be in progress. Default 256.
	Concurrent int
	// ConcurrentPerClient is one client's share of them. Default 16.
	ConcurrentPerClient int
	// Timeout bounds reading a request, and each call to a peer. Default 10 s.
	Timeout time.Duration
}

// FederationConfig configures a [Federation].
type FederationConfig struct {
	// NotarySet is this node's. Required.
	NotarySet *NotarySet
	// Peers are the https base URLs of other nodes.
	Peers []string
	// AcceptPrincipal decides whether to keep records for a principal that this
	// node first hears of from the network. Required: records never expire, and
	// anyone can make a key.
	AcceptPrincipal func(ctx context.Context, principal pap.DID) (bool, error)
	// HTTPClient calls the peers. Nil: the default client.
	HTTPClient *http.Client
	// InsecureLoopback permits http for a loopback peer.
	InsecureLoopback bool

	Limits Limits
	// ClientKey names the client that a request is counted against. Nil: its address.
	ClientKey func(*http.Request) string
	// Logger is optional.
	Logger *slog.Logger
	// OnEvent is told of refused requests, and of news that a peer did not
	// take. It is optional, and must not block.
	OnEvent func(pap.Event)
}

// A Federation carries recovery mandates and revocations between notary sets
// (section 13.5.5). It is the [http.Handler] for [Prefix], and passes on to its
// peers whatever is news to it. Peers are not trusted: each record is verified.
// It is safe for concurrent use.
type Federation struct {
	set    *NotarySet
	accept func(context.Context, pap.DID) (bool, error)
	client *http.Client
	gate   *web.Gate
	mux    *http.ServeMux
	peers  []*peer

	ctx     context.Context // done on Close
	cancel  context.CancelFunc
	workers sync.WaitGroup
}

type peer struct {
	url   string // ends with Prefix
	queue chan news

	syncing chan struct{} // held during a sync; guards the rest
	last    cursor
	retry   *cursor // before the first entry that failed for a passing reason
}

// news is one record on its way to a route.
type news struct {
	route string
	body  []byte
}

// NewFederation returns a Federation. Close it when done.
func NewFederation(cfg FederationConfig) (*Federation, error) {
	if cfg.NotarySet == nil || cfg.AcceptPrincipal == nil {
		return nil, fault.Config("set NotarySet, and AcceptPrincipal to say whose records this node keeps")
	}
	gate, err := web.NewGate(web.GateConfig{
		Name: "recovery", Limits: web.Limits(cfg.Limits), ClientKey: cfg.ClientKey, Logger: cfg.Logger, OnEvent: cfg.OnEvent, Now: cfg.NotarySet.now,
		Defaults: web.Limits{RequestsPerMinute: 600, Concurrent: 256, ConcurrentPerClient: 16, Timeout: 10 * time.Second},
	})
	if err != nil {
		return nil, err
	}
	f := &Federation{set: cfg.NotarySet, accept: cfg.AcceptPrincipal, client: web.Client(cfg.HTTPClient), gate: gate}
	for _, raw := range cfg.Peers {
		u, err := web.Endpoint("each of Peers", raw, "https", cfg.InsecureLoopback)
		if err != nil {
			return nil, err
		}
		if u.RawQuery != "" || u.ForceQuery {
			return nil, fault.Config("set each of Peers to a URL with no query")
		}
		f.peers = append(f.peers, &peer{url: u.JoinPath(Prefix).String(), queue: make(chan news, maxQueued), syncing: make(chan struct{}, 1)})
	}
	f.mux = f.routes()
	f.ctx, f.cancel = context.WithCancel(context.Background())
	for _, p := range f.peers {
		f.workers.Go(func() { f.forward(p) })
	}
	return f, nil
}

// Close stops passing on news, and refuses further calls and requests.
func (f *Federation) Close() error {
	f.cancel()
	f.workers.Wait()
	return nil
}

func (f *Federation) checkOpen() error {
	if f.ctx.Err() != nil {
		return fault.New(pap.ErrClosed, "", "the federation is closed")
	}
	return nil
}

// Register is [NotarySet.Register], and then sends m to every peer. If some
// did not take it, the error matches [ErrBroadcast], m stays registered here,
// and calling again is safe.
func (f *Federation) Register(ctx context.Context, m *Mandate) error {
	if err := f.checkOpen(); err != nil {
		return err
	}
	if err := f.set.Register(ctx, m); err != nil {
		return err
	}
	return f.broadcast(ctx, routeMandates, m)
}

// Revoke is [NotarySet.Revoke], and then sends r to every peer, as Register
// does. It first asks the peers for a later mandate than the one in r's proof.
func (f *Federation) Revoke(ctx context.Context, r *Revocation) error {
	if err := f.checkOpen(); err != nil {
		return err
	}
	if err := r.Verify(); err != nil {
		return err
	}
	if _, err := f.revoke(ctx, r, nil); err != nil {
		return err
	}
	return f.broadcast(ctx, routeRevocations, r)
}
