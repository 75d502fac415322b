package papohttp_test

import (
	"bytes"
	"encoding/base64"
	"io"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/papbhttp"
	"github.com/agentproto/agentproto/internal/papoblivious"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/paptest"
	"github.com/agentproto/agentproto/pap/papohttp"
)

// seal encapsulates any bytes. Each call of the result sends them, and requires
// that the relay learns nothing from the answer's status.
func seal(t testing.TB, g *papohttp.Gateway, inner []byte) (send func() *papbhttp.Response) {
	config := must(papoblivious.ParseKeyConfig(must(base64.RawURLEncoding.DecodeString(g.Service("").OHTTPKeyConfig))))
	data, exchange, err := papoblivious.SealRequest(config, inner)
	require.NoError(t, err)
	return func() *papbhttp.Response {
		r, w := httptest.NewRequest(http.MethodPost, "/", bytes.NewReader(data)), httptest.NewRecorder()
		r.Header.Set("Content-Type", typeRequest)
		g.ServeHTTP(w, r)
		require.Equal(t, http.StatusOK, w.Code)
		return must(papbhttp.ParseResponse(must(exchange.OpenResponse(w.Body.Bytes()))))
	}
}

func request(path string, header ...papbhttp.Field) []byte {
	return must((&papbhttp.Request{Method: http.MethodPost, Scheme: "https", Authority: "agent.example", Path: path, Sections: papbhttp.Sections{Header: header}}).MarshalBinary())
}

func dated(at time.Time) papbhttp.Field {
	return papbhttp.Field{Name: "date", Value: at.UTC().Format(http.TimeFormat)}
}

var accept = http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})

func TestReplayedRequestRunsOnce(t *testing.T) {
	now, tap := time.Unix(1773590400, 0), &paptest.Tap{Handler: accept}
	g := newGateway(t, papohttp.GatewayConfig{Handler: tap, Now: func() time.Time { return now }})
	// The latest date that is accepted stays good for longest.
	send := seal(t, g, request("/", dated(now.Add(time.Minute))))
	require.Equal(t, http.StatusOK, send().Status)
	require.Equal(t, pap.ErrReplay, must(pap.ParseMessage(send().Content)).Code)
	for range 120 {
		now = now.Add(time.Second)
		require.Equal(t, pap.ErrReplay, must(pap.ParseMessage(send().Content)).Code)
	}
	now = now.Add(2 * time.Second)
	require.Contains(t, string(send().Content), "http-problem-types#date")
	require.Len(t, tap.Seen(), 1)

	// The earliest goes stale at once, and its copy is still called a copy.
	send = seal(t, g, request("/", dated(now.Add(-time.Minute))))
	require.Equal(t, http.StatusOK, send().Status)
	now = now.Add(time.Second)
	require.Contains(t, string(send().Content), pap.ErrReplay)
}

// A relay delivers a request, and hands the client the answer to a stale copy.
// If that blamed the date, the client would send the request anew.
func TestRelayCannotMakeTheClientRepeatARequest(t *testing.T) {
	for _, delay := range []time.Duration{61 * time.Second, 3 * time.Minute} {
		var waited atomic.Int64
		now := func() time.Time { return time.Now().Add(time.Duration(waited.Load())) }
		agent := &paptest.Tap{Handler: newAgent(t)}
		g := newGateway(t, papohttp.GatewayConfig{Handler: agent, Now: now})
		relay := paptest.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			body := must(io.ReadAll(r.Body))
			deliver := func(w http.ResponseWriter) {
				r.Body = io.NopCloser(bytes.NewReader(body))
				g.ServeHTTP(w, r)
			}
			if waited.Load() == 0 {
				deliver(httptest.NewRecorder())
				waited.Store(int64(delay))
			}
			deliver(w)
		}))
		require.Error(t, run(t, must(papohttp.NewClient(papohttp.ClientConfig{
			Relay: relay.URL, HTTPClient: relay.Client(), InsecureLoopback: true, Gateway: gatewayURL, KeyConfig: g.Service("").OHTTPKeyConfig, Now: now,
		}))))
		require.Equal(t, 1, len(agent.Seen()), "after %v", delay)
	}
}

func TestFullGatewayRefusesAndForgetsNothing(t *testing.T) {
	g := newGateway(t, papohttp.GatewayConfig{Handler: accept})
	g.Remember(1)
	first := seal(t, g, request("/"))
	require.Equal(t, http.StatusOK, first().Status)
	require.Equal(t, http.StatusServiceUnavailable, seal(t, g, request("/"))().Status)
	require.Equal(t, pap.ErrReplay, must(pap.ParseMessage(first().Content)).Code)
}

func TestGatewayRefusesInsideTheEncapsulation(t *testing.T) {
	tap := &paptest.Tap{Handler: accept}
	g := newGateway(t, papohttp.GatewayConfig{Handler: tap})
	for name, c := range map[string]struct {
		inner []byte
		want  int
	}{
		"no Binary HTTP": {[]byte(`{"type":"SessionClose"}`), http.StatusBadRequest},
		"absolute URL":   {request("https://other.example/"), http.StatusBadRequest},
		"Expect":         {request("/", papbhttp.Field{Name: "expect", Value: "100-continue"}), http.StatusExpectationFailed},
		"no date":        {request("/", papbhttp.Field{Name: "date", Value: "soon"}), http.StatusBadRequest},
		"future date":    {request("/", dated(time.Now().Add(time.Hour))), http.StatusBadRequest},
	} {
		require.Equal(t, c.want, seal(t, g, c.inner)().Status, name)
	}
	require.Empty(t, tap.Seen())

	seal(t, g, request("/", papbhttp.Field{Name: "x-forwarded-for", Value: "a"}, papbhttp.Field{Name: "upgrade", Value: "b"},
		papbhttp.Field{Name: "cf-connecting-ip", Value: "c"}, papbhttp.Field{Name: "content-type", Value: "d"}))()
	require.Equal(t, http.Header{"Content-Type": {"d"}}, tap.Seen()[0].Header, "nothing that could pass for a proxy's word")
}

func TestOversizedResponse(t *testing.T) {
	g := newGateway(t, papohttp.GatewayConfig{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = w.Write(make([]byte, 2*papohttp.MaxMessageSize))
	})})
	require.Equal(t, http.StatusBadGateway, seal(t, g, request("/"))().Status)
}

func FuzzGateway(f *testing.F) {
	f.Add(request("/session"))
	f.Add(request("/session/a/execute", dated(time.Now())))
	g := must(papohttp.NewGateway(papohttp.GatewayConfig{Handler: newAgent(f), Keys: []papohttp.Key{newKey(1)}, Limits: papohttp.Limits{RequestsPerMinute: 1 << 30}}))
	f.Fuzz(func(t *testing.T, inner []byte) {
		require.GreaterOrEqual(t, seal(t, g, inner)().Status, http.StatusBadRequest, "there is no session to succeed in")
	})
}
