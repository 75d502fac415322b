package nlphttp

import (
	"cmp"
	"context"
	"crypto/x509"
	"log/slog"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/agentproto/agentproto/nlp"
)

// A HandlerConfig configures a [Handler].
type HandlerConfig struct {
	// Server is required. It holds the rate limits and the reply cache.
	Server *nlp.Server
	// URL is where clients reach the handler, for the discovery document.
	// Empty: the scheme and host of each request.
	URL string
	// InsecureLoopback serves requests without TLS when both ends of the
	// connection, and the Host header, are loopback (§2.4).
	InsecureLoopback bool
	// TrustedProxies holds the addresses of proxies that end TLS. From them,
	// X-Forwarded-For gives the client's address and X-Forwarded-Proto must be
	// https. Federation does not pass through such a proxy. Nil: none.
	TrustedProxies []netip.Prefix
	// Partners maps each federation partner's domain to the authorities that
	// may issue its client certificate. Nil: no federation endpoints.
	Partners map[string]*x509.CertPool
	Limits   Limits
	// Logger gets connection errors. Nil: silent.
	Logger *slog.Logger
	// Now is the clock. Nil: time.Now.
	Now func() time.Time
}

// Limits bound a [Handler]'s connections (§11.6). A zero field has its default.
// All but BodyTimeout apply only under [Handler.Serve].
type Limits struct {
	// Connections is how many may be open, and ConnectionsPerAddress how many
	// from one IPv4 address or IPv6 /64 that is not a trusted proxy. Any more
	// are closed at once. Defaults 4096 and 256.
	Connections           int
	ConnectionsPerAddress int
	// HeaderTimeout bounds the TLS handshake and a request's headers. Default 10 seconds.
	HeaderTimeout time.Duration
	// BodyTimeout bounds reading a body, and writing one. Default 30 seconds.
	BodyTimeout time.Duration
	// IdleTimeout closes a connection that has no request. Default 5 minutes.
	IdleTimeout time.Duration
	// ShutdownGrace is how long requests may go on after Serve's context ends,
	// before they are cancelled. Default 10 seconds.
	ShutdownGrace time.Duration
}

// A Handler serves the API under /nl/v1, and /.well-known/nl-protocol.
//
// A request goes on when its client disconnects, so that the client can send
// it again and collect the reply.
type Handler struct {
	cfg HandlerConfig
	url *url.URL
}

// NewHandler returns a Handler for cfg.Server.
func NewHandler(cfg HandlerConfig) (*Handler, error) {
	if cfg.Server == nil {
		return nil, configError("set HandlerConfig.Server")
	}
	l := cfg.Limits
	if min(l.Connections, l.ConnectionsPerAddress) < 0 || min(l.HeaderTimeout, l.BodyTimeout, l.IdleTimeout, l.ShutdownGrace) < 0 {
		return nil, configError("HandlerConfig.Limits must not be negative")
	}
	cfg.Limits = Limits{
		Connections:           cmp.Or(l.Connections, 4096),
		ConnectionsPerAddress: cmp.Or(l.ConnectionsPerAddress, 256),
		HeaderTimeout:         cmp.Or(l.HeaderTimeout, 10*time.Second),
		BodyTimeout:           cmp.Or(l.BodyTimeout, 30*time.Second),
		IdleTimeout:           cmp.Or(l.IdleTimeout, 5*time.Minute),
		ShutdownGrace:         cmp.Or(l.ShutdownGrace, 10*time.Second),
	}
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	cfg.TrustedProxies = slices.Clone(cfg.TrustedProxies)
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	var err error
	if cfg.Partners, err = checkPartners(cfg.Partners); err != nil {
		return nil, err
	}
	h := &Handler{cfg: cfg}
	if cfg.URL != "" {
		if h.url, err = parseBaseURL(cfg.URL, cfg.InsecureLoopback); err != nil {
			return nil, err
		}
	}
	return h, nil
}

// An exchange is one HTTP request and its response.
type exchange struct {
	*Handler
	w    http.ResponseWriter
	r    *http.Request
	peer nlp.Peer
	// secure is false for loopback HTTP.
	secure bool
	// requestID is the client's X-NL-Request-ID, if it is usable.
	requestID string
}

// ServeHTTP implements [http.Handler].
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	x := &exchange{Handler: h, w: w, r: r}
	if id := r.Header.Get(headerRequestID); len(id) <= 128 && visibleASCII(id) {
		x.requestID = id
	}
	header := w.Header()
	header.Set(headerRequestID, cmp.Or(x.requestID, uuid.NewString()))
	header.Set("Content-Type", nlp.MediaType)
	header.Set("Cache-Control", "no-store")
	header.Set("X-Content-Type-Options", "nosniff")
	if r.ContentLength != 0 {
		// This also bounds net/http's draining of a body that is refused unread.
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(h.cfg.Limits.BodyTimeout))
	}
	if err := x.checkChannel(); err != nil {
		x.refuse(nil, err, 0)
		return
	}
	if x.secure {
		header.Set("Strict-Transport-Security", "max-age=31536000")
	}
	x.dispatch()
}

func (x *exchange) dispatch() {
	path, method := x.r.URL.EscapedPath(), x.r.Method
	var allowed []string
	if path == discoveryPath || path == healthPath {
		switch {
		case method != http.MethodGet && method != http.MethodHead:
			allowed = []string{http.MethodGet, http.MethodHead}
		case path == discoveryPath:
			x.discovery()
			return
		default:
			x.health()
			return
		}
	}
	for _, route := range routes {
		parameter, ok := route.match(path)
		if !ok || route.federated() && len(x.cfg.Partners) == 0 {
			continue
		}
		if route.method == method {
			x.api(route, parameter)
			return
		}
		allowed = append(allowed, route.method)
	}
	// Whoever asks, a request that goes nowhere counts against the limits (§9.4).
	x.peer.Credential = bearer(x.r)
	if _, err := x.admit(""); nlp.AsError(err) != nil && nlp.AsError(err).RetryAfter() > 0 {
		x.refuse(nil, err, 0)
		return
	}
	switch {
	case len(allowed) > 0:
		x.w.Header().Set("Allow", strings.Join(allowed, ", "))
		x.refuse(nil, nlp.Errorf(nlp.ErrUnknownMessageType, "this endpoint takes %s", strings.Join(allowed, " or ")), http.StatusMethodNotAllowed)
	case strings.HasPrefix(path, "/nl/v") && !strings.HasPrefix(path+"/", basePath+"/"):
		x.refuse(nil, versionMismatch("only %s is served", basePath), 0)
	default:
		x.refuse(nil, nlp.Errorf(nlp.ErrUnknownMessageType, "no such endpoint; %s lists them", discoveryPath), http.StatusNotFound)
	}
}

func (x *exchange) admit(t nlp.MessageType) (*nlp.Caller, error) {
	admission, err := x.cfg.Server.Admit(x.r.Context(), x.peer, t)
	x.setRateHeaders(admission)
	return admission.Caller, err
}

// api serves an authenticated endpoint. The body is read only for a caller who
// is known and within the limits.
func (x *exchange) api(route route, parameter string) {
	if route.federated() {
		x.peer.Partner = x.verifiedPartner()
	} else {
		x.peer.Credential = bearer(x.r)
	}
	caller, err := x.admit(route.request)
	if err != nil {
		x.refuse(nil, err, 0)
		return
	}
	request, err := x.read(route, parameter)
	if err != nil {
		x.refuse(request, err, 0)
		return
	}
	ctx, cancel := detach(x.r.Context())
	defer cancel()
	reply := x.cfg.Server.Serve(ctx, caller, request)
	if request.ID == "" {
		reply.CorrelationID = x.requestID
	}
	x.reply(reply, route.success)
}

func (x *exchange) read(route route, parameter string) (*nlp.Message, error) {
	if route.method != http.MethodPost {
		if x.r.ContentLength != 0 {
			if _, err := x.body(); err != nil {
				return nil, err
			}
		}
		p, err := route.fromURL(parameter, x.r.URL.RawQuery)
		return &nlp.Message{Payload: p}, err
	}
	body, err := x.body()
	if err != nil {
		return nil, err
	}
	m, err := nlp.ParseMessage(body)
	if err != nil && isBare(body) {
		p, err := parseBare(route.request, body)
		return &nlp.Message{Version: nlp.Version, ID: x.requestID, Timestamp: nlp.NewTime(x.cfg.Now()), Payload: p}, err
	}
	if err == nil && m.Type() != route.request {
		err = nlp.Errorf(nlp.ErrUnknownMessageType, "this endpoint takes %s, not %s", route.request, m.Type())
	}
	return m, err
}

func (x *exchange) body() ([]byte, error) {
	body, err := readRequest(x.r)
	if err == nil {
		_ = http.NewResponseController(x.w).SetReadDeadline(time.Time{})
	}
	return body, err
}

type abortKey struct{}

// detach returns a context that outlives the client's connection, and ends only
// when [Handler.Serve] gives up on its requests.
func detach(request context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(request))
	abort, ok := request.Value(abortKey{}).(context.Context)
	if !ok {
		return ctx, cancel
	}
	stop := context.AfterFunc(abort, cancel)
	return ctx, func() {
		stop()
		cancel()
	}
}
