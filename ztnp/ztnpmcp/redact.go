package ztnpmcp

import (
	"encoding/json"
	"errors"

	"github.com/modelcontextprotocol/go-sdk/jsonrpc"
	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/agentproto/agentproto/ztnp"
)

const withheldText = "the call failed, and the Permit's redaction withholds the text"

// redactResult returns a copy of a tool's outcome without what c hides. Free text
// cannot be redacted, so a failure loses it, and a success is withheld.
func redactResult(c *ztnp.Constraints, result mcp.Result, failure error) (mcp.Result, error) {
	if failure != nil {
		hidden := &jsonrpc.Error{Code: jsonrpc.CodeInternalError, Message: withheldText}
		if e, ok := errors.AsType[*jsonrpc.Error](failure); ok {
			hidden.Code = e.Code
		}
		return nil, hidden
	}
	if original, ok := result.(*mcp.CallToolResult); ok && original != nil {
		if out, ok := redactCall(c, *original); ok {
			return out, nil
		}
		if original.IsError {
			return &mcp.CallToolResult{IsError: true, Content: []mcp.Content{&mcp.TextContent{Text: withheldText}}}, nil
		}
	}
	return nil, wireError(codeWithheld, errorf(ztnp.ErrScopeViolation, "the call ran, but its result is not all JSON, and so cannot be redacted"))
}

func redactCall(c *ztnp.Constraints, r mcp.CallToolResult) (_ *mcp.CallToolResult, ok bool) {
	contents := r.Content
	r.Content = make([]mcp.Content, 0, len(contents))
	for _, content := range contents {
		text, ok := content.(*mcp.TextContent)
		if !ok {
			return nil, false
		}
		data, err := c.Redact([]byte(text.Text))
		if err != nil {
			return nil, false
		}
		r.Content = append(r.Content, &mcp.TextContent{Text: string(data), Annotations: text.Annotations})
	}
	if r.StructuredContent != nil {
		if r.StructuredContent, ok = redactValue(c, r.StructuredContent); !ok {
			return nil, false
		}
	}
	if r.Meta != nil {
		data, ok := redactValue(c, r.Meta)
		if r.Meta = nil; !ok || json.Unmarshal(data, &r.Meta) != nil {
			return nil, false
		}
	}
	return &r, true
}

func redactValue[T any](c *ztnp.Constraints, v T) (_ json.RawMessage, ok bool) {
	data, err := json.Marshal(v)
	if err == nil {
		data, err = c.Redact(data)
	}
	return data, err == nil
}
