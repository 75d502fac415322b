package npampnet

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/agentproto/agentproto/npamp"
)

// Urgencies of RFC 9218. Other channels keep the default of 3.
const (
	urgencyControl = 0
	urgencyImmune  = 1
)

func quicConfig(ep *npamp.Endpoint, bidirectional int64) *quic.Config {
	return &quic.Config{
		HandshakeIdleTimeout:  ep.Limits().HandshakeTimeout / 2, // quic-go allows twice this in all
		MaxIdleTimeout:        time.Minute,
		KeepAlivePeriod:       15 * time.Second,
		MaxIncomingStreams:    bidirectional,
		MaxIncomingUniStreams: 63,
		// Control, unread behind a FENCE, must not be able to fill the connection's window.
		InitialStreamReceiveWindow:     512 << 10,
		InitialConnectionReceiveWindow: 1 << 20,
	}
}

// A socket is a UDP socket with QUIC on it.
type socket struct{ *quic.Transport }

func (s socket) close() {
	s.Close()
	s.Conn.Close()
}

// A quicTransport has Control on the client's first bidirectional stream, and
// each lane on a unidirectional one.
type quicTransport struct {
	conn    *quic.Conn
	control *quic.Stream // a server's is set by HandshakeContext
	cfg     *Config      // a client's, for Migrate

	mu      sync.Mutex
	release []func() // frees the sockets; nil after Close
	path    *quic.Path
}

// openSocket returns a socket from which remote can be reached.
func openSocket(ctx context.Context, remote netip.Addr, cfg *Config) (socket, error) {
	local := ":0"
	if remote.IsLoopback() {
		local = netip.AddrPortFrom(remote, 0).String()
	}
	conn, err := cfg.ListenPacket(ctx, "udp", local)
	return socket{&quic.Transport{Conn: conn}}, err
}

func resolveUDP(ctx context.Context, host, port string) (netip.AddrPort, error) {
	number, err := net.DefaultResolver.LookupPort(ctx, "udp", port)
	if err != nil {
		return netip.AddrPort{}, err
	}
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return netip.AddrPort{}, err
	}
	// IPv4 comes first, as it does for net.Listen.
	i := slices.IndexFunc(addrs, func(a netip.Addr) bool { return a.Unmap().Is4() })
	return netip.AddrPortFrom(addrs[max(i, 0)].Unmap(), uint16(number)), nil
}

func dialQUIC(ctx context.Context, host, port string, ep *npamp.Endpoint, cfg *Config) (npamp.Transport, error) {
	remote, err := resolveUDP(ctx, host, port)
	if err != nil {
		return nil, err
	}
	s, err := openSocket(ctx, remote.Addr(), cfg)
	if err != nil {
		return nil, err
	}
	conn, err := s.Dial(ctx, net.UDPAddrFromAddrPort(remote), cfg.TLS, quicConfig(ep, -1))
	if err != nil {
		s.close()
		return nil, err
	}
	t := &quicTransport{conn: conn, cfg: cfg, release: []func(){s.close}}
	if t.control, err = conn.OpenStreamSync(ctx); err != nil {
		t.Close()
		return nil, err
	}
	return t, nil
}

func (t *quicTransport) HandshakeContext(ctx context.Context) (err error) {
	if t.control == nil {
		if t.control, err = t.conn.AcceptStream(ctx); err != nil {
			return err
		}
	}
	t.control.SetPriority(urgencyControl, true)
	return nil
}

func (t *quicTransport) Read(p []byte) (int, error)           { return t.control.Read(p) }
func (t *quicTransport) Write(p []byte) (int, error)          { return t.control.Write(p) }
func (t *quicTransport) LocalAddr() net.Addr                  { return t.conn.LocalAddr() }
func (t *quicTransport) RemoteAddr() net.Addr                 { return t.conn.RemoteAddr() }
func (t *quicTransport) ConnectionState() tls.ConnectionState { return t.conn.ConnectionState().TLS }

func (t *quicTransport) OpenLane(ctx context.Context, channel npamp.Channel) (io.Writer, error) {
	lane, err := t.conn.OpenUniStreamSync(ctx)
	if err != nil {
		return nil, err
	}
	if channel == npamp.ChannelImmune {
		lane.SetPriority(urgencyImmune, true)
	}
	return lane, nil
}

func (t *quicTransport) AcceptLane(ctx context.Context) (io.Reader, error) {
	lane, err := t.conn.AcceptUniStream(ctx)
	if err != nil {
		return nil, err
	}
	return lane, nil
}

func (t *quicTransport) Close() error {
	err := t.conn.CloseWithError(0, "")
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, release := range t.release {
		release()
	}
	t.release = nil
	return err
}
