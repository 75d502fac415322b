package ztnpmcp

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/modelcontextprotocol/go-sdk/jsonrpc"
	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/agentproto/agentproto/ztnp"
	"github.com/agentproto/agentproto/ztnp/internal/outbound"
)

const negotiationTimeout = 30 * time.Second

// A link is the caller's end of a session over a stream.
type link struct {
	roles       ztnp.Config
	channel     ztnp.Channel
	session     *mcp.ClientSession
	current     atomic.Pointer[ztnp.Negotiation] // nil unless the last one succeeded
	negotiating chan struct{}                    // a lock that a context can give up on
	vouched     sync.Map                         // the jsonrpc.ID of each call that is out under a Permit
}

// ensure returns a fresh negotiation other than stale, running one if it must.
func (l *link) ensure(ctx context.Context, stale *ztnp.Negotiation) (*ztnp.Negotiation, error) {
	usable := func(n *ztnp.Negotiation) bool { return n != nil && n != stale && n.Fresh() }
	if n := l.current.Load(); usable(n) {
		return n, nil
	}
	select {
	case l.negotiating <- struct{}{}:
		defer func() { <-l.negotiating }()
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	if n := l.current.Load(); usable(n) {
		return n, nil
	}
	n, err := l.negotiate(ctx)
	if err == nil || ctx.Err() == nil {
		l.current.Store(n)
	}
	return n, err
}

func (l *link) negotiate(ctx context.Context) (*ztnp.Negotiation, error) {
	ctx, cancel := context.WithTimeout(ctx, negotiationTimeout)
	defer cancel()
	n, err := ztnp.NewCaller(l.roles, l.channel)
	if err != nil {
		return nil, err
	}
	var in ztnp.Message
	for first := true; ; first = false {
		out, err := n.Step(ctx, in)
		if err != nil {
			if out.Type != "" && in.Type != "" {
				_, _ = l.exchange(ctx, out) // a courtesy, so that the server learns why
			}
			return nil, err
		}
		if n.Done() {
			return n, nil
		}
		if in, err = l.exchange(ctx, out); err != nil && (!first || !errors.Is(err, errNoSuchTool)) {
			return nil, err
		}
	}
}

var errNoSuchTool = errors.New("the server does not have ZTNP's tools")

func (l *link) exchange(ctx context.Context, out ztnp.Message) (in ztnp.Message, _ error) {
	call := &mcp.CallToolParams{Name: toolNegotiate, Arguments: out}
	switch out.Type {
	case ztnp.MessageDiscover:
		call.Name, call.Arguments = toolDiscover, out.Body
	case ztnp.MessageChallenge:
		call.Name, call.Arguments = toolProve, out.Body
	}
	result, err := l.session.CallTool(ctx, call)
	if e, ok := errors.AsType[*jsonrpc.Error](err); ok && (e.Code == jsonrpc.CodeInvalidParams || e.Code == jsonrpc.CodeMethodNotFound) {
		err = errNoSuchTool
	}
	if err == nil {
		var text string
		if len(result.Content) == 1 {
			if content, ok := result.Content[0].(*mcp.TextContent); ok {
				text = content.Text
			}
		}
		if err = parseMessage([]byte(text), &in); err == nil || !result.IsError {
			return in, err
		}
		err = errNoSuchTool // as other SDKs say it
	}
	return ztnp.Message{}, &ztnp.Error{Code: ztnp.ErrUnavailable, Detail: "calling " + call.Name + " failed", Err: err}
}

// An attempt marks a gated call for the connection, which attaches its Permit.
type (
	attemptKey struct{}
	attempt    struct {
		session *ztnp.Negotiation
		op      ztnp.Operation
		tool    string
		sent    []jsonrpc.ID // the SDK writes these in turn, on the caller's goroutine
	}
)

// call sends a gated request. It sends it again, once, only if the server refused
// it unrun for want of a live Permit.
func (l *link) call(ctx context.Context, op ztnp.Operation, tool string, send func(context.Context) (mcp.Result, error)) (mcp.Result, error) {
	var stale *ztnp.Negotiation
	var check outbound.Check
	for {
		n, err := l.ensure(ctx, stale)
		if r := l.roles.Requester; err == nil && r != nil {
			err = check.Authorize(ctx, r, n.Permit(), op)
		}
		if err != nil {
			return nil, err
		}
		a := &attempt{session: n, op: op, tool: tool}
		result, err := send(context.WithValue(ctx, attemptKey{}, a))
		for _, id := range a.sent {
			l.vouched.Delete(id)
		}
		ran, err := fromWire(err)
		if ran || stale != nil || len(a.sent) > 1 || !curable(err) {
			return result, err
		}
		stale = n
	}
}
