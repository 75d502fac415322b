package ztnphttp_test

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/ztnp"
	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
	"github.com/agentproto/agentproto/ztnp/ztnphttp"
)

func TestModes(t *testing.T) {
	for _, mode := range []ztnp.Mode{ztnp.ModeResource, ztnp.ModeCaller, ztnp.ModeMutual} {
		t.Run(string(mode), func(t *testing.T) {
			over(t, allWires, func(t *testing.T, s *site) {
				var server ztnphttp.HandlerConfig
				var client ztnphttp.TransportConfig
				permits := 0 // in one negotiation
				if mode != ztnp.ModeCaller {
					server.Prover, client.Requester = s.Prover(s.here), s.Requester()
					permits++
				}
				if mode != ztnp.ModeResource {
					server.Requester, client.Prover = s.Requester(zt.Hardened), s.Prover()
					permits++
				}
				s.serve(server)
				via := s.transport(client)
				s.passes(via)
				s.passes(via)
				require.Len(t, s.Events(ztnp.EventPermitIssued), permits*int(s.accepted.Load()))

				before := len(s.Events(ztnp.EventPermitIssued))
				s.Advance(5 * time.Minute)
				s.passes(via)
				via.CloseIdleConnections()
				s.Advance(5 * time.Minute)
				s.passes(via)
				require.Len(t, s.Events(ztnp.EventPermitIssued), before+2*permits)
				require.Empty(t, s.Events(ztnp.EventRequestRefused))
				require.EqualValues(t, 4, s.ran.Load())
			})
		})
	}
}

// watchedBody is a body that cannot be sent twice.
type watchedBody struct {
	io.Reader
	read, closed atomic.Int32
}

func (b *watchedBody) Read(p []byte) (int, error) { b.read.Add(1); return b.Reader.Read(p) }
func (b *watchedBody) Close() error               { b.closed.Add(1); return nil }

func TestNothingGoesToAServerThatFails(t *testing.T) {
	for want, roles := range map[ztnp.Code]func(*site) http.Handler{
		ztnp.ErrTierLow: func(s *site) http.Handler {
			return s.handler(ztnphttp.HandlerConfig{Prover: s.Prover(s.here, zt.Tier(1))})
		},
		ztnp.ErrSubjectMismatch:  func(s *site) http.Handler { return s.handler(ztnphttp.HandlerConfig{Prover: s.Prover()}) },
		ztnp.ErrAssertionMissing: func(*site) http.Handler { return http.NotFoundHandler() },
		ztnp.ErrUnavailable: func(*site) http.Handler {
			return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) })
		},
	} {
		t.Run(string(want), func(t *testing.T) {
			over(t, tlsWires, func(t *testing.T, s *site) {
				next := roles(s)
				s.start(&http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					if r.URL.Path != "/ztnp/challenge" && r.URL.Path != "/ztnp/deny" || r.Header.Get("Authorization") != "" {
						t.Errorf("the server saw %s", r.URL)
					}
					next.ServeHTTP(w, r)
				})})
				body := &watchedBody{Reader: strings.NewReader("secret")}
				req := must(http.NewRequest(http.MethodPost, s.url+"/secret", body))
				req.SetBasicAuth("user", "secret")
				zt.Refused(t, send(s.transport(ztnphttp.TransportConfig{Requester: s.Requester(), Prover: s.Prover()}), req).err, want)
				require.Zero(t, body.read.Load())
				require.EqualValues(t, 1, body.closed.Load())
			})
		})
	}
}

func TestClientConstraints(t *testing.T) {
	over(t, tlsWires, func(t *testing.T, s *site) {
		s.serve(ztnphttp.HandlerConfig{Prover: s.Prover(s.here)})
		base := s.base()
		base.MaxConnsPerHost = 1
		via := s.transport(ztnphttp.TransportConfig{Base: base, Requester: s.Requester(zt.Constrain(ztnp.Constraints{Actions: []string{"POST"}}))})
		require.False(t, zt.Refusal(t, s.do(via, "DELETE", "/", "").err, ztnp.ErrScopeViolation).Remote)
		s.passes(via)
		require.EqualValues(t, 1, s.ran.Load())
	})
}

func TestServerWithoutZTNP(t *testing.T) {
	for name, keepAlive := range map[string]bool{"keep-alive": true, "close": false} {
		t.Run(name, func(t *testing.T) {
			over(t, tlsWires, func(t *testing.T, s *site) {
				mux := http.NewServeMux()
				mux.Handle("/ztnp/", http.NotFoundHandler())
				mux.HandleFunc("/", s.echo)
				server := &http.Server{Handler: mux}
				server.SetKeepAlivesEnabled(keepAlive)
				s.start(server)
				for _, cfg := range []ztnphttp.TransportConfig{
					{Prover: s.Prover()},
					{Requester: s.Requester(zt.Adopt(ztnp.AdoptionMonitorOnly))},
					{Requester: s.Requester(zt.Adopt(ztnp.AdoptionOpportunistic))},
				} {
					via := s.transport(cfg)
					s.passes(via)
					s.passes(via)
				}
				require.EqualValues(t, 6, s.ran.Load())
				zt.Refused(t, s.Events(ztnp.EventMonitored)[0].Err, ztnp.ErrAssertionMissing)
			})
		})
	}
}

// The server's clock runs ahead, so the client sends a Permit that has expired.
func TestPermitExpiresInFlight(t *testing.T) {
	over(t, tlsWires, func(t *testing.T, s *site) {
		var ahead atomic.Int64
		s.serve(ztnphttp.HandlerConfig{Requester: s.Requester(func(c *ztnp.RequesterConfig) {
			c.Now = func() time.Time { return s.Now().Add(time.Duration(ahead.Load())) }
		})})
		via := s.proving()
		s.passes(via)
		ahead.Add(int64(time.Hour))
		s.passes(via)
		require.Len(t, s.Events(ztnp.EventRequestRefused), 1)

		ahead.Add(int64(time.Hour))
		send(via, must(http.NewRequest(http.MethodPost, s.url, &watchedBody{Reader: strings.NewReader("once")}))).refused(t, 403, ztnp.ErrPermitExpired)
		s.passes(via)
		require.EqualValues(t, 3, s.ran.Load())
	})
}

func TestRequestThatRanIsNotRepeated(t *testing.T) {
	over(t, tlsWires, func(t *testing.T, s *site) {
		s.serve(ztnphttp.HandlerConfig{Requester: s.Requester(), Next: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if s.ran.Add(1); r.URL.Path == "/drop" {
				s.drop()
				return
			}
			// As a proxy passes on the refusal of another server.
			w.Header().Set("ZTNP-Renegotiate", "tls-exporter:another")
			w.WriteHeader(http.StatusForbidden)
		})})
		via := s.proving()
		require.Equal(t, http.StatusForbidden, s.do(via, "GET", "/", "").StatusCode)
		require.Error(t, s.do(via, "GET", "/drop", "").err)
		require.EqualValues(t, 2, s.ran.Load())
	})
}

func TestCancelAndClose(t *testing.T) {
	over(t, tlsWires, func(t *testing.T, s *site) {
		arrived := make(chan struct{})
		s.start(&http.Server{Handler: http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			_, _ = io.Copy(io.Discard, r.Body)
			select {
			case arrived <- struct{}{}:
			case <-r.Context().Done():
			}
			<-r.Context().Done()
		})})
		via := s.proving()
		ctx, cancel := context.WithCancel(t.Context())
		go func() { <-arrived; cancel() }()
		require.ErrorIs(t, send(via, must(http.NewRequestWithContext(ctx, http.MethodGet, s.url, nil))).err, context.Canceled)

		go func() { <-arrived; via.Close() }()
		zt.Refused(t, s.do(via, "GET", "/", "").err, ztnp.ErrClosed)
		zt.Refused(t, s.do(via, "GET", "/", "").err, ztnp.ErrClosed)
		require.NoError(t, via.Close())

		impatient := s.transport(ztnphttp.TransportConfig{Prover: s.Prover(), NegotiationTimeout: 20 * time.Millisecond})
		require.ErrorIs(t, s.do(impatient, "GET", "/", "").err, context.DeadlineExceeded)
	})
}

func TestUpgradeOutlivesThePool(t *testing.T) {
	s := newSite(zt.New(t), http1)
	s.serve(ztnphttp.HandlerConfig{Requester: s.Requester(), Next: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		conn, buffered, _ := http.NewResponseController(w).Hijack()
		defer conn.Close()
		_, _ = io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: echo\r\n\r\n")
		_, _ = io.Copy(conn, buffered)
	})})
	via := s.proving()
	req := must(http.NewRequest(http.MethodGet, s.url, nil))
	req.Header = http.Header{"Connection": {"Upgrade"}, "Upgrade": {"echo"}}
	resp, err := via.RoundTrip(req)
	require.NoError(t, err)
	defer resp.Body.Close()
	for range 3 {
		must(io.WriteString(resp.Body.(io.Writer), "ping\n"))
		require.Equal(t, "ping\n", must(bufio.NewReader(resp.Body).ReadString('\n')))
		via.CloseIdleConnections()
	}
}

// A tunnel keeps TLS end to end, and so the binding, even when it is TLS itself.
func TestThroughCONNECT(t *testing.T) {
	over(t, tlsWires, func(_ *testing.T, s *site) {
		s.serve(ztnphttp.HandlerConfig{Requester: s.Requester()})
		proxy := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			far := must(net.Dial("tcp", s.Addr().String()))
			near, _, _ := http.NewResponseController(w).Hijack()
			_, _ = io.WriteString(near, "HTTP/1.1 200 OK\r\n\r\n")
			go func() { _, _ = io.Copy(far, near); far.Close() }()
			_, _ = io.Copy(near, far)
			near.Close()
		}))
		proxy.TLS = s.serverTLS.Clone()
		proxy.TLS.NextProtos = []string{}
		proxy.StartTLS()
		defer proxy.Close()
		base := s.base()
		base.Proxy = http.ProxyURL(must(http.NewRequest(http.MethodGet, proxy.URL, nil)).URL)
		s.passes(s.transport(ztnphttp.TransportConfig{Prover: s.Prover(), Base: base}))
	})
}

// A Base that has already spoken HTTP/2 must not share connections with its clone.
func TestBaseInUse(t *testing.T) {
	s := newSite(zt.New(t), http2)
	s.serve(ztnphttp.HandlerConfig{Requester: s.Requester()})
	base := s.base()
	base.Protocols, base.ForceAttemptHTTP2 = nil, true
	s.do(base, "GET", "/", "").refused(t, 403, ztnp.ErrPermitMissing)
	s.passes(s.transport(ztnphttp.TransportConfig{Prover: s.Prover(), Base: base}))
	require.EqualValues(t, 2, s.accepted.Load())
}

func TestRetriesAreBounded(t *testing.T) {
	over(t, tlsWires, func(t *testing.T, s *site) {
		s.start(&http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/" {
				s.ran.Add(1)
				w.Header().Set("ZTNP-Renegotiate", must(ztnp.NewChannel(r.TLS)).String())
			}
			w.WriteHeader(http.StatusForbidden)
		})})
		require.Equal(t, http.StatusForbidden, s.do(s.proving(), "GET", "/", "").StatusCode)
		require.EqualValues(t, 4, s.ran.Load())
	})
}
