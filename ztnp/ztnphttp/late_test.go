package ztnphttp_test

import (
	"context"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/ztnp"
	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
	"github.com/agentproto/agentproto/ztnp/ztnphttp"
)

// What the timeout cuts off must not pass for the answer of a server without ZTNP.
func TestAnswerCutOffIsNoAnswer(t *testing.T) {
	const timeout = time.Second
	prover := zt.New(t).Prover()
	synctest.Test(t, func(t *testing.T) {
		var servers sync.WaitGroup
		defer servers.Wait()
		dial := func(context.Context, string, string) (net.Conn, error) {
			near, far := ztnp.Pipe()
			servers.Go(func() {
				defer far.Close()
				first := make([]byte, 4096)
				if n, _ := far.Read(first); !strings.HasPrefix(string(first), "POST /ztnp/") {
					t.Errorf("the server was sent %q", first[:n])
					return
				}
				servers.Go(func() { _, _ = io.Copy(io.Discard, far) })
				_, _ = io.WriteString(far, "HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\n")
				time.Sleep(2 * timeout)
			})
			return near, nil
		}
		via := must(ztnphttp.NewTransport(ztnphttp.TransportConfig{Prover: prover, Base: &http.Transport{DialContext: dial}, NegotiationTimeout: timeout}))
		defer via.Close()
		require.ErrorIs(t, send(via, must(http.NewRequestWithContext(t.Context(), http.MethodGet, "http://localhost/", nil))).err, context.DeadlineExceeded)
	})
}
