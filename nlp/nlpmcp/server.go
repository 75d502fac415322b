// Package nlpmcp offers a Never-Leak Protocol provider to a model, as the MCP
// tools of chapter 08 §2.8:
//
//	client, err := nlp.NewClient(nlp.ClientConfig{Transport: nlp.Pipe(server, peer)})
//	tools, err := nlpmcp.NewServer(nlpmcp.Config{Client: client})
//	err = tools.Run(ctx, &mcp.StdioTransport{})
//
// The tools act as the client's agent, whose credential the model never sees
// and cannot change. The provider may be in the process or behind any
// transport. A result is the JSON of the reply's payload, as text and as
// structured content; a refusal is a tool error that holds the whole NL error.
package nlpmcp

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"time"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/nlp"
)

// maxCalls bounds the calls under way. The SDK starts a goroutine for each, and
// one that the provider tells to wait holds its arguments for minutes.
const maxCalls = 128

// A Config configures the tools.
type Config struct {
	// Client is required. The caller closes it.
	Client *nlp.Client
	// AllowCredentialOutput lets nl_register_agent run, whose result shows the
	// new agent's credential to the model. Otherwise that tool refuses.
	AllowCredentialOutput bool
	// Logger gets the causes that the model is not told. Nil: silent.
	Logger *slog.Logger
}

// NewServer returns an MCP server that has just the NL tools, and a guide to
// them as the resource nl-provider://docs/usage.
func NewServer(cfg Config) (*mcp.Server, error) {
	server := mcp.NewServer(
		&mcp.Implementation{Name: "nl-protocol", Title: "Never-Leak Protocol", Version: nlp.Version},
		&mcp.ServerOptions{Instructions: instructions},
	)
	if err := AddTools(server, cfg); err != nil {
		return nil, err
	}
	addGuide(server)
	return server, nil
}

// AddTools adds the NL tools to an MCP server that has others.
func AddTools(server *mcp.Server, cfg Config) error {
	if server == nil || cfg.Client == nil {
		return nlp.Errorf(nlp.ErrConfig, "give an MCP server, and set Config.Client")
	}
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	calls := make(chan struct{}, maxCalls)
	for _, t := range tools() {
		server.AddTool(&mcp.Tool{
			Name: t.name, Description: t.description, InputSchema: t.input,
			Annotations: &mcp.ToolAnnotations{ReadOnlyHint: t.readOnly},
		}, func(ctx context.Context, request *mcp.CallToolRequest) (*mcp.CallToolResult, error) {
			select {
			case calls <- struct{}{}:
				defer func() { <-calls }()
			default:
				return result(nlp.Errorf(nlp.ErrUnavailable, "%d calls are under way, and this one was not started", maxCalls).With("retry_after_seconds", 1))
			}
			reply, err := cfg.call(ctx, t, request.Params.Arguments)
			if err != nil {
				reply = cfg.refusal(t, err)
			}
			return result(reply)
		})
	}
	return nil
}

func (cfg Config) call(ctx context.Context, t tool, arguments []byte) (nlp.Payload, error) {
	if len(arguments) == 0 || string(arguments) == "null" {
		arguments = []byte("{}")
	}
	if len(arguments) > nlp.MaxMessageBytes {
		return nil, nlp.Errorf(nlp.ErrTooLarge, "the arguments are larger than %d bytes", nlp.MaxMessageBytes)
	}
	request, err := t.request(arguments)
	if err != nil {
		return nil, err
	}
	if request.MessageType() == nlp.TypeAgentRegister && !cfg.AllowCredentialOutput {
		return nil, &nlp.Error{
			Code: nlp.ErrForbidden, Detail: "registering an agent here would show its credential to the model",
			Resolution: "Ask an administrator to register the agent outside this conversation.",
		}
	}
	return cfg.Client.Do(ctx, request)
}

// refusal returns err as the model may see it. A provider's own error goes
// through whatever its code; anything else is a failure to reach the provider.
func (cfg Config) refusal(t tool, err error) *nlp.Error {
	if e, ok := errors.AsType[*nlp.Error](err); ok && e.Code != nlp.ErrClosed && e.Code != nlp.ErrConfig {
		if e.Code == nlp.ErrMalformed && e.Resolution == "" && e.Detail != "" {
			// The code's own advice is about envelopes, which the model does not write.
			return invalid("%s", e.Detail)
		}
		return e
	}
	cfg.Logger.Error("nlpmcp: no reply from the provider", "tool", t.name, "err", err)
	return &nlp.Error{
		Code: nlp.ErrUnavailable, Detail: "no reply came from the provider",
		Resolution: "The request may have taken effect: check before repeating it.",
	}
}

func result(reply nlp.Payload) (*mcp.CallToolResult, error) {
	m := nlp.NewMessage(reply, time.Now())
	data, err := m.Encode()
	if err != nil {
		return nil, err
	}
	var envelope struct {
		Payload json.RawMessage `json:"payload"`
	}
	if err := strictjson.Unmarshal(data, &envelope); err != nil {
		return nil, err
	}
	return &mcp.CallToolResult{
		Content:           []mcp.Content{&mcp.TextContent{Text: string(envelope.Payload)}},
		StructuredContent: envelope.Payload,
		IsError:           m.Err() != nil,
	}, nil
}
