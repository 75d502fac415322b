package npampnet

import (
	"context"
	"crypto/tls"
	"net"
	"sync"

	"github.com/agentproto/agentproto/npamp"
	"github.com/agentproto/agentproto/npamp/internal/buffer"
)

const tlsRecord = 16 << 10

// A tcpTransport is TLS whose records share a system call.
type tcpTransport struct {
	*tls.Conn
	raw *corkedConn
}

func newTCPTransport(conn net.Conn, secure func(net.Conn, *tls.Config) *tls.Conn, cfg *tls.Config) *tcpTransport {
	raw := &corkedConn{Conn: conn}
	return &tcpTransport{secure(raw, cfg), raw}
}

func dialTCP(ctx context.Context, host, port string, cfg *Config) (npamp.Transport, error) {
	conn, err := cfg.DialContext(ctx, "tcp", net.JoinHostPort(host, port))
	if err != nil {
		return nil, err
	}
	t := newTCPTransport(conn, tls.Client, cfg.TLS)
	if err := t.HandshakeContext(ctx); err != nil {
		t.Close()
		return nil, err
	}
	return t, nil
}

func (t *tcpTransport) Write(p []byte) (int, error) {
	if len(p) <= tlsRecord {
		return t.Conn.Write(p)
	}
	t.raw.cork()
	n, err := t.Conn.Write(p)
	if flushErr := t.raw.uncork(); err == nil && flushErr != nil {
		return 0, flushErr
	}
	return n, err
}

// Close sends no close_notify, which could block: N-PAMP has its own CLOSE.
func (t *tcpTransport) Close() error { return t.raw.Close() }

// A corkedConn gathers the writes between cork and uncork.
type corkedConn struct {
	net.Conn
	mu   sync.Mutex // TLS also writes while it reads
	held *buffer.Chunk
}

func (c *corkedConn) cork() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.held = buffer.Get(buffer.Large)
}

func (c *corkedConn) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.held == nil {
		return c.Conn.Write(p)
	}
	if len(p) > cap(c.held.B)-len(c.held.B) {
		if err := c.flush(); err != nil {
			return 0, err
		}
	}
	c.held.B = append(c.held.B, p...)
	return len(p), nil
}

func (c *corkedConn) flush() error {
	_, err := c.Conn.Write(c.held.B)
	c.held.B = c.held.B[:0]
	return err
}

func (c *corkedConn) uncork() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	err := c.flush()
	c.held.Release()
	c.held = nil
	return err
}
