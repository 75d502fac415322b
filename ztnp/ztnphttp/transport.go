package ztnphttp

import (
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"reflect"
	"strings"
	"sync"
	"time"

	"github.com/agentproto/agentproto/ztnp"
	"github.com/agentproto/agentproto/ztnp/internal/delegate"
	"github.com/agentproto/agentproto/ztnp/internal/outbound"
)

// TransportConfig gives a client its roles. It needs a Prover, a Requester, or both.
type TransportConfig struct {
	// Prover, if set, answers a server that demands posture.
	Prover *ztnp.Prover

	// Requester, if set, demands posture of each server before it is sent anything
	// of a request's, and holds each request to the constraints of the policy.
	Requester *ztnp.Requester
	// Peer says who the server at an origin, such as "https://api.example", must
	// be. Nil means any subject whose scope.target is a URL at that origin.
	Peer func(origin string) ztnp.Peer
	// Operation describes a request, for those constraints. Nil gives its method
	// as the Action.
	Operation func(*http.Request) ztnp.Operation

	// Base is cloned, and makes the connections: set TLS, dialers, proxies and
	// protocols there. Nil means http.DefaultTransport's settings. Its
	// MaxConnsPerHost applies. Its limits on idle connections do not, since each new
	// one costs a negotiation: a connection is kept for IdleConnTimeout, or 90 seconds.
	Base *http.Transport
	// NegotiationTimeout bounds one negotiation. Zero means 30 seconds.
	NegotiationTimeout time.Duration
}

// A Transport is an http.RoundTripper that negotiates on each connection, and
// again before its Permit expires. It is safe for concurrent use.
//
// It never lets a request run twice. Unlike http.Transport, it does not repeat
// even a GET whose connection was lost after it was sent.
type Transport struct {
	cfg      TransportConfig
	base     *http.Transport
	maxConns int // to one target; zero means any number

	closing context.Context // ends at Close
	close   context.CancelFunc

	mu    sync.Mutex // guards pools, and the marked fields of each pool and conn
	pools map[target]*pool
}

// NewTransport returns a Transport. Its errors match ztnp.ErrConfig.
func NewTransport(cfg TransportConfig) (*Transport, error) {
	switch {
	case cfg.Prover == nil && cfg.Requester == nil:
		return nil, errorf(ztnp.ErrConfig, "set TransportConfig.Prover, Requester, or both")
	case cfg.Requester == nil && (cfg.Peer != nil || cfg.Operation != nil):
		return nil, errorf(ztnp.ErrConfig, "set TransportConfig.Requester, or nothing enforces Peer and Operation")
	case cfg.Base != nil && cfg.Base.DisableKeepAlives:
		return nil, errorf(ztnp.ErrConfig, "unset Base.DisableKeepAlives: a Permit is valid only on the connection that negotiated it")
	case cfg.NegotiationTimeout < 0:
		return nil, errorf(ztnp.ErrConfig, "NegotiationTimeout is negative")
	}
	cfg.NegotiationTimeout = cmp.Or(cfg.NegotiationTimeout, 30*time.Second)
	if cfg.Peer == nil {
		cfg.Peer = func(origin string) ztnp.Peer { return ztnp.Peer{Origin: origin} }
	}
	if cfg.Operation == nil {
		cfg.Operation = byMethod
	}
	t := &Transport{cfg: cfg, pools: map[target]*pool{}}
	t.base, t.maxConns = prepareBase(cfg.Base)
	t.closing, t.close = context.WithCancel(context.Background())
	return t, nil
}

// A request that is known not to have run is tried again, within these bounds. Many
// pooled connections can die at once, so finding one dead is not a setback.
const (
	maxSetbacks = 4 // refusals, and new connections lost
	maxAttempts = 64
)

// RoundTrip implements http.RoundTripper. A failed negotiation is an error that
// matches the ztnp.Code of each reason. A request that the server refuses under a
// Permit is a response, which [ResponseError] reads.
func (t *Transport) RoundTrip(req *http.Request) (resp *http.Response, err error) {
	s := sending{req: req, body: req.Body}
	if s.hasBody() && req.GetBody == nil {
		s.body = &closeOnce{ReadCloser: req.Body}
	}
	if s.to, err = targetOf(req); err == nil {
		again := true
		for s.attempt = 1; again; s.attempt++ {
			resp, again, err = t.try(&s)
		}
	}
	if err != nil && s.body != nil {
		_ = s.body.Close() // an http.ClientConn does not always
	}
	return resp, err
}

// sending is the state of one RoundTrip.
type sending struct {
	req      *http.Request
	to       target
	body     io.ReadCloser
	attempt  int
	setbacks int
	dialed   bool // for this attempt
	check    outbound.Check
	unspoken bool // the server has answered as one without ZTNP
}

func (s *sending) hasBody() bool { return s.body != nil && s.body != http.NoBody }

func (s *sending) mayRetry(setback bool) bool {
	if setback {
		s.setbacks++
	}
	return s.setbacks < maxSetbacks && s.attempt < maxAttempts && s.req.Context().Err() == nil
}

// rewind readies a request that was handed to a connection to be sent again.
func (s *sending) rewind() bool {
	if !s.hasBody() {
		return true
	}
	if s.req.GetBody == nil {
		return false
	}
	body, err := s.req.GetBody()
	if err == nil {
		s.body = body
	}
	return err == nil
}

func (t *Transport) try(s *sending) (_ *http.Response, again bool, _ error) {
	c, n, err := t.acquire(s.req.Context(), s)
	if err != nil {
		return nil, errors.Is(err, errConnLost) && s.mayRetry(s.dialed), err
	}
	out, err := t.prepare(s, n)
	if err != nil {
		c.Release()
		return nil, errors.Is(err, ztnp.ErrPermitExpired) && s.mayRetry(true), err
	}
	resp, err := c.RoundTrip(out)
	if err != nil {
		if t.closing.Err() != nil {
			return nil, false, errClosed()
		}
		return nil, unprocessed(err) && s.mayRetry(s.dialed) && s.rewind(), err
	}
	if resp.StatusCode == http.StatusForbidden && resp.Header.Get(headerRenegotiate) == c.channel.String() {
		t.forget(c, n)
		if s.mayRetry(true) && s.rewind() {
			discard(resp)
			return nil, true, nil
		}
	}
	resp.Request = s.req
	return resp, false, nil
}

// prepare checks the request against our own Permit, and returns a copy that
// carries the server's.
func (t *Transport) prepare(s *sending, n *ztnp.Negotiation) (*http.Request, error) {
	req := s.req
	if r := t.cfg.Requester; r != nil && !delegate.Is(req.Context(), t) {
		if err := s.check.Authorize(req.Context(), r, n.Permit(), t.cfg.Operation(req)); err != nil {
			return nil, err
		}
	}
	p, err := n.Present(methodOf(req), proofURL(s.to.host, req.URL))
	if err != nil {
		return nil, err
	}
	out := *req
	out.Body, out.Header = s.body, make(http.Header, len(req.Header)+2)
	maps.Copy(out.Header, req.Header)
	for _, field := range [...][2]string{{HeaderPermit, p.Permit}, {HeaderProof, p.Proof}} {
		if delete(out.Header, field[0]); field[1] != "" {
			out.Header[field[0]] = []string{field[1]}
		}
	}
	return &out, nil
}

// unprocessed recognises the errors by which net/http says that the server never
// acted on a request. They are not exported; one that is missed only costs a retry.
func unprocessed(err error) bool {
	text := err.Error()
	return reflect.TypeOf(err).String() == "http.nothingWrittenError" ||
		text == "http2: client conn not usable" ||
		text == "http2: Transport received Server's graceful shutdown GOAWAY" ||
		strings.HasPrefix(text, "stream error: ") && strings.Contains(text, "; REFUSED_STREAM")
}

// discard reads a short body to its end, which keeps its connection usable.
func discard(resp *http.Response) {
	_, _ = io.CopyN(io.Discard, resp.Body, ztnp.MaxMessageSize)
	_ = resp.Body.Close()
}

type closeOnce struct {
	io.ReadCloser
	once sync.Once
}

func (c *closeOnce) Close() (err error) {
	c.once.Do(func() { err = c.ReadCloser.Close() })
	return err
}

func errClosed() error { return errorf(ztnp.ErrClosed, "the Transport is closed") }

// CloseIdleConnections closes the connections that carry no request.
func (t *Transport) CloseIdleConnections() {
	for _, c := range t.conns() {
		t.closeIfIdle(c)
	}
}

// Close closes every connection, which interrupts requests in progress. Later
// requests fail with ztnp.ErrClosed.
func (t *Transport) Close() error {
	t.close()
	for _, c := range t.conns() {
		t.remove(c)
	}
	return nil
}
