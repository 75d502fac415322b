package web

import (
	"cmp"
	"errors"
	"log/slog"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/agentproto/agentproto/internal/addrfilter"
	"github.com/agentproto/agentproto/internal/ratelimit"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

// maxClients bounds the rate table.
const maxClients = 1 << 16

// Limits has the fields of each server's exported Limits, which converts to it.
type Limits struct {
	RequestsPerMinute   int
	Concurrent          int
	ConcurrentPerClient int
	Timeout             time.Duration
}

// GateConfig configures a Gate.
type GateConfig struct {
	Name             string // the package, for the log
	Limits, Defaults Limits
	ClientKey        func(*http.Request) string // nil: the remote address
	Logger           *slog.Logger
	OnEvent          func(pap.Event)
	Now              func() time.Time
}

// A Gate bounds what a handler's clients can make it hold, and reports what it refuses.
type Gate struct {
	Limits
	cfg  GateConfig
	rate *ratelimit.Limiter[string]

	mu       sync.Mutex
	active   int
	byClient map[string]int
}

// NewGate returns a Gate, or an ErrConfig.
func NewGate(cfg GateConfig) (*Gate, error) {
	l, d := cfg.Limits, cfg.Defaults
	if min(l.RequestsPerMinute, l.Concurrent, l.ConcurrentPerClient) < 0 || l.Timeout < 0 {
		return nil, fault.Config("set each of Limits to a positive value, or to zero for its default")
	}
	l = Limits{
		cmp.Or(l.RequestsPerMinute, d.RequestsPerMinute), cmp.Or(l.Concurrent, d.Concurrent),
		cmp.Or(l.ConcurrentPerClient, d.ConcurrentPerClient), cmp.Or(l.Timeout, d.Timeout),
	}
	if cfg.ClientKey == nil {
		cfg.ClientKey = func(r *http.Request) string { return addrfilter.Source(r.RemoteAddr) }
	}
	cfg.Now = document.Clock(cfg.Now)
	return &Gate{Limits: l, cfg: cfg, rate: ratelimit.New[string](l.RequestsPerMinute, time.Minute, maxClients), byClient: map[string]int{}}, nil
}

// Serve runs serve if the limits admit r, and otherwise answers r at once.
func (g *Gate) Serve(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
	client := g.cfg.ClientKey(r)
	if d := g.rate.Allow(client, g.cfg.Now()); !d.Allowed {
		w.Header().Set("Retry-After", strconv.Itoa(int(d.Reset/time.Second)+1))
		g.Refuse(w, http.StatusTooManyRequests, fault.New(pap.ErrBusy, "16.5", "more than %d requests a minute", g.RequestsPerMinute))
		return
	}
	if !g.enter(client) {
		g.Refuse(w, http.StatusServiceUnavailable, fault.New(pap.ErrBusy, "16.5", "too many requests are in progress"))
		return
	}
	defer g.leave(client)
	serve(w, r)
}

func (g *Gate) enter(client string) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.active >= g.Concurrent || g.byClient[client] >= g.ConcurrentPerClient {
		return false
	}
	g.active++
	g.byClient[client]++
	return true
}

func (g *Gate) leave(client string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.active--
	if g.byClient[client]--; g.byClient[client] == 0 {
		delete(g.byClient, client)
	}
}

// Report passes a refusal to the hook and the log.
func (g *Gate) Report(err error) {
	if g.cfg.OnEvent != nil {
		g.cfg.OnEvent(pap.Event{Kind: pap.EventRefused, Err: err})
	}
	if g.cfg.Logger != nil {
		g.cfg.Logger.Warn(g.cfg.Name+": refused", slog.String("error", err.Error()))
	}
}

// ReadPost returns the body of a POST of this media type. Otherwise it answers
// the request and reports false.
func (g *Gate) ReadPost(w http.ResponseWriter, r *http.Request, mediaType string, limit int) ([]byte, bool) {
	if r.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		g.Refuse(w, http.StatusMethodNotAllowed, fault.New(pap.ErrMalformed, "", "the method is not POST"))
		return nil, false
	}
	if MediaType(r.Header) != mediaType {
		g.Refuse(w, http.StatusUnsupportedMediaType, fault.New(pap.ErrMalformed, "", "the Content-Type is not %s", mediaType))
		return nil, false
	}
	// A writer that has no deadlines has no socket to wait on.
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Now().Add(g.Timeout))
	body, err := ReadAll(r.Body, r.ContentLength, limit)
	switch {
	case errors.Is(err, pap.ErrLimit):
		g.Refuse(w, http.StatusRequestEntityTooLarge, err)
	case err != nil:
		g.Refuse(w, http.StatusBadRequest, err)
	default:
		_ = control.SetReadDeadline(time.Time{})
	}
	return body, err == nil
}

// Write sends a whole answer.
func (g *Gate) Write(w http.ResponseWriter, status int, mediaType string, body []byte) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(g.Timeout))
	h := w.Header()
	if mediaType != "" {
		h.Set("Content-Type", mediaType)
	}
	h.Set("Content-Length", strconv.Itoa(len(body)))
	h.Set("Cache-Control", "no-store")
	h.Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_, _ = w.Write(body) // a client that has gone needs no answer
}

// Refuse reports err, and answers with its Error message, which never holds the
// cause. It drops the connection, whose request may be unread.
func (g *Gate) Refuse(w http.ResponseWriter, status int, err error) {
	g.Report(err)
	// The server would otherwise wait without end for the rest of a slow body.
	_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(min(g.Timeout, time.Second)))
	w.Header().Set("Connection", "close")
	body, _ := pap.ErrorMessage(err).MarshalJSON() // the status alone will do
	g.Write(w, status, JSON, body)
}
