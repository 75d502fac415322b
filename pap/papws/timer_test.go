package papws_test

import (
	"context"
	"net"
	"net/http"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coder/websocket"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap/internal/paptest"
	"github.com/agentproto/agentproto/pap/papws"
)

// A pipeListener accepts one connection in memory, where synctest controls time.
type pipeListener chan net.Conn

func (l pipeListener) Accept() (net.Conn, error) {
	if c, ok := <-l; ok {
		return c, nil
	}
	return nil, net.ErrClosed
}
func (pipeListener) Close() error   { return nil }
func (pipeListener) Addr() net.Addr { return &net.TCPAddr{} }

// servePipe returns a client whose one connection leads to h.
func servePipe(h http.Handler) *http.Client {
	near, far := net.Pipe()
	l := make(pipeListener, 1)
	l <- far
	close(l)
	_ = http.Serve(l, newHandler(t, papws.HandlerConfig{AllowTLSProxy: true}))     // returns once it has the connection
	ws, _, err := websocket.Dial(t.Context(), "ws://pipe", &websocket.DialOptions{ //nolint:bodyclose // Dial closes it
		HTTPClient:     &http.Client{Transport: &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) { return near, nil }}},
		OnPingReceived: func(context.Context, []byte) bool { onPing(); return true },
	})
	require.NoError(t, err)
	t.Cleanup(func() { _ = ws.CloseNow() })
	return socket{ws, t}
}

func TestConnectionWithNoTokenIsClosed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		dialPipe(t, func() {}).requireClosed(websocket.StatusNormalClosure)
		require.Equal(t, 10*time.Second, time.Since(start))
	})
}

func TestSilentSessionIsPingedUntilItIdlesOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var pings atomic.Int32
		ws := dialPipe(t, func() { pings.Add(1) })
		ws.exchange(paptest.NewScript(t).Token())
		start := time.Now()
		ws.requireClosed(websocket.StatusNormalClosure)
		require.InDelta(t, 300, time.Since(start).Seconds(), 1)
		require.InDelta(t, 12, pings.Load(), 1)
	})
}
