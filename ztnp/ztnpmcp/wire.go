package ztnpmcp

import (
	"errors"
	"fmt"
	"net/url"
	"strings"

	"github.com/modelcontextprotocol/go-sdk/jsonrpc"
	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/agentproto/agentproto/ztnp"
)

const (
	methodCallTool = "tools/call"
	methodListen   = "subscriptions/listen"

	toolDiscover  = "ztnp_discover"  // takes a DISCOVER
	toolProve     = "ztnp_prove"     // takes a CHALLENGE
	toolNegotiate = "ztnp_negotiate" // takes any message, with its type

	metaPermit = "ztnp/permit"
	metaProof  = "ztnp/proof"

	// codeDenied is the JSON-RPC code of a request that did not run. Its data is a DENY.
	codeDenied = 403
	// codeWithheld is that of one that ran, and whose result could not be redacted.
	codeWithheld = 451
	// codeRejected, in the error of a Write, has the SDK fail one call and not the session.
	codeRejected = -32005
)

func isNegotiation(tool string) bool {
	return tool == toolDiscover || tool == toolProve || tool == toolNegotiate
}

// gated reports whether a request needs a Permit that covers it. A method that a
// later version of MCP adds does.
func gated(method string, params mcp.Params) bool {
	switch method {
	case "initialize", "ping", "server/discover", "tools/list", "logging/setLevel":
		return false
	case methodCallTool:
		return !isNegotiation(toolOf(params))
	case methodListen:
		p, ok := params.(*mcp.SubscriptionsListenParams)
		return !ok || p != nil && p.Notifications != nil && len(p.Notifications.ResourceSubscriptions) > 0
	}
	return !strings.HasPrefix(method, "notifications/")
}

func toolOf(params mcp.Params) string {
	switch p := params.(type) {
	case *mcp.CallToolParamsRaw:
		if p != nil {
			return p.Name
		}
	case *mcp.CallToolParams:
		if p != nil {
			return p.Name
		}
	}
	return ""
}

// proofURL returns the htu of a request; its htm is the method.
func proofURL(tool string) string { return "mcp:" + url.PathEscape(tool) }

// byMethod is the default Operation.
func byMethod(method string, params mcp.Params) ztnp.Operation {
	return ztnp.Operation{Action: method, Tool: toolOf(params)}
}

func errorf(code ztnp.Code, format string, args ...any) *ztnp.Error {
	return &ztnp.Error{Code: code, Detail: fmt.Sprintf(format, args...)}
}

// wireError tells the peer of err, without its local cause.
func wireError(code int64, err error) error {
	denial := ztnp.Deny(err)
	return &jsonrpc.Error{Code: code, Message: denial.Err().Error(), Data: denial.Body}
}

// fromWire returns the refusal that err carries, or else err. ran is false only if
// the request is known not to have run.
func fromWire(err error) (ran bool, _ error) {
	e, ok := errors.AsType[*jsonrpc.Error](err)
	if !ok || e.Code != codeDenied && e.Code != codeWithheld {
		return true, err
	}
	refusal, _ := errors.AsType[*ztnp.Error](ztnp.Message{Type: ztnp.MessageDeny, Body: e.Data}.Err())
	if !refusal.Remote { // another meaning of the same code
		return true, err
	}
	return e.Code == codeWithheld, refusal
}
