package ztnphttp

import (
	"cmp"
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"net/http/httptrace"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/agentproto/agentproto/ztnp"
)

// A target is what requests must have in common to share a negotiation.
type target struct {
	scheme    string
	authority string // the URL's, which is dialled
	host      string // the Host field, which may pick another Handler there
}

func targetOf(req *http.Request) (target, error) {
	u := req.URL
	if u == nil || u.Host == "" || u.Scheme != "https" && u.Scheme != "http" {
		return target{}, errorf(ztnp.ErrConfig, "the request's URL must be http or https, with a host")
	}
	authority, err := httpguts.PunycodeHostPort(u.Host)
	host := authority
	if err == nil && req.Host != "" && req.Host != u.Host {
		host, err = httpguts.PunycodeHostPort(req.Host)
	}
	if err != nil || !httpguts.ValidHostHeader(host) {
		return target{}, errorf(ztnp.ErrConfig, "the request's host %.100q is not valid", cmp.Or(req.Host, u.Host))
	}
	return target{u.Scheme, authority, host}, nil
}

// address leaves a missing port empty, for net/http to fill in.
func (t target) address() string {
	if strings.LastIndexByte(t.authority, ':') > strings.LastIndexByte(t.authority, ']') {
		return t.authority
	}
	return t.authority + ":"
}

// An http.ClientConn does not give up its net.Conn, so a dial leaves its exporter
// in a dialRecord, which it finds in its context.
type (
	dialKey    struct{}
	dialRecord struct{ exporter ztnp.Exporter }
	dialFunc   = func(ctx context.Context, network, address string) (net.Conn, error)
)

func recording(dial dialFunc) dialFunc {
	if dial == nil {
		return nil
	}
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dial(ctx, network, address)
		if record, ok := ctx.Value(dialKey{}).(*dialRecord); ok && err == nil {
			record.exporter, _ = conn.(ztnp.Exporter)
		}
		return conn, err
	}
}

// prepareBase returns the clone that dials, and its MaxConnsPerHost for the pool to apply.
func prepareBase(base *http.Transport) (_ *http.Transport, maxConns int) {
	if base == nil {
		var ok bool
		if base, ok = http.DefaultTransport.(*http.Transport); !ok {
			base = &http.Transport{Proxy: http.ProxyFromEnvironment}
		}
	}
	base = base.Clone()
	// A clone offers HTTP/2 if the original did, but must be told to speak it, and
	// must not hand its connections to the original's pool.
	if c := base.TLSClientConfig; c != nil && slices.Contains(c.NextProtos, "h2") {
		base.TLSNextProto, base.ForceAttemptHTTP2 = nil, true
	}
	base.DialContext, base.DialTLSContext = recording(base.DialContext), recording(base.DialTLSContext)
	if base.IdleConnTimeout <= 0 {
		base.IdleConnTimeout = 90 * time.Second
	}
	// With it set, net/http panics on closing an HTTP/1.1 ClientConn, which it never counted.
	maxConns, base.MaxConnsPerHost = base.MaxConnsPerHost, 0
	return base, maxConns
}

// dial opens a connection, with the first request of its negotiation reserved.
func (t *Transport) dial(ctx context.Context, to target, p *pool) (c *conn, err error) {
	defer func() { t.admit(to, p, c) }()
	record := new(dialRecord)
	ctx = httptrace.WithClientTrace(context.WithValue(ctx, dialKey{}, record), &httptrace.ClientTrace{
		// The innermost layer comes last: the server's TLS, after a proxy's.
		TLSHandshakeDone: func(state tls.ConnectionState, _ error) { record.exporter = &state },
	})
	cc, err := t.base.NewClientConn(ctx, to.scheme, to.address())
	if err != nil {
		return nil, err
	}
	c = &conn{ClientConn: cc, to: to, pool: p, multiplexed: cc.Available() > 1, negotiating: true}
	if record.exporter == nil {
		err = errorf(ztnp.ErrNoChannel, "the connection is not TLS, and has no ExportKeyingMaterial method")
	} else if c.channel, err = ztnp.NewChannel(record.exporter); err == nil {
		err = c.reserve()
	}
	if err != nil {
		_ = cc.Close()
		return nil, err
	}
	return c, nil
}
