package nlphttp

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/agentproto/agentproto/nlp"
)

const (
	// maxDiscoveryAge is the refresh interval of §7.4.
	maxDiscoveryAge = time.Hour
	// maxBackpressure bounds the pause that a provider can ask for.
	maxBackpressure = 10 * time.Second
)

// A TransportConfig configures a [Transport].
type TransportConfig struct {
	// URL is the provider's, such as https://nl.example.com, with or without
	// /nl/v1. It is required.
	URL string
	// Credential is sent as a bearer token. Zero: only discovery works.
	Credential nlp.Credential
	// AgentURI, if set, is sent as X-NL-Agent-URI, for the logs of proxies.
	AgentURI string
	// TLSConfig is for the Transport's own connections. Nil: the system's roots.
	TLSConfig *tls.Config
	// HTTPClient, if set, is used in their place. No redirect is followed.
	HTTPClient *http.Client
	// InsecureLoopback permits an http URL whose host is loopback (§2.4).
	InsecureLoopback bool
	// Now is the clock. Nil: time.Now.
	Now func() time.Time
}

// A Transport is an [nlp.Transport] over HTTP. It keeps the discovery document
// as the provider's caching headers allow, passes Retry-After on to the
// [nlp.Client], and pauses when the provider signals backpressure.
type Transport struct {
	base       string
	credential nlp.Credential
	agentURI   string
	sender     *sender
	now        func() time.Time
	ctx        context.Context // ends on Close
	cancel     context.CancelFunc

	mu        sync.Mutex
	notBefore time.Time
	document  cachedDocument
}

type cachedDocument struct {
	body    []byte
	etag    string
	expires time.Time
}

// NewTransport returns a Transport to cfg.URL. It connects when it is first used.
func NewTransport(cfg TransportConfig) (*Transport, error) {
	base, err := parseBaseURL(cfg.URL, cfg.InsecureLoopback)
	if err != nil {
		return nil, err
	}
	if !visibleASCII(cfg.Credential.Reveal()) || !visibleASCII(cfg.AgentURI) {
		return nil, configError("Credential and AgentURI must be ASCII, with no spaces or line ends")
	}
	sender, err := newSender(cfg.HTTPClient, cfg.TLSConfig)
	if err != nil {
		return nil, err
	}
	t := &Transport{base: base.String(), credential: cfg.Credential, agentURI: cfg.AgentURI, sender: sender, now: cfg.Now}
	if t.now == nil {
		t.now = time.Now
	}
	t.ctx, t.cancel = context.WithCancel(context.Background())
	return t, nil
}

// Close implements [nlp.Transport].
func (t *Transport) Close() error {
	t.cancel()
	t.sender.close()
	return nil
}

// RoundTrip implements [nlp.Transport].
func (t *Transport) RoundTrip(ctx context.Context, m *nlp.Message) (reply *nlp.Message, err error) {
	if t.ctx.Err() != nil {
		return nil, errClosed()
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(t.ctx, cancel)()

	if m.Type() == nlp.TypeDiscoveryRequest {
		reply, err = t.discover(ctx, m)
	} else {
		reply, err = t.call(ctx, m)
	}
	if t.ctx.Err() != nil {
		t.sender.close() // this call's connection was busy when Close looked
		if err != nil {
			return nil, errClosed()
		}
	}
	if err == nil && errors.Is(reply.Err(), nlp.ErrVersionMismatch) {
		t.remember(cachedDocument{}) // §7.4
	}
	return reply, err
}

func (t *Transport) call(ctx context.Context, m *nlp.Message) (*nlp.Message, error) {
	body, err := m.Encode()
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(routes, func(r route) bool { return r.request == m.Type() })
	if i < 0 {
		return nil, nlp.Errorf(nlp.ErrUnknownMessageType, "HTTP has no endpoint for %s", m.Type())
	}
	header := http.Header{}
	if routes[i].method == http.MethodPost {
		header.Set("Content-Type", nlp.MediaType)
	} else {
		body = nil
	}
	if !t.credential.IsZero() {
		header.Set("Authorization", "Bearer "+t.credential.Reveal())
	}
	res, err := t.send(ctx, m, routes[i].method, routes[i].target(m.Payload), header, body)
	if err != nil {
		return nil, err
	}
	return t.parse(m, res)
}

func (t *Transport) send(ctx context.Context, m *nlp.Message, method, target string, header http.Header, body []byte) (*response, error) {
	t.mu.Lock()
	pause := t.notBefore.Sub(t.now())
	t.mu.Unlock()
	if err := sleep(ctx, min(pause, maxBackpressure)); err != nil {
		return nil, err
	}
	r, err := http.NewRequestWithContext(ctx, method, t.base+target, bytes.NewReader(body))
	if err != nil {
		return nil, &nlp.Error{Code: nlp.ErrMalformed, Err: err}
	}
	r.Header = header
	header.Set("Accept", nlp.MediaType)
	header.Set(headerRequestID, m.ID)
	if t.agentURI != "" {
		header.Set(headerAgentURI, t.agentURI)
	}
	res, err := t.sender.do(r)
	if err != nil {
		return nil, err
	}
	if ms, err := strconv.ParseUint(res.header.Get(headerSuggestedDelay), 10, 31); err == nil && res.header.Get(headerBackpressure) == "true" {
		t.mu.Lock()
		t.notBefore = t.now().Add(min(time.Duration(ms)*time.Millisecond, maxBackpressure))
		t.mu.Unlock()
	}
	return res, nil
}

// parse reads the response to m: an envelope, a bare payload or a bare error.
func (t *Transport) parse(m *nlp.Message, res *response) (*nlp.Message, error) {
	reply, err := nlp.ParseMessage(res.body)
	if err != nil && isBare(res.body) {
		var p nlp.Payload
		if p, err = parseBare(m.Type().Reply(), res.body); err == nil {
			reply = nlp.NewMessage(p, t.now())
		}
	}
	wait := res.retryAfter(t.now())
	if failed := res.status/100 != 2; failed && (err != nil || reply.Err() == nil) {
		// Something other than the provider answered, such as a proxy.
		switch {
		case !res.transient():
			return nil, nlp.Errorf(nlp.ErrMalformed, "HTTP %d came with no NL Protocol error: check the URL", res.status)
		case wait == 0 || res.status == http.StatusBadGateway || res.status == http.StatusGatewayTimeout:
			// After 502 or 504 the request may have run, which an NL error would deny.
			return nil, fmt.Errorf("nlphttp: HTTP %d came with no NL Protocol error", res.status)
		}
		reply, err = nlp.NewMessage(nlp.Errorf(nlp.ErrUnavailable, "HTTP %d", res.status), t.now()), nil
	}
	if err != nil {
		return nil, err
	}
	if e, ok := reply.Payload.(*nlp.Error); ok && res.transient() && wait > e.RetryAfter() {
		reply.Payload = e.With("retry_after_seconds", wait.Seconds())
	}
	return reply, nil
}

// discover fetches the discovery document, which needs no credential.
func (t *Transport) discover(ctx context.Context, m *nlp.Message) (*nlp.Message, error) {
	t.mu.Lock()
	cached := t.document
	t.mu.Unlock()
	if t.now().Before(cached.expires) {
		return t.parseDocument(m, cached.body)
	}
	header := http.Header{}
	if cached.etag != "" {
		header.Set("If-None-Match", cached.etag)
	}
	res, err := t.send(ctx, m, http.MethodGet, discoveryPath, header, nil)
	switch {
	case err != nil:
		return nil, err
	case res.status == http.StatusOK:
		cached = cachedDocument{body: res.body, etag: res.header.Get("ETag")}
	case res.status != http.StatusNotModified || cached.etag == "":
		return t.parse(m, res)
	}
	reply, err := t.parseDocument(m, cached.body)
	if err == nil && reply.Err() == nil {
		cached.expires = t.now().Add(freshness(res.header))
		t.remember(cached)
	}
	return reply, err
}

func (t *Transport) parseDocument(m *nlp.Message, body []byte) (*nlp.Message, error) {
	reply, err := t.parse(m, &response{status: http.StatusOK, body: body})
	if err == nil {
		reply.CorrelationID = m.ID
	}
	return reply, err
}

func (t *Transport) remember(d cachedDocument) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.document = d
}

// freshness returns how long a response may be used without asking again.
func freshness(header http.Header) time.Duration {
	fresh := maxDiscoveryAge
	for _, directive := range splitList(header, "Cache-Control") {
		switch name, value, _ := strings.Cut(strings.ToLower(directive), "="); name {
		case "no-store", "no-cache":
			return 0
		case "max-age":
			seconds, _ := strconv.ParseUint(value, 10, 31)
			fresh = min(fresh, time.Duration(seconds)*time.Second)
		}
	}
	age, _ := strconv.ParseUint(header.Get("Age"), 10, 31)
	return fresh - time.Duration(age)*time.Second
}
