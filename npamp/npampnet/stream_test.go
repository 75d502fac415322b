package npampnet_test

import (
	"bytes"
	"io"
	"net"
	"net/http"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/net/nettest"

	"github.com/agentproto/agentproto/npamp"
	"github.com/agentproto/agentproto/npamp/npampnet"
)

func TestStreamIsANetConn(t *testing.T) {
	onBoth(t, func(t *testing.T, network npampnet.Config) {
		client, server := connect(t, npamp.Config{}, network)
		nettest.TestConn(t, func() (c1, c2 net.Conn, stop func(), err error) {
			if c1, err = client.DialContext(t.Context(), "", ""); err == nil {
				c2, err = server.Listener().Accept()
			}
			return c1, c2, func() { c1.Close(); c2.Close() }, err
		})
	})
}

func TestAThousandHTTPRequestsAtOnce(t *testing.T) {
	const count = 1000
	onBoth(t, func(t *testing.T, network npampnet.Config) {
		client, server := connect(t, npamp.Config{}, network)
		var arrived sync.WaitGroup
		arrived.Add(count)
		srv := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			arrived.Done()
			arrived.Wait() // so all are open together
			_, _ = w.Write(body)
		})}
		go func() { _ = srv.Serve(server.Listener()) }()
		defer srv.Close()

		web := &http.Client{Transport: &http.Transport{DialContext: client.DialContext}}
		defer web.CloseIdleConnections()
		var wg sync.WaitGroup
		for i := range count {
			wg.Go(func() {
				sent := bytes.Repeat([]byte{byte(i), byte(i >> 8)}, 1+i%100/99*50_000)
				resp, err := web.Post("http://peer/", "", bytes.NewReader(sent))
				if !assert.NoError(t, err) {
					arrived.Done()
					return
				}
				defer resp.Body.Close()
				got, err := io.ReadAll(resp.Body)
				assert.True(t, err == nil && bytes.Equal(sent, got), "request %d: %v", i, err)
			})
		}
		require.NoError(t, client.Ratchet(bounded(t)))
		wg.Wait()
	})
}
