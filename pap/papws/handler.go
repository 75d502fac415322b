package papws

import (
	"errors"
	"log/slog"
	"net/http"
	"path"
	"slices"
	"time"

	"github.com/coder/websocket"

	"github.com/agentproto/agentproto/internal/addrfilter"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/web"
)

// Limits bound what clients can make a [Handler] hold. A zero field takes its
// default. A connection that presents no token within 10 s is closed, and
// [pap.Limits] govern it from then on.
type Limits struct {
	// ConnectsPerMinute is for each client. Default 600.
	ConnectsPerMinute int
	// Connections is how many may be open. Default 1,024.
	Connections int
	// ConnectionsPerClient is one client's share of them. Default 64.
	ConnectionsPerClient int
}

// HandlerConfig configures a [Handler].
type HandlerConfig struct {
	// Receiver runs the sessions. Required.
	Receiver *pap.Receiver
	// Origins are [path.Match] patterns, such as "https://*.example.com", of
	// other sites whose pages may connect. Zero: none.
	Origins []string
	// InsecureLoopback accepts connections without TLS from a loopback address.
	InsecureLoopback bool
	// AllowTLSProxy accepts connections without TLS from any address, for a
	// server that only a TLS-terminating proxy can reach. Set ClientKey too.
	AllowTLSProxy bool

	Limits Limits
	// ClientKey names the client that a request is counted against. Nil: its address.
	ClientKey func(*http.Request) string
	// Logger is optional.
	Logger *slog.Logger
	// OnEvent is told of refused connections and frames. It is optional, and must not block.
	OnEvent func(pap.Event)
	// Now is the clock of the rate limit. Nil: time.Now.
	Now func() time.Time
}

// A Handler serves one session on each WebSocket connection. An [http.Server]
// forgets a connection once it is upgraded: closing the receiver ends them.
type Handler struct {
	cfg  HandlerConfig
	gate *web.Gate
}

// NewHandler returns a Handler, or an error that matches [pap.ErrConfig].
func NewHandler(cfg HandlerConfig) (*Handler, error) {
	if cfg.Receiver == nil {
		return nil, fault.Config("set Receiver")
	}
	for _, pattern := range cfg.Origins {
		if _, err := path.Match(pattern, ""); err != nil {
			return nil, fault.Config("set Origins to patterns of path.Match, not %q", pattern)
		}
	}
	gate, err := web.NewGate(web.GateConfig{
		Name: "papws", ClientKey: cfg.ClientKey, Logger: cfg.Logger, OnEvent: cfg.OnEvent, Now: cfg.Now,
		Limits:   web.Limits{RequestsPerMinute: cfg.Limits.ConnectsPerMinute, Concurrent: cfg.Limits.Connections, ConcurrentPerClient: cfg.Limits.ConnectionsPerClient},
		Defaults: web.Limits{RequestsPerMinute: 600, Concurrent: 1024, ConcurrentPerClient: 64, Timeout: 10 * time.Second},
	})
	if err != nil {
		return nil, err
	}
	cfg.Origins = slices.Clone(cfg.Origins)
	return &Handler{cfg, gate}, nil
}

// ServeHTTP upgrades the request, and returns when its session has ended.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) { h.gate.Serve(w, r, h.serve) }

func (h *Handler) serve(w http.ResponseWriter, r *http.Request) {
	exempt := h.cfg.AllowTLSProxy || h.cfg.InsecureLoopback && addrfilter.IsLoopbackHost(r.RemoteAddr)
	if r.TLS == nil && !exempt {
		h.gate.Refuse(w, http.StatusForbidden, fault.New(pap.ErrTransport, "14.7.2", "this endpoint takes wss only"))
		return
	}
	if r.ContentLength != 0 {
		h.gate.Refuse(w, http.StatusBadRequest, fault.New(pap.ErrMalformed, "14.7.1", "a WebSocket handshake has no body"))
		return
	}
	ws, err := websocket.Accept(w, r, &websocket.AcceptOptions{OriginPatterns: h.cfg.Origins})
	if err != nil {
		h.gate.Report(handshakeError(err)) // Accept has answered
		return
	}
	c := newConn(ws)
	_ = h.cfg.Receiver.Serve(r.Context(), c) // the receiver reports on its sessions
	if errors.Is(c.cause, pap.ErrMalformed) || errors.Is(c.cause, pap.ErrLimit) {
		h.gate.Report(c.cause)
	}
}
