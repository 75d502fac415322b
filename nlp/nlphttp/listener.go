package nlphttp

import (
	"net"
	"sync"

	"github.com/agentproto/agentproto/internal/addrfilter"
)

// A limitListener closes the connections that are over a limit.
type limitListener struct {
	net.Listener
	handler *Handler

	mu    sync.Mutex
	total int
	open  map[string]int
}

func (l *limitListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		remote := conn.RemoteAddr().String()
		source := addrfilter.Source(remote)
		if l.enter(source, l.handler.trustsProxy(parseAddr(remote))) {
			return &limitConn{conn, sync.OnceFunc(func() { l.leave(source) })}, nil
		}
		_ = conn.Close()
	}
}

func (l *limitListener) enter(source string, proxy bool) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if limits := l.handler.cfg.Limits; l.total >= limits.Connections || !proxy && l.open[source] >= limits.ConnectionsPerAddress {
		return false
	}
	l.total++
	l.open[source]++
	return true
}

func (l *limitListener) leave(source string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.total--
	if l.open[source]--; l.open[source] == 0 {
		delete(l.open, source)
	}
}

type limitConn struct {
	net.Conn
	leave func()
}

func (c *limitConn) Close() error {
	c.leave()
	return c.Conn.Close()
}

// CloseWrite lets net/http deliver a refusal before it closes on an unread body.
func (c *limitConn) CloseWrite() error {
	if conn, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return conn.CloseWrite()
	}
	return nil
}
