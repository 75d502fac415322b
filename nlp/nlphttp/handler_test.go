package nlphttp_test

import (
	"bufio"
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/internal/testcert"
	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/internal/wiretest"
	"github.com/agentproto/agentproto/nlp/nlphttp"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func newHandler(t testing.TB, b *wiretest.Backend, cfg nlphttp.HandlerConfig) *nlphttp.Handler {
	t.Helper()
	if cfg.Server == nil {
		cfg.Server = wiretest.Server(t, nlp.ServerConfig{Handler: b})
	}
	h, err := nlphttp.NewHandler(cfg)
	require.NoError(t, err)
	return h
}

// serve runs h on loopback until stop is called or the test ends.
func serve(t *testing.T, h *nlphttp.Handler, tlsConfig *tls.Config) (addr string, stop func()) {
	t.Helper()
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- h.Serve(ctx, ln, tlsConfig) }()
	t.Cleanup(func() {
		cancel()
		require.NoError(t, <-done)
	})
	return ln.Addr().String(), cancel
}

func newClient(t *testing.T, cfg nlphttp.TransportConfig) *nlp.Client {
	t.Helper()
	cfg.Credential = nlp.NewCredential("agent-a")
	transport, err := nlphttp.NewTransport(cfg)
	require.NoError(t, err)
	return wiretest.Client(t, transport)
}

func actionBody(t testing.TB) string {
	data, err := nlp.NewMessage(&nlp.ActionRequest{Action: wiretest.Exec("x")}, time.Now()).Encode()
	require.NoError(t, err)
	return string(data)
}

// request returns a request of the agent "a" over TLS, with headers given as
// name, value pairs; an empty value removes the header.
func request(method, target, body string, headers ...string) *http.Request {
	r := httptest.NewRequest(method, "https://nl.example.com"+target, strings.NewReader(body))
	r.Header.Set("Authorization", "Bearer agent-a")
	r.Header.Set("Content-Type", nlp.MediaType)
	for i := 0; i < len(headers); i += 2 {
		if r.Header.Del(headers[i]); headers[i+1] != "" {
			r.Header.Set(headers[i], headers[i+1])
		}
	}
	return r
}

func record(h http.Handler, r *http.Request) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, r)
	return w
}

func requireRefusal(t *testing.T, w *httptest.ResponseRecorder, status int, code nlp.Code) {
	t.Helper()
	require.Equal(t, status, w.Code, w.Body.String())
	require.Equal(t, nlp.MediaType, w.Header().Get("Content-Type"))
	require.NotEmpty(t, w.Header().Get("X-NL-Request-ID"))
	m, err := nlp.ParseMessage(w.Body.Bytes())
	require.NoError(t, err)
	require.ErrorIs(t, m.Err(), code)
	var top struct{ Error *nlp.Error }
	require.NoError(t, json.Unmarshal(w.Body.Bytes(), &top))
	require.Equal(t, m.Err(), top.Error)
}

func TestEveryRequestOverTLS(t *testing.T) {
	b := new(wiretest.Backend)
	serverTLS, clientTLS := testcert.Configs(t)
	addr, _ := serve(t, newHandler(t, b, nlphttp.HandlerConfig{}), serverTLS)
	wiretest.CheckTransport(t, b, newClient(t, nlphttp.TransportConfig{URL: "https://" + addr + "/nl/v1/", TLSConfig: clientTLS}))
	caller, _ := b.Last()
	require.Equal(t, "127.0.0.1", caller.Peer.Addr.String())

	old := clientTLS.Clone()
	old.MinVersion, old.MaxVersion = tls.VersionTLS10, tls.VersionTLS11
	_, err := tls.Dial("tcp", addr, old)
	require.ErrorContains(t, err, "protocol version")
}

func TestEndpointsAsTheSpecificationWritesThem(t *testing.T) {
	b := new(wiretest.Backend)
	h := newHandler(t, b, nlphttp.HandlerConfig{})
	for _, c := range []struct {
		method, target, body string
		status               int
		want                 string
	}{
		{"POST", "/nl/v1/actions", actionBody(t), 200, `"stdout":"x"`},
		{"POST", "/nl/v1/actions", `{"nl_version":"1.0","request_id":"r","action":{"type":"exec","template":"bare"}}`, 200, `"stdout":"bare"`},
		{"POST", "/nl/v1/agents/register", `{"agent_uri":"nl://a.com/b/1.0.0","organization_id":"o","agent_type":"t","capabilities":["exec"]}`, 201, `"value":"agent-new"`},
		{"GET", "/nl/v1/agents/550e8400", "", 200, `"instance_id":"550e8400"`},
		{"POST", "/nl/v1/delegations", `{"subject":"s"}`, 201, `"token_id":"token"`},
		{"DELETE", "/nl/v1/delegations/t1", "", 200, `"token_id":"t1","status":"revoked","cascade_count":0`},
		{"POST", "/nl/v1/revocations", `{"agent_uri":"u"}`, 200, `"status":"completed"`},
		{"GET", "/nl/v1/audit?from=2026-02-08T00:00:00Z", "", 200, `"page":1,"page_size":50`},
		{"GET", "/nl/v1/rotations?since=2026-02-08T14:00:00.000Z&secrets=api/*", "", 200, `"new_version":"v2"`},
		{"GET", "/nl/v1/health", "", 200, `{"status":"healthy","nl_version":"1.0","timestamp":"`},
	} {
		w := record(h, request(c.method, c.target, c.body, "Content-Type", "Application/JSON; charset=UTF-8"))
		require.Equal(t, c.status, w.Code, w.Body.String())
		require.Contains(t, w.Body.String(), c.want)
		require.Equal(t, "no-store", w.Header().Get("Cache-Control"))
		for _, name := range []string{"X-NL-Request-ID", "X-NL-RateLimit-Limit", "X-NL-RateLimit-Remaining", "X-NL-RateLimit-Reset", "Strict-Transport-Security"} {
			require.NotEmpty(t, w.Header().Get(name), "%s %s", c.target, name)
		}
	}
}

func TestBareRequestIsIdempotentByItsHeader(t *testing.T) {
	b := new(wiretest.Backend)
	h := newHandler(t, b, nlphttp.HandlerConfig{})
	for range 2 {
		w := record(h, request("POST", "/nl/v1/actions", `{"action":{"type":"exec","template":"x"}}`, "X-NL-Request-ID", "mine"))
		require.Equal(t, "mine", w.Header().Get("X-NL-Request-ID"))
		require.Contains(t, w.Body.String(), `"correlation_id":"mine"`)
	}
	require.EqualValues(t, 1, b.Calls.Load())
}

func TestRefusals(t *testing.T) {
	good := actionBody(t)
	post := func(body string, headers ...string) *http.Request {
		return request("POST", "/nl/v1/actions", body, headers...)
	}
	chunked := post(strings.Repeat(" ", nlp.MaxMessageBytes) + good)
	chunked.ContentLength = -1
	twice := post(good)
	twice.Header.Add("Authorization", "Bearer agent-b")
	for name, c := range map[string]struct {
		r      *http.Request
		status int
		code   nlp.Code
	}{
		"no credential":       {post(good, "Authorization", ""), 401, nlp.ErrInvalidAgent},
		"basic":               {post(good, "Authorization", "Basic agent-a"), 401, nlp.ErrInvalidAgent},
		"two credentials":     {twice, 401, nlp.ErrInvalidAgent},
		"credential in query": {request("GET", "/nl/v1/audit?access_token=agent-a", "", "Authorization", ""), 401, nlp.ErrInvalidAgent},
		"text":                {post(good, "Content-Type", "text/plain"), 415, nlp.ErrMediaType},
		"no type":             {post(good, "Content-Type", ""), 415, nlp.ErrMediaType},
		"UTF-16":              {post(good, "Content-Type", "application/json; charset=utf-16"), 415, nlp.ErrMediaType},
		"gzip":                {post(good, "Content-Encoding", "gzip"), 415, nlp.ErrMediaType},
		"too large":           {post(strings.Repeat(" ", nlp.MaxMessageBytes) + good), 413, nlp.ErrTooLarge},
		"too large, chunked":  {chunked, 413, nlp.ErrTooLarge},
		"not JSON":            {post("{"), 400, nlp.ErrMalformed},
		"half an envelope":    {post(`{"message_id":"m","action":{"type":"exec","template":"x"}}`), 400, nlp.ErrMalformed},
		"version":             {post(strings.Replace(good, `"1.0"`, `"2.0"`, 1)), 400, nlp.ErrVersionMismatch},
		"bare version":        {post(`{"nl_version":"2.0","action":{"type":"exec","template":"x"}}`), 400, nlp.ErrVersionMismatch},
		"media type version":  {post(good, "Content-Type", nlp.MediaType+"; version=2.0"), 400, nlp.ErrVersionMismatch},
		"path version":        {request("POST", "/nl/v2/actions", good), 400, nlp.ErrVersionMismatch},
		"wrong endpoint":      {request("POST", "/nl/v1/revocations", good), 400, nlp.ErrUnknownMessageType},
		"wrong method":        {request("GET", "/nl/v1/actions", ""), 405, nlp.ErrUnknownMessageType},
		"no endpoint":         {request("GET", "/nl/v1/agents/a/b", ""), 404, nlp.ErrUnknownMessageType},
		"no federation":       {request("POST", "/nl/v1/federation/actions", good), 404, nlp.ErrUnknownMessageType},
		"misspelt filter":     {request("GET", "/nl/v1/audit?agent=x", ""), 400, nlp.ErrMalformed},
		"repeated filter":     {request("GET", "/nl/v1/audit?target=x&target=y", ""), 400, nlp.ErrMalformed},
		"filter not UTF-8":    {request("GET", "/nl/v1/audit?target=%ff", ""), 400, nlp.ErrMalformed},
		"bad time":            {request("GET", "/nl/v1/audit?from=today", ""), 400, nlp.ErrMalformed},
		"large page":          {request("GET", "/nl/v1/audit?page_size=101", ""), 400, nlp.ErrMalformed},
	} {
		t.Run(name, func(t *testing.T) {
			b := new(wiretest.Backend)
			w := record(newHandler(t, b, nlphttp.HandlerConfig{}), c.r)
			requireRefusal(t, w, c.status, c.code)
			require.NotEmpty(t, w.Header().Get("X-NL-RateLimit-Remaining"))
			require.Zero(t, b.Calls.Load())
		})
	}
}

func TestStatusFollowsTheError(t *testing.T) {
	for _, c := range []struct {
		e      *nlp.Error
		status int
	}{
		{&nlp.Error{Code: nlp.ErrNoGrant}, 403}, {&nlp.Error{Code: nlp.ErrLimitExceeded}, 429}, {&nlp.Error{Code: nlp.ErrTimeout}, 408},
		{&nlp.Error{Code: nlp.ErrCommandFailed}, 200}, {nlp.Errorf(nlp.ErrInvalidAgent, "none").With("reason", "not_found"), 404},
	} {
		b := &wiretest.Backend{OnHandle: func(context.Context, *nlp.Caller, *nlp.Message) (nlp.Payload, error) {
			return &nlp.ActionResponse{Status: nlp.StatusDenied, Error: c.e}, nil
		}}
		w := record(newHandler(t, b, nlphttp.HandlerConfig{}), request("POST", "/nl/v1/actions", actionBody(t)))
		requireRefusal(t, w, c.status, c.e.Code)
		require.Empty(t, w.Header().Get("Retry-After"))
	}
}

func TestFailedRequestsCount(t *testing.T) {
	server := wiretest.Server(t, nlp.ServerConfig{
		Handler: new(wiretest.Backend), Limits: nlp.Limits{PerAgent: 2}, Now: func() time.Time { return wiretest.Moment.Time },
	})
	h := newHandler(t, nil, nlphttp.HandlerConfig{Server: server})
	require.Equal(t, 400, record(h, request("POST", "/nl/v1/actions", "{")).Code)
	require.Equal(t, 404, record(h, request("GET", "/", "")).Code)
	w := record(h, request("POST", "/nl/v1/actions", actionBody(t)))
	requireRefusal(t, w, 429, nlp.ErrLimitExceeded)
	require.Equal(t, "60", w.Header().Get("Retry-After"))
	require.Equal(t, "2", w.Header().Get("X-NL-RateLimit-Limit"))
	require.Equal(t, "0", w.Header().Get("X-NL-RateLimit-Remaining"))
	require.Equal(t, fmt.Sprint(wiretest.Moment.Unix()+61), w.Header().Get("X-NL-RateLimit-Reset"))
}

func TestTLSIsRequired(t *testing.T) {
	loopback := nlphttp.HandlerConfig{InsecureLoopback: true}
	proxied := nlphttp.HandlerConfig{TrustedProxies: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}}
	for name, c := range map[string]struct {
		cfg                          nlphttp.HandlerConfig
		remote, host, forward, proto string
		want                         string // the client's address; "" if refused
	}{
		"by default":          {nlphttp.HandlerConfig{}, "127.0.0.1:1", "localhost", "", "", ""},
		"loopback":            {loopback, "[::1]:1", "localhost:9741", "", "", "::1"},
		"off loopback":        {loopback, "192.0.2.1:1", "localhost", "", "", ""},
		"a rebound name":      {loopback, "127.0.0.1:1", "example.com", "", "", ""},
		"an untrusted proxy":  {proxied, "198.51.100.1:1", "h", "203.0.113.1", "https", ""},
		"a proxy without TLS": {proxied, "192.0.2.1:1", "h", "203.0.113.1", "https, http", ""},
		"a silent proxy":      {proxied, "192.0.2.1:1", "h", "203.0.113.1", "", ""},
		"two proxies":         {proxied, "192.0.2.1:1", "h", "10.0.0.1, 203.0.113.1, 192.0.2.2", "https", "203.0.113.1"},
	} {
		t.Run(name, func(t *testing.T) {
			b := new(wiretest.Backend)
			h := newHandler(t, b, c.cfg)
			for _, path := range []string{"/.well-known/nl-protocol", "/nl/v1/secrets"} {
				r := request("GET", path, "", "X-Forwarded-For", c.forward, "X-Forwarded-Proto", c.proto)
				r.TLS, r.RemoteAddr, r.Host = nil, c.remote, c.host
				if w := record(h, r); c.want == "" {
					requireRefusal(t, w, 403, nlp.ErrForbidden)
				} else {
					require.Equal(t, 200, w.Code)
				}
			}
			if caller, _ := b.Last(); c.want != "" {
				require.Equal(t, c.want, caller.Peer.Addr.String())
			}
		})
	}
}

// farListener is a loopback listener that claims to be elsewhere.
type farListener struct{ net.Listener }

func (farListener) Addr() net.Addr { return &net.TCPAddr{IP: net.IPv4zero, Port: 9741} }

func TestServeRefusesPlainHTTPOffLoopback(t *testing.T) {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	h := newHandler(t, new(wiretest.Backend), nlphttp.HandlerConfig{InsecureLoopback: true})
	require.ErrorIs(t, h.Serve(t.Context(), farListener{ln}, nil), nlp.ErrConfig)
}

func TestDiscoveryAndHealth(t *testing.T) {
	b := new(wiretest.Backend)
	h := newHandler(t, b, nlphttp.HandlerConfig{URL: "https://example.com/vault"})
	get := func(path string, headers ...string) *httptest.ResponseRecorder {
		return record(h, request("GET", path, "", append(headers, "Authorization", "")...))
	}
	w := get("/.well-known/nl-protocol")
	require.Equal(t, "public, max-age=3600", w.Header().Get("Cache-Control"))
	var d nlp.Discovery
	require.NoError(t, json.Unmarshal(w.Body.Bytes(), &d))
	require.Equal(t, "https://example.com/vault/nl/v1", d.Endpoints["base_url"])
	require.Equal(t, "/vault/nl/v1/actions", d.Endpoints["actions"])
	require.NotContains(t, d.Endpoints, "delegations")
	require.NotContains(t, d.Endpoints, "federation_actions")
	require.Equal(t, 304, get("/.well-known/nl-protocol", "If-None-Match", `"x", W/`+w.Header().Get("ETag")).Code)
	require.Equal(t, 200, get("/.well-known/nl-protocol", "If-None-Match", `"x"`).Code)

	b.Down.Store(true)
	requireRefusal(t, get("/.well-known/nl-protocol"), 503, nlp.ErrUnavailable)
	w = get("/nl/v1/health")
	require.Equal(t, 503, w.Code)
	require.Contains(t, w.Body.String(), `"status":"unhealthy","reason":`)
}

func TestActionOutlivesItsConnection(t *testing.T) {
	started, release := make(chan struct{}), make(chan struct{})
	b := &wiretest.Backend{OnHandle: func(ctx context.Context, _ *nlp.Caller, m *nlp.Message) (nlp.Payload, error) {
		close(started)
		<-release
		return wiretest.Answer(m), ctx.Err()
	}}
	h, body := newHandler(t, b, nlphttp.HandlerConfig{}), actionBody(t)
	ctx, disconnect := context.WithCancel(t.Context())
	go func() {
		<-started
		disconnect()
		close(release)
	}()
	record(h, request("POST", "/nl/v1/actions", body).WithContext(ctx))
	require.Equal(t, 200, record(h, request("POST", "/nl/v1/actions", body)).Code)
}

func TestShutdownCancelsAfterItsGrace(t *testing.T) {
	started := make(chan struct{})
	b := &wiretest.Backend{OnHandle: func(ctx context.Context, _ *nlp.Caller, _ *nlp.Message) (nlp.Payload, error) {
		close(started)
		<-ctx.Done()
		return nil, nlp.ErrTimeout
	}}
	addr, stop := serve(t, newHandler(t, b, nlphttp.HandlerConfig{InsecureLoopback: true, Limits: nlphttp.Limits{ShutdownGrace: time.Millisecond}}), nil)
	go func() {
		<-started
		stop()
	}()
	_, err := newClient(t, nlphttp.TransportConfig{URL: "http://" + addr, InsecureLoopback: true}).Execute(t.Context(), wiretest.Exec("x"))
	require.ErrorIs(t, err, nlp.ErrTimeout)
}

func dial(t *testing.T, addr, send string) net.Conn {
	t.Helper()
	conn, err := net.Dial("tcp", addr)
	require.NoError(t, err)
	require.NoError(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	_, _ = io.WriteString(conn, send) // the server may already have hung up
	return conn
}

// requireHangUp reads until the server closes conn.
func requireHangUp(t *testing.T, conn net.Conn) {
	t.Helper()
	defer conn.Close()
	if _, err := io.Copy(io.Discard, conn); err != nil {
		require.False(t, err.(net.Error).Timeout(), "the server kept the connection") //nolint:errorlint // a Conn's own error
	}
}

func TestConnectionLimit(t *testing.T) {
	limits := nlphttp.Limits{ConnectionsPerAddress: 2, HeaderTimeout: time.Hour}
	addr, _ := serve(t, newHandler(t, new(wiretest.Backend), nlphttp.HandlerConfig{InsecureLoopback: true, Limits: limits}), nil)
	const get = "GET /nl/v1/health HTTP/1.1\r\nHost: localhost\r\n\r\n"
	served := func(conn net.Conn) bool {
		status, _ := bufio.NewReader(conn).ReadString('\n')
		return strings.Contains(status, "200")
	}
	first, second := dial(t, addr, get), dial(t, addr, get)
	defer second.Close()
	require.True(t, served(first) && served(second))
	requireHangUp(t, dial(t, addr, ""))
	first.Close()
	require.Eventually(t, func() bool {
		conn := dial(t, addr, get)
		defer conn.Close()
		return served(conn)
	}, time.Minute, 10*time.Millisecond)
}

func TestFlood(t *testing.T) {
	server := wiretest.Server(t, nlp.ServerConfig{Handler: new(wiretest.Backend), Limits: nlp.Limits{PerAddress: -1, PerAgent: -1}})
	limits := nlphttp.Limits{HeaderTimeout: time.Second, BodyTimeout: time.Second, IdleTimeout: time.Second}
	addr, _ := serve(t, newHandler(t, nil, nlphttp.HandlerConfig{Server: server, InsecureLoopback: true, Limits: limits}), nil)
	client := newClient(t, nlphttp.TransportConfig{URL: "http://" + addr, InsecureLoopback: true})
	const head = "POST /nl/v1/actions HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nContent-Length: 100000\r\n"
	wiretest.CheckFlat(t, func() {
		var conns []net.Conn
		for range 30 {
			part := strings.Repeat(" ", 50000)
			for _, send := range []string{"", "\x16\x03junk\r\n\r\n", head, head + "\r\n" + part, head + "Authorization: Bearer agent-b\r\n\r\n" + part} {
				conns = append(conns, dial(t, addr, send))
			}
		}
		_, err := client.Execute(t.Context(), wiretest.Exec("x"))
		require.NoError(t, err)
		for _, conn := range conns {
			requireHangUp(t, conn)
		}
	})
}

func FuzzHandler(f *testing.F) {
	f.Add("POST", "/nl/v1/actions", "", actionBody(f))
	f.Add("POST", "/nl/v1/delegations", "", `{"subject":"s"}`)
	f.Add("GET", "/nl/v1/audit", "page=2&from=2026-02-08T00:00:00Z", "")
	f.Add("DELETE", "/nl/v1/delegations/a", "reason=%ff", "")
	f.Fuzz(func(t *testing.T, method, path, query, body string) {
		r := request("GET", "/", body)
		r.Method, r.URL.Path, r.URL.RawQuery = method, path, query
		w := record(newHandler(t, new(wiretest.Backend), nlphttp.HandlerConfig{}), r)
		require.Less(t, w.Code, 500, w.Body.String())
		require.True(t, json.Valid(w.Body.Bytes()))
	})
}
