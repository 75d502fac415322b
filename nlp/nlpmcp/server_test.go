package nlpmcp_test

import (
	"context"
	"encoding/json"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/internal/wiretest"
	"github.com/agentproto/agentproto/nlp/nlpmcp"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func connect(t *testing.T, b *wiretest.Backend, cfg nlpmcp.Config) *mcp.ClientSession {
	return connectTo(t, wiretest.Server(t, nlp.ServerConfig{Handler: b}), cfg)
}

func connectTo(t *testing.T, provider *nlp.Server, cfg nlpmcp.Config) *mcp.ClientSession {
	if cfg.Client == nil {
		cfg.Client = wiretest.Client(t, nlp.Pipe(provider, wiretest.Peer("agent-a")))
	}
	server, err := nlpmcp.NewServer(cfg)
	require.NoError(t, err)
	near, far := mcp.NewInMemoryTransports()
	serving, err := server.Connect(t.Context(), far, nil)
	require.NoError(t, err)
	session, err := mcp.NewClient(&mcp.Implementation{Name: "test"}, nil).Connect(t.Context(), near, nil)
	require.NoError(t, err)
	t.Cleanup(func() {
		session.Close()
		serving.Close()
	})
	return session
}

func call(t *testing.T, session *mcp.ClientSession, name, arguments string) (text string, isError bool) {
	t.Helper()
	result, err := session.CallTool(t.Context(), &mcp.CallToolParams{Name: name, Arguments: json.RawMessage(arguments)})
	require.NoError(t, err)
	text = result.Content[0].(*mcp.TextContent).Text
	structured, err := json.Marshal(result.StructuredContent)
	require.NoError(t, err)
	require.JSONEq(t, text, string(structured))
	return text, result.IsError
}

const registration = `{"agent_uri":"nl://a.com/b/1.0.0","organization_id":"o","agent_type":"t","capabilities":["exec"]}`

func TestEveryTool(t *testing.T) {
	cases := map[string][2]string{
		"nl_execute_action":    {`{"action_type":"exec","template":"hi"}`, `"stdout":"hi"`},
		"nl_list_secrets":      {`{"scope":{"project":"p"}}`, `{"secrets":["api/TOKEN"]}`},
		"nl_check_access":      {`{"secret_name":"A"}`, `"status":"dry_run_ok"`},
		"nl_get_agent":         {`null`, `"instance_id":"a"`},
		"nl_discover":          {`{}`, `"preferred_version":"1.0"`},
		"nl_create_delegation": {`{"subject":"s","scope":{"secrets":["A"],"actions":["exec"],"max_uses":1}}`, `"token_binding_key":"binding-key"`},
		"nl_revoke_delegation": {`{"token_id":"t"}`, `"status":"revoked"`},
		"nl_register_agent":    {registration, `"value":"agent-new"`},
		"nl_revoke_agent":      {`{"instance_id":"i"}`, `"status":"completed"`},
		"nl_query_audit":       {`{"page_size":3}`, `"page_size":3`},
	}
	session := connect(t, new(wiretest.Backend), nlpmcp.Config{AllowCredentialOutput: true})
	listed, err := session.ListTools(t.Context(), nil)
	require.NoError(t, err)
	require.Len(t, listed.Tools, len(cases))
	for _, tool := range listed.Tools {
		text, isError := call(t, session, tool.Name, cases[tool.Name][0])
		require.False(t, isError, text)
		require.Contains(t, text, cases[tool.Name][1])

		// Each argument that a schema offers is one that the tool takes.
		for name := range tool.InputSchema.(map[string]any)["properties"].(map[string]any) {
			text, _ := call(t, session, tool.Name, `{"`+name+`":null}`)
			require.NotContains(t, text, "there is no argument", tool.Name)
		}
	}
}

func TestExecuteArguments(t *testing.T) {
	b := new(wiretest.Backend)
	session := connect(t, b, nlpmcp.Config{})
	for arguments, want := range map[string]nlp.Action{
		`{"action_type":"exec","command":"c","dry_run":true,"timeout_ms":5000,"purpose":"p"}`: {Type: "exec", Template: "c", DryRun: true, TimeoutMS: 5000, Purpose: "p"},
		`{"action_type":"exec","template":"c","scope":{"project":"p"},"context":{"environment":"e"}}`: {
			Type: "exec", Template: "c", Context: map[string]string{"project": "p", "environment": "e"},
		},
		`{"action_type":"template","template":"c","output_path":"o"}`:           {Type: "template", TemplateContent: "c", OutputPath: "o"},
		`{"action_type":"inject_stdin","template":"c","secret_ref":"s"}`:        {Type: "inject_stdin", Command: "c", SecretRef: "s"},
		`{"action_type":"inject_tempfile","command":"c","file_refs":{"F":"s"}}`: {Type: "inject_tempfile", Command: "c", FileRefs: map[string]string{"F": "s"}},
	} {
		text, isError := call(t, session, "nl_execute_action", arguments)
		require.False(t, isError, text)
		_, m := b.Last()
		require.Equal(t, want, m.Payload.(*nlp.ActionRequest).Action)
	}
	call(t, session, "nl_execute_action", `{"action_type":"exec","template":"c","delegation_token_id":"t","token_binding_key":"k"}`)
	_, m := b.Last()
	require.Equal(t, nlp.BindingProof(nlp.NewCredential("k"), "t", "a", m.Timestamp), m.Payload.(*nlp.ActionRequest).BindingProof)
}

func TestRefusalsAreWholeNLErrors(t *testing.T) {
	b := new(wiretest.Backend)
	session := connect(t, b, nlpmcp.Config{})
	for _, c := range []struct {
		tool, arguments string
		code            nlp.Code
		says            string
	}{
		{"nl_execute_action", `{"action_type":"exec","template":"c","dryRun":true}`, nlp.ErrMalformed, "dryRun"},
		{"nl_execute_action", `{"action_type":"exec","template":"c","dry_run":"true"}`, nlp.ErrMalformed, "dry_run"},
		{"nl_execute_action", `{"action_type":"exec","template":"c","agent":{"instance_id":"b"}}`, nlp.ErrMalformed, "agent"},
		{"nl_execute_action", `{"action_type":"exec","template":"c","command":"d"}`, nlp.ErrMalformed, "only one"},
		{"nl_execute_action", `{"action_type":"exec","template":"c","scope":{"project":"a"},"context":{"project":"b"}}`, nlp.ErrMalformed, "disagree"},
		{"nl_execute_action", `{"template":"c"}`, nlp.ErrMalformed, "action_type"},
		{"nl_execute_action", `{"action_type":"exec"}`, nlp.ErrMalformed, "template"},
		{"nl_execute_action", `{"action_type":"read","template":"c"}`, nlp.ErrUnknownActionType, "read"},
		{"nl_create_delegation", `{"subject":"s","issuer_instance_id":"b"}`, nlp.ErrInvalidAgent, "sender"},
		{"nl_register_agent", registration, nlp.ErrForbidden, "credential"},
	} {
		text, isError := call(t, session, c.tool, c.arguments)
		require.True(t, isError, c.arguments)
		var got struct{ Error nlp.Error }
		require.NoError(t, json.Unmarshal([]byte(text), &got))
		require.Equal(t, c.code, got.Error.Code, c.arguments)
		require.Contains(t, got.Error.Detail, c.says)
		require.NotEmpty(t, got.Error.Resolution)
		require.NotContains(t, got.Error.Resolution, "nl_version")
	}
	require.Zero(t, b.Calls.Load())
}

func TestFailedCommandKeepsItsOutput(t *testing.T) {
	b := &wiretest.Backend{OnHandle: func(context.Context, *nlp.Caller, *nlp.Message) (nlp.Payload, error) {
		return &nlp.ActionResponse{Status: nlp.StatusError, Error: nlp.Errorf(nlp.ErrCommandFailed, "m").With("k", 1), Result: &nlp.ActionResult{Stderr: "why", ExitCode: 2}}, nil
	}}
	text, isError := call(t, connect(t, b, nlpmcp.Config{}), "nl_execute_action", `{"action_type":"exec","template":"c"}`)
	require.True(t, isError)
	require.Contains(t, text, `"stderr":"why","exit_code":2},"error":{"code":"NL-EX01","message":"m","detail":{"k":1},"resolution":`)
}

func TestCancellingACallCancelsTheAction(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	stopped := make(chan error)
	b := &wiretest.Backend{OnHandle: func(action context.Context, _ *nlp.Caller, _ *nlp.Message) (nlp.Payload, error) {
		cancel()
		<-action.Done()
		stopped <- action.Err()
		return nil, nlp.ErrTimeout
	}}
	_, err := connect(t, b, nlpmcp.Config{}).CallTool(ctx, &mcp.CallToolParams{Name: "nl_execute_action", Arguments: json.RawMessage(`{"action_type":"exec","template":"c"}`)})
	require.ErrorIs(t, err, context.Canceled)
	require.ErrorIs(t, <-stopped, context.Canceled)
}

func TestConfig(t *testing.T) {
	_, err := nlpmcp.NewServer(nlpmcp.Config{})
	require.ErrorIs(t, err, nlp.ErrConfig)
}

func TestGuideNeedsNoAccess(t *testing.T) {
	b := new(wiretest.Backend)
	b.Revoked.Store(true)
	read, err := connect(t, b, nlpmcp.Config{}).ReadResource(t.Context(), &mcp.ReadResourceParams{URI: "nl-provider://docs/usage"})
	require.NoError(t, err)
	require.Contains(t, read.Contents[0].Text, "{{nl:category/NAME}}")
}

func TestClosedClientIsNoReply(t *testing.T) {
	client := wiretest.Client(t, nlp.Pipe(nil, nlp.Peer{}))
	require.NoError(t, client.Close())
	text, isError := call(t, connectTo(t, nil, nlpmcp.Config{Client: client}), "nl_discover", `{}`)
	require.True(t, isError)
	require.Contains(t, text, `"code":"NL-EX02"`)
}

func TestFlood(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		release := make(chan struct{})
		b := &wiretest.Backend{OnHandle: func(_ context.Context, _ *nlp.Caller, m *nlp.Message) (nlp.Payload, error) {
			<-release
			return wiretest.Answer(m), nil
		}}
		session := connectTo(t, wiretest.Server(t, nlp.ServerConfig{Handler: b, Limits: nlp.Limits{PerAgent: -1}}), nlpmcp.Config{})
		const calls, served = 400, 128
		arguments := &mcp.CallToolParams{Name: "nl_execute_action", Arguments: json.RawMessage(`{"action_type":"exec","template":"c"}`)}
		results := make(chan *mcp.CallToolResult, calls)
		var wg sync.WaitGroup
		for range calls {
			wg.Go(func() {
				params := *arguments
				if result, err := session.CallTool(t.Context(), &params); err == nil {
					results <- result
				}
			})
		}
		synctest.Wait()
		refusedAtOnce := len(results)
		close(release)
		wg.Wait()
		require.Equal(t, calls-served, refusedAtOnce)
		require.Contains(t, (<-results).Content[0].(*mcp.TextContent).Text, "NL-EX02")
		require.EqualValues(t, served, b.Calls.Load())
		_, isError := call(t, session, "nl_discover", `{}`)
		require.False(t, isError)
	})
}

func FuzzArguments(f *testing.F) {
	f.Add(`{"action_type":"inject_stdin","template":"c","secret_ref":"{{nl:A}}","scope":{"project":"p"}}`)
	f.Add(`{"subject":"s","scope":{"secrets":["a"],"max_uses":1,"resource_constraints":{"exec":{"allowed_commands":["a *"]}}}}`)
	f.Add(`{"time_range":{"from":"2026-02-08T10:30:00Z"},"page":2}`)
	for _, odd := range []string{registration, "{\"template\":\"\xff\"}", `[1]`, ` null `, `{"page":1e999}`, `{"a":1,"a":2}`, `{"\ud800":"\u0000"}`} {
		f.Add(odd)
	}
	f.Fuzz(func(t *testing.T, arguments string) {
		// The SDK's own parser takes what is not JSON, or is nested too deeply.
		if !json.Valid([]byte(arguments)) || strings.Count(arguments, "[")+strings.Count(arguments, "{") > 500 {
			return
		}
		session := connect(t, new(wiretest.Backend), nlpmcp.Config{AllowCredentialOutput: true})
		for tool, err := range session.Tools(t.Context(), nil) {
			require.NoError(t, err)
			text, isError := call(t, session, tool.Name, arguments)
			require.Equal(t, isError, strings.HasPrefix(text, `{"error":{"code":"NL-E`), text)
		}
	})
}
