package ztnpmcp

import (
	"context"
	"encoding/json"
	"fmt"

	jsonv2 "github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/modelcontextprotocol/go-sdk/jsonrpc"
	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/agentproto/agentproto/ztnp"
)

// presenting attaches Permits below the SDK's middleware. One call may be several
// requests, when the server asks for input, and each needs its own proof of possession.
type presenting struct {
	mcp.Transport
	link *link
}

func (t presenting) Connect(ctx context.Context) (mcp.Connection, error) {
	conn, err := t.Transport.Connect(ctx)
	if err != nil {
		return nil, err
	}
	return presentingConn{conn, t.link}, nil
}

type presentingConn struct {
	mcp.Connection
	link *link
}

func (c presentingConn) Write(ctx context.Context, m jsonrpc.Message) error {
	req, isRequest := m.(*jsonrpc.Request)
	a, marked := ctx.Value(attemptKey{}).(*attempt)
	if !isRequest || !marked || !req.IsCall() {
		return c.Connection.Write(ctx, m)
	}
	out := *req
	var err error
	if out.Params, err = c.present(ctx, a, req); err != nil {
		return fmt.Errorf("%w: %w", &jsonrpc.Error{Code: codeRejected, Message: "not sent"}, err)
	}
	c.link.vouched.Store(req.ID, true)
	return c.Connection.Write(ctx, &out)
}

// present returns req's params with the Permit. A request after a call's first
// carries input, which may have taken a person longer than a Permit lasts.
func (c presentingConn) present(ctx context.Context, a *attempt, req *jsonrpc.Request) (_ json.RawMessage, err error) {
	n := a.session
	if a.sent = append(a.sent, req.ID); len(a.sent) > 1 {
		n, err = c.link.ensure(ctx, nil)
		if r := c.link.roles.Requester; err == nil && r != nil {
			err = r.Authorize(ctx, n.Permit(), a.op)
		}
		if err != nil {
			return nil, err
		}
	}
	p, err := n.Present(req.Method, proofURL(a.tool))
	if err != nil {
		return nil, err
	}
	return withPresentation(req.Params, p)
}

// Read lets a server ask for input only in the result of a call sent under its Permit,
// and so not in that of ztnp_prove. The SDK would answer without consulting any middleware.
func (c presentingConn) Read(ctx context.Context) (jsonrpc.Message, error) {
	m, err := c.Connection.Read(ctx)
	resp, ok := m.(*jsonrpc.Response)
	if !ok || resp.Error != nil || c.link.roles.Requester == nil {
		return m, err
	}
	if _, vouched := c.link.vouched.Load(resp.ID); !vouched && mayAskForInput(resp.Result) {
		return &jsonrpc.Response{ID: resp.ID, Error: errNotPassed()}, nil
	}
	return m, err
}

func mayAskForInput(result json.RawMessage) bool {
	var members struct {
		InputRequests json.RawMessage `json:"inputRequests"` // in any case, to match whatever the SDK does
	}
	return json.Unmarshal(result, &members) != nil || members.InputRequests != nil
}

func withPresentation(params json.RawMessage, p ztnp.Presentation) (json.RawMessage, error) {
	if p.Permit == "" {
		return params, nil
	}
	var doc struct {
		Meta struct {
			Permit string                     `json:"ztnp/permit"`
			Proof  string                     `json:"ztnp/proof,omitempty"`
			Others map[string]json.RawMessage `json:",embed"`
		} `json:"_meta"`
		Others map[string]json.RawMessage `json:",embed"`
	}
	// Not strictjson: these are the caller's own arguments, for the server to judge.
	lenient := []jsonv2.Options{jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true)}
	if len(params) > 0 {
		if err := jsonv2.Unmarshal(params, &doc, lenient...); err != nil {
			return nil, err
		}
	}
	doc.Meta.Permit, doc.Meta.Proof = p.Permit, p.Proof
	return jsonv2.Marshal(doc, lenient...)
}
