package web_test

import (
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/addrfilter"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/paptest"
	"github.com/agentproto/agentproto/pap/internal/web"
)

func TestEndpoint(t *testing.T) {
	for raw, want := range map[string][2]bool{ // without and with InsecureLoopback
		"https://a.example/x": {true, true}, "http://127.0.0.1:1": {false, true}, "http://localhost": {false, true}, "http://[::1]:1": {false, true},
		"http://a.example": {}, "http://localhost.a.example": {}, "wss://a.example": {}, "https://u@a.example": {}, "https://a.example#f": {}, "https://": {}, "": {},
	} {
		for i, insecure := range []bool{false, true} {
			if _, err := web.Endpoint("URL", raw, "https", insecure); want[i] {
				require.NoError(t, err, raw)
			} else {
				require.ErrorIs(t, err, pap.ErrConfig, raw)
			}
		}
	}
}

func TestEndpointNeedsBracketsAroundIPv6(t *testing.T) {
	for raw, want := range map[string]error{"wss://[::1]:443": nil, "wss://::1:443": pap.ErrConfig, "ws://::1": pap.ErrConfig} {
		_, err := web.Endpoint("URL", raw, "wss", true)
		require.ErrorIs(t, err, want, raw)
	}
}

func serve(t *testing.T, cfg web.GateConfig) *httptest.Server {
	cfg.Defaults = web.Limits{RequestsPerMinute: 100, Concurrent: 10, ConcurrentPerClient: 10, Timeout: time.Minute}
	gate, err := web.NewGate(cfg)
	require.NoError(t, err)
	return paptest.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		gate.Serve(w, r, func(w http.ResponseWriter, r *http.Request) {
			if body, ok := gate.ReadPost(w, r, web.JSON, 10); ok {
				gate.Write(w, http.StatusOK, web.JSON, body)
			}
		})
	}))
}

func TestGateRefuses(t *testing.T) {
	var refused atomic.Int32
	s := serve(t, web.GateConfig{Limits: web.Limits{RequestsPerMinute: 3}, OnEvent: func(pap.Event) { refused.Add(1) }})
	require.Equal(t, "1234567890", string(paptest.Post(t, s, "/", web.JSON, []byte("1234567890")).Body))
	require.ErrorIs(t, paptest.Post(t, s, "/", web.JSON, []byte("12345678901")).Unexpected("it"), pap.ErrLimit)
	require.Equal(t, http.StatusUnsupportedMediaType, paptest.Post(t, s, "/", "text/plain", nil).Status)
	require.ErrorIs(t, paptest.Post(t, s, "/", web.JSON, nil).Unexpected("it"), pap.ErrBusy)
	require.EqualValues(t, 3, refused.Load())

	_, err := web.NewGate(web.GateConfig{Limits: web.Limits{Concurrent: -1}})
	require.ErrorIs(t, err, pap.ErrConfig)
}

func TestSlowBodyIsCutOff(t *testing.T) {
	s := serve(t, web.GateConfig{Limits: web.Limits{Timeout: 50 * time.Millisecond}})
	c, err := net.Dial("tcp", s.Listener.Addr().String())
	require.NoError(t, err)
	defer c.Close()
	require.NoError(t, c.SetDeadline(time.Now().Add(time.Minute)))
	_, err = io.WriteString(c, "POST / HTTP/1.1\r\nHost: a\r\nContent-Type: application/json\r\nContent-Length: 5\r\n\r\n1")
	require.NoError(t, err)
	_, err = io.ReadAll(c)
	require.NoError(t, err, "the server closes the connection")
}

func TestClientGoesOnlyWhereItIsSent(t *testing.T) {
	s := paptest.Serve(t, http.RedirectHandler("/elsewhere", http.StatusTemporaryRedirect))
	resp, err := web.Do(t.Context(), web.Client(s.Client()), http.MethodGet, s.URL, "", nil, 100)
	require.NoError(t, err)
	require.Equal(t, http.StatusTemporaryRedirect, resp.Status)
	_, err = web.Do(t.Context(), web.Client(s.Client()), http.MethodGet, s.URL, "", nil, 5)
	require.ErrorIs(t, err, pap.ErrLimit)
	_, err = web.Do(t.Context(), web.FilteredClient(nil, nil), http.MethodGet, s.URL, "", nil, 100)
	require.ErrorIs(t, err, addrfilter.ErrRefused)
}
