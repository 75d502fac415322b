package ztnphttp

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/agentproto/agentproto/ztnp"
	"github.com/agentproto/agentproto/ztnp/internal/delegate"
)

// HandlerConfig gives a host its roles. It needs at least one.
type HandlerConfig struct {
	// Next serves every path but the Handler's own, which are under /ztnp/ and
	// /.well-known/. It needs a Requester or a Prover. Nil answers 404.
	Next http.Handler

	// Requester, if set, lets a request reach Next only under one of its Permits.
	Requester *ztnp.Requester
	// Peer is who callers must be. The zero Peer is any that passes the policy.
	Peer ztnp.Peer
	// Operation describes a request, for the Permit's constraints. Nil gives its
	// method as the Action, so that a constraint on tools or data refuses it.
	//
	// If a Permit requires redaction and Operation does not promise it, the Handler
	// holds back the response and redacts it. A body that is not JSON is withheld.
	Operation func(*http.Request) ztnp.Operation

	// Prover, if set, shows this host's posture to any caller that asks.
	Prover *ztnp.Prover

	// Issuer, if set, has its key set, revocation list and enrollment served.
	Issuer *ztnp.Issuer
	// ClientKey names the client of an enrollment, for the Issuer's rate limits.
	// Nil means the peer's IPv4 address or IPv6 /64.
	ClientKey func(*http.Request) string
	// SponsorKeys, if set, is served at /.well-known/ztnp-sponsor-keys.
	SponsorKeys *ztnp.KeySet

	Limits Limits
}

// Limits bounds the Handler's own work. A zero field takes its default. Idle and
// half-open connections are the http.Server's to bound: see [Handler.Server].
type Limits struct {
	// Concurrent is how many requests to the Handler's own paths are worked on at
	// once. More get 503. The default is 256.
	Concurrent int
	// Timeout is how long such a request may take to arrive, and then to be
	// answered. The default is 30 seconds.
	Timeout time.Duration
	// RedactedSize is the largest response that is held back to be redacted, in
	// bytes. The default is 8 MiB.
	RedactedSize int
}

// A Handler is ZTNP middleware. Mount it at the root of its host.
type Handler struct {
	cfg       HandlerConfig
	roles     ztnp.Config
	channels  channels
	endpoints map[string]endpoint
	working   chan struct{} // a semaphore
}

// NewHandler returns a Handler. Its errors match ztnp.ErrConfig.
func NewHandler(cfg HandlerConfig) (*Handler, error) {
	negotiates := cfg.Requester != nil || cfg.Prover != nil
	l := &cfg.Limits
	switch {
	case !negotiates && (cfg.Next != nil || cfg.Issuer == nil && cfg.SponsorKeys == nil):
		return nil, errorf(ztnp.ErrConfig, "set HandlerConfig.Requester to guard Next, or Prover to vouch for it; with no Next, set Issuer or SponsorKeys")
	case cfg.Requester == nil && (cfg.Operation != nil || cfg.Peer != ztnp.Peer{}):
		return nil, errorf(ztnp.ErrConfig, "set HandlerConfig.Requester, or nothing enforces Peer and Operation")
	case l.Concurrent < 0 || l.Timeout < 0 || l.RedactedSize < 0:
		return nil, errorf(ztnp.ErrConfig, "a field of Limits is negative")
	}
	*l = Limits{cmp.Or(l.Concurrent, 256), cmp.Or(l.Timeout, 30*time.Second), cmp.Or(l.RedactedSize, 8<<20)}
	if cfg.Next == nil {
		cfg.Next = http.NotFoundHandler()
	}
	if cfg.Operation == nil {
		cfg.Operation = byMethod
	}
	if cfg.ClientKey == nil {
		cfg.ClientKey = networkOf
	}
	h := &Handler{
		cfg: cfg, roles: ztnp.Config{Requester: cfg.Requester, Prover: cfg.Prover, Peer: cfg.Peer},
		channels: channels{new(sync.Map)}, working: make(chan struct{}, l.Concurrent),
	}
	h.route(negotiates)
	return h, nil
}

type permitKey struct{}

// PermitFromContext returns the Permit under which a request reached Next. It is
// nil if the Handler has no Requester, or monitor-only let a failure pass.
func PermitFromContext(ctx context.Context) *ztnp.VerifiedPermit {
	p, _ := ctx.Value(permitKey{}).(*ztnp.VerifiedPermit)
	return p
}

// ServeHTTP implements http.Handler. A Permit is checked when a request starts;
// its expiry does not cut a response short.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if e, ok := h.endpoints[r.URL.Path]; ok {
		h.serveEndpoint(w, r, e)
	} else if h.cfg.Requester == nil {
		h.cfg.Next.ServeHTTP(w, r)
	} else {
		h.guard(w, r)
	}
}

func (h *Handler) guard(w http.ResponseWriter, r *http.Request) {
	ctx, requester := r.Context(), h.cfg.Requester
	ch, _ := h.channels.of(r) // the Requester refuses, and reports, the zero Channel
	permit, err := requester.VerifyPermit(ctx, ch, presentation(r), h.cfg.Peer)
	redact := false
	if err == nil && !delegate.Is(ctx, h) {
		op := h.cfg.Operation(r)
		redact = !op.Redacts && permit != nil && len(permit.Constraints.Redaction) > 0 && requester.Adoption() != ztnp.AdoptionMonitorOnly
		op.Redacts = true
		err = requester.Authorize(ctx, permit, op)
	}
	if err != nil {
		if curable(err) {
			w.Header().Set(headerRenegotiate, ch.String())
		}
		abandonBody(w, r)
		writeDenial(w, err)
		return
	}
	r = r.WithContext(context.WithValue(ctx, permitKey{}, permit))
	if redact {
		h.serveRedacted(w, r, &permit.Constraints)
	} else {
		h.cfg.Next.ServeHTTP(w, r)
	}
}

// lingerTime lets a body that is already on its way arrive, since closing a
// connection with unread data can reset it before the peer has read our answer.
const lingerTime = time.Second

// abandonBody precedes an answer to a request whose body is not wanted. Over
// HTTP/1.1, net/http would first wait for that body, for as long as the peer liked.
func abandonBody(w http.ResponseWriter, r *http.Request) {
	if r.ProtoMajor == 1 && r.ContentLength != 0 {
		w.Header().Set("Connection", "close")
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(lingerTime)) // a wrapper may not support it
	}
}

// curable reports whether a new Permit could let the request pass.
func curable(err error) bool {
	e, _ := errors.AsType[*ztnp.Error](err)
	return e != nil && (e.Code == ztnp.ErrPermitExpired || e.Code == ztnp.ErrPermitMissing || e.Code == ztnp.ErrPermitInvalid)
}

func presentation(r *http.Request) ztnp.Presentation {
	// Joined, so that two values make one that is invalid.
	p := ztnp.Presentation{Permit: strings.Join(r.Header[HeaderPermit], ","), Proof: strings.Join(r.Header[HeaderProof], ",")}
	if p.Permit == "" {
		if scheme, permit, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, authScheme) {
			p.Permit = strings.TrimSpace(permit)
		}
	}
	if p.Proof != "" {
		target, err := url.ParseRequestURI(r.RequestURI) // r.URL may have been rewritten on its way here
		if err != nil {
			target = r.URL
		}
		p.Method, p.URL = r.Method, proofURL(r.Host, target)
	}
	return p
}
