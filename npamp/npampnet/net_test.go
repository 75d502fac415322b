package npampnet_test

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"io"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/testcert"
	"github.com/agentproto/agentproto/npamp"
	"github.com/agentproto/agentproto/npamp/npampnet"
)

// exchange sends count numbered messages each way on four channels, calls
// during from the senders, and checks that each arrives once and in order.
func exchange(t *testing.T, client, server *npamp.Association, count int, during func(a *npamp.Association, ch npamp.Channel, i int) error) {
	ctx, cancel := context.WithCancel(bounded(t))
	defer cancel()
	size := func(i int) int { return []int{4, 100, 3000, 4, 4, 20_000, 4, 4, 4, 4, 4, 70_000}[i%12] }
	var wg sync.WaitGroup
	each := func(step func(i int) bool) {
		wg.Go(func() {
			for i := range count {
				if !step(i) {
					cancel()
					return
				}
			}
		})
	}
	for _, a := range []*npamp.Association{client, server} {
		for _, ch := range []npamp.Channel{npamp.ChannelControl, npamp.ChannelMemory, npamp.ChannelImmune, npamp.ChannelWorkflow} {
			each(func(i int) bool {
				payload := binary.BigEndian.AppendUint32(make([]byte, 0, size(i)), uint32(i))
				return assert.NoError(t, a.Send(ctx, npamp.Message{Channel: ch, Payload: payload[:size(i)]})) && assert.NoError(t, during(a, ch, i))
			})
			each(func(i int) bool {
				m, err := a.Receive(ctx, ch)
				return assert.NoError(t, err) && assert.Equal(t, size(i), len(m.Payload)) && assert.EqualValues(t, i, binary.BigEndian.Uint32(m.Payload))
			})
		}
	}
	wg.Wait()
	require.NoError(t, client.Close())
	require.NoError(t, server.Close())
	for _, a := range []*npamp.Association{client, server} {
		s := a.Stats()
		require.Zero(t, s.Forged+s.Replayed+s.Unexpected+s.UnknownChannel+uint64(s.Buffered), "%+v", s)
	}
}

func rotating(t *testing.T) func(*npamp.Association, npamp.Channel, int) error {
	ctx := bounded(t)
	return func(a *npamp.Association, ch npamp.Channel, i int) error {
		switch (i + int(ch)) % 20 {
		case 3:
			return a.Ratchet(ctx)
		case 9:
			return a.Rekey(ctx)
		case 15:
			return a.KeyUpdate(ch)
		}
		return nil
	}
}

func TestRatchetUnderTraffic(t *testing.T) {
	timers := npamp.Rotation{KeyFrames: 16, Ratchet: 5 * time.Millisecond, Rekey: 20 * time.Millisecond}
	for name, cfg := range map[string]npamp.Config{
		"Standard":  {},
		"Sovereign": {Profile: npamp.Sovereign},
		"Draft02":   {Revisions: []npamp.Revision{npamp.Draft02}, Limits: npamp.Limits{MessageSize: 100_000}},
		"plain":     {DisableExtension: true},
	} {
		t.Run(name, func(t *testing.T) {
			onBoth(t, func(t *testing.T, network npampnet.Config) {
				cfg.Rotation = timers
				client, server := connect(t, cfg, network)
				require.Equal(t, network.Network, npampnet.NetworkOf(server))
				exchange(t, client, server, 120, rotating(t))
				require.GreaterOrEqual(t, client.Stats().ReceiveGeneration, uint64(4*6+6))
			})
		})
	}
}

func TestCloseOvertakesNothing(t *testing.T) {
	onBoth(t, func(t *testing.T, network npampnet.Config) {
		client, server := connect(t, npamp.Config{}, network)
		channels := client.State().Channels
		for _, ch := range channels {
			require.NoError(t, client.Send(t.Context(), npamp.Message{Channel: ch, Payload: make([]byte, 500_000)}))
		}
		require.NoError(t, client.Close())
		for range channels {
			m, err := server.Receive(bounded(t))
			require.NoError(t, err)
			require.Equal(t, 500_000, len(m.Payload))
		}
		_, err := server.Receive(bounded(t))
		require.Equal(t, io.EOF, err)
	})
}

// A lossyConn drops a share of the packets that it sends, and delays as many.
type lossyConn struct {
	net.PacketConn
	share            float64
	dropped, delayed *atomic.Int64
}

func (c lossyConn) WriteTo(p []byte, addr net.Addr) (int, error) {
	switch luck := rand.Float64(); {
	case luck < c.share:
		c.dropped.Add(1)
	case luck < 2*c.share:
		c.delayed.Add(1)
		late := append([]byte(nil), p...)
		time.AfterFunc(2*time.Millisecond, func() { _, _ = c.PacketConn.WriteTo(late, addr) })
	default:
		return c.PacketConn.WriteTo(p, addr)
	}
	return len(p), nil
}

func wrapPackets(wrap func(net.PacketConn) net.PacketConn) func(context.Context, string, string) (net.PacketConn, error) {
	return func(_ context.Context, network, address string) (net.PacketConn, error) {
		conn, err := net.ListenPacket(network, address)
		if err != nil {
			return nil, err
		}
		return wrap(conn), nil
	}
}

func TestLossAndReordering(t *testing.T) {
	var dropped, delayed atomic.Int64
	client, server := connect(t, npamp.Config{Limits: npamp.Limits{CloseTimeout: 5 * time.Second}}, npampnet.Config{
		Network:      npampnet.QUIC,
		ListenPacket: wrapPackets(func(c net.PacketConn) net.PacketConn { return lossyConn{c, 0.05, &dropped, &delayed} }),
	})
	exchange(t, client, server, 48, rotating(t))
	require.Greater(t, min(dropped.Load(), delayed.Load()), int64(50))
}

func TestMigration(t *testing.T) {
	client, server := connect(t, npamp.Config{}, npampnet.Config{Network: npampnet.QUIC})
	require.ErrorIs(t, npampnet.Migrate(t.Context(), server), npamp.ErrUnsupported)
	ports := make(map[string]bool)
	exchange(t, client, server, 120, func(a *npamp.Association, ch npamp.Channel, i int) error {
		if a != client || ch != npamp.ChannelMemory || i%20 != 10 {
			return nil
		}
		err := npampnet.Migrate(bounded(t), a)
		ports[client.LocalAddr().String()] = true
		assert.Eventually(t, func() bool {
			_, err := client.Ping(bounded(t))
			return err == nil && server.RemoteAddr().String() == client.LocalAddr().String()
		}, 20*time.Second, time.Millisecond)
		return err
	})
	require.Len(t, ports, 6)
}

// A rebindingConn moves to a new port unknown to QUIC, as a NAT does.
type rebindingConn struct {
	net.PacketConn
	next  net.PacketConn
	moved atomic.Bool
}

func (c *rebindingConn) current() net.PacketConn {
	if c.moved.Load() {
		return c.next
	}
	return c.PacketConn
}

func (c *rebindingConn) ReadFrom(p []byte) (int, net.Addr, error) {
	conn := c.current()
	n, addr, err := conn.ReadFrom(p)
	if err != nil && conn != c.current() {
		return c.ReadFrom(p)
	}
	return n, addr, err
}

func (c *rebindingConn) WriteTo(p []byte, addr net.Addr) (int, error) {
	_, _ = c.current().WriteTo(p, addr) // a packet may be lost in the move
	return len(p), nil
}

func (c *rebindingConn) SetReadDeadline(t time.Time) error { return c.current().SetReadDeadline(t) }
func (c *rebindingConn) Close() error                      { return c.current().Close() }

func TestRebindingBehindOurBack(t *testing.T) {
	next, err := net.ListenPacket("udp", "127.0.0.1:0")
	require.NoError(t, err)
	nat := &rebindingConn{next: next}
	c, s := endpoints(t, npamp.Config{})
	client, server := dial(t, listen(t, s, npampnet.Config{}), c, npampnet.Config{
		Network:      npampnet.QUIC,
		ListenPacket: wrapPackets(func(c net.PacketConn) net.PacketConn { nat.PacketConn = c; return nat }),
	})
	exchange(t, client, server, 120, func(a *npamp.Association, ch npamp.Channel, i int) error {
		if a != client || ch != npamp.ChannelMemory || i != 50 {
			return nil
		}
		nat.moved.Store(true)
		return nat.PacketConn.Close()
	})
	require.Equal(t, next.LocalAddr().String(), server.RemoteAddr().String())
}

func TestFallbackToTCP(t *testing.T) {
	c, s := endpoints(t, npamp.Config{})
	l := listen(t, s, npampnet.Config{})
	client, _ := dial(t, l, c, npampnet.Config{FallbackDelay: time.Minute})
	require.Equal(t, npampnet.QUIC, npampnet.NetworkOf(client))

	var dropped atomic.Int64
	start := time.Now()
	var waited time.Duration
	client, _ = dial(t, l, c, npampnet.Config{
		ListenPacket: wrapPackets(func(c net.PacketConn) net.PacketConn { return lossyConn{c, 1, &dropped, nil} }),
		DialContext: func(_ context.Context, network, address string) (net.Conn, error) {
			waited = time.Since(start)
			return net.Dial(network, address)
		},
	})
	require.Equal(t, npampnet.TCP, npampnet.NetworkOf(client))
	require.NotZero(t, dropped.Load())
	require.Less(t, waited, time.Second)
}

func TestALPN(t *testing.T) {
	onBoth(t, func(t *testing.T, network npampnet.Config) {
		_, s := endpoints(t, npamp.Config{})
		l := listen(t, s, network)
		for want, offer := range map[npamp.Revision][]npamp.Revision{
			npamp.Draft00: {npamp.Draft00}, npamp.Draft01: {npamp.Draft02, npamp.Draft01}, npamp.Draft02: {npamp.Draft02},
		} {
			c, _ := endpoints(t, npamp.Config{Revisions: offer})
			client, server := dial(t, l, c, network)
			require.Equal(t, want, client.State().Revision)
			require.Equal(t, want, server.State().Revision)
		}
	})
}

func TestTLSWithoutALPNIsRefused(t *testing.T) {
	failures := make(chan error, 1)
	_, s := endpoints(t, npamp.Config{OnEvent: func(e npamp.Event) { failures <- e.Err }})
	conn, err := tls.Dial("tcp", listen(t, s, npampnet.Config{}).Addr().String(), &tls.Config{InsecureSkipVerify: true})
	require.NoError(t, err)
	defer conn.Close()
	require.ErrorIs(t, <-failures, npamp.ErrNegotiation)
}

func TestCallersTLSIsHonoured(t *testing.T) {
	onBoth(t, func(t *testing.T, network npampnet.Config) {
		c, s := endpoints(t, npamp.Config{})
		serving, dialling := network, network
		serving.TLS, dialling.TLS = testcert.Configs(t)
		dial(t, listen(t, s, serving), c, dialling)

		choosing := network
		choosing.TLS = &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return serving.TLS, nil }}
		dial(t, listen(t, s, choosing), c, dialling)

		_, err := npampnet.Dial(bounded(t), listen(t, s, network).Addr().String(), c, dialling)
		var unverified *tls.CertificateVerificationError
		require.ErrorAs(t, err, &unverified)
		require.ErrorIs(t, err, npamp.ErrTransport)
	})
}

func TestExporter(t *testing.T) {
	onBoth(t, func(t *testing.T, network npampnet.Config) {
		export := func(a *npamp.Association) []byte {
			material, err := a.ExportKeyingMaterial("EXPORTER-test", nil, 32)
			require.NoError(t, err)
			return material
		}
		client, server := connect(t, npamp.Config{}, network)
		other, _ := connect(t, npamp.Config{}, network)
		require.Equal(t, export(client), export(server))
		require.NotEqual(t, export(client), export(other))
		_, err := client.ExportKeyingMaterial("EXPORTER-test", nil, 1<<20)
		require.ErrorIs(t, err, npamp.ErrConfig)
	})
}

func TestRefusalReachesTheClient(t *testing.T) {
	onBoth(t, func(t *testing.T, network npampnet.Config) {
		_, s := endpoints(t, npamp.Config{})
		stranger, err := npamp.GenerateIdentity()
		require.NoError(t, err)
		c, err := npamp.NewEndpoint(npamp.Config{Identity: stranger, TrustedKeys: identities()[1].KeyIDs()})
		require.NoError(t, err)
		a, err := npampnet.Dial(bounded(t), "npamp://"+listen(t, s, network).Addr().String(), c, network)
		require.NoError(t, err)
		<-a.Done()
		require.ErrorContains(t, a.Close(), "identity is not trusted")
	})
}

func TestClosedListenerKeepsItsAssociations(t *testing.T) {
	onBoth(t, func(t *testing.T, network npampnet.Config) {
		c, s := endpoints(t, npamp.Config{})
		l := listen(t, s, npampnet.Config{})
		client, server := dial(t, l, c, network)
		require.NoError(t, l.Close())
		_, err := l.Accept(t.Context())
		require.ErrorIs(t, err, net.ErrClosed)
		exchange(t, client, server, 12, rotating(t))

		again, err := npampnet.Listen(l.Addr().String(), s, npampnet.Config{})
		require.NoError(t, err, "both ports are free again")
		require.NoError(t, again.Close())
	})
}

func TestBadAddress(t *testing.T) {
	c, _ := endpoints(t, npamp.Config{})
	for address, want := range map[string]npamp.Code{"npamp://127.0.0.1": npamp.ErrConfig, "127.0.0.1": npamp.ErrConfig, "http://127.0.0.1:1": npamp.ErrMalformed} {
		_, err := npampnet.Dial(t.Context(), address, c, npampnet.Config{})
		require.ErrorIs(t, err, want)
	}
}
