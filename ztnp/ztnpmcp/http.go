package ztnpmcp

import (
	"cmp"
	"context"
	"crypto/rand"
	"net/http"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/agentproto/agentproto/ztnp"
	"github.com/agentproto/agentproto/ztnp/internal/delegate"
	"github.com/agentproto/agentproto/ztnp/ztnphttp"
)

// headerTicket never leaves the process. The SDK gives middleware a call's HTTP
// header but not its context, so the header holds a ticket for the Permit.
const headerTicket = "Ztnp-Ticket"

// Handler returns the HTTP handler of the server, to mount at the root of its host.
// next is an mcp.StreamableHTTPHandler for ServerConfig.MCP, or a handler that
// leads to nothing else: constraints are checked for MCP requests alone. Nil
// means one with the SDK's default options, under which no idle session ends.
//
// A session serves only the subject that opened it; to another it is unknown. Give
// the http.Server a ReadHeaderTimeout and, for connections that are a [ztnp.Conn],
// [ztnphttp.ConnContext].
func (s *Server) Handler(next http.Handler) http.Handler {
	if next == nil {
		next = mcp.NewStreamableHTTPHandler(func(*http.Request) *mcp.Server { return s.cfg.MCP }, nil)
	}
	guard, err := ztnphttp.NewHandler(ztnphttp.HandlerConfig{
		Requester: s.cfg.Requester, Prover: s.cfg.Prover, Peer: s.cfg.Peer,
		Limits: ztnphttp.Limits{Concurrent: s.cfg.Limits.Concurrent, Timeout: s.cfg.Limits.Timeout},
		Next: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			var permit *ztnp.VerifiedPermit
			if s.cfg.Requester != nil { // else one in the context is another Handler's
				permit = ztnphttp.PermitFromContext(r.Context())
			}
			if s.enforces(permit) && !s.owners.admits(r.Header.Get(headerSession), permit) {
				http.Error(w, "session not found", http.StatusNotFound)
				return
			}
			ticket := rand.Text()
			s.inFlight.Store(ticket, permit)
			defer s.inFlight.Delete(ticket)
			r = r.Clone(r.Context())
			r.Header.Del(ztnphttp.HeaderPermit)
			r.Header.Del(ztnphttp.HeaderProof)
			r.Header.Set(headerTicket, ticket)
			next.ServeHTTP(w, r)
		}),
	})
	if err != nil {
		panic(err) // NewServer has made the same checks
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		guard.ServeHTTP(w, r.WithContext(delegate.With(r.Context(), guard)))
	})
}

// permitOf returns the Permit of the HTTP request that carries req, if that came
// through Handler and is still open.
func (s *Server) permitOf(req mcp.Request) (_ *ztnp.VerifiedPermit, ok bool) {
	extra := req.GetExtra()
	if extra == nil {
		return nil, false
	}
	stored, _ := s.inFlight.Load(extra.Header.Get(headerTicket))
	p, ok := stored.(*ztnp.VerifiedPermit)
	return p, ok
}

// ConnectHTTP opens a session with a server's [Server.Handler]. t is copied. The
// Transport of its HTTPClient must be nil or an *http.Transport, which becomes the
// Base of a [ztnphttp.Transport] that lasts as long as the session.
func (c *Client) ConnectHTTP(ctx context.Context, t *mcp.StreamableClientTransport) (*mcp.ClientSession, error) {
	if t == nil {
		return nil, errorf(ztnp.ErrConfig, "give ConnectHTTP a transport with an Endpoint")
	}
	client := *cmp.Or(t.HTTPClient, new(http.Client))
	base, ok := client.Transport.(*http.Transport)
	if !ok && client.Transport != nil {
		return nil, errorf(ztnp.ErrConfig, "set HTTPClient.Transport to nil or an *http.Transport, not a %T", client.Transport)
	}
	cfg := ztnphttp.TransportConfig{Prover: c.roles.Prover, Requester: c.roles.Requester, Base: base}
	if cfg.Requester != nil {
		cfg.Operation = func(r *http.Request) ztnp.Operation { return *operationOf(r.Context()) }
		if c.roles.Peer != (ztnp.Peer{}) {
			cfg.Peer = func(string) ztnp.Peer { return c.roles.Peer }
		}
	}
	transport, err := ztnphttp.NewTransport(cfg)
	if err != nil {
		return nil, err
	}
	client.Transport = refusals{transport}
	guarded := *t
	guarded.HTTPClient = &client
	session, err := c.cfg.MCP.Connect(context.WithValue(unmarked(ctx), overHTTPKey{}, true), &guarded, nil)
	if err != nil {
		_ = transport.Close()
		return nil, err
	}
	c.track(session, nil, func() { _ = transport.Close() })
	return session, nil
}

type (
	operationKey struct{}
	overHTTPKey  struct{}
)

func operationOf(ctx context.Context) *ztnp.Operation {
	op, _ := ctx.Value(operationKey{}).(*ztnp.Operation)
	return op
}

// refusals turns a refusal into an error. The SDK would take its status for an
// OAuth challenge or for the end of the session, and drop the reasons.
type refusals struct{ next *ztnphttp.Transport }

func (t refusals) RoundTrip(r *http.Request) (*http.Response, error) {
	if operationOf(r.Context()) == nil { // not a gated request
		r = r.WithContext(delegate.With(r.Context(), t.next))
	}
	resp, err := t.next.RoundTrip(r)
	if err != nil {
		return nil, err
	}
	if err := ztnphttp.ResponseError(resp); err != nil {
		_ = resp.Body.Close()
		return nil, err
	}
	return resp, nil
}
