package npampnet

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/agentproto/agentproto/npamp"
)

// backlog is how many associations may await Accept. Further ones count as
// handshakes in progress.
const backlog = 128

// A Listener accepts associations over QUIC and TCP. Handshakes run side by
// side, and those that fail go to the Endpoint's OnEvent and Logger.
type Listener struct {
	ep   *npamp.Endpoint
	cfg  Config
	addr net.Addr

	tcp         net.Listener
	udp         socket
	quic        *quic.Listener
	socketUsers atomic.Int64 // the listener, and each QUIC connection

	handshakes, quicHandshakes pending
	ready                      chan *npamp.Association

	ctx     context.Context
	stop    context.CancelCauseFunc
	workers sync.WaitGroup
	closing sync.Once
}

// Listen listens on "host:port" or an npamp URI. Port 0 picks one that is free
// for both UDP and TCP.
func Listen(address string, ep *npamp.Endpoint, cfg Config) (*Listener, error) {
	if err := cfg.fill(ep); err != nil {
		return nil, err
	}
	host, port, err := splitAddress(address)
	if err != nil {
		return nil, err
	}
	if err := cfg.ensureCertificate(); err != nil {
		return nil, &npamp.Error{Code: npamp.ErrUnavailable, Detail: "making a certificate", Err: err}
	}
	l := &Listener{ep: ep, cfg: cfg, ready: make(chan *npamp.Association, backlog)}
	l.handshakes.limit, l.quicHandshakes.limit = cfg.MaxHandshakes, cfg.MaxHandshakes
	err = l.bind(net.JoinHostPort(host, port))
	for tries := 1; err != nil && port == "0" && tries < 10; tries++ { // TCP's pick may be taken for UDP
		err = l.bind(net.JoinHostPort(host, port))
	}
	if err != nil {
		return nil, transportError("listening", err)
	}
	l.ctx, l.stop = context.WithCancelCause(context.Background())
	if l.tcp != nil {
		l.workers.Go(l.acceptTCP)
	}
	if l.quic != nil {
		l.socketUsers.Store(1)
		l.workers.Go(l.acceptQUIC)
	}
	return l, nil
}

func (l *Listener) bind(address string) (err error) {
	if l.cfg.Network != QUIC {
		if l.tcp, err = net.Listen("tcp", address); err != nil {
			return err
		}
		l.addr = l.tcp.Addr()
		address = l.addr.String()
	}
	if l.cfg.Network == TCP {
		return nil
	}
	if err = l.bindQUIC(address); err != nil && l.tcp != nil {
		l.tcp.Close()
	}
	return err
}

func (l *Listener) bindQUIC(address string) error {
	conn, err := l.cfg.ListenPacket(context.Background(), "udp", address)
	if err != nil {
		return err
	}
	l.udp = socket{&quic.Transport{Conn: conn, VerifySourceAddress: l.quicHandshakes.busy, ConnContext: l.quicHandshakes.admitQUIC}}
	if l.quic, err = l.udp.Listen(l.cfg.TLS, quicConfig(l.ep, 1)); err != nil {
		l.udp.close()
		return err
	}
	if l.tcp == nil {
		l.addr = conn.LocalAddr()
	}
	return nil
}

func (l *Listener) acceptTCP() {
	for pause := time.Duration(0); ; {
		conn, err := l.tcp.Accept()
		if err == nil {
			pause = 0
			l.serve(newTCPTransport(conn, tls.Server, l.cfg.TLS))
			continue
		}
		// Short of Close, Accept fails for want of file descriptors or memory, which passes.
		pause = min(max(2*pause, 5*time.Millisecond), time.Second)
		select {
		case <-time.After(pause):
		case <-l.ctx.Done():
			return
		}
	}
}

func (l *Listener) acceptQUIC() {
	for {
		conn, err := l.quic.Accept(context.Background())
		if err != nil {
			if !errors.Is(err, quic.ErrServerClosed) {
				l.stop(transportError("accepting", err))
			}
			return
		}
		acceptedQUIC(conn)
		l.socketUsers.Add(1)
		l.serve(&quicTransport{conn: conn, release: []func(){l.releaseSocket}})
	}
}

func (l *Listener) releaseSocket() {
	if l.socketUsers.Add(-1) == 0 {
		l.udp.close()
	}
}

func (l *Listener) serve(t npamp.Transport) {
	ctx, cancel := context.WithCancelCause(l.ctx)
	attempt := l.handshakes.admit(t.RemoteAddr(), cancel)
	l.workers.Go(func() {
		defer cancel(nil)
		defer l.handshakes.remove(attempt)
		a, err := l.ep.Server(ctx, t)
		if err != nil {
			return
		}
		select {
		case l.ready <- a:
		case <-ctx.Done():
			discard(a)
		}
	})
}

func discard(a *npamp.Association) {
	a.Abort()
	<-a.Done()
}

// Accept returns the next association whose handshake has succeeded. After
// Close it returns npamp.ErrClosed.
func (l *Listener) Accept(ctx context.Context) (*npamp.Association, error) {
	select {
	case a := <-l.ready:
		return a, nil
	case <-l.ctx.Done():
		return nil, context.Cause(l.ctx)
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// Addr returns the address listened on, which is the same for UDP and TCP.
func (l *Listener) Addr() net.Addr { return l.addr }

// Close stops listening, and ends whatever has not been accepted. Accepted
// associations go on, and the UDP port stays bound until the last on QUIC ends.
func (l *Listener) Close() error {
	l.closing.Do(func() {
		l.stop(&npamp.Error{Code: npamp.ErrClosed, Detail: "the listener is closed"})
		if l.tcp != nil {
			l.tcp.Close()
		}
		if l.quic != nil {
			l.quic.Close()
			defer l.releaseSocket()
		}
		l.workers.Wait()
		for {
			select {
			case a := <-l.ready:
				discard(a)
			default:
				return
			}
		}
	})
	return nil
}
