package npampnet_test

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"testing"

	"github.com/quic-go/quic-go"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/testcert"
	"github.com/agentproto/agentproto/npamp"
	"github.com/agentproto/agentproto/npamp/npampnet"
)

// A pipeEnd sends and receives messages of one size, whatever carries them.
type pipeEnd struct{ send, receive func([]byte) error }

func associationEnd(ctx context.Context, a *npamp.Association) pipeEnd {
	return pipeEnd{
		func(p []byte) error { return a.Send(ctx, npamp.Message{Channel: npamp.ChannelMemory, Payload: p}) },
		func(p []byte) error { _, err := a.ReceiveInto(ctx, p, npamp.ChannelMemory); return err },
	}
}

func byteEnd(rw io.ReadWriter) pipeEnd {
	return pipeEnd{
		func(p []byte) error { _, err := rw.Write(p); return err },
		func(p []byte) error { _, err := io.ReadFull(rw, p); return err },
	}
}

func oursOver(network npampnet.Network) func(*testing.B) (client, server pipeEnd) {
	return func(b *testing.B) (client, server pipeEnd) {
		c, s := connect(b, npamp.Config{}, npampnet.Config{Network: network})
		return associationEnd(b.Context(), c), associationEnd(b.Context(), s)
	}
}

// tlsListener returns a function that makes one full handshake, with an Ed25519
// certificate and X25519MLKEM768.
func tlsListener(b *testing.B) (handshake func() (client, server net.Conn)) {
	serverTLS, clientTLS := testcert.Configs(b)
	serverTLS.SessionTicketsDisabled = true
	l, err := tls.Listen("tcp", "127.0.0.1:0", serverTLS)
	require.NoError(b, err)
	b.Cleanup(func() { l.Close() })
	accepted := make(chan net.Conn)
	go func() {
		defer close(accepted)
		for {
			conn, err := l.Accept()
			if err != nil || conn.(*tls.Conn).Handshake() != nil {
				return
			}
			accepted <- conn
		}
	}()
	return func() (client, server net.Conn) {
		conn, err := tls.Dial("tcp", l.Addr().String(), clientTLS)
		require.NoError(b, err)
		require.Equal(b, tls.X25519MLKEM768, conn.ConnectionState().CurveID)
		return conn, <-accepted
	}
}

func bareTLS(b *testing.B) (client, server pipeEnd) {
	c, s := tlsListener(b)()
	b.Cleanup(func() { c.Close(); s.Close() })
	return byteEnd(c), byteEnd(s)
}

func bareQUIC(b *testing.B) (client, server pipeEnd) {
	serverTLS, clientTLS := testcert.Configs(b)
	serverTLS.NextProtos, clientTLS.NextProtos = []string{"bare"}, []string{"bare"}
	l, err := quic.ListenAddr("127.0.0.1:0", serverTLS, nil)
	require.NoError(b, err)
	udp, err := net.ListenPacket("udp", "127.0.0.1:0")
	require.NoError(b, err)
	clientTLS.ServerName = "127.0.0.1"
	c, err := quic.Dial(b.Context(), udp, l.Addr(), clientTLS, nil)
	require.NoError(b, err)
	s, err := l.Accept(b.Context())
	require.NoError(b, err)
	b.Cleanup(func() { _ = c.CloseWithError(0, ""); _ = s.CloseWithError(0, ""); l.Close(); udp.Close() })
	out, err := c.OpenStream()
	require.NoError(b, err)
	require.NoError(b, byteEnd(out).send([]byte{0}))
	in, err := s.AcceptStream(b.Context())
	require.NoError(b, err)
	require.NoError(b, byteEnd(in).receive([]byte{0}))
	return byteEnd(out), byteEnd(in)
}

// compare times b.N rounds of the client's steps against the server's.
func compare(b *testing.B, size int, roundTrip bool, ours, baseline func(*testing.B) (client, server pipeEnd)) {
	repeat := func(n int, first, second func([]byte) error) (err error) {
		p := make([]byte, size)
		for i := 0; i < n && err == nil; i++ {
			if err = first(p); err == nil && roundTrip {
				err = second(p)
			}
		}
		return err
	}
	run := func(setup func(*testing.B) (client, server pipeEnd)) func(*testing.B) {
		return func(b *testing.B) {
			client, server := setup(b)
			done := make(chan error, 1)
			b.SetBytes(int64(size))
			b.ReportAllocs()
			b.ResetTimer()
			go func() { done <- repeat(b.N, server.receive, server.send) }()
			require.NoError(b, repeat(b.N, client.send, client.receive))
			require.NoError(b, <-done)
			b.StopTimer()
		}
	}
	b.Run("ours", run(ours))
	b.Run("baseline", run(baseline))
}

func BenchmarkNPAMPBulk(b *testing.B)     { compare(b, 16<<10, false, oursOver(npampnet.TCP), bareTLS) }
func BenchmarkNPAMPSmall(b *testing.B)    { compare(b, 64, false, oursOver(npampnet.TCP), bareTLS) }
func BenchmarkNPAMPPingPong(b *testing.B) { compare(b, 64, true, oursOver(npampnet.TCP), bareTLS) }
func BenchmarkNPAMPQUIC(b *testing.B)     { compare(b, 16<<10, false, oursOver(npampnet.QUIC), bareQUIC) }

func BenchmarkNPAMPStream(b *testing.B) {
	compare(b, 16<<10, false, func(b *testing.B) (client, server pipeEnd) {
		c, s := connect(b, npamp.Config{}, npampnet.Config{Network: npampnet.TCP})
		out, err := c.OpenStream(b.Context())
		require.NoError(b, err)
		in, err := s.AcceptStream(b.Context())
		require.NoError(b, err)
		return byteEnd(out), byteEnd(in)
	}, bareTLS)
}

func BenchmarkNPAMPHandshake(b *testing.B) {
	b.Run("ours", func(b *testing.B) {
		cfg := npampnet.Config{Network: npampnet.TCP}
		client, server := endpoints(b, npamp.Config{})
		l := listen(b, server, cfg)
		for b.Loop() {
			c, err := npampnet.Dial(b.Context(), l.Addr().String(), client, cfg)
			require.NoError(b, err)
			s, err := l.Accept(b.Context())
			require.NoError(b, err)
			c.Abort()
			s.Abort()
		}
	})
	b.Run("baseline", func(b *testing.B) {
		handshake := tlsListener(b)
		for b.Loop() {
			c, s := handshake()
			c.Close()
			s.Close()
		}
	})
}
