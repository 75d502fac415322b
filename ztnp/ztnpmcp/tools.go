package ztnpmcp

import (
	"context"
	"encoding/json"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/ztnp"
)

func (s *Server) addTools() {
	for _, tool := range []struct{ name, description, schema string }{
		{toolDiscover, "Says which ZTNP modes, issuers and frameworks this server supports.",
			`{"type":"object","properties":{"mode":{"type":"string"}}}`},
		{toolProve, "Answers a ZTNP challenge with this server's Posture Assertion.",
			`{"type":"object","properties":{"challenge_nonce":{"type":"string"},"ctx":{"type":"string"},"aud":{"type":"string"}},"required":["challenge_nonce"]}`},
		{toolNegotiate, "Takes a ZTNP message, such as a PROOF, and returns the reply.",
			`{"type":"object","properties":{"type":{"type":"string"},"body":{"type":"object"}},"required":["type"]}`},
	} {
		s.cfg.MCP.AddTool(&mcp.Tool{Name: tool.name, Description: tool.description, InputSchema: json.RawMessage(tool.schema)}, s.negotiate)
	}
}

// negotiate answers one message. The result's text is the reply, with its type.
func (s *Server) negotiate(ctx context.Context, call *mcp.CallToolRequest) (*mcp.CallToolResult, error) {
	out := s.step(ctx, call.Params.Name, call.Params.Arguments)
	text, err := strictjson.Marshal(out)
	if err != nil {
		return nil, err
	}
	return &mcp.CallToolResult{Content: []mcp.Content{&mcp.TextContent{Text: string(text)}}, IsError: out.Type == ztnp.MessageDeny}, nil
}

func (s *Server) step(ctx context.Context, tool string, arguments json.RawMessage) ztnp.Message {
	in := ztnp.Message{Type: ztnp.MessageChallenge, Body: arguments}
	switch tool {
	case toolDiscover:
		in.Type = ztnp.MessageDiscover
	case toolNegotiate:
		if err := parseMessage(arguments, &in); err != nil {
			return ztnp.Deny(err)
		}
	}
	n, err := ztnp.NewResource(s.roles, s.channel(ctx))
	switch {
	case err != nil && in.Type == ztnp.MessageDiscover:
		return s.roles.Discovery() // over HTTP, which negotiates by other means
	case err != nil:
		return ztnp.Deny(err)
	}
	out, _ := n.Step(ctx, in) // a failure is in out, and has been reported as an event
	if out.Type == "" {       // the caller has denied us
		return ztnp.Message{Type: ztnp.MessageDone}
	}
	return out
}

func parseMessage(data []byte, m *ztnp.Message) error {
	*m = ztnp.Message{}
	if len(data) > ztnp.MaxMessageSize || strictjson.Unmarshal(data, m) != nil || m.Type == "" {
		return errorf(ztnp.ErrMalformed, "a message is a JSON object with a type and a body, of at most %d bytes", ztnp.MaxMessageSize)
	}
	return nil
}
