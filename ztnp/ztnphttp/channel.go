package ztnphttp

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"runtime"
	"sync"
	"time"
	"weak"

	"github.com/agentproto/agentproto/ztnp"
)

type connKey struct{}

// Server returns an http.Server for h, ready for Serve or ServeTLS. It serves any
// listener whose connections are TLS or a [ztnp.Conn], and drops those that take
// longer than Limits.Timeout to send a header, or that idle for two minutes.
func (h *Handler) Server() *http.Server {
	return &http.Server{Handler: h, ConnContext: ConnContext, ReadHeaderTimeout: h.cfg.Limits.Timeout, IdleTimeout: 2 * time.Minute}
}

// ConnContext is for the ConnContext of an http.Server that [Handler.Server] did
// not make. It is needed only for connections that are a [ztnp.Conn], since
// net/http shows a handler nothing of a connection but its TLS state.
func ConnContext(ctx context.Context, conn net.Conn) context.Context {
	exporter, ok := conn.(ztnp.Exporter)
	if !ok {
		return ctx
	}
	// Not now: exporting may wait for a handshake, and this is the accept loop.
	return context.WithValue(ctx, connKey{}, sync.OnceValues(func() (ztnp.Channel, error) { return ztnp.NewChannel(exporter) }))
}

// channels derives each TLS connection's binding once. net/http gives all of a
// connection's requests one ConnectionState, and an entry lasts as long as that.
type channels struct {
	byState *sync.Map // weak.Pointer[tls.ConnectionState] to ztnp.Channel
}

func (c channels) of(r *http.Request) (ztnp.Channel, error) {
	if derive, ok := r.Context().Value(connKey{}).(func() (ztnp.Channel, error)); ok {
		return derive()
	}
	if r.TLS == nil {
		return ztnp.Channel{}, errorf(ztnp.ErrNoChannel, "the connection is not TLS; if it exports keying material, serve it with Handler.Server or ConnContext")
	}
	key := weak.Make(r.TLS)
	if ch, ok := c.byState.Load(key); ok {
		return ch.(ztnp.Channel), nil
	}
	ch, err := ztnp.NewChannel(r.TLS)
	if err != nil {
		return ch, err
	}
	if _, known := c.byState.LoadOrStore(key, ch); !known {
		runtime.AddCleanup(r.TLS, func(key weak.Pointer[tls.ConnectionState]) { c.byState.Delete(key) }, key)
	}
	return ch, nil
}
