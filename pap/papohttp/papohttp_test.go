package papohttp_test

import (
	"crypto/ecdh"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/paptest"
	"github.com/agentproto/agentproto/pap/internal/web"
	"github.com/agentproto/agentproto/pap/paphttp"
	"github.com/agentproto/agentproto/pap/papohttp"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	typeRequest  = "message/ohttp-req"
	typeResponse = "message/ohttp-res"
	// gatewayURL is only ever named inside the encapsulation.
	gatewayURL = "https://agent.example/pap/ohttp"
)

func newKey(id uint8) papohttp.Key {
	return papohttp.Key{ID: id, Private: must(ecdh.X25519().GenerateKey(rand.Reader))}
}

func newAgent(t testing.TB) http.Handler {
	return must(paphttp.NewHandler(paphttp.HandlerConfig{Receiver: paptest.Receiver(t, pap.ReceiverConfig{})}))
}

func newGateway(t testing.TB, cfg papohttp.GatewayConfig) *papohttp.Gateway {
	if cfg.Handler == nil {
		cfg.Handler = newAgent(t)
	}
	if cfg.Keys == nil {
		cfg.Keys = []papohttp.Key{newKey(1)}
	}
	return must(papohttp.NewGateway(cfg))
}

func newRelay(gateway *httptest.Server, cfg papohttp.RelayConfig) *papohttp.Relay {
	cfg.Gateway, cfg.HTTPClient, cfg.InsecureLoopback = gateway.URL, gateway.Client(), true
	return must(papohttp.NewRelay(cfg))
}

// newClient posts to relay, which may as well be the gateway's own server.
func newClient(relay *httptest.Server, g *papohttp.Gateway) *papohttp.Client {
	return must(papohttp.NewClient(papohttp.ClientConfig{
		Relay: relay.URL, HTTPClient: relay.Client(), InsecureLoopback: true, Gateway: gatewayURL, KeyConfig: g.Service(gatewayURL).OHTTPKeyConfig,
	}))
}

func run(t *testing.T, transport pap.Transport) error {
	_, err := paptest.Initiator(t, pap.InitiatorConfig{}).Run(t.Context(), transport, paptest.Request())
	return err
}

// tapped runs a session, and returns what each of the three servers saw.
func tapped(t *testing.T) (relay, gateway, agent []paptest.Exchange) {
	atAgent := &paptest.Tap{Handler: newAgent(t)}
	g := newGateway(t, papohttp.GatewayConfig{Handler: atAgent})
	atGateway := &paptest.Tap{Handler: g}
	atRelay := &paptest.Tap{Handler: newRelay(paptest.ServeTLS(t, atGateway), papohttp.RelayConfig{})}
	paptest.RequireSession(t, newClient(paptest.ServeTLS(t, atRelay), g))
	return atRelay.Seen(), atGateway.Seen(), atAgent.Seen()
}

func TestConformance(t *testing.T) {
	t.Run("T-06_encapsulated_request_reaches_gateway", func(t *testing.T) {
		relay, gateway, agent := tapped(t)
		require.Len(t, agent, 6)
		for i, last := range []string{"session", "did", "disclosure", "execute", "receipt", "close"} {
			require.Regexp(t, `^(/session/[^/]+)?/`+last+`$`, agent[i].Path)
			require.Equal(t, web.JSON, agent[i].Header.Get("Content-Type"))
			require.Equal(t, typeRequest, gateway[i].Header.Get("Content-Type"))
			require.Equal(t, relay[i].Request, gateway[i].Request)
			require.NotEqual(t, relay[i].RemoteAddr, agent[i].RemoteAddr)
		}
	})
}

func TestRelaySeesNoPlaintext(t *testing.T) {
	relay, _, agent := tapped(t)
	require.Contains(t, string(agent[2].Request), "private question")
	seen := fmt.Sprintf("%s", relay)
	for i, x := range agent {
		plain := x.Path + string(x.Request) + string(x.Response)
		for at := 0; at+8 <= len(plain); at++ {
			require.False(t, strings.Contains(seen, plain[at:at+8]), "the relay saw %q", plain[at:at+8])
		}
		require.Zero(t, (len(relay[i].Request)-7-32-16)%256, "padded")
		require.Zero(t, (len(relay[i].Response)-16-16)%256, "padded")
	}
}

func TestRelayForwardsNothingAboutTheClient(t *testing.T) {
	tap := &paptest.Tap{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", typeResponse)
		w.Header().Set("Set-Cookie", "mark=1")
	})}
	r := httptest.NewRequest(http.MethodPost, "/mark?mark", strings.NewReader(strings.Repeat("x", 100)))
	r.Header = http.Header{"Content-Type": {typeRequest + "; mark=1"}, "Cookie": {"mark"}, "User-Agent": {"mark"}, "X-Forwarded-For": {"mark"}}
	w := httptest.NewRecorder()
	newRelay(paptest.Serve(t, tap), papohttp.RelayConfig{}).ServeHTTP(w, r)
	require.Equal(t, http.StatusOK, w.Code)
	require.Equal(t, []string{"Accept-Encoding", "Content-Length", "Content-Type"}, slices.Sorted(maps.Keys(tap.Seen()[0].Header)))
	require.NotContains(t, fmt.Sprint(tap.Seen(), w.Header()), "mark")
}

func TestRelayReportsNoClientAddress(t *testing.T) {
	events := make(chan pap.Event, 1)
	relay := paptest.Serve(t, newRelay(paptest.Serve(t, paptest.Silence), papohttp.RelayConfig{
		Limits: papohttp.Limits{Timeout: 20 * time.Millisecond}, OnEvent: func(e pap.Event) { events <- e },
	}))
	c := must(net.Dial("tcp", relay.Listener.Addr().String()))
	defer c.Close()
	must(io.WriteString(c, "POST / HTTP/1.1\r\nHost: a\r\nContent-Type: "+typeRequest+"\r\nContent-Length: 100\r\n\r\nx"))
	err := (<-events).Err
	require.ErrorIs(t, err, os.ErrDeadlineExceeded)
	require.NotContains(t, err.Error(), "127.0.0.1")
}

func TestRelayRefuses(t *testing.T) {
	page := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "<html>") })
	for name, c := range map[string]struct {
		gateway    http.Handler
		timeout    time.Duration
		size, want int
	}{
		"too short":    {page, 0, 10, http.StatusBadRequest},
		"a page":       {page, 0, 100, http.StatusBadGateway},
		"a redirect":   {http.RedirectHandler("/x", http.StatusTemporaryRedirect), 0, 100, http.StatusBadGateway},
		"no answer":    {paptest.Silence, 20 * time.Millisecond, 100, http.StatusGatewayTimeout},
		"over a limit": {page, 0, papohttp.MaxMessageSize + 1, http.StatusRequestEntityTooLarge},
	} {
		r, w := httptest.NewRequest(http.MethodPost, "/", strings.NewReader(strings.Repeat("x", c.size))), httptest.NewRecorder()
		r.Header.Set("Content-Type", typeRequest)
		newRelay(paptest.Serve(t, c.gateway), papohttp.RelayConfig{Limits: papohttp.Limits{Timeout: c.timeout}}).ServeHTTP(w, r)
		require.Equal(t, c.want, w.Code, name)
	}
}

func TestRelayCannotSpeakForTheAgent(t *testing.T) {
	g := newGateway(t, papohttp.GatewayConfig{})
	err := run(t, newClient(paptest.Serve(t, paptest.Refusal(pap.ErrDoubleSpend)), g))
	require.ErrorIs(t, err, pap.ErrTransport)
	require.NotErrorIs(t, err, pap.ErrDoubleSpend)
	require.ErrorIs(t, run(t, newClient(paptest.Serve(t, paptest.Refusal(pap.ErrBusy)), g)), pap.ErrBusy)

	altering := paptest.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		answer := httptest.NewRecorder()
		g.ServeHTTP(answer, r)
		answer.Body.Bytes()[40] ^= 1
		w.Header().Set("Content-Type", typeResponse)
		_, _ = answer.Body.WriteTo(w)
	}))
	require.ErrorIs(t, run(t, newClient(altering, g)), papohttp.ErrDecrypt)
}

func TestKeyRotation(t *testing.T) {
	old, next := newKey(1), newKey(2)
	with := func(keys ...papohttp.Key) *papohttp.Gateway { return newGateway(t, papohttp.GatewayConfig{Keys: keys}) }
	through := func(g *papohttp.Gateway) *httptest.Server {
		return paptest.Serve(t, newRelay(paptest.Serve(t, g), papohttp.RelayConfig{}))
	}
	require.Equal(t, with(next).Service(gatewayURL), with(next, old).Service(gatewayURL))
	paptest.RequireSession(t, newClient(through(with(next, old)), with(old)))
	require.ErrorIs(t, run(t, newClient(through(with(next)), with(old))), papohttp.ErrKeyConfig)
	require.ErrorIs(t, run(t, newClient(through(with(newKey(1))), with(old))), papohttp.ErrKeyConfig)
}

func TestKeysFetchedFromTheGateway(t *testing.T) {
	s := paptest.Serve(t, newGateway(t, papohttp.GatewayConfig{}))
	resp := must(web.Do(t.Context(), s.Client(), http.MethodGet, s.URL, "", nil, 1000))
	require.Equal(t, "application/ohttp-keys", resp.MediaType)
	paptest.RequireSession(t, must(papohttp.NewClient(papohttp.ClientConfig{
		Relay: s.URL, HTTPClient: s.Client(), InsecureLoopback: true, Gateway: gatewayURL, KeyConfig: base64.URLEncoding.EncodeToString(resp.Body),
	})))
}

func TestClientWithAWrongClockRetriesOnce(t *testing.T) {
	g := newGateway(t, papohttp.GatewayConfig{Now: func() time.Time { return time.Now().Add(time.Hour) }})
	tap := &paptest.Tap{Handler: g}
	paptest.RequireSession(t, newClient(paptest.Serve(t, tap), g))
	require.Len(t, tap.Seen(), 12, "the gateway's date is not kept")
}

func TestConfig(t *testing.T) {
	g := newGateway(t, papohttp.GatewayConfig{})
	good := g.Service(gatewayURL).OHTTPKeyConfig
	for _, cfg := range []papohttp.ClientConfig{
		{Gateway: gatewayURL, KeyConfig: good},
		{Relay: "http://relay.example", Gateway: gatewayURL, KeyConfig: good},
		{Relay: "https://AGENT.example.:8443/relay", Gateway: gatewayURL, KeyConfig: good},
		{Relay: "https://relay.example", Gateway: gatewayURL},
		{Relay: "https://relay.example", Gateway: gatewayURL, KeyConfig: good[:20]},
		{Relay: "https://relay.example", Gateway: gatewayURL, KeyConfig: good, Timeout: -1},
	} {
		_, err := papohttp.NewClient(cfg)
		require.ErrorIs(t, err, pap.ErrConfig, "%+v", cfg)
	}
	p256 := papohttp.Key{Private: must(ecdh.P256().GenerateKey(rand.Reader))}
	for _, keys := range [][]papohttp.Key{nil, {{}}, {{Private: (*ecdh.PrivateKey)(nil)}}, {p256}, {newKey(1), newKey(1)}} {
		_, err := papohttp.NewGateway(papohttp.GatewayConfig{Handler: g, Keys: keys})
		require.ErrorIs(t, err, pap.ErrConfig)
	}
	_, err := papohttp.NewRelay(papohttp.RelayConfig{Gateway: "http://127.0.0.1"})
	require.ErrorIs(t, err, pap.ErrConfig)
	require.Equal(t, "[redacted]", fmt.Sprintf("%+v", g))
}

func TestFlood(t *testing.T) {
	limits := papohttp.Limits{ConcurrentPerClient: paptest.FloodShare}
	g := newGateway(t, papohttp.GatewayConfig{Limits: limits, ClientKey: paptest.ClientKey})
	gateway := paptest.Serve(t, g)
	relay := paptest.Serve(t, newRelay(gateway, papohttp.RelayConfig{Limits: limits, ClientKey: paptest.ClientKey}))
	for name, s := range map[string]*httptest.Server{"gateway": gateway, "relay": relay} {
		t.Run(name, func(t *testing.T) {
			paptest.SlowPost(s, "/", typeRequest, func() { paptest.RequireSession(t, newClient(relay, g)) }).Run(t)
		})
	}
}
