package ztnphttp_test

import (
	"crypto/tls"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/ztnp"
	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
	"github.com/agentproto/agentproto/ztnp/ztnphttp"
)

func TestPermitStaysOnItsConnection(t *testing.T) {
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		t.Run(tls.VersionName(version), func(t *testing.T) {
			over(t, tlsWires, func(t *testing.T, s *site) {
				s.serve(ztnphttp.HandlerConfig{Requester: s.Requester()})
				s.clientTLS.MaxVersion = version
				stranger := s.base()
				s.clientTLS.ClientSessionCache = tls.NewLRUClientSessionCache(1)
				holder, resumed := s.base(), s.base()
				permit := must(s.byHand(holder).Present("GET", "")).Permit

				require.NoError(t, s.do(holder, "GET", "/", "", "ZTNP-Permit", permit).err)
				require.NoError(t, s.do(holder, "GET", "/", "", "Authorization", "ztnp-permit "+permit).err)
				s.do(holder, "GET", "/", "").refused(t, 403, ztnp.ErrPermitMissing)
				s.do(holder, "GET", "/", "", "ZTNP-Permit", permit, "ZTNP-Permit", permit).refused(t, 403, ztnp.ErrPermitInvalid)
				for _, other := range []*http.Transport{stranger, resumed} {
					a := s.do(other, "GET", "/", "", "ZTNP-Permit", permit)
					a.refused(t, 403, ztnp.ErrChannelMismatch)
					require.Equal(t, other == resumed, a.TLS.DidResume)
				}
				s.Advance(5 * time.Minute)
				s.do(holder, "GET", "/", "", "ZTNP-Permit", permit).refused(t, 403, ztnp.ErrPermitExpired)
				require.EqualValues(t, 2, s.ran.Load())
			})
		})
	}
}

func TestRelayedChallengeFails(t *testing.T) {
	over(t, tlsWires, func(t *testing.T, s *site) {
		s.serve(ztnphttp.HandlerConfig{Requester: s.Requester(), Prover: s.Prover()})
		relay := newSite(s.World, s.wire) // the client trusts its certificate
		proxy := httputil.NewSingleHostReverseProxy(must(url.Parse(s.url)))
		proxy.Transport = s.base()
		relay.start(&http.Server{Handler: proxy})

		for _, cfg := range []ztnphttp.TransportConfig{
			{Prover: s.Prover()},
			{Prover: s.Prover(), Requester: s.Requester(), Peer: func(string) ztnp.Peer { return ztnp.Peer{Target: zt.Target} }},
		} {
			zt.Refused(t, relay.do(relay.transport(cfg), "GET", "/", "").err, ztnp.ErrBindingFailed)
			require.Zero(t, s.ran.Load())
			s.passes(s.transport(cfg))
			s.ran.Store(0)
		}
	})
}

func TestPossessionCoversTheRequest(t *testing.T) {
	over(t, tlsWires, func(t *testing.T, s *site) {
		s.serve(ztnphttp.HandlerConfig{Requester: s.Requester(zt.Hardened)})
		via := s.base()
		p := must(s.byHand(via).Present("GET", s.url+"/a"))
		with := func(method, path string) answer {
			return s.do(via, method, path, "", "ZTNP-Permit", p.Permit, "ZTNP-Proof", p.Proof)
		}
		s.do(via, "GET", "/a", "", "ZTNP-Permit", p.Permit).refused(t, 403, ztnp.ErrPossessionInvalid)
		with("GET", "/b").refused(t, 403, ztnp.ErrPossessionInvalid)
		with("DELETE", "/a").refused(t, 403, ztnp.ErrPossessionInvalid)
		require.NoError(t, with("GET", "/a?page=2").err)
		with("GET", "/a").refused(t, 403, ztnp.ErrPossessionInvalid)
	})
}

func TestServerConstraints(t *testing.T) {
	over(t, tlsWires, func(t *testing.T, s *site) {
		s.serve(ztnphttp.HandlerConfig{
			Requester: s.Requester(zt.Constrain(ztnp.Constraints{
				Actions: []string{"GET"}, Data: []string{"public"}, RateLimit: ztnp.RateLimit{Requests: 2, Per: time.Minute},
			})),
			Peer: ztnp.Peer{Target: zt.Target},
			Operation: func(r *http.Request) ztnp.Operation {
				return ztnp.Operation{Action: r.Method, Data: []string{r.URL.Path[1:]}}
			},
		})
		via := s.proving()
		s.do(via, "POST", "/public", "a body").refused(t, 403, ztnp.ErrScopeViolation)
		s.do(via, "GET", "/private", "").refused(t, 403, ztnp.ErrScopeViolation)
		require.NoError(t, s.do(via, "GET", "/public", "").err)
		require.NoError(t, s.do(via, "GET", "/public", "").err)
		s.do(via, "GET", "/public", "").refused(t, 429, ztnp.ErrScopeViolation, ztnp.ErrRateLimited)
		zt.Refused(t, s.do(s.transport(ztnphttp.TransportConfig{Prover: s.Prover(s.here)}), "GET", "/public", "").err, ztnp.ErrSubjectMismatch)
		require.EqualValues(t, 2, s.ran.Load())
	})
}

func TestRedaction(t *testing.T) {
	s := newSite(zt.New(t), http1)
	s.serve(ztnphttp.HandlerConfig{
		Requester: s.Requester(zt.Constrain(ztnp.Constraints{Redaction: []string{"ssn"}})),
		Limits:    ztnphttp.Limits{RedactedSize: 64},
		Next: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Etag", `"123"`)
			if text := r.FormValue("text"); r.URL.Path == "/error" {
				http.Error(w, text, http.StatusConflict)
			} else {
				http.ServeContent(w, r, "", time.Time{}, strings.NewReader(text))
			}
		}),
	})
	via := s.proving()
	get := func(path, text string, fields ...string) answer {
		a := s.do(via, "GET", path+"?text="+url.QueryEscape(text), "", fields...)
		require.NotContains(t, a.body+a.Header.Get("Etag"), "123")
		return a
	}
	for _, fields := range [][]string{nil, {"Range", "bytes=7-9"}, {"If-None-Match", `"123"`}} {
		require.Equal(t, `{"ssn":"[redacted]","id":7}`, get("/", `{"ssn":123,"id":7}`, fields...).body)
	}
	get("/", "ssn 123").refused(t, 403, ztnp.ErrScopeViolation)
	get("/", `{"id":123}`+strings.Repeat(" ", 64)).refused(t, 403, ztnp.ErrScopeViolation)
	require.Equal(t, http.StatusConflict, get("/error", "ssn 123").StatusCode)
}

func TestServerAdoption(t *testing.T) {
	for adoption, want := range map[ztnp.Adoption]string{ztnp.AdoptionMonitorOnly: "no Permit", ztnp.AdoptionOpportunistic: "anonymous"} {
		s := newSite(zt.New(t), http1)
		s.serve(ztnphttp.HandlerConfig{Requester: s.Requester(zt.Adopt(adoption)), Next: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			who := "no Permit"
			if p := ztnphttp.PermitFromContext(r.Context()); p != nil {
				who = p.Subject
			}
			_, _ = io.WriteString(w, who)
		})})
		require.Equal(t, want, s.do(s.base(), "GET", "/", "").body)
		require.Equal(t, want, s.do(s.transport(ztnphttp.TransportConfig{Prover: s.Prover(zt.Tier(1))}), "GET", "/", "").body)
		good := s.Prover(func(a *ztnp.Assessment) { a.Subject = "agent:a" })
		require.Equal(t, "agent:a", s.do(s.transport(ztnphttp.TransportConfig{Prover: good}), "GET", "/", "").body)
	}
}

func TestEndpointsRefuse(t *testing.T) {
	over(t, tlsWires, func(t *testing.T, s *site) {
		s.serve(ztnphttp.HandlerConfig{Requester: s.Requester()})
		via := s.base()
		require.Equal(t, "POST", s.do(via, "GET", "/ztnp/proof", "").Header.Get("Allow"))
		s.do(via, "POST", "/ztnp/proof", `{"pa":`).refused(t, 400, ztnp.ErrMalformed)
		s.do(via, "POST", "/ztnp/proof", `{}`).refused(t, 403, ztnp.ErrAssertionMissing)
		s.do(via, "POST", "/ztnp/proof", strings.Repeat(" ", ztnp.MaxMessageSize+1)).refused(t, 413, ztnp.ErrMalformed)
		for _, path := range []string{"/ztnp/register", "/ztnp/proof/../../x", "/ztnp/", "//ztnp/proof"} {
			s.do(via, "POST", path, "").refused(t, 403, ztnp.ErrPermitMissing)
		}
		require.Zero(t, s.ran.Load())
	})
}

func TestNoChannelNoEntry(t *testing.T) {
	s := newSite(zt.New(t), http1)
	handler := s.handler(ztnphttp.HandlerConfig{Requester: s.Requester(zt.Adopt(ztnp.AdoptionOpportunistic))})
	plain := httptest.NewServer(handler)
	defer plain.Close()
	s.url = plain.URL
	s.do(s.base(), "GET", "/", "").refused(t, 403, ztnp.ErrNoChannel)
	require.ErrorContains(t, s.do(s.base(), "POST", "/ztnp/discover", "").err, "Handler.Server")
	zt.Refused(t, s.do(s.proving(), "GET", "/", "").err, ztnp.ErrNoChannel)

	recorder := httptest.NewRecorder()
	handler.ServeHTTP(recorder, httptest.NewRequest(http.MethodGet, "https://localhost/", nil))
	require.Equal(t, http.StatusForbidden, recorder.Code)
	require.Zero(t, s.ran.Load())
}

func TestConfigErrors(t *testing.T) {
	w := zt.New(t)
	for _, cfg := range []ztnphttp.HandlerConfig{
		{},
		{Next: http.NotFoundHandler(), Issuer: w.Issuer},
		{Prover: w.Prover(), Peer: ztnp.Peer{Subject: "a"}},
		{Prover: w.Prover(), Limits: ztnphttp.Limits{Timeout: -1}},
	} {
		_, err := ztnphttp.NewHandler(cfg)
		zt.Refused(t, err, ztnp.ErrConfig)
	}
	for _, cfg := range []ztnphttp.TransportConfig{
		{},
		{Prover: w.Prover(), Peer: func(string) ztnp.Peer { return ztnp.Peer{} }},
		{Prover: w.Prover(), Base: &http.Transport{DisableKeepAlives: true}},
	} {
		_, err := ztnphttp.NewTransport(cfg)
		zt.Refused(t, err, ztnp.ErrConfig)
	}
	for _, cfg := range []ztnphttp.RemoteConfig{{}, {ID: "http://i.example"}, {ID: "did:web:i.example"}, {ID: "https://i.example", KeysTTL: 25 * time.Hour}} {
		_, err := ztnphttp.NewRemote(cfg)
		zt.Refused(t, err, ztnp.ErrConfig)
	}
}
