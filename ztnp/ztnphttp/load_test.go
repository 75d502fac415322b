package ztnphttp_test

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/ztnp"
	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
	"github.com/agentproto/agentproto/ztnp/ztnphttp"
)

// TestPoolUnderChurn has the server cut every connection, and its clock jump past
// every Permit, while 50 goroutines share one Transport.
func TestPoolUnderChurn(t *testing.T) {
	const workers, each = 50, 12
	over(t, allWires[:3], func(t *testing.T, s *site) {
		var runs sync.Map
		var ahead atomic.Int64
		now := func() time.Time { return s.Now().Add(time.Duration(ahead.Load())) }
		type arrival struct{}
		server := s.handler(ztnphttp.HandlerConfig{
			Requester: s.Requester(func(c *ztnp.RequesterConfig) { c.Now, c.Limits.ChallengeLifetime = now, time.Hour }),
			Next: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if _, twice := runs.LoadOrStore(r.URL.Path, true); twice {
					t.Errorf("%s ran twice", r.URL.Path)
				}
				if p := ztnphttp.PermitFromContext(r.Context()); p == nil || !r.Context().Value(arrival{}).(time.Time).Before(p.Expires) {
					t.Errorf("%s ran under the Permit %+v", r.URL.Path, p)
				}
				switch s.ran.Add(1) {
				case 100, 400:
					s.drop()
				case 200, 500:
					ahead.Add(int64(6 * time.Minute)) // the client does not see this coming
				case 300:
					s.Advance(6 * time.Minute)
				}
				_, _ = io.WriteString(w, r.URL.Path)
			}),
		}).Server()
		guard := server.Handler
		server.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			guard.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), arrival{}, now())))
		})
		s.start(server)

		via := s.proving()
		var lost atomic.Int32
		var wg sync.WaitGroup
		for worker := range workers {
			wg.Go(func() {
				for i := range each {
					path := fmt.Sprintf("/%d/%d", worker, i)
					a := s.do(via, []string{"GET", "POST"}[i%2], path, []string{"", "a body"}[i%2])
					if _, refused := errors.AsType[*ztnp.Error](a.err); refused || a.err == nil && a.body != path {
						t.Errorf("%s: %q, %v", path, a.body, a.err)
					} else if a.err != nil {
						lost.Add(1)
					}
				}
			})
		}
		wg.Wait()
		require.Positive(t, lost.Load())
		require.Less(t, lost.Load(), int32(workers*each/3), "only requests near a cut are lost")
		require.NotEmpty(t, s.Events(ztnp.EventRequestRefused), "no Permit expired in flight")
		for _, e := range s.Events(ztnp.EventRequestRefused) {
			zt.Refused(t, e.Err, ztnp.ErrPermitExpired)
		}
	})
}

func TestConcurrentRequestsShareConnections(t *testing.T) {
	over(t, tlsWires, func(t *testing.T, s *site) {
		s.serve(ztnphttp.HandlerConfig{Requester: s.Requester()})
		base := s.base()
		if s.wire == http1 {
			base.MaxConnsPerHost = 2
		}
		via := s.transport(ztnphttp.TransportConfig{Prover: s.Prover(), Base: base})
		var wg sync.WaitGroup
		for range 50 {
			wg.Go(func() {
				if a := s.do(via, "GET", "/", ""); a.err != nil {
					t.Error(a.err)
				}
			})
		}
		wg.Wait()
		// net/http gives up an HTTP/1.1 connection now and then on a busy machine.
		require.LessOrEqual(t, s.accepted.Load(), map[wire]int32{http1: 10, http2: 1}[s.wire])
	})
}

func TestBusyServerRefusesAtOnce(t *testing.T) {
	s := newSite(zt.New(t), http2)
	judging, release := make(chan struct{}), make(chan struct{})
	s.serve(ztnphttp.HandlerConfig{Limits: ztnphttp.Limits{Concurrent: 1}, Requester: s.Requester(func(c *ztnp.RequesterConfig) {
		c.Policy = ztnp.PolicyFunc(func(context.Context, *ztnp.VerifiedAssertion, time.Time) (ztnp.Constraints, error) {
			close(judging)
			<-release
			return ztnp.Constraints{}, nil
		})
	})})
	via, first := s.proving(), make(chan answer)
	go func() { first <- s.do(via, "GET", "/", "") }()
	<-judging
	s.do(s.base(), "POST", "/ztnp/discover", "").refused(t, 503, ztnp.ErrUnavailable)
	close(release)
	require.NoError(t, (<-first).err)
}

// TestFlood checks that the server itself ends half-open, slow and malformed peers.
func TestFlood(t *testing.T) {
	s := newSite(zt.New(t), http1)
	s.serve(ztnphttp.HandlerConfig{Requester: s.Requester(), Limits: ztnphttp.Limits{Timeout: time.Second}})
	const head = "POST %s HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nContent-Length: %d\r\n\r\n%s"
	scripts := []string{
		"", // never shakes hands
		"POST /ztnp/proof HTT",
		"\x00\xff garbage\r\n\r\n",
		fmt.Sprintf(head, "/ztnp/proof", 200_000, "{"),
		fmt.Sprintf(head, "/ztnp/proof", 1<<30, "{"),
		fmt.Sprintf(head, "/ztnp/proof", 10, `{"pa":"x"}`),
		fmt.Sprintf(head, "/ztnp/discover", 15, `{"mode":"PA-C"}`), // and never answers
		fmt.Sprintf(head, "/guarded", 1000, "slow"),
	}
	idle := runtime.NumGoroutine()
	flood := func() (heap int64) {
		var wg sync.WaitGroup
		for i := range 10 * len(scripts) {
			wg.Go(func() {
				conn := must(net.Dial("tcp", s.Addr().String()))
				defer conn.Close()
				_ = conn.SetDeadline(time.Now().Add(time.Minute))
				if script := scripts[i%len(scripts)]; script != "" {
					_, _ = io.WriteString(tls.Client(conn, s.clientTLS), script)
				}
				if _, err := io.Copy(io.Discard, conn); err != nil && err.(net.Error).Timeout() { //nolint:errorlint // a read's own error
					t.Errorf("the server kept script %d open", i%len(scripts))
				}
			})
		}
		via := s.proving()
		// The second that cuts slow peers off can cut a good one on a busy machine.
		require.Eventually(t, func() bool { return s.do(via, "POST", "/", "hello").body == "hello" }, time.Minute, time.Millisecond)
		wg.Wait()
		via.Close()
		s.drop()
		require.Eventually(t, func() bool { return runtime.NumGoroutine() <= idle+4 }, time.Minute, 10*time.Millisecond)
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC() // the second empties sync.Pools
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	first := flood()
	require.Less(t, flood()-first, int64(512<<10), "bytes of heap left behind")
}
