package npamp

import (
	"context"
	"crypto/tls"
	"io"
	"net"
)

// A Transport is a reliable, ordered byte stream, such as a *tls.Conn. Close
// must end any Read or Write in progress.
//
// These methods of *tls.Conn are used if a Transport has them: HandshakeContext;
// ConnectionState, for the ALPN name and the exporter; and CloseWrite, which
// must let the peer read all that was written.
type Transport interface {
	io.ReadWriteCloser
	LocalAddr() net.Addr
	RemoteAddr() net.Addr
}

// A MultiplexTransport also has lanes: one-way streams that do not wait for
// each other, as in QUIC. Control stays on the Transport, and each other
// channel takes a lane. Close must end any Read or Write on a lane, and the
// Transport must allow the peer 63 lanes.
type MultiplexTransport interface {
	Transport
	// OpenLane is told the channel, so that it can put Immune first.
	OpenLane(ctx context.Context, channel Channel) (io.Writer, error)
	AcceptLane(ctx context.Context) (io.Reader, error)
}

// Pipe returns the two ends of a Transport in memory. It has no TLS, and so no
// ALPN: each Endpoint speaks the first name of its Protocols.
func Pipe() (client, server Transport) { return net.Pipe() }

type tlsTransport interface{ ConnectionState() tls.ConnectionState }

func closeWrite(t Transport) {
	if half, ok := t.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite() // a hint only: a timer ends the transport anyway
	}
}

// unexpectedEOF keeps a cut connection from passing for a clean end.
func unexpectedEOF(err error) error {
	if err == io.EOF { //nolint:errorlint // Read returns it bare
		return io.ErrUnexpectedEOF
	}
	return err
}
