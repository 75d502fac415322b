package market

import (
	"cmp"
	"context"
	"crypto"
	"crypto/tls"
	"log/slog"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/agentproto/agentproto/internal/ratelimit"
	"github.com/agentproto/agentproto/internal/redacted"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/web"
)

// ratedPeers is how many peers can be synced with in one minute.
const ratedPeers = 1 << 16

// FederationConfig configures a [Federation].
type FederationConfig struct {
	// Registry is the one to serve and to merge into. Required.
	Registry *Registry
	// Signer is the registry operator's Ed25519 key; peers know its DID. Required.
	Signer crypto.Signer
	// URL is where peers reach this registry. Empty: it cannot
	// prove itself, so peers can configure it and cannot admit it on vouches.
	URL string
	// Store holds the peers. Nil: a new [MemoryStore].
	Store    PeerStore
	Vouching VouchPolicy

	// Operators may announce their own advertisements. Members may announce any.
	Operators []pap.DID
	// AllowOpenAnnounce lets anyone announce, as the draft does. Keys are free,
	// so strangers can then fill the registry's quota.
	AllowOpenAnnounce bool

	// HTTPClient reaches configured peers. Nil: http.DefaultClient.
	HTTPClient *http.Client
	// TLSConfig is for all other peers, whose URLs others supplied. They are
	// reached directly, with no proxy. Nil: the system's roots.
	TLSConfig *tls.Config
	// AllowAddress decides which addresses those URLs may lead to. Nil: public
	// ones only, not loopback, private or link-local.
	AllowAddress func(netip.Addr) bool
	// InsecureLoopback accepts http endpoints on loopback hosts. AllowAddress
	// still decides whether a URL that others supplied may lead there.
	InsecureLoopback bool

	Limits Limits
	// ClientKey says whose limits a request counts against. Nil: its remote
	// address. Set it behind a proxy.
	ClientKey func(*http.Request) string
	// Logger is optional.
	Logger *slog.Logger
	// OnEvent is optional. It must not block, and may be called concurrently.
	OnEvent func(Event)
	// Now is the clock. Nil: time.Now.
	Now func() time.Time
}

// Limits bound what others can make a [Federation] do (section 16.5). A zero
// field takes its default.
type Limits struct {
	// Peers is how many peers may be admitted, and how many more may be
	// candidates. Default 256.
	Peers int
	// Probes is how many new endpoints one Discover contacts. Default 32.
	Probes int
	// SyncsPerMinute is how often Sync may pull from one peer. Default 6.
	SyncsPerMinute int
	// PeerTimeout bounds all that one call does with one peer. Default 5 min.
	PeerTimeout time.Duration
	// RequestsPerMinute is how many requests one client may make. Default 1,200.
	RequestsPerMinute int
	// Concurrent is how many requests may be in progress. Default 64.
	Concurrent int
	// ConcurrentPerClient is one client's share of them. Default 16.
	ConcurrentPerClient int
	// Timeout bounds reading a request's body, and writing an answer. Default 30 s.
	Timeout time.Duration
}

func (l Limits) withDefaults() (Limits, error) {
	if min(l.Peers, l.Probes, l.SyncsPerMinute) < 0 || l.PeerTimeout < 0 {
		return l, fault.Config("set each of Limits to a positive value, or to zero for its default")
	}
	l.Peers, l.Probes, l.SyncsPerMinute = cmp.Or(l.Peers, 256), cmp.Or(l.Probes, 32), cmp.Or(l.SyncsPerMinute, 6)
	l.PeerTimeout = cmp.Or(l.PeerTimeout, 5*time.Minute)
	return l, nil
}

// An EventKind says what an [Event] reports.
type EventKind string

// The kinds of event.
const (
	EventAnnounced  EventKind = "announced"  // an announcement added an advertisement
	EventSynced     EventKind = "synced"     // a peer's advertisements were merged
	EventDiscovered EventKind = "discovered" // a peer became a candidate
	EventAdmitted   EventKind = "admitted"   // vouches made a peer a member
	EventRefused    EventKind = "refused"    // a request or a peer was refused, or a peer failed; see Err
)

// An Event is something to count or audit.
type Event struct {
	Kind EventKind
	Peer pap.DID // empty if unknown
	Err  error
}

// hidden, embedded in a struct, makes it print as a placeholder.
type hidden = redacted.Value

// A Federation joins a [Registry] to its peers (section 10). It is the
// [http.Handler] of the paths under /federation/. It starts nothing by itself:
// call Sync and Discover as often as you like. It is safe for concurrent use,
// and prints as a placeholder.
type Federation struct {
	hidden
	cfg                  FederationConfig
	did                  pap.DID
	gate                 *web.Gate
	syncs                *ratelimit.Limiter[pap.DID]
	configured, filtered *http.Client
}

// NewFederation returns a Federation, which trusts no peer until AddPeer.
func NewFederation(cfg FederationConfig) (*Federation, error) {
	if cfg.Registry == nil {
		return nil, fault.Config("set FederationConfig.Registry")
	}
	did, err := document.SignerDID(cfg.Signer)
	if err != nil {
		return nil, err
	}
	if cfg.URL != "" {
		if cfg.URL, err = parseEndpoint("FederationConfig.URL", cfg.URL, cfg.InsecureLoopback); err != nil {
			return nil, err
		}
	}
	if cfg.Vouching, err = cfg.Vouching.withDefaults(); err != nil {
		return nil, err
	}
	if cfg.Limits, err = cfg.Limits.withDefaults(); err != nil {
		return nil, err
	}
	for _, operator := range cfg.Operators {
		if err := checkDID(operator); err != nil {
			return nil, fault.Wrap(pap.ErrConfig, "set each of FederationConfig.Operators to a did:key", err)
		}
	}
	if cfg.Store == nil {
		cfg.Store = NewMemoryStore()
	}
	cfg.Now, cfg.Operators = document.Clock(cfg.Now), slices.Clone(cfg.Operators)
	l := cfg.Limits
	f := &Federation{
		cfg: cfg, did: did, syncs: ratelimit.New[pap.DID](l.SyncsPerMinute, time.Minute, ratedPeers),
		configured: web.Client(cfg.HTTPClient),
		filtered:   web.FilteredClient(cfg.AllowAddress, cfg.TLSConfig),
	}
	f.gate, err = web.NewGate(web.GateConfig{
		Limits:    web.Limits{RequestsPerMinute: l.RequestsPerMinute, Concurrent: l.Concurrent, ConcurrentPerClient: l.ConcurrentPerClient, Timeout: l.Timeout},
		Defaults:  web.Limits{RequestsPerMinute: 1200, Concurrent: 64, ConcurrentPerClient: 16, Timeout: 30 * time.Second},
		ClientKey: cfg.ClientKey, Now: cfg.Now, OnEvent: func(e pap.Event) { f.report(Event{Kind: EventRefused, Err: e.Err}) },
	})
	if err != nil {
		return nil, err
	}
	return f, nil
}

// DID returns the registry's DID.
func (f *Federation) DID() pap.DID { return f.did }

// stamp returns the time as a PeerStore keeps it.
func (f *Federation) stamp() time.Time { return f.cfg.Now().UTC().Truncate(time.Microsecond) }

// client returns the way to p, whose endpoint was checked.
func (f *Federation) client(p Peer) *Client {
	c := &Client{base: trimEndpoint(p.Endpoint), http: f.filtered, maxResults: f.cfg.Registry.cfg.Quota.Total}
	if p.Status == PeerConfigured {
		c.http = f.configured
	}
	return c
}

func (f *Federation) report(e Event) {
	if checkDID(e.Peer) != nil {
		e.Peer = ""
	}
	if f.cfg.OnEvent != nil {
		f.cfg.OnEvent(e)
	}
	if f.cfg.Logger == nil {
		return
	}
	level, attrs := slog.LevelDebug, []slog.Attr{slog.String("peer", string(e.Peer))}
	if e.Err != nil {
		level, attrs = slog.LevelWarn, append(attrs, slog.String("error", e.Err.Error()))
	}
	f.cfg.Logger.LogAttrs(context.Background(), level, "market: "+string(e.Kind), attrs...)
}
