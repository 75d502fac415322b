// Package web holds the HTTP plumbing that PAP's transports and extensions
// share: endpoint rules, clients that go only where they are sent, and bodies
// bounded in size and time.
package web

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/agentproto/agentproto/internal/addrfilter"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/vocab"
)

// JSON is the media type of section 14.5.
const JSON = "application/json"

// Endpoint parses the URL that the config field names. Its scheme must be
// secure ("https" or "wss"), or the same without the last s if the host is
// loopback and insecureLoopback is set.
func Endpoint(field, raw, secure string, insecureLoopback bool) (*url.URL, error) {
	u, err := url.Parse(raw)
	if err != nil || u.Hostname() == "" || u.User != nil || u.Fragment != "" {
		return nil, fault.Config("set %s to a %s URL with a host, and no user or fragment", field, secure)
	}
	if u.Host[0] != '[' && strings.Contains(u.Hostname(), ":") { // net/url refuses this only for HTTP
		return nil, fault.Config("the IPv6 address in %s goes in brackets", field)
	}
	plain := u.Scheme+"s" == secure && insecureLoopback && addrfilter.IsLoopbackHost(u.Host)
	if u.Scheme != secure && !plain {
		return nil, fault.Config("%s %.200q must use %s; InsecureLoopback lifts that for a loopback host", field, raw, secure)
	}
	return u, nil
}

// Client returns a copy of c, or of the default client, that follows no
// redirect and keeps no cookie: a cookie would link one session to the next.
func Client(c *http.Client) *http.Client {
	var out http.Client
	if c != nil {
		out = *c
	}
	out.Jar = nil
	out.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &out
}

// FilteredClient returns a client for URLs that others supply. It connects only
// to addresses that allow admits (nil: public ones), and uses no proxy. The
// caller closes its idle connections.
func FilteredClient(allow func(netip.Addr) bool, config *tls.Config) *http.Client {
	return Client(&http.Client{Transport: &http.Transport{
		DialContext: addrfilter.Dialer{Allow: allow}.DialContext, TLSClientConfig: config.Clone(),
		TLSHandshakeTimeout: 10 * time.Second, IdleConnTimeout: 90 * time.Second, MaxResponseHeaderBytes: 32 << 10,
	}})
}

// A Response is a whole answer.
type Response struct {
	Status    int
	MediaType string
	Body      []byte
}

// Do sends body, if it has a media type, and reads an answer of at most limit
// bytes. The request has no header that tells one sender from another.
func Do(ctx context.Context, c *http.Client, method, url, mediaType string, body []byte, limit int) (*Response, error) {
	req, err := http.NewRequestWithContext(ctx, method, url, bytes.NewReader(body))
	if err != nil {
		return nil, fault.Wrap(pap.ErrTransport, "making a request", err)
	}
	req.Header.Set("User-Agent", "")
	req.Header.Set("Accept-Encoding", "identity")
	if mediaType != "" {
		req.Header.Set("Content-Type", mediaType)
	}
	if mediaType == JSON || method == http.MethodGet {
		req.Header.Set("Accept", JSON) // section 14.5
	}
	resp, err := c.Do(req)
	if err != nil {
		return nil, fault.Wrap(pap.ErrTransport, "sending a request", err)
	}
	defer resp.Body.Close()
	data, err := ReadAll(resp.Body, resp.ContentLength, limit)
	if err != nil {
		return nil, err
	}
	return &Response{resp.StatusCode, MediaType(resp.Header), data}, nil
}

// Unexpected is the error for an answer that is not the one hoped for. An Error
// message keeps its code, marked as the peer's word.
func (r *Response) Unexpected(from string) error {
	if m, err := pap.ParseMessage(r.Body); err == nil && m.Type == pap.TypeError && vocab.IsTerm("pap:"+string(m.Code)) {
		return &pap.Error{Code: m.Code, Detail: fmt.Sprintf("%s answered HTTP %d: %.300q", from, r.Status, m.Text), Remote: true}
	}
	code := pap.ErrTransport
	switch r.Status {
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		code = pap.ErrBusy
	case http.StatusRequestEntityTooLarge:
		code = pap.ErrLimit
	}
	return fault.New(code, "", "%s answered HTTP %d with %.200q", from, r.Status, bytes.TrimSpace(r.Body))
}

// Intermediary is Unexpected for an answer from outside an end-to-end
// encryption. Whoever wrote it may not speak for the agent, so it keeps only a
// code of the transport: one of own, ErrBusy or ErrLimit.
func (r *Response) Intermediary(from string, own ...pap.Code) error {
	err := r.Unexpected(from)
	is := func(code pap.Code) bool { return errors.Is(err, code) }
	if is(pap.ErrTransport) || is(pap.ErrBusy) || is(pap.ErrLimit) || slices.ContainsFunc(own, is) {
		return err
	}
	return fault.New(pap.ErrTransport, "", "%s answered HTTP %d with %.300q", from, r.Status, r.Body)
}

// MediaType returns the Content-Type without its parameters, in lower case.
func MediaType(h http.Header) string {
	mediaType, _, _ := mime.ParseMediaType(h.Get("Content-Type"))
	return mediaType
}

// ReadAll reads a body of at most limit bytes. It refuses at once a declared
// length that is over it.
func ReadAll(r io.Reader, declared int64, limit int) ([]byte, error) {
	if declared <= int64(limit) {
		data, err := io.ReadAll(io.LimitReader(r, int64(limit)+1))
		if err != nil || len(data) <= limit {
			return data, fault.Wrap(pap.ErrTransport, "reading a body", err)
		}
	}
	return nil, fault.New(pap.ErrLimit, "", "the body is over the limit of %d bytes", limit)
}

// AddressRule returns allow, or for nil the rule that admits public addresses,
// widened to loopback if that is set.
func AddressRule(allow func(netip.Addr) bool, loopback bool) func(netip.Addr) bool {
	if allow == nil {
		allow = addrfilter.Public
	}
	return func(addr netip.Addr) bool { return loopback && addr.IsLoopback() || allow(addr) }
}
