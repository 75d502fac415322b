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
	_ = http.Serve(l, h) // returns once it has the connection
	return &http.Client{Transport: &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) { return near, nil }}}
}

func dialPipe(t *testing.T, onPing func()) socket {
	ws, _, err := websocket.Dial(t.Context(), "ws://pipe", &websocket.DialOptions{ //nolint:bodyclose // Dial closes it
		HTTPClient:     servePipe(newHandler(t, papws.HandlerConfig{AllowTLSProxy: true})),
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

func TestCancelledSendDropsOnlyAStalledConnection(t *testing.T) {
	for delay, want := range map[time.Duration]error{500 * time.Millisecond: nil, 2 * time.Second: context.DeadlineExceeded} {
		synctest.Test(t, func(t *testing.T) {
			done := make(chan struct{})
			slow := servePipe(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				defer close(done)
				ws := must(websocket.Accept(w, r, nil))
				time.Sleep(delay)
				for err := error(nil); err == nil; {
					_, _, err = ws.Read(context.Background())
				}
				_ = ws.CloseNow()
			}))
			c := must(must(papws.NewClient(papws.ClientConfig{URL: "ws://localhost", HTTPClient: slow, InsecureLoopback: true})).Connect(t.Context(), nil))
			ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
			defer cancel()
			token := paptest.NewScript(t).Token()
			require.ErrorIs(t, c.Send(ctx, token), want)
			require.ErrorIs(t, c.Send(t.Context(), token), want)
			require.NoError(t, c.Close())
			<-done
		})
	}
}
