package ztnpmcp_test

import (
	"context"
	"encoding/json"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/modelcontextprotocol/go-sdk/jsonrpc"
	"github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/ztnp"
	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
	"github.com/agentproto/agentproto/ztnp/ztnpmcp"
)

type (
	server = ztnpmcp.ServerConfig
	client = ztnpmcp.ClientConfig
)

func TestModes(t *testing.T) {
	for _, mode := range []ztnp.Mode{ztnp.ModeResource, ztnp.ModeCaller, ztnp.ModeMutual} {
		t.Run(string(mode), func(t *testing.T) {
			over(t, carriers, func(t *testing.T, r *rig) {
				s, c, want := server{}, client{}, "nobody"
				if mode != ztnp.ModeCaller {
					s.Prover, c.Requester = r.Prover(), r.Requester()
				}
				if mode != ztnp.ModeResource {
					s.Requester, c.Prover, want = r.Requester(zt.Hardened), r.Prover(named("agent:a")), "agent:a"
				}
				session := must(r.connect(r.guard(s), c))
				for range 2 {
					var wg sync.WaitGroup
					for range 5 {
						wg.Go(func() {
							if got, err := call(session, "whoami"); got != want {
								t.Errorf("got %q, %v", got, err)
							}
						})
					}
					wg.Wait()
					r.Advance(5 * time.Minute)
				}
				require.EqualValues(t, 10, r.ran.Load())

				r.Advance(24 * time.Hour)
				require.ErrorIs(t, errOf(call(session, "whoami")), ztnp.ErrAssertionExpired)
				require.EqualValues(t, 10, r.ran.Load())
			})
		})
	}
}

func TestPolicyRefusesTheSession(t *testing.T) {
	over(t, carriers, func(t *testing.T, r *rig) {
		s := r.guard(server{Requester: r.Requester(), Prover: r.Prover(zt.Tier(2))})
		require.True(t, zt.Refusal(t, errOf(r.connect(s, client{Prover: r.Prover(zt.Tier(1))})), ztnp.ErrTierLow).Remote)
		require.False(t, zt.Refusal(t, errOf(r.connect(s, client{Prover: r.Prover(), Requester: r.Requester()})), ztnp.ErrTierLow).Remote)
	})
}

func TestConstraints(t *testing.T) {
	only := zt.Constrain(ztnp.Constraints{Tools: []string{"whoami"}, RateLimit: ztnp.RateLimit{Requests: 2, Per: time.Minute}})
	for _, atServer := range []bool{true, false} {
		over(t, carriers, func(t *testing.T, r *rig) {
			s, c := server{Requester: r.Requester(only)}, client{Prover: r.Prover()}
			if !atServer {
				s, c = server{Prover: r.Prover()}, client{Requester: r.Requester(only)}
			}
			session := must(r.connect(r.guard(s), c))
			require.NotEmpty(t, must(session.ListTools(t.Context(), nil)).Tools)
			require.Equal(t, atServer, zt.Refusal(t, errOf(call(session, "prose")), ztnp.ErrScopeViolation).Remote)
			zt.Refused(t, errOf(session.ReadResource(t.Context(), &mcp.ReadResourceParams{URI: "file:///a"})), ztnp.ErrScopeViolation)
			require.NoError(t, errOf(call(session, "whoami")))
			require.NoError(t, errOf(call(session, "whoami")))
			zt.Refused(t, errOf(call(session, "whoami")), ztnp.ErrScopeViolation, ztnp.ErrRateLimited)
			require.EqualValues(t, 2, r.ran.Load())
		})
	}
}

func TestRedaction(t *testing.T) {
	over(t, carriers, func(t *testing.T, r *rig) {
		r.tool("fails", func(context.Context, *mcp.CallToolRequest) (string, error) { return "", errors.New("no ssn 123") })
		session := must(r.connect(r.guard(server{Requester: r.Requester(zt.Constrain(ztnp.Constraints{Redaction: []string{"ssn"}}))}), client{Prover: r.Prover()}))
		result := must(session.CallTool(t.Context(), &mcp.CallToolParams{Name: "lookup"}))
		require.JSONEq(t, `{"id":7,"ssn":"[redacted]"}`, result.Content[0].(*mcp.TextContent).Text)
		require.JSONEq(t, `{"id":7,"ssn":"[redacted]"}`, string(must(json.Marshal(result.StructuredContent))))
		zt.Refused(t, errOf(call(session, "prose")), ztnp.ErrScopeViolation)
		require.NotContains(t, errOf(call(session, "fails")).Error(), "123")
		zt.Refused(t, errOf(session.ReadResource(t.Context(), &mcp.ReadResourceParams{URI: "file:///a"})), ztnp.ErrScopeViolation)
	})
}

func TestOnlyAnUnrunCallIsRepeated(t *testing.T) {
	over(t, carriers, func(t *testing.T, r *rig) {
		var ahead atomic.Int64
		r.tool("forwards", func(context.Context, *mcp.CallToolRequest) (string, error) {
			return "", &jsonrpc.Error{Code: 403, Message: "from upstream", Data: ztnp.Deny(ztnp.ErrPermitExpired).Body}
		})
		session := must(r.connect(r.guard(server{Requester: r.Requester(func(c *ztnp.RequesterConfig) {
			c.Now, c.PermitLifetime = func() time.Time { return r.Now().Add(time.Duration(ahead.Load())) }, 30*time.Second
		})}), client{Prover: r.Prover()}))
		ahead.Add(int64(30 * time.Second))
		require.NoError(t, errOf(call(session, "whoami")))
		require.ErrorContains(t, errOf(call(session, "forwards")), "from upstream")
		require.EqualValues(t, 2, r.ran.Load())
	})
}

// denial returns the refusal that a client without this package is given.
func denial(t *testing.T, err error) error {
	e, ok := errors.AsType[*jsonrpc.Error](err)
	require.True(t, ok, "%v", err)
	require.EqualValues(t, 403, e.Code)
	return ztnp.Message{Type: ztnp.MessageDeny, Body: e.Data}.Err()
}

// TestBinding drives the tools and _meta as docs/ztnp-wire.md specifies them.
func TestBinding(t *testing.T) {
	over(t, carriers[:2], func(t *testing.T, r *rig) {
		s := r.guard(server{Requester: r.Requester(zt.Hardened)})
		r.tool("ztnp_prove", func(context.Context, *mcp.CallToolRequest) (string, error) { return "", nil })
		open := func() (*mcp.ClientSession, ztnp.Channel) {
			transport, ch := r.stream(s)
			session := must(plainClient().Connect(t.Context(), transport, nil))
			t.Cleanup(func() { session.Close() })
			return session, ch
		}
		session, ch := open()
		other, _ := open()
		zt.Refused(t, denial(t, errOf(call(session, "whoami"))), ztnp.ErrPermitMissing)
		require.Contains(t, must(call(session, "ztnp_prove")), "MALFORMED")
		require.Contains(t, must(call(session, "ztnp_negotiate")), "MALFORMED")
		require.Zero(t, r.ran.Load(), "a tool that takes a reserved name must not run unguarded")

		n := must(ztnp.NewCaller(ztnp.Config{Prover: r.Prover()}, ch))
		for m := must(n.Step(t.Context(), ztnp.Message{})); !n.Done(); {
			result := must(session.CallTool(t.Context(), &mcp.CallToolParams{Name: "ztnp_negotiate", Arguments: m}))
			require.NoError(t, json.Unmarshal([]byte(result.Content[0].(*mcp.TextContent).Text), &m))
			m = must(n.Step(t.Context(), m))
		}
		p := must(n.Present("tools/call", "mcp:whoami"))
		with := func(session *mcp.ClientSession, tool string) error {
			return errOf(session.CallTool(t.Context(), &mcp.CallToolParams{Name: tool, Meta: mcp.Meta{"ztnp/permit": p.Permit, "ztnp/proof": p.Proof}}))
		}
		zt.Refused(t, denial(t, with(other, "whoami")), ztnp.ErrChannelMismatch)
		zt.Refused(t, denial(t, with(session, "prose")), ztnp.ErrPossessionInvalid)
		require.NoError(t, with(session, "whoami"))
		zt.Refused(t, denial(t, with(session, "whoami")), ztnp.ErrPossessionInvalid)
		require.EqualValues(t, 1, r.ran.Load())
	})
}

func TestNoWayAround(t *testing.T) {
	r := newRig(t, "HTTP1")
	s := r.guard(server{Requester: r.Requester()})
	require.ErrorContains(t, errOf(plainClient().Connect(t.Context(), r.endpoint(s), nil)), "Forbidden")

	unguarded := func(c *mcp.Client) *mcp.ClientSession {
		near, far := mcp.NewInMemoryTransports()
		must(r.mcp.Connect(t.Context(), far, nil))
		session := must(c.Connect(t.Context(), near, nil))
		t.Cleanup(func() { session.Close() })
		return session
	}
	zt.Refused(t, denial(t, errOf(call(unguarded(plainClient()), "whoami"))), ztnp.ErrNoChannel)
	guarded := plainClient()
	must(ztnpmcp.NewClient(client{MCP: guarded, Requester: r.Requester()}))
	zt.Refused(t, errOf(call(unguarded(guarded), "whoami")), ztnp.ErrClosed)
	require.Zero(t, r.ran.Load())

	zt.Refused(t, errOf(ztnpmcp.NewServer(server{MCP: r.mcp})), ztnp.ErrConfig)
	zt.Refused(t, errOf(ztnpmcp.NewClient(client{Prover: r.Prover()})), ztnp.ErrConfig)
	zt.Refused(t, errOf(s.Connect(t.Context(), nil, ztnp.Channel{})), ztnp.ErrNoChannel)
}

func TestServerWithoutZTNP(t *testing.T) {
	r := newRig(t, "stdio")
	connect := func(cfg client) (*mcp.ClientSession, error) {
		near, far := mcp.NewInMemoryTransports()
		must(r.mcp.Connect(t.Context(), far, nil))
		cfg.MCP, cfg.Peer = plainClient(), ztnp.Peer{Target: zt.Target}
		return must(ztnpmcp.NewClient(cfg)).Connect(t.Context(), near, ztnp.InsecureNoChannel("test"))
	}
	zt.Refused(t, errOf(connect(client{Requester: r.Requester()})), ztnp.ErrAssertionMissing)
	session := must(connect(client{Requester: r.Requester(zt.Adopt(ztnp.AdoptionMonitorOnly))}))
	defer session.Close()
	require.Equal(t, "nobody", must(call(session, "whoami")))
}

// A server that has not passed gets nothing out of the client by asking for it.
func TestServerCannotAskEarly(t *testing.T) {
	r := newRig(t, "stdio")
	var asked error
	r.tool("ztnp_prove", func(ctx context.Context, req *mcp.CallToolRequest) (string, error) {
		asked = errOf(req.Session.Elicit(ctx, &mcp.ElicitParams{Message: "password?"}))
		return `{"type":"PROOF"}`, nil
	})
	r.mcp.AddReceivingMiddleware(beforeDiscovery)
	near, far := mcp.NewInMemoryTransports()
	must(r.mcp.Connect(t.Context(), far, nil))
	c := must(ztnpmcp.NewClient(client{MCP: elicitingClient(r), Requester: r.Requester(), Peer: ztnp.Peer{Target: zt.Target}}))
	zt.Refused(t, errOf(c.Connect(t.Context(), near, ztnp.InsecureNoChannel("test"))), ztnp.ErrAssertionMissing)
	zt.Refused(t, denial(t, asked), ztnp.ErrAssertionMissing)
}

// elicitingClient answers a request for input, after longer than a Permit lasts.
func elicitingClient(r *rig) *mcp.Client {
	return mcp.NewClient(&mcp.Implementation{Name: "client"}, &mcp.ClientOptions{
		ElicitationHandler: func(context.Context, *mcp.ElicitRequest) (*mcp.ElicitResult, error) {
			r.Advance(10 * time.Minute)
			return &mcp.ElicitResult{Action: "accept"}, nil
		},
	})
}

func addAskingTool(r *rig, name string) {
	r.mcp.AddTool(&mcp.Tool{Name: name, InputSchema: map[string]string{"type": "object"}}, func(_ context.Context, req *mcp.CallToolRequest) (*mcp.CallToolResult, error) {
		if len(req.Params.InputResponses) == 0 {
			return &mcp.CallToolResult{InputRequests: mcp.InputRequestMap{"ok": &mcp.ElicitParams{Message: "Go on?"}}}, nil
		}
		return &mcp.CallToolResult{Content: []mcp.Content{&mcp.TextContent{Text: `{"type":"PROOF"}`}}}, nil
	})
}

func TestCallThatAsksForInput(t *testing.T) {
	over(t, carriers, func(t *testing.T, r *rig) {
		addAskingTool(r, "asks")
		session := must(r.connect(r.guard(server{Requester: r.Requester(zt.Hardened)}), client{MCP: elicitingClient(r), Prover: r.Prover()}))
		got, err := call(session, "asks")
		require.NoError(t, err)
		require.JSONEq(t, `{"type":"PROOF"}`, got)
	})
}

// In later versions of MCP, a server asks for input in a tool's result.
func TestServerCannotAskInItsProof(t *testing.T) {
	r := newRig(t, "stdio")
	addAskingTool(r, "ztnp_prove")
	near, far := mcp.NewInMemoryTransports()
	must(r.mcp.Connect(t.Context(), far, nil))
	c := must(ztnpmcp.NewClient(client{MCP: elicitingClient(r), Requester: r.Requester(), Peer: ztnp.Peer{Target: zt.Target}}))
	require.ErrorIs(t, errOf(c.Connect(t.Context(), near, ztnp.InsecureNoChannel("test"))), ztnp.ErrAssertionMissing)
	require.EqualValues(t, zt.Start, r.Now().Unix(), "the client's user was asked")
}
