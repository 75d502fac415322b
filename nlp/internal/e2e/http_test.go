//go:build unix

package e2e

import (
	"crypto/tls"
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/nlphttp"
	"github.com/agentproto/agentproto/nlp/provider"
)

const discoveryPath = "/.well-known/nl-protocol"

func tlsIsRequired(t *testing.T) {
	s := newSite(t, siteConfig{})
	s.serveHTTPS(listen(s))
	for version, accepted := range map[uint16]bool{tls.VersionTLS11: false, tls.VersionTLS12: true, tls.VersionTLS13: true} {
		conn, err := tls.Dial("tcp", strings.TrimPrefix(s.url, "https://"), &tls.Config{RootCAs: s.ca.Pool, MinVersion: version, MaxVersion: version})
		if !accepted {
			require.ErrorContains(t, err, "protocol version not supported")
			continue
		}
		require.NoError(t, err)
		require.NoError(t, conn.Close())
	}

	// A recorded request, from an address that is not loopback, opens no socket.
	handler, err := nlphttp.NewHandler(nlphttp.HandlerConfig{Server: s.server, InsecureLoopback: true})
	require.NoError(t, err)
	w := httptest.NewRecorder()
	handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, discoveryPath, nil))
	require.Equal(t, http.StatusForbidden, w.Code)
	_, err = nlphttp.NewTransport(nlphttp.TransportConfig{URL: "http://nl.example", InsecureLoopback: true})
	require.ErrorIs(t, err, nlp.ErrConfig)
}

func contentTypeIsChecked(t *testing.T) {
	s := newSite(t, siteConfig{})
	a := s.enroll()
	for mediaType, status := range map[string]int{
		"application/nl-protocol+json": 200, "application/nl-protocol+json; version=1.0": 200, "application/json": 200, "text/json": 415, "": 415,
	} {
		r := s.post(a, s.encode(&nlp.ActionRequest{Action: exec("true")}), "Content-Type", mediaType)
		require.Equal(t, status, r.status, mediaType)
		require.Equal(t, "application/nl-protocol+json", r.header.Get("Content-Type"))
	}
}

func refusesMediaType(mediaType string) func(*testing.T) {
	return func(t *testing.T) {
		s := newSite(t, siteConfig{})
		requireError(t, s.post(s.enroll(), []byte{0, 0, 0, 0, 0}, "Content-Type", mediaType), 415, "NL-E804")
	}
}

func bearerTokenIsRequired(t *testing.T) {
	s := newSite(t, siteConfig{})
	a := s.enroll()
	const path = "/nl/v1/secrets"
	requireOK(t, s.request(http.MethodGet, path, a.key, nil))
	var refusals []string
	for _, r := range []reply{
		s.request(http.MethodGet, path, nlp.Credential{}, nil),
		s.request(http.MethodGet, path, nlp.Credential{}, nil, "Authorization", "Basic "+a.key.Reveal()),
		s.request(http.MethodGet, path, nlp.NewCredential("unknown"), nil),
		s.request(http.MethodGet, path, nearMiss(a), nil),
	} {
		requireError(t, r, 401, "NL-E100")
		refusals = append(refusals, string(open(t, r.body).Payload))
	}
	require.Len(t, slices.Compact(refusals), 1, "a refusal must not say which check failed (§11.5)")
}

func (s *site) discover() (d nlp.Discovery) {
	r := s.request(http.MethodGet, discoveryPath, nlp.Credential{}, nil)
	requireOK(s.t, r)
	require.NoError(s.t, json.Unmarshal(r.body, &d))
	return d
}

func discoveryIsPublic(t *testing.T) {
	s := newSite(t, siteConfig{})
	d := s.discover()
	require.Equal(t, s.url+"/nl/v1", d.Endpoints["base_url"])
	health := s.request(http.MethodGet, d.Endpoints["health"], nlp.Credential{}, nil)
	require.Contains(t, string(health.body), `"status":"healthy"`)
	require.NoError(t, s.p.Close())
	require.Equal(t, 503, s.request(http.MethodGet, d.Endpoints["health"], nlp.Credential{}, nil).status)
	require.Equal(t, 503, s.request(http.MethodGet, discoveryPath, nlp.Credential{}, nil).status)
}

func discoveryIsCompleteAndTrue(t *testing.T) {
	s := newSite(t, siteConfig{})
	var document map[string]json.RawMessage
	require.NoError(t, json.Unmarshal(s.request(http.MethodGet, discoveryPath, nlp.Credential{}, nil).body, &document))
	for part, names := range map[string]string{ // §7.3
		"nl_protocol":  "versions preferred_version",
		"provider":     "name vendor",
		"endpoints":    "base_url actions agents_register agents_get delegations delegations_revoke revocations audit health",
		"capabilities": "conformance_level supported_levels action_types trust_levels credential_types supports_delegation supports_federation",
		"federation":   "enabled",
	} {
		require.Subset(t, members(t, document[part]), strings.Fields(names))
	}

	// An action type is claimed if, and only if, an action of that type can succeed.
	bare := provider.Config{Limits: provider.Limits{DelegationDepth: -1}}
	full := provider.Config{SDKs: map[string]provider.SDKHandler{"cloud": careless}}
	for _, cfg := range []provider.Config{bare, full} {
		s := newSite(t, siteConfig{provider: cfg})
		a, d := s.enroll(), s.discover()
		s.register(helperURI, nlp.ActionExec)
		var working []nlp.ActionType
		for _, action := range []nlp.Action{
			exec(show), stdin("wc -c"), sdkCall("get"), {Type: nlp.ActionTemplate, TemplateContent: "{{nl:api/TOKEN}}"},
			{Type: nlp.ActionInjectTempfile, Command: "wc -c {{nl:F}}", FileRefs: map[string]string{"F": "api/TOKEN"}},
			{Type: nlp.ActionDelegate, DelegateTo: helperURI, DelegatedAction: new(exec(show)), DelegationScope: new(delegationTo(a, 1).Scope)},
		} {
			if s.act(a, action).Error.Code == "" {
				working = append(working, action.Type)
			}
		}
		require.ElementsMatch(t, working, d.Capabilities.ActionTypes)
		require.Equal(t, slices.Contains(working, nlp.ActionDelegate), d.Capabilities.SupportsDelegation)
		require.Equal(t, d.Capabilities.SupportsDelegation, d.Endpoints["delegations"] != "")
		require.False(t, d.Capabilities.SupportsFederation || d.Federation.Enabled)
	}
}

func discoveryIsCacheable(t *testing.T) {
	s := newSite(t, siteConfig{})
	first := s.request(http.MethodGet, discoveryPath, nlp.Credential{}, nil)
	require.Equal(t, "public, max-age=3600", first.header.Get("Cache-Control"))
	require.Equal(t, 304, s.request(http.MethodGet, discoveryPath, nlp.Credential{}, nil, "If-None-Match", first.header.Get("ETag")).status)

	client := s.https(nlp.Credential{})
	_, err := client.Discover(t.Context())
	require.NoError(t, err)
	require.NoError(t, s.p.Close())
	_, err = client.Discover(t.Context())
	require.NoError(t, err, "the client has its copy")
	s.advance(time.Hour)
	_, err = client.Discover(t.Context())
	require.ErrorIs(t, err, nlp.ErrUnavailable)
}

func (s *site) list(a agent) reply { return s.request(http.MethodGet, "/nl/v1/secrets", a.key, nil) }

func agentsHaveTheirOwnLimit(t *testing.T) {
	s := newSite(t, siteConfig{limits: nlp.Limits{PerAgent: 2}})
	a := s.enroll()
	requireOK(t, s.list(a))
	s.advance(50 * time.Second)
	requireError(t, s.post(a, []byte("junk")), 400, "NL-E800")
	_, err := s.stdio(a.key).Secrets(t.Context(), nlp.SecretQuery{})
	require.ErrorIs(t, err, nlp.ErrLimitExceeded, "failures count, and so do all transports")
	requireOK(t, s.list(s.enroll()))

	s.advance(11 * time.Second)
	requireOK(t, s.list(a))
	require.Equal(t, 429, s.list(a).status, "the window slides")
}

func rateLimitSaysWhenToReturn(t *testing.T) {
	s := newSite(t, siteConfig{limits: nlp.Limits{PerAgent: 1}})
	a := s.enroll()
	requireOK(t, s.list(a))
	r := s.list(a)
	requireError(t, r, 429, "NL-E202")
	require.Equal(t, []string{"limit", "reset_at", "retry_after_seconds", "scope", "window_seconds"}, slices.Sorted(maps.Keys(r.Error.Detail)))
	require.Equal(t, string(r.Error.Detail["retry_after_seconds"]), r.header.Get("Retry-After"))
	seconds, err := strconv.Atoi(r.header.Get("Retry-After"))
	require.NoError(t, err)
	require.LessOrEqual(t, seconds, 60)
	s.advance(time.Duration(seconds) * time.Second)
	requireOK(t, s.list(a))
}

func rateHeadersAreSent(t *testing.T) {
	s := newSite(t, siteConfig{})
	a := s.enroll()
	for _, c := range []struct {
		reply
		limit, remaining string
	}{
		{s.list(a), "120", "119"},
		{s.post(a, []byte("junk")), "120", "118"},
		{s.list(agent{}), "600", "597"},
		{s.request(http.MethodGet, discoveryPath, nlp.Credential{}, nil), "60", "59"},
		{s.request(http.MethodGet, "/nl/v1/health", nlp.Credential{}, nil), "300", "299"},
	} {
		require.Equal(t, c.limit, c.header.Get("X-NL-RateLimit-Limit"))
		require.Equal(t, c.remaining, c.header.Get("X-NL-RateLimit-Remaining"))
		reset, err := strconv.ParseInt(c.header.Get("X-NL-RateLimit-Reset"), 10, 64)
		require.NoError(t, err)
		require.WithinRange(t, time.Unix(reset, 0), s.now(), s.now().Add(61*time.Second))
		require.NotEmpty(t, c.header.Get("X-NL-Request-ID"))
	}
}

func backpressureIsSignalled(t *testing.T) {
	s := newSite(t, siteConfig{limits: nlp.Limits{PerAgent: 10}})
	a := s.enroll()
	for range 8 {
		require.Empty(t, s.list(a).header.Get("X-NL-Backpressure"))
	}
	r := s.list(a)
	requireOK(t, r)
	require.Equal(t, "true", r.header.Get("X-NL-Backpressure"))
	require.Equal(t, "1000", r.header.Get("X-NL-Suggested-Delay-Ms"))
}
