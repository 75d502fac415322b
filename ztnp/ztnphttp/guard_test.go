package ztnphttp_test

import (
	"context"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/ztnp"
	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
	"github.com/agentproto/agentproto/ztnp/ztnphttp"
)

// Every negotiation goes to the Handler at the root, so the other never sees a PROOF.
func TestEachHandlerEnforcesItsPeer(t *testing.T) {
	for _, admin := range []ztnp.Peer{{Subject: "agent:admin"}, {Target: "https://admin.example/a"}, {Origin: "https://admin.example"}} {
		s := newSite(zt.New(t), http2)
		requester, mux := s.Requester(), http.NewServeMux()
		mux.Handle("/", s.handler(ztnphttp.HandlerConfig{Requester: requester}))
		mux.Handle("/admin", s.handler(ztnphttp.HandlerConfig{Requester: requester, Peer: admin}))
		s.start(&http.Server{Handler: mux})

		anyone := s.proving()
		s.passes(anyone)
		s.do(anyone, "GET", "/admin", "").refused(t, 403, ztnp.ErrSubjectMismatch)
		require.EqualValues(t, 1, s.ran.Load())

		named := s.Prover(func(a *ztnp.Assessment) { a.Subject, a.Posture.Scope.Target = "agent:admin", "https://admin.example/a" })
		require.NoError(t, s.do(s.transport(ztnphttp.TransportConfig{Prover: named}), "GET", "/admin", "").err)
	}
}

// The server asks for the request again, and then earns a narrower Permit.
func TestRepeatedRequestMeetsTheNewPermit(t *testing.T) {
	over(t, tlsWires, func(t *testing.T, s *site) {
		s.serve(ztnphttp.HandlerConfig{Prover: s.Prover(s.here), Next: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			s.ran.Add(1)
			w.Header().Set("ZTNP-Renegotiate", must(ztnp.NewChannel(r.TLS)).String())
			w.WriteHeader(http.StatusForbidden)
		})})
		var judged atomic.Int32
		via := s.transport(ztnphttp.TransportConfig{Requester: s.Requester(func(c *ztnp.RequesterConfig) {
			c.Policy = ztnp.PolicyFunc(func(context.Context, *ztnp.VerifiedAssertion, time.Time) (ztnp.Constraints, error) {
				if judged.Add(1) <= 2 { // a repeat on the same terms is not counted again
					return ztnp.Constraints{RateLimit: ztnp.RateLimit{Requests: 1, Per: time.Minute}}, nil
				}
				return ztnp.Constraints{Actions: []string{"GET"}}, nil
			})
		})})
		zt.Refused(t, s.do(via, "POST", "/", "a body").err, ztnp.ErrScopeViolation)
		require.EqualValues(t, 2, s.ran.Load())
	})
}
