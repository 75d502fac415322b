package ztnpmcp

import (
	"context"
	"errors"
	"strings"
	"sync"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/agentproto/agentproto/ztnp"
)

// ClientConfig configures a Client. It needs MCP, and a Prover, a Requester, or both.
type ClientConfig struct {
	// MCP is the client to guard. NewClient adds middleware to it, after which a
	// session that it opens by itself can call no tool.
	MCP *mcp.Client

	// Prover, if set, answers a server that demands posture.
	Prover *ztnp.Prover

	// Requester, if set, demands posture of the server before any call goes to it or
	// is taken from it, and holds each call to the constraints of the policy.
	Requester *ztnp.Requester
	// Peer is who the server must be. A Requester needs it for [Client.Connect].
	// For [Client.ConnectHTTP], the zero Peer means the origin of the endpoint.
	Peer ztnp.Peer
	// Operation describes a request, for those constraints. Nil gives its method as
	// the Action, and a tool's name as the Tool.
	Operation func(method string, params mcp.Params) ztnp.Operation
}

// A Client opens sessions that negotiate, renew and present Permits by themselves.
// Their methods return a refusal as a *ztnp.Error. It is safe for concurrent use.
type Client struct {
	cfg   ClientConfig
	roles ztnp.Config
	links sync.Map // *mcp.ClientSession to its *link, which is nil over HTTP
}

// NewClient returns a Client. Its errors match ztnp.ErrConfig.
func NewClient(cfg ClientConfig) (*Client, error) {
	switch {
	case cfg.MCP == nil || cfg.Requester == nil && cfg.Prover == nil:
		return nil, errorf(ztnp.ErrConfig, "set ClientConfig.MCP, and a Prover, a Requester, or both")
	case cfg.Requester == nil && (cfg.Operation != nil || cfg.Peer != ztnp.Peer{}):
		return nil, errorf(ztnp.ErrConfig, "set ClientConfig.Requester, or nothing enforces Peer and Operation")
	}
	if cfg.Operation == nil {
		cfg.Operation = byMethod
	}
	c := &Client{cfg: cfg, roles: ztnp.Config{Requester: cfg.Requester, Prover: cfg.Prover, Peer: cfg.Peer}}
	cfg.MCP.AddSendingMiddleware(c.sending)
	if cfg.Requester != nil {
		cfg.MCP.AddReceivingMiddleware(c.receiving)
	}
	return c, nil
}

// Connect opens a session over a stream, and negotiates. ch is [ztnp.NewChannel]
// of the connection under t or, for stdio, [ztnp.InsecureNoChannel].
func (c *Client) Connect(ctx context.Context, t mcp.Transport, ch ztnp.Channel) (*mcp.ClientSession, error) {
	if _, err := ztnp.NewCaller(c.roles, ch); err != nil {
		return nil, err
	}
	l := &link{roles: c.roles, channel: ch, negotiating: make(chan struct{}, 1)}
	session, err := c.cfg.MCP.Connect(context.WithValue(unmarked(ctx), overHTTPKey{}, nil), presenting{t, l}, nil)
	if err != nil {
		return nil, err
	}
	l.session = session
	if _, err := l.ensure(ctx, nil); err != nil {
		_ = session.Close()
		return nil, err
	}
	c.track(session, l, func() {})
	return session, nil
}

func (c *Client) track(session *mcp.ClientSession, l *link, ended func()) {
	c.links.Store(session, l)
	go func() {
		_ = session.Wait()
		c.links.Delete(session)
		ended()
	}()
}

// unmarked is for what is not a gated call. The SDK gives such a call's context to
// the handlers that answer for input, and they may make requests of their own.
func unmarked(ctx context.Context) context.Context {
	return context.WithValue(context.WithValue(ctx, attemptKey{}, nil), operationKey{}, nil)
}

func (c *Client) sending(next mcp.MethodHandler) mcp.MethodHandler {
	return func(ctx context.Context, method string, req mcp.Request) (mcp.Result, error) {
		if !gated(method, req.GetParams()) {
			return next(unmarked(ctx), method, req)
		}
		stored, known := c.links.Load(req.GetSession())
		if !known {
			return nil, errorf(ztnp.ErrClosed, "the session has ended, or was not opened by Connect or ConnectHTTP")
		}
		op := c.cfg.Operation(method, req.GetParams())
		if l := stored.(*link); l != nil {
			return l.call(ctx, op, toolOf(req.GetParams()), func(ctx context.Context) (mcp.Result, error) { return next(ctx, method, req) })
		}
		result, err := next(context.WithValue(ctx, operationKey{}, &op), method, req)
		_, err = fromWire(err)
		return result, err
	}
}

// receiving keeps a server without a live Permit from asking for roots, sampling or
// input. Over HTTP, it can only ask in its answer to a request sent under one.
func (c *Client) receiving(next mcp.MethodHandler) mcp.MethodHandler {
	return func(ctx context.Context, method string, req mcp.Request) (mcp.Result, error) {
		stored, known := c.links.Load(req.GetSession())
		l, _ := stored.(*link)
		switch {
		case method == "ping" || strings.HasPrefix(method, "notifications/"):
		case l != nil:
			if _, err := l.ensure(ctx, nil); err != nil {
				return nil, wireError(codeDenied, err)
			}
		case !known && ctx.Value(overHTTPKey{}) == nil:
			return nil, wireError(codeDenied, errNotPassed())
		}
		return next(ctx, method, req)
	}
}

func errNotPassed() error {
	return errorf(ztnp.ErrAssertionMissing, "the server asked something of the client before passing its policy")
}

// curable reports whether a new Permit could let a refused request pass.
func curable(err error) bool {
	return errors.Is(err, ztnp.ErrPermitExpired) || errors.Is(err, ztnp.ErrPermitMissing)
}
