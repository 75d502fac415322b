package paphttp_test

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/pap"
	fx "github.com/agentproto/agentproto/pap/internal/fixture"
	"github.com/agentproto/agentproto/pap/paphttp"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func handler(t testing.TB, cfg paphttp.HandlerConfig) *paphttp.Handler {
	if cfg.Receiver == nil {
		cfg.Receiver = fx.Receiver(t)
	}
	h, err := paphttp.NewHandler(cfg)
	require.NoError(t, err)
	return h
}

func serve(t *testing.T, h http.Handler) (*httptest.Server, *paphttp.Client) {
	server := httptest.NewTLSServer(h)
	t.Cleanup(server.Close)
	client, err := paphttp.NewClient(paphttp.ClientConfig{URL: server.URL + "/", HTTPClient: server.Client()})
	require.NoError(t, err)
	return server, client
}

// call makes one request, whose answer must be a message in JSON.
func call(t *testing.T, server *httptest.Server, method, path, contentType, body string) (int, *pap.Message) {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), method, server.URL+path, strings.NewReader(body))
	require.NoError(t, err)
	req.Header.Set("Content-Type", contentType)
	resp, err := server.Client().Do(req)
	require.NoError(t, err)
	defer resp.Body.Close()
	data, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	require.Equal(t, "application/json", resp.Header.Get("Content-Type"))
	m, err := pap.ParseMessage(data)
	require.NoError(t, err)
	return resp.StatusCode, m
}

func post(t *testing.T, server *httptest.Server, path, body string) (int, *pap.Message) {
	t.Helper()
	return call(t, server, http.MethodPost, path, "application/json; charset=utf-8", body)
}

func presentation(t testing.TB) string {
	return string(fx.JSON(t, pap.Message{Type: pap.TypeTokenPresentation, Token: fx.Token(t, time.Now()), Chain: fx.Chain(t, time.Now())}))
}

var uuid = regexp.MustCompile(`[0-9a-f-]{36}`)

// TestConformance is the HTTP part of appendix D.2.
func TestConformance(t *testing.T) {
	t.Run("T-01_six_phases", func(t *testing.T) {
		requests, h := make(chan string, 6), handler(t, paphttp.HandlerConfig{})
		_, client := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			line := []string{r.Method, uuid.ReplaceAllString(r.URL.Path, "{id}"), r.Header.Get("Content-Type"), r.Header.Get("Accept")}
			if r.ContentLength == 0 {
				line = append(line, "empty")
			}
			requests <- strings.Join(line, " ")
			h.ServeHTTP(w, r)
		}))
		tx, err := fx.Initiator(t).Run(t.Context(), client, fx.Booking())
		require.NoError(t, err)
		require.Contains(t, string(tx.Result), "Alice")
		require.True(t, tx.Receipt.Bilateral())
		for _, path := range []string{"", "/{id}/did", "/{id}/disclosure", "/{id}/execute", "/{id}/receipt", "/{id}/close"} {
			want := "POST /session" + path + " application/json application/json"
			if path == "/{id}/execute" {
				want += " empty"
			}
			require.Equal(t, want, <-requests)
		}
	})
	t.Run("T-02_error_with_code_and_message", func(t *testing.T) {
		server, _ := serve(t, handler(t, paphttp.HandlerConfig{}))
		token := presentation(t)
		_, accepted := post(t, server, "/session", token)
		status, m := post(t, server, "/session/"+accepted.SessionID+"/execute", "")
		require.Equal(t, http.StatusInternalServerError, status)
		require.Equal(t, &pap.Message{Type: pap.TypeError, Code: pap.ErrState, Text: "Execute follows phase 3, and the session is Initiated after phase 1 (section 6.1)"}, m)
		status, m = post(t, server, "/session", token)
		require.Equal(t, http.StatusOK, status)
		require.Equal(t, &pap.Message{Type: pap.TypeTokenRejected, Code: pap.ErrReplay, Reason: "the token was used before (section 6.2.2)"}, m)
	})
	t.Run("T-03_wrong_type_is_400", func(t *testing.T) {
		server, _ := serve(t, handler(t, paphttp.HandlerConfig{}))
		_, accepted := post(t, server, "/session", presentation(t))
		session := "/session/" + accepted.SessionID
		for _, path := range []string{"/session", session + "/did", session + "/disclosure", session + "/execute", session + "/receipt", session + "/close"} {
			status, m := post(t, server, path, `{"type":"Error","code":"x","message":"y"}`)
			require.Equal(t, http.StatusBadRequest, status, path)
			require.Equal(t, pap.ErrUnexpected, m.Code)
		}
		_, m := post(t, server, session+"/close", `{"type":"SessionClose","session_id":"`+accepted.SessionID+`"}`)
		require.Equal(t, pap.TypeSessionClosed, m.Type)
	})
}

func TestBadRequests(t *testing.T) {
	refusals := make(chan pap.Event, 1)
	server, _ := serve(t, handler(t, paphttp.HandlerConfig{Limits: paphttp.Limits{BodyBytes: 100}, OnEvent: func(e pap.Event) { refusals <- e }}))
	for _, c := range []struct {
		method, path, contentType, body string
		status                          int
		code                            pap.Code
	}{
		{"GET", "/session", "", "", 405, pap.ErrMalformed},
		{"POST", "/session/", "application/json", "{}", 404, pap.ErrUnexpected},
		{"POST", "/session/a/b/close", "application/json", "{}", 404, pap.ErrUnexpected},
		{"POST", "/session", "text/plain", "{}", 415, pap.ErrMalformed},
		{"POST", "/session", "application/json", "", 400, pap.ErrMalformed},
		{"POST", "/session", "application/json", `{"type":"TokenPresentation"}`, 400, pap.ErrMalformed},
		{"POST", "/session", "application/json", strings.Repeat(" ", 101), 413, pap.ErrLimit},
	} {
		status, m := call(t, server, c.method, c.path, c.contentType, c.body)
		require.Equal(t, c.status, status, c)
		require.Equal(t, c.code, m.Code, c)
		require.ErrorIs(t, (<-refusals).Err, c.code)
	}
}

func TestRateLimits(t *testing.T) {
	for _, limits := range []paphttp.Limits{{TokensPerMinute: 2}, {RequestsPerMinute: 2}} {
		now := time.Now()
		h := handler(t, paphttp.HandlerConfig{Limits: limits, Now: func() time.Time { return now }})
		from := func(addr string) *httptest.ResponseRecorder {
			w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/session", nil)
			r.RemoteAddr = addr
			h.ServeHTTP(w, r)
			return w
		}
		require.Equal(t, 400, from("[2001:db8::1]:1").Code)
		require.Equal(t, 400, from("[2001:db8::2]:2").Code)
		refused := from("[2001:db8::3]:3")
		require.Equal(t, 429, refused.Code)
		require.Equal(t, "61", refused.Header().Get("Retry-After"))
		require.Equal(t, 400, from("[2001:db8:1::1]:1").Code)
		now = now.Add(time.Minute)
		require.Equal(t, 400, from("[2001:db8::1]:1").Code)
	}
}

func TestConcurrencyLimit(t *testing.T) {
	entered, release := make(chan struct{}), make(chan struct{})
	_, client := serve(t, handler(t, paphttp.HandlerConfig{Limits: paphttp.Limits{ConcurrentPerClient: 2}, Receiver: fx.Receiver(t, func(c *pap.ReceiverConfig) {
		c.Actions[0].Handler = func(context.Context, *pap.Call) (pap.Result, error) {
			entered <- struct{}{}
			<-release
			return pap.Result{}, nil
		}
	})}))
	i := fx.Initiator(t)
	var sessions []*pap.Session
	for range 2 {
		s, err := i.Open(t.Context(), client, fx.Booking())
		require.NoError(t, err)
		defer s.Close()
		sessions = append(sessions, s)
	}
	done := make(chan error, 2)
	for _, s := range sessions {
		go func() { _, err := s.Execute(t.Context()); done <- err }()
		<-entered
	}
	_, err := i.Run(t.Context(), client, fx.Booking())
	close(release)
	require.ErrorIs(t, err, pap.ErrBusy)
	require.NoError(t, <-done)
	require.NoError(t, <-done)
}

func TestClientAgainstBadServers(t *testing.T) {
	for name, c := range map[string]struct {
		answer http.HandlerFunc
		want   pap.Code
	}{
		"empty 500":   {func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusInternalServerError) }, pap.ErrTransport},
		"busy":        {func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) }, pap.ErrBusy},
		"echoes path": {func(w http.ResponseWriter, r *http.Request) { http.Error(w, r.URL.Path, http.StatusNotFound) }, pap.ErrTransport},
		"redirect": {func(w http.ResponseWriter, r *http.Request) {
			http.Redirect(w, r, "/moved", http.StatusTemporaryRedirect)
		}, pap.ErrTransport},
		"hangs up":  {func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }, pap.ErrTransport},
		"not JSON":  {func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "<html>") }, pap.ErrMalformed},
		"too large": {func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(make([]byte, 2<<20)) }, pap.ErrLimit},
	} {
		t.Run(name, func(t *testing.T) {
			mux := http.NewServeMux()
			mux.Handle("/", handler(t, paphttp.HandlerConfig{}))
			mux.Handle("/session/{id}/disclosure", c.answer)
			mux.HandleFunc("/moved", func(http.ResponseWriter, *http.Request) { t.Error("the disclosures followed a redirect") })
			_, client := serve(t, mux)
			_, err := fx.Initiator(t).Run(t.Context(), client, fx.Booking())
			require.ErrorIs(t, err, c.want)
			require.NotRegexp(t, uuid, err.Error(), "the session ID is a bearer secret")
		})
	}
}

func TestConfig(t *testing.T) {
	for _, cfg := range []paphttp.ClientConfig{
		{}, {URL: "http://127.0.0.1"}, {URL: "http://agent.example", InsecureLoopback: true},
		{URL: "https://a:b@agent.example"}, {URL: "https://agent.example?x"}, {URL: "https://agent.example", Timeout: -1},
	} {
		_, err := paphttp.NewClient(cfg)
		require.ErrorIs(t, err, pap.ErrConfig, cfg.URL)
	}
	r := fx.Receiver(t)
	for _, cfg := range []paphttp.HandlerConfig{{}, {Receiver: r, Limits: paphttp.Limits{BodyBytes: 2 << 20}}, {Receiver: r, Limits: paphttp.Limits{Concurrent: -1}}} {
		_, err := paphttp.NewHandler(cfg)
		require.ErrorIs(t, err, pap.ErrConfig)
	}
}

func TestStreamOverHTTP(t *testing.T) {
	_, client := serve(t, handler(t, paphttp.HandlerConfig{Receiver: fx.Receiver(t, func(c *pap.ReceiverConfig) {
		c.Actions[0].Handler, c.Actions[0].Stream = nil, func(ctx context.Context, _ *pap.Call, s *pap.Stream) {
			if m, err := s.Receive(ctx); err == nil {
				_ = s.Send(ctx, m)
			}
		}
	})}))
	s, err := fx.Initiator(t).Open(t.Context(), client, fx.Booking())
	require.NoError(t, err)
	defer s.Close()
	_, err = s.Execute(t.Context())
	require.NoError(t, err)
	stream, err := s.Stream()
	require.NoError(t, err)
	sent := pap.StreamMessage{ID: "1", Content: []byte(`{"a":1}`)}
	require.NoError(t, stream.Send(t.Context(), sent))
	got, err := stream.Receive(t.Context())
	require.NoError(t, err)
	require.Equal(t, sent, got)
	_, err = s.Finish(t.Context(), pap.OutcomeFulfilled)
	require.NoError(t, err)
}

func TestFlood(t *testing.T) {
	h := handler(t, paphttp.HandlerConfig{ClientKey: fx.FloodClient, Limits: paphttp.Limits{Timeout: 900 * time.Millisecond, ConcurrentPerClient: 8, Concurrent: 16}})
	fx.Flood(t, h, "/session", func(url string) {
		client, err := paphttp.NewClient(paphttp.ClientConfig{URL: url, InsecureLoopback: true})
		require.NoError(t, err)
		_, err = fx.Initiator(t).Run(t.Context(), client, fx.Booking())
		require.NoError(t, err)
	})
}

func FuzzHandler(f *testing.F) {
	f.Add("/session", presentation(f))
	f.Add("/session/a/close", `{"type":"SessionClose","session_id":"a"}`)
	h := handler(f, paphttp.HandlerConfig{Limits: paphttp.Limits{TokensPerMinute: 1 << 30, RequestsPerMinute: 1 << 30}})
	f.Fuzz(func(t *testing.T, path, body string) {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body))
		r.URL.Path = path
		r.Header.Set("Content-Type", "application/json")
		h.ServeHTTP(w, r)
		m, err := pap.ParseMessage(w.Body.Bytes())
		require.NoError(t, err)
		require.Equal(t, m.Type != pap.TypeError, w.Code == http.StatusOK)
	})
}
