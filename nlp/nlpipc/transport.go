package nlpipc

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/agentproto/agentproto/nlp"
)

const (
	noticeBuffer = 64
	// keepAlive is well within the provider's default idle timeout.
	keepAlive = time.Minute
)

// A DialConfig configures [Dial].
type DialConfig struct {
	// Path is the socket's. It is required.
	Path string
	// Credential is required.
	Credential nlp.Credential
	// Agent goes into the handshake. Zero: a provider built on this module
	// takes the credential's agent.
	Agent nlp.AgentRef
	// ProviderUIDs lists the users that the provider may run as. The credential
	// is sent to no other, whoever has put a socket at Path. Nil: this
	// process's user, and root.
	ProviderUIDs []int
	// Now is the clock. Nil: time.Now.
	Now func() time.Time
}

// A Transport is an [nlp.Transport] to a provider on the same host.
type Transport struct {
	// redial is nil where the connection cannot be made again.
	redial func(context.Context) (*link, error)
	now    func() time.Time
	// stop, if set, ends a subprocess.
	stop   func() error
	ctx    context.Context // ends on Close
	cancel context.CancelFunc

	// current holds the link, except while someone replaces it.
	current chan *link
	watch   sync.Once
	close   func() error

	mu      sync.Mutex
	notices chan *nlp.RotationNotification
	ended   bool // notices is closed
}

func newTransport() *Transport {
	t := &Transport{now: time.Now, current: make(chan *link, 1), notices: make(chan *nlp.RotationNotification, noticeBuffer)}
	t.ctx, t.cancel = context.WithCancel(context.Background())
	t.close = sync.OnceValue(func() error {
		t.cancel()
		t.endNotices()
		if t.stop != nil {
			return t.stop()
		}
		return nil
	})
	return t
}

// Dial connects to a provider's socket and authenticates; a refusal is an
// [*nlp.Error]. If the connection is lost, the Transport makes another.
func Dial(ctx context.Context, cfg DialConfig) (*Transport, error) {
	if err := checkPath(cfg.Path); err != nil {
		return nil, err
	}
	if cfg.Credential.IsZero() {
		return nil, configError("set DialConfig.Credential")
	}
	if cfg.ProviderUIDs = slices.Clone(cfg.ProviderUIDs); cfg.ProviderUIDs == nil {
		cfg.ProviderUIDs = []int{os.Geteuid(), 0}
	}
	t := newTransport()
	if cfg.Now != nil {
		t.now = cfg.Now
	}
	t.redial = func(ctx context.Context) (*link, error) { return t.dial(ctx, cfg) }
	l, err := t.redial(ctx)
	if err != nil {
		t.cancel()
		return nil, err
	}
	t.current <- l
	return t, nil
}

func (t *Transport) dial(ctx context.Context, cfg DialConfig) (*link, error) {
	ctx, cancel := context.WithTimeout(ctx, defaultMessageTimeout)
	defer cancel()
	conn, err := new(net.Dialer).DialUnix(ctx, "unix", nil, &net.UnixAddr{Name: cfg.Path, Net: "unix"})
	if err != nil {
		return nil, fmt.Errorf("nlpipc: %w", err)
	}
	uid, err := peerUID(conn)
	if err == nil && !slices.Contains(cfg.ProviderUIDs, uid) {
		err = configError("%q is served by user %d; if that is the provider, add it to DialConfig.ProviderUIDs", cfg.Path, uid)
	}
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	l := t.adopt(newLink(conn, conn, t.notify))
	reply, err := l.roundTrip(ctx, nlp.NewMessage(&nlp.Handshake{AgentRef: cfg.Agent, Credential: cfg.Credential}, t.now()))
	if err == nil {
		err = reply.Err()
	}
	if err == nil {
		if ack, ok := reply.Payload.(*nlp.HandshakeAck); ok && ack.Status == "authenticated" {
			return l, nil
		}
		err = nlp.Errorf(nlp.ErrInvalidAgent, "the provider did not accept the handshake")
	}
	l.fail(err)
	return nil, err
}

// adopt makes l end when t is closed.
func (t *Transport) adopt(l *link) *link {
	stop := context.AfterFunc(t.ctx, func() { l.fail(errClosed()) })
	context.AfterFunc(l.ctx, func() {
		stop()
		if t.redial == nil {
			t.endNotices()
		}
	})
	return l
}

// link returns a connection, made anew if the last has ended and that can be done.
func (t *Transport) link(ctx context.Context) (*link, error) {
	if t.ctx.Err() != nil {
		return nil, errClosed()
	}
	select {
	case l := <-t.current:
		defer func() { t.current <- l }()
		if l.ctx.Err() != nil && t.redial != nil {
			fresh, err := t.redial(ctx)
			if err != nil {
				return nil, err
			}
			l = fresh
		}
		return l, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// RoundTrip implements [nlp.Transport].
func (t *Transport) RoundTrip(ctx context.Context, m *nlp.Message) (*nlp.Message, error) {
	l, err := t.link(ctx)
	if err != nil {
		return nil, err
	}
	reply, err := l.roundTrip(ctx, m)
	if err != nil && t.redial == nil && l.ctx.Err() != nil && !errors.Is(err, nlp.ErrClosed) {
		if _, refused := errors.AsType[*nlp.Error](err); refused {
			return nil, fmt.Errorf("%w: %w", nlp.ErrClosed, err) // errors.As finds why the provider left
		}
		return nil, &nlp.Error{Code: nlp.ErrClosed, Err: err}
	}
	return reply, err
}

// Notices returns the provider's rotation notices: the latest 64 that have not
// been read. From the first call on, a socket is kept open, and opened again if
// it is lost; poll for the rotations of such a gap. The channel is closed when
// the Transport is, or the provider has gone for good or refuses the agent.
func (t *Transport) Notices() <-chan *nlp.RotationNotification {
	if t.redial != nil {
		t.watch.Do(func() { go t.keepOpen() })
	}
	return t.notices
}

func (t *Transport) keepOpen() {
	for backoff := time.Second; t.ctx.Err() == nil; backoff = min(2*backoff, keepAlive) {
		l, err := t.link(t.ctx)
		if e, ok := errors.AsType[*nlp.Error](err); ok && e.RetryAfter() == 0 && e.Code.HTTPStatus() < 500 {
			t.endNotices()
			return
		}
		for err == nil {
			backoff = time.Second
			pause(l.ctx, keepAlive)
			_, err = l.roundTrip(t.ctx, nlp.NewMessage(&nlp.DiscoveryRequest{}, t.now()))
		}
		pause(t.ctx, backoff)
	}
}

func (t *Transport) notify(notice *nlp.RotationNotification) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for !t.ended {
		select {
		case t.notices <- notice:
			return
		default:
		}
		select {
		case <-t.notices:
		default:
		}
	}
}

func (t *Transport) endNotices() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.ended {
		t.ended = true
		close(t.notices)
	}
}

// Close implements [nlp.Transport]. For a subprocess it also waits for it to
// exit, and returns what [exec.Cmd.Wait] does.
func (t *Transport) Close() error { return t.close() }
