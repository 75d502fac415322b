package paphttp

import (
	"bytes"
	"cmp"
	"log/slog"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/agentproto/agentproto/internal/addrfilter"
	"github.com/agentproto/agentproto/internal/ratelimit"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/web"
)

// ratedClients is how many clients can present tokens within one minute.
const ratedClients = 1 << 16

// HandlerConfig configures a [Handler].
type HandlerConfig struct {
	// Receiver answers the messages, and caps and expires the sessions. Required.
	Receiver *pap.Receiver
	Limits   Limits
	// ClientKey says whose limits a request counts against. Nil: its remote
	// address, or for IPv6 its /64. Set it behind a proxy or a relay.
	ClientKey func(*http.Request) string
	// Logger and OnEvent are told of requests refused before they reach the
	// Receiver, as pap.EventRefused. Both are optional; OnEvent must not block.
	Logger  *slog.Logger
	OnEvent func(pap.Event)
	// Now is the clock of the rate limit. Nil: time.Now.
	Now func() time.Time
}

// Limits bound what clients can make a [Handler] do (section 16.5). A zero field
// takes its default.
type Limits struct {
	// BodyBytes bounds a request's body. Default, and at most, pap.MaxMessageSize.
	BodyBytes int
	// TokensPerMinute is how many tokens one client may present, good or bad.
	// Default 1,200.
	TokensPerMinute int
	// RequestsPerMinute is how many requests of any kind. Default 12,000.
	RequestsPerMinute int
	// Concurrent is how many requests may be in progress. Default 512.
	Concurrent int
	// ConcurrentPerClient is one client's share of them. Default 128.
	ConcurrentPerClient int
	// Timeout bounds reading a body, and writing an answer. Default 30 s.
	Timeout time.Duration
}

// A Handler serves /session and the paths under it. To mount it elsewhere, use
// [http.StripPrefix].
//
// A refused token is 200 with TokenRejected; any other refusal by the Receiver
// is 500 with Error (section 14.6). A request that does not reach the Receiver
// is a 4xx or 503, also with Error.
type Handler struct {
	cfg    HandlerConfig
	gate   *web.Gate
	tokens *ratelimit.Limiter[string]
}

// NewHandler returns a Handler.
func NewHandler(cfg HandlerConfig) (*Handler, error) {
	l := &cfg.Limits
	if cfg.Receiver == nil {
		return nil, fault.Config("set HandlerConfig.Receiver")
	}
	if min(l.BodyBytes, l.TokensPerMinute) < 0 || l.BodyBytes > pap.MaxMessageSize {
		return nil, fault.Config("set no field of Limits below zero, and BodyBytes to at most %d", pap.MaxMessageSize)
	}
	l.BodyBytes, l.TokensPerMinute = cmp.Or(l.BodyBytes, pap.MaxMessageSize), cmp.Or(l.TokensPerMinute, 1200)
	if cfg.ClientKey == nil {
		cfg.ClientKey = func(r *http.Request) string { return addrfilter.Source(r.RemoteAddr) }
	}
	cfg.Now = document.Clock(cfg.Now)
	gate, err := web.NewGate(web.GateConfig{
		Name: "paphttp", ClientKey: cfg.ClientKey, Logger: cfg.Logger, OnEvent: cfg.OnEvent, Now: cfg.Now,
		Limits:   web.Limits{RequestsPerMinute: l.RequestsPerMinute, Concurrent: l.Concurrent, ConcurrentPerClient: l.ConcurrentPerClient, Timeout: l.Timeout},
		Defaults: web.Limits{RequestsPerMinute: 12_000, Concurrent: 512, ConcurrentPerClient: 128, Timeout: 30 * time.Second},
	})
	if err != nil {
		return nil, err
	}
	return &Handler{cfg, gate, ratelimit.New[string](l.TokensPerMinute, time.Minute, ratedClients)}, nil
}

// ServeHTTP answers one phase.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) { h.gate.Serve(w, r, h.serve) }

func (h *Handler) serve(w http.ResponseWriter, r *http.Request) {
	sessionID, types := route(r.URL.Path)
	if types == nil {
		h.gate.Refuse(w, http.StatusNotFound, fault.New(pap.ErrUnexpected, "14.2", "no such path"))
		return
	}
	if sessionID == "" {
		if d := h.tokens.Allow(h.cfg.ClientKey(r), h.cfg.Now()); !d.Allowed {
			w.Header().Set("Retry-After", strconv.Itoa(int(d.Reset/time.Second)+1))
			h.gate.Refuse(w, http.StatusTooManyRequests, fault.New(pap.ErrBusy, "16.5", "more than %d tokens a minute", h.cfg.Limits.TokensPerMinute))
			return
		}
	}
	// A request with no body, as in phase 4, needs no Content-Type.
	var body []byte
	if r.Method != http.MethodPost || r.ContentLength != 0 {
		var ok bool
		if body, ok = h.gate.ReadPost(w, r, web.JSON, h.cfg.Limits.BodyBytes); !ok {
			return
		}
	}
	m, err := parseRequest(body, types)
	if err != nil {
		h.gate.Refuse(w, http.StatusBadRequest, err)
		return
	}
	reply, _ := h.cfg.Receiver.HandleMessage(r.Context(), sessionID, m) // the reply tells of the error
	switch data, err := reply.MarshalJSON(); {
	case err != nil:
		h.gate.Refuse(w, http.StatusInternalServerError, err)
	case reply.Type == pap.TypeError:
		h.gate.Write(w, http.StatusInternalServerError, web.JSON, data)
	default:
		h.gate.Write(w, http.StatusOK, web.JSON, data)
	}
}

// route returns the messages that path takes, or nil.
func route(path string) (sessionID string, types []pap.MessageType) {
	if path == sessionPath {
		return "", []pap.MessageType{pap.TypeTokenPresentation}
	}
	rest, ok := strings.CutPrefix(path, sessionPath+"/")
	sessionID, segment, _ := strings.Cut(rest, "/")
	if !ok || sessionID == "" {
		return "", nil
	}
	return sessionID, routes[segment]
}

func parseRequest(body []byte, types []pap.MessageType) (*pap.Message, error) {
	// Some clients cannot post JSON with no body, and send an empty object.
	if text := bytes.TrimSpace(body); types[0] == pap.TypeExecute && (len(text) == 0 || string(text) == "{}") {
		return &pap.Message{Type: pap.TypeExecute}, nil
	}
	m, err := pap.ParseMessage(body)
	if err == nil && !slices.Contains(types, m.Type) {
		return nil, fault.New(pap.ErrUnexpected, "14.6", "this path takes %s, not %s", types[0], m.Type)
	}
	return m, err
}
