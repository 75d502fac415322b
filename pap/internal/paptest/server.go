package paptest

import (
	"bytes"
	"io"
	"log"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/web"
)

// Serve serves h on loopback without TLS.
func Serve(tb testing.TB, h http.Handler) *httptest.Server {
	s := httptest.NewServer(h)
	tb.Cleanup(s.Close)
	return s
}

// ServeTLS serves h on loopback. The server's Client trusts every such server.
func ServeTLS(tb testing.TB, h http.Handler) *httptest.Server {
	s := httptest.NewUnstartedServer(h)
	s.Config.ErrorLog = log.New(tb.Output(), "", 0)
	s.StartTLS()
	tb.Cleanup(s.Close)
	return s
}

// Post returns the answer to a POST.
func Post(tb testing.TB, s *httptest.Server, path, mediaType string, body []byte) *web.Response {
	tb.Helper()
	resp, err := web.Do(tb.Context(), s.Client(), http.MethodPost, s.URL+path, mediaType, body, 4<<20)
	require.NoError(tb, err)
	return resp
}

// Silence reads a request, and answers nothing until the client gives up.
var Silence = http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body)
	<-r.Context().Done()
})

// Refusal answers every request with an unprotected Error message.
func Refusal(code pap.Code) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", web.JSON)
		w.WriteHeader(http.StatusBadRequest)
		_, _ = io.WriteString(w, `{"type":"Error","code":"`+string(code)+`","message":"no"}`)
	}
}

// A Tap records all that Handler is sent, and the bodies of its answers.
type Tap struct {
	Handler http.Handler

	mu   sync.Mutex
	seen []Exchange
}

// An Exchange is one request that a Tap saw.
type Exchange struct {
	Path, RemoteAddr  string
	Header            http.Header
	Request, Response []byte
}

func (t *Tap) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body) // the handler refuses a short one
	r.Body = io.NopCloser(bytes.NewReader(body))
	answer := httptest.NewRecorder()
	t.Handler.ServeHTTP(answer, r)
	t.mu.Lock()
	t.seen = append(t.seen, Exchange{r.URL.Path, r.RemoteAddr, r.Header, body, answer.Body.Bytes()})
	t.mu.Unlock()
	maps.Copy(w.Header(), answer.Header())
	w.WriteHeader(answer.Code)
	_, _ = w.Write(answer.Body.Bytes())
}

// Seen returns the exchanges so far.
func (t *Tap) Seen() []Exchange {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Clone(t.seen)
}
