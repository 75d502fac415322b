package nlphttp

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/agentproto/agentproto/internal/addrfilter"
)

// abortWait is how long a cancelled request has to stop its command and answer.
const abortWait = 10 * time.Second

// Serve serves h on ln, within h's [Limits], until ctx ends. It then lets the
// requests under way finish, and returns nil. It closes ln.
//
// With a tlsConfig it speaks TLS 1.2 or later, and asks for a client
// certificate if there are federation partners. Without one, ln must be on
// loopback with AllowLoopbackHTTP set, or behind TrustedProxies.
func (h *Handler) Serve(ctx context.Context, ln net.Listener, tlsConfig *tls.Config) error {
	defer ln.Close()
	switch loopback := h.cfg.AllowLoopbackHTTP && addrfilter.IsLoopbackHost(ln.Addr().String()); {
	case tlsConfig != nil:
		tlsConfig = tlsConfig.Clone()
		if len(tlsConfig.Certificates) == 0 && tlsConfig.GetCertificate == nil && tlsConfig.GetConfigForClient == nil {
			return configError("the TLS config has no certificate")
		}
		tlsConfig.MinVersion = max(tlsConfig.MinVersion, tls.VersionTLS12)
		if len(h.cfg.Partners) > 0 && tlsConfig.ClientAuth == tls.NoClientCert {
			// Verified for each request, against the one partner that it names.
			tlsConfig.ClientAuth = tls.RequestClientCert
		}
	case len(h.cfg.Partners) > 0:
		return configError("federation needs a TLS config")
	case !loopback && len(h.cfg.TrustedProxies) == 0:
		return configError("%v needs a TLS config; only loopback, with AllowLoopbackHTTP, may do without", ln.Addr())
	}

	abort, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	limits := h.cfg.Limits
	server := &http.Server{
		Handler:           h,
		TLSConfig:         tlsConfig,
		ReadHeaderTimeout: limits.HeaderTimeout,
		IdleTimeout:       limits.IdleTimeout,
		MaxHeaderBytes:    32 << 10,
		HTTP2:             &http.HTTP2Config{WriteByteTimeout: limits.BodyTimeout},
		ErrorLog:          slog.NewLogLogger(h.cfg.Logger.Handler(), slog.LevelDebug),
		BaseContext:       func(net.Listener) context.Context { return context.WithValue(abort, abortKey{}, abort) },
	}
	limited := &limitListener{Listener: ln, handler: h, open: make(map[string]int)}
	failed := make(chan error, 1)
	go func() {
		if tlsConfig != nil {
			failed <- server.ServeTLS(limited, "", "")
		} else {
			failed <- server.Serve(limited)
		}
	}()
	var err error
	select {
	case err = <-failed:
	case <-ctx.Done():
		defer func() { <-failed }()
	}
	defer time.AfterFunc(limits.ShutdownGrace, cancel).Stop()
	waiting, stop := context.WithTimeout(context.WithoutCancel(ctx), limits.ShutdownGrace+abortWait)
	defer stop()
	if server.Shutdown(waiting) != nil {
		_ = server.Close()
	}
	return err
}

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
