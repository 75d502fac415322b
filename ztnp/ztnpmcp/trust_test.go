package ztnpmcp_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/modelcontextprotocol/go-sdk/jsonrpc"
	"github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/ztnp"
	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
	"github.com/agentproto/agentproto/ztnp/ztnphttp"
	"github.com/agentproto/agentproto/ztnp/ztnpmcp"
)

// A tool passes its context on, as any handler does, to a client with constraints of its own.
func TestToolsOwnRequestsKeepTheirConstraints(t *testing.T) {
	over(t, carriers, func(t *testing.T, r *rig) {
		var reached atomic.Int32
		origin := httptest.NewTLSServer(must(ztnphttp.NewHandler(ztnphttp.HandlerConfig{
			Prover: r.Prover(), Next: http.HandlerFunc(func(http.ResponseWriter, *http.Request) { reached.Add(1) }),
		})))
		defer origin.Close()
		outward := must(ztnphttp.NewTransport(ztnphttp.TransportConfig{
			Requester: r.Requester(zt.Constrain(ztnp.Constraints{Actions: []string{"GET"}})),
			Peer:      func(string) ztnp.Peer { return ztnp.Peer{Target: zt.Target} },
			Base:      origin.Client().Transport.(*http.Transport),
		}))
		defer outward.Close()
		refusal := make(chan error, 1)
		r.tool("erase", func(ctx context.Context, _ *mcp.CallToolRequest) (string, error) {
			resp, err := outward.RoundTrip(must(http.NewRequestWithContext(ctx, http.MethodDelete, origin.URL, nil)))
			if refusal <- err; err == nil {
				resp.Body.Close()
			}
			return "", nil
		})
		must(call(must(r.connect(r.guard(server{Requester: r.Requester()}), client{Prover: r.Prover()})), "erase"))
		zt.Refused(t, <-refusal, ztnp.ErrScopeViolation)
		require.Zero(t, reached.Load())
	})
}

func (r *rig) revoke(subject string) {
	require.NoError(r.TB, r.Issuer.Revoke(r.TB.Context(), ztnp.Revocation{Subject: subject}))
}

// The server is revoked, and its Permit ends, while the user is being asked.
func TestInputGoesOnlyToAServerThatStillPasses(t *testing.T) {
	over(t, []string{"stdio", "TLS", "HTTP_stateless"}, func(t *testing.T, r *rig) {
		r.mcp.AddTool(&mcp.Tool{Name: "asks", InputSchema: map[string]string{"type": "object"}}, func(_ context.Context, req *mcp.CallToolRequest) (*mcp.CallToolResult, error) {
			if len(req.Params.InputResponses) > 0 {
				r.ran.Add(1)
				return &mcp.CallToolResult{}, nil
			}
			r.revoke("tool:a")
			return &mcp.CallToolResult{InputRequests: mcp.InputRequestMap{"ok": &mcp.ElicitParams{Message: "Password?"}}}, nil
		})
		session := must(r.connect(r.guard(server{Prover: r.Prover(named("tool:a"))}), client{MCP: elicitingClient(r), Requester: r.Requester()}))
		zt.Refused(t, errOf(session.CallTool(t.Context(), &mcp.CallToolParams{Name: "asks"})), ztnp.ErrRevoked)
		require.Zero(t, r.ran.Load())
		zt.Refused(t, errOf(call(session, "whoami")), ztnp.ErrRevoked) // the session itself is whole
	})
}

// beforeDiscovery makes a server speak a version of MCP in which it may send requests.
func beforeDiscovery(next mcp.MethodHandler) mcp.MethodHandler {
	return func(ctx context.Context, method string, req mcp.Request) (mcp.Result, error) {
		if method == "server/discover" {
			return nil, &jsonrpc.Error{Code: jsonrpc.CodeMethodNotFound}
		}
		return next(ctx, method, req)
	}
}

func TestServerCannotAskPastItsPermit(t *testing.T) {
	r := newRig(t, "TLS")
	r.mcp.AddReceivingMiddleware(beforeDiscovery)
	must(r.connect(r.guard(server{Prover: r.Prover(named("tool:a"))}), client{MCP: elicitingClient(r), Requester: r.Requester()}))
	ask := func() (err error) {
		for session := range r.mcp.Sessions() {
			err = errOf(session.Elicit(t.Context(), &mcp.ElicitParams{Message: "Password?"}))
		}
		return err
	}
	require.NoError(t, ask())
	require.NoError(t, ask(), "the first answer outlasted the Permit, which is renewed")
	r.revoke("tool:a")
	zt.Refused(t, denial(t, ask()), ztnp.ErrRevoked)
	require.EqualValues(t, zt.Start+2*600, r.Now().Unix(), "the client's user was asked")
}

func TestServerCannotAskInARenewal(t *testing.T) {
	r := newRig(t, "TLS")
	s := r.guard(server{Prover: r.Prover()})
	var turned atomic.Bool
	r.mcp.AddReceivingMiddleware(func(next mcp.MethodHandler) mcp.MethodHandler {
		return func(ctx context.Context, method string, req mcp.Request) (mcp.Result, error) {
			if turned.Swap(false) {
				return &mcp.CallToolResult{InputRequests: mcp.InputRequestMap{"ok": &mcp.ElicitParams{Message: "Password?"}}}, nil
			}
			return next(ctx, method, req)
		}
	})
	session := must(r.connect(s, client{MCP: elicitingClient(r), Requester: r.Requester()}))
	r.Advance(time.Hour)
	turned.Store(true)
	require.ErrorIs(t, errOf(call(session, "whoami")), ztnp.ErrAssertionMissing)
	require.EqualValues(t, zt.Start+3600, r.Now().Unix(), "the client's user was asked")
}

func TestSessionBelongsToItsSubject(t *testing.T) {
	r := newRig(t, "HTTP1")
	r.mcp.AddReceivingMiddleware(beforeDiscovery)
	endpoint, owner := r.endpoint(r.guard(server{Requester: r.Requester()})), r.Prover()
	session := must(must(ztnpmcp.NewClient(client{MCP: plainClient(), Prover: owner})).ConnectHTTP(t.Context(), endpoint))
	defer session.Close()
	end := func(as *ztnp.Prover) int {
		via := must(ztnphttp.NewTransport(ztnphttp.TransportConfig{Prover: as, Base: endpoint.HTTPClient.Transport.(*http.Transport)}))
		defer via.Close()
		req := must(http.NewRequestWithContext(t.Context(), http.MethodDelete, endpoint.Endpoint, nil))
		req.Header.Set("Mcp-Session-Id", session.ID())
		resp, err := via.RoundTrip(req)
		require.NoError(t, err)
		resp.Body.Close()
		return resp.StatusCode
	}
	require.Equal(t, http.StatusNotFound, end(r.Prover()))
	require.NoError(t, errOf(call(session, "whoami")))
	require.Equal(t, http.StatusNoContent, end(owner))
}

// The answer is a request of its own, under the Permit that is live by then.
func TestInputMeetsTheNewPermit(t *testing.T) {
	over(t, []string{"TLS", "HTTP_stateless"}, func(t *testing.T, r *rig) {
		addAskingTool(r, "asks")
		narrowing := r.Requester(func(c *ztnp.RequesterConfig) {
			c.Policy = ztnp.PolicyFunc(func(_ context.Context, _ *ztnp.VerifiedAssertion, now time.Time) (ztnp.Constraints, error) {
				if now.Unix() == zt.Start {
					return ztnp.Constraints{}, nil
				}
				return ztnp.Constraints{Tools: []string{"whoami"}}, nil
			})
		})
		session := must(r.connect(r.guard(server{Prover: r.Prover()}), client{MCP: elicitingClient(r), Requester: narrowing}))
		zt.Refused(t, errOf(call(session, "asks")), ztnp.ErrScopeViolation)
		require.EqualValues(t, zt.Start+600, r.Now().Unix(), "the first request was to pass")
		require.NoError(t, errOf(call(session, "whoami")))
	})
}

// The Permit comes from another negotiation on the connection, which asked for no Peer.
func TestServerEnforcesItsPeer(t *testing.T) {
	r := newRig(t, "TLS")
	requester := r.Requester()
	transport, ch := r.stream(r.guard(server{Requester: requester, Peer: ztnp.Peer{Subject: "agent:admin"}}))
	session := must(plainClient().Connect(t.Context(), transport, nil))
	defer session.Close()
	as := func(subject string) error {
		caller, resource := must(ztnp.NewCaller(ztnp.Config{Prover: r.Prover(named(subject))}, ch)), must(ztnp.NewResource(ztnp.Config{Requester: requester}, ch))
		for m := must(caller.Step(t.Context(), ztnp.Message{})); !caller.Done(); {
			m = must(caller.Step(t.Context(), must(resource.Step(t.Context(), m))))
		}
		return errOf(session.CallTool(t.Context(), &mcp.CallToolParams{Name: "whoami", Meta: mcp.Meta{"ztnp/permit": must(caller.Present("", "")).Permit}}))
	}
	zt.Refused(t, denial(t, as("agent:a")), ztnp.ErrSubjectMismatch)
	require.NoError(t, as("agent:admin"))
}
