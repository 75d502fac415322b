package nlphttp

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/agentproto/agentproto/internal/addrfilter"
	"github.com/agentproto/agentproto/nlp"
)

func configError(format string, args ...any) error {
	return nlp.Errorf(nlp.ErrConfig, format, args...)
}

func errClosed() error { return &nlp.Error{Code: nlp.ErrClosed} }

// parseURL reads a URL that is safe to send to. Its errors do not repeat the
// URL, which may hold a token.
func parseURL(raw string, insecureLoopback bool) (*url.URL, error) {
	u, err := url.Parse(raw)
	switch {
	case err != nil || u.Hostname() == "" || u.Scheme != "https" && u.Scheme != "http":
		return nil, configError("set URL to an address such as https://nl.example.com")
	case u.User != nil:
		return nil, configError("URL must not hold a user name or password")
	case u.Scheme == "http" && (!insecureLoopback || !addrfilter.IsLoopbackHost(u.Host)):
		return nil, configError("URL must use https; only loopback, with InsecureLoopback, may do without")
	}
	return u, nil
}

// parseBaseURL reads the URL of a provider, with or without /nl/v1, and returns it without.
func parseBaseURL(raw string, insecureLoopback bool) (*url.URL, error) {
	u, err := parseURL(raw, insecureLoopback)
	if err != nil {
		return nil, err
	}
	if u.RawQuery != "" || u.Fragment != "" {
		return nil, configError("URL must not hold a query or a fragment")
	}
	return &url.URL{Scheme: u.Scheme, Host: u.Host, Path: strings.TrimSuffix(strings.TrimRight(u.Path, "/"), basePath)}, nil
}

// A sender is an HTTP client that follows no redirect, so that a credential or
// a signed message goes only where the configuration points.
type sender struct {
	client http.Client
	// own is nil if the connections belong to the user's client.
	own *http.Transport
}

func newSender(client *http.Client, tlsConfig *tls.Config) (*sender, error) {
	s := new(sender)
	switch {
	case client != nil && tlsConfig != nil:
		return nil, configError("set HTTPClient or TLSConfig, not both")
	case client != nil:
		s.client = *client
	default:
		if tlsConfig = tlsConfig.Clone(); tlsConfig == nil {
			tlsConfig = new(tls.Config)
		}
		tlsConfig.MinVersion = max(tlsConfig.MinVersion, tls.VersionTLS12)
		s.own = &http.Transport{
			Proxy:                  proxyForTLS,
			DialContext:            (&net.Dialer{Timeout: 10 * time.Second}).DialContext,
			TLSClientConfig:        tlsConfig,
			TLSHandshakeTimeout:    10 * time.Second,
			ForceAttemptHTTP2:      true,
			MaxIdleConnsPerHost:    32,
			IdleConnTimeout:        90 * time.Second,
			MaxResponseHeaderBytes: 64 << 10,
		}
		s.client.Transport = s.own
	}
	s.client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return s, nil
}

// proxyForTLS keeps plain HTTP on this host: net/http would give a request for
// "LOCALHOST", credential and all, to the environment's proxy.
func proxyForTLS(r *http.Request) (*url.URL, error) {
	if r.URL.Scheme != "https" {
		return nil, nil
	}
	return http.ProxyFromEnvironment(r)
}

// A response has been read to its end.
type response struct {
	status int
	header http.Header
	body   []byte
}

func (s *sender) do(r *http.Request) (*response, error) {
	res, err := s.client.Do(r)
	if err != nil {
		if e, ok := errors.AsType[*url.Error](err); ok {
			err = e.Err // without the URL
		}
		return nil, fmt.Errorf("nlphttp: %s: %w", r.URL.Host, err)
	}
	defer res.Body.Close()
	body, err := readBounded(res.Body, res.ContentLength)
	if err != nil {
		return nil, fmt.Errorf("nlphttp: %s: %w", r.URL.Host, err)
	}
	return &response{res.StatusCode, res.Header, body}, nil
}

func (s *sender) close() {
	if s.own != nil {
		s.own.CloseIdleConnections()
	}
}

// retryAfter returns the wait that the response asks for, or zero.
func (r *response) retryAfter(now time.Time) time.Duration {
	value := r.header.Get("Retry-After")
	if seconds, err := strconv.ParseUint(value, 10, 31); err == nil {
		return max(time.Duration(seconds)*time.Second, time.Millisecond)
	}
	if at, err := http.ParseTime(value); err == nil {
		return max(at.Sub(now), time.Millisecond)
	}
	return 0
}

// transient reports whether the status is one that a later attempt may not get.
func (r *response) transient() bool {
	return r.status >= 500 || r.status == http.StatusTooManyRequests || r.status == http.StatusRequestTimeout
}

func sleep(ctx context.Context, d time.Duration) error {
	if d <= 0 {
		return nil
	}
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
