package ztnpmcp

import (
	"cmp"
	"context"
	"errors"
	"reflect"
	"sync"
	"time"

	"github.com/modelcontextprotocol/go-sdk/jsonrpc"
	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/agentproto/agentproto/ztnp"
)

// ServerConfig configures a Server. It needs MCP, and a Requester, a Prover, or both.
type ServerConfig struct {
	// MCP is the server to guard. NewServer adds three tools and middleware to it,
	// so call that after adding middleware of your own, which would otherwise run first.
	MCP *mcp.Server

	// Requester, if set, lets a request through only under a Permit that covers it.
	Requester *ztnp.Requester
	// Peer is who callers must be. The zero Peer is any that passes the policy.
	Peer ztnp.Peer
	// Operation describes a request, for the Permit's constraints. Nil gives its
	// method, such as "tools/call", as the Action, and a tool's name as the Tool.
	//
	// If a Permit requires redaction and Operation does not promise it, a tool's
	// result is redacted, or withheld if it is not all JSON. Other methods are refused.
	Operation func(method string, params mcp.Params) ztnp.Operation

	// Prover, if set, shows this server's posture to any caller that asks.
	Prover *ztnp.Prover

	Limits Limits
}

// Limits bounds what a peer can ask of a Server. A zero field takes its default. The
// size of a message and the life of a session are the SDK's to bound.
type Limits struct {
	// Concurrent is how many requests one stream may have in progress, and how many
	// messages of negotiations over HTTP are worked on at once. More are refused with
	// ztnp.ErrUnavailable. The default is 256.
	Concurrent int
	// Timeout is how long such a message may take to arrive over HTTP, and then to
	// be answered. The default is 30 seconds.
	Timeout time.Duration
}

// A Server puts ZTNP in front of an mcp.Server. Serve it with [Server.Connect] or
// [Server.Handler]: a session that was connected any other way has no channel, and
// a Requester refuses its calls.
type Server struct {
	cfg   ServerConfig
	roles ztnp.Config
	// inFlight maps the ticket of each HTTP request to its *ztnp.VerifiedPermit.
	inFlight sync.Map
	owners   owners
}

// NewServer returns a Server. Its errors match ztnp.ErrConfig.
func NewServer(cfg ServerConfig) (*Server, error) {
	switch {
	case cfg.MCP == nil || cfg.Requester == nil && cfg.Prover == nil:
		return nil, errorf(ztnp.ErrConfig, "set ServerConfig.MCP, and a Requester, a Prover, or both")
	case cfg.Requester == nil && (cfg.Operation != nil || cfg.Peer != ztnp.Peer{}):
		return nil, errorf(ztnp.ErrConfig, "set ServerConfig.Requester, or nothing enforces Peer and Operation")
	case cfg.Limits.Concurrent < 0 || cfg.Limits.Timeout < 0:
		return nil, errorf(ztnp.ErrConfig, "a field of Limits is negative")
	}
	cfg.Limits.Concurrent = cmp.Or(cfg.Limits.Concurrent, 256)
	if cfg.Operation == nil {
		cfg.Operation = byMethod
	}
	s := &Server{cfg: cfg, roles: ztnp.Config{Requester: cfg.Requester, Prover: cfg.Prover, Peer: cfg.Peer}}
	s.addTools()
	cfg.MCP.AddReceivingMiddleware(s.middleware)
	return s, nil
}

type channelKey struct{ server *Server }

// Connect serves one session over a stream. ch is [ztnp.NewChannel] of the
// connection under t or, for stdio, a [ztnp.InsecureNoChannel] made for this session.
func (s *Server) Connect(ctx context.Context, t mcp.Transport, ch ztnp.Channel) (*mcp.ServerSession, error) {
	if _, err := ztnp.NewResource(s.roles, ch); err != nil {
		return nil, err
	}
	// The SDK hands the values of this context to each of the session's requests.
	return s.cfg.MCP.Connect(context.WithValue(ctx, channelKey{s}, ch), bounded{t, s.cfg.Limits.Concurrent}, nil)
}

func (s *Server) channel(ctx context.Context) ztnp.Channel {
	ch, _ := ctx.Value(channelKey{s}).(ztnp.Channel)
	return ch
}

type permitKey struct{}

// PermitFromContext returns the Permit under which a call reached its handler. It
// is nil if the Server has no Requester, or monitor-only let a failure pass. Use it
// over HTTP too: ztnphttp's function would give the Permit that opened the session.
func PermitFromContext(ctx context.Context) *ztnp.VerifiedPermit {
	p, _ := ctx.Value(permitKey{}).(*ztnp.VerifiedPermit)
	return p
}

func (s *Server) middleware(next mcp.MethodHandler) mcp.MethodHandler {
	return func(ctx context.Context, method string, req mcp.Request) (mcp.Result, error) {
		if p, _ := s.permitOf(req); s.enforces(p) {
			s.owners.claim(req.GetSession(), p)
		}
		if call, ok := req.(*mcp.CallToolRequest); ok && isNegotiation(toolOf(call.Params)) {
			// Not left to next, where another tool could have taken the name, and run unguarded.
			return s.negotiate(ctx, call)
		}
		if s.cfg.Requester == nil || !gated(method, req.GetParams()) {
			return next(ctx, method, req)
		}
		permit, redact, err := s.authorize(ctx, method, req)
		if err != nil {
			return nil, wireError(codeDenied, err)
		}
		result, err := next(context.WithValue(ctx, permitKey{}, permit), method, req)
		if e, ok := errors.AsType[*jsonrpc.Error](err); ok && e.Code == codeDenied {
			// The handler ran, and is passing on another server's refusal.
			err = &jsonrpc.Error{Code: jsonrpc.CodeInternalError, Message: e.Message}
		}
		if redact {
			return redactResult(&permit.Constraints, result, err)
		}
		return result, err
	}
}

func (s *Server) enforces(p *ztnp.VerifiedPermit) bool {
	return p != nil && s.cfg.Requester.Adoption() != ztnp.AdoptionMonitorOnly
}

func (s *Server) authorize(ctx context.Context, method string, req mcp.Request) (p *ztnp.VerifiedPermit, redact bool, err error) {
	requester, params := s.cfg.Requester, req.GetParams()
	p, overHTTP := s.permitOf(req)
	if !overHTTP {
		if p, err = requester.VerifyPermit(ctx, s.channel(ctx), takePresentation(method, params), s.cfg.Peer); err != nil {
			return nil, false, err
		}
	}
	op := s.cfg.Operation(method, params)
	if method == methodCallTool && !op.Redacts && p != nil && len(p.Constraints.Redaction) > 0 {
		op.Redacts, redact = true, s.enforces(p)
	}
	return p, redact, requester.Authorize(ctx, p, op)
}

// takePresentation removes the Permit from params, so that no handler passes it on.
func takePresentation(method string, params mcp.Params) ztnp.Presentation {
	p := ztnp.Presentation{Method: method, URL: proofURL(toolOf(params))}
	if params == nil || reflect.ValueOf(params).IsNil() {
		return p
	}
	meta := params.GetMeta()
	p.Permit, _ = meta[metaPermit].(string)
	p.Proof, _ = meta[metaProof].(string)
	delete(meta, metaPermit)
	delete(meta, metaProof)
	return p
}
