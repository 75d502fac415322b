package muacpcoap

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"hash/maphash"
	mrand "math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/agentproto/agentproto/internal/expiry"
	"github.com/agentproto/agentproto/internal/ratelimit"
	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/edhoc"
	"github.com/agentproto/agentproto/muacp/internal/pace"
	"github.com/agentproto/agentproto/muacp/internal/recent"
	"github.com/agentproto/agentproto/muacp/oscore"
)

const (
	pathMessage   = "muacp"
	pathDiscovery = ".well-known/muacp"
	pathEDHOC     = ".well-known/edhoc"

	sweepInterval = 30 * time.Second
)

// Endpoint is a muacp.Transport on one UDP socket. It is safe for concurrent use.
type Endpoint struct {
	hidden
	cfg       Config // with its defaults settled
	socket    socket
	origin    time.Time
	seed      maphash.Seed
	cookieKey *[32]byte
	// ids holds the message ID counters. An address always picks the same one.
	ids       [1024]atomic.Uint32
	exchanges sync.Pool // of *exchange
	inbounds  sync.Pool // of *inbound
	receiver  muacp.Receiver

	life     context.Context
	end      context.CancelCauseFunc
	running  sync.WaitGroup
	closing  sync.Once
	closeErr error

	// The responder's work is queued, so that it cannot hold up protected traffic.
	handshakes   chan datagram
	provenStarts *ratelimit.Limiter[netip.Prefix]
	// installing orders new keys against each other and against RemovePeer.
	installing sync.Mutex

	mu              sync.Mutex // guards what follows, and the entries of the tables
	started, closed bool
	peers           map[string]*peer
	byToken         map[uint32]*exchange
	byID            map[messageID]*exchange
	confirming      int // separate responses being retransmitted
	serving         map[uint64]*inbound
	replies         *recent.Cache
	transfers       *expiry.Map[transferKey, *transfer]
	// Unauthenticated senders can fill only these.
	outer        *expiry.Map[outerKey, []byte]
	responders   *expiry.Map[responderKey, *edhoc.Responder]
	plainReplies *recent.Cache
	starts       pace.Bucket
	amplified    pace.Bucket
}

var _ muacp.Transport = (*Endpoint)(nil)

// Listen returns an endpoint on a UDP address such as "127.0.0.1:5683". On a
// host with several addresses name one, so that replies come from it.
func Listen(address string, cfg Config) (*Endpoint, error) {
	conn, err := net.ListenPacket("udp", address)
	if err != nil {
		return nil, &muacp.Error{Code: muacp.ErrConfig, Err: err}
	}
	e, err := NewEndpoint(conn, cfg)
	if err != nil {
		_ = conn.Close()
	}
	return e, err
}

// NewEndpoint returns an endpoint that owns conn, whose addresses must be
// *net.UDPAddr. It reads nothing until an agent starts it.
func NewEndpoint(conn net.PacketConn, cfg Config) (*Endpoint, error) {
	if conn == nil || addrPort(conn.LocalAddr()).Port() == 0 {
		return nil, errorf(muacp.ErrConfig, "give a connection with a UDP address")
	}
	if cfg.Keys == nil && cfg.EDHOC == nil {
		return nil, errorf(muacp.ErrConfig, "set EDHOC to agree keys with peers, or Keys to use fixed ones")
	}
	l, err := cfg.Limits.withDefaults()
	if err != nil {
		return nil, err
	}
	cfg.Limits, cfg.ContentFormat = l, cmp.Or(cfg.ContentFormat, DefaultContentFormat)
	if cfg.Keys == nil {
		if cfg.Keys, err = oscore.NewKeyring(context.Background(), oscore.KeyringConfig{}); err != nil {
			return nil, &muacp.Error{Code: muacp.ErrConfig, Err: err}
		}
	}
	e := &Endpoint{
		cfg: cfg, socket: newSocket(conn), origin: time.Now(), seed: maphash.MakeSeed(), cookieKey: new([32]byte),
		handshakes:   make(chan datagram, handshakeQueue),
		provenStarts: ratelimit.New[netip.Prefix](l.HandshakeRate, time.Second, l.Handshakes),
		peers:        make(map[string]*peer),
		byToken:      make(map[uint32]*exchange),
		byID:         make(map[messageID]*exchange),
		serving:      make(map[uint64]*inbound),
		replies:      recent.NewCache(l.ReplyBytes/256, l.ReplyBytes, l.transmitWait()),
		transfers:    expiry.NewMap[transferKey, *transfer](l.Transfers),
		outer:        expiry.NewMap[outerKey, []byte](min(l.Transfers, maxOuter)),
		responders:   expiry.NewMap[responderKey, *edhoc.Responder](l.Handshakes),
		plainReplies: recent.NewCache(l.ReplyBytes/1024, max(l.ReplyBytes/8, 4<<10), l.transmitWait()),
	}
	rand.Read(e.cookieKey[:])
	for i := range e.ids {
		e.ids[i].Store(mrand.Uint32())
	}
	for name, addr := range cfg.Addresses {
		if err := e.SetAddress(name, addr); err != nil {
			return nil, err
		}
	}
	e.cfg.Addresses = nil
	e.life, e.end = context.WithCancelCause(context.Background())
	return e, nil
}

// Addr returns the address of the socket.
func (e *Endpoint) Addr() netip.AddrPort { return addrPort(e.socket.LocalAddr()) }

// Start implements muacp.Transport.
func (e *Endpoint) Start(r muacp.Receiver) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	switch {
	case e.closed:
		return errClosed()
	case e.started || r.Deliver == nil:
		return errorf(muacp.ErrConfig, "give the endpoint to one muacp.Agent")
	}
	e.started, e.receiver = true, r
	e.running.Go(e.read)
	e.running.Go(e.sweep)
	if e.cfg.EDHOC != nil {
		e.running.Go(e.respondToHandshakes)
	}
	return nil
}

// Close closes the socket and waits for the endpoint's goroutines. Closing its
// agent does this too.
func (e *Endpoint) Close() error {
	e.closing.Do(func() {
		e.mu.Lock()
		e.closed = true
		for _, x := range e.byToken {
			e.settle(x, aborted)
		}
		for _, x := range e.byID {
			e.settle(x, aborted)
		}
		e.mu.Unlock()
		e.end(errClosed())
		if err := e.socket.Close(); !errors.Is(err, net.ErrClosed) {
			e.closeErr = err
		}
		e.running.Wait()
	})
	return e.closeErr
}

func errClosed() error { return &muacp.Error{Code: muacp.ErrClosed} }

func (e *Endpoint) now() time.Duration { return time.Since(e.origin) }

// sleep reports false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}

// contextError reports why ctx ended. A deadline is also an ErrTimeout.
func contextError(ctx context.Context) error {
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return &muacp.Error{Code: muacp.ErrTimeout, Err: context.Cause(ctx)}
	}
	return context.Cause(ctx)
}

// sweep frees what has expired while no traffic came to notice it.
func (e *Endpoint) sweep() {
	for sleep(e.life, sweepInterval) {
		if err := e.cfg.Keys.Expire(e.life); err != nil && e.life.Err() == nil {
			e.emit(Event{Kind: EventFault, Err: err})
		}
		e.Stats() // counting drops the expired entries
		e.forgetKeyless()
	}
}
