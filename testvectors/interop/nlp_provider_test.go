//go:build interop

package interop_test

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/nlphttp"
	"github.com/agentproto/agentproto/nlp/nlpipc"
	"github.com/agentproto/agentproto/nlp/provider"
)

// nlpTemplates holds a command that proves that it had the secret, one that
// prints it, one that fails, and one that is refused.
var nlpTemplates = []string{
	"basename '{{nl:api/TOKEN}}' | sha256sum", "basename 'a/key={{nl:api/TOKEN}}'", "exit 3", "basename {{nl:api/MISSING}}",
}

func requireNLPResponses(t *testing.T, responses []*nlp.ActionResponse) {
	t.Helper()
	require.Len(t, responses, len(nlpTemplates))
	require.NoError(t, responses[0].Err())
	require.Equal(t, fmt.Sprintf("%x  -\n", sha256.Sum256([]byte(nlpToken+"\n"))), responses[0].Result.Stdout)
	require.Equal(t, "key=[NL-REDACTED:api/TOKEN]\n", responses[1].Result.Stdout)
	require.ErrorIs(t, responses[2].Err(), nlp.ErrCommandFailed)
	require.Equal(t, 3, responses[2].Result.ExitCode)
	require.ErrorIs(t, responses[3].Err(), nlp.ErrSecretNotFound)
}

func requireNLPReferenceRuns(t *testing.T, mode string, job nlpJob) {
	t.Helper()
	job.Templates = nlpTemplates
	var responses []*nlp.ActionResponse
	for _, m := range nlpAsk[[]nlp.Message](t, python(t, "nlp_peer.py", mode), job) {
		require.Equal(t, nlp.TypeActionResponse, m.Type(), m.Err())
		responses = append(responses, m.Payload.(*nlp.ActionResponse))
	}
	requireNLPResponses(t, responses)
}

func TestNLPReferenceClientOnOurProvider(t *testing.T) {
	key := strings.Repeat("audit-key-", 4)
	p, err := provider.New(provider.Config{AuditKeys: []provider.AuditKey{{ID: "k1", Key: nlp.NewCredential(key)}}})
	require.NoError(t, err)
	defer p.Close()
	admin := p.Admin("interop")
	require.NoError(t, admin.AddSecret(t.Context(), "api/TOKEN", []byte(nlpToken)))
	agent, err := admin.Enroll(t.Context(), nlpAgentURI, "api/*")
	require.NoError(t, err)
	server, err := nlp.NewServer(nlp.ServerConfig{Handler: p})
	require.NoError(t, err)
	job := nlpJob{AgentURI: nlpAgentURI, Credential: agent.Credential.Value.Reveal()}

	t.Run("http", func(t *testing.T) {
		handler, err := nlphttp.NewHandler(nlphttp.HandlerConfig{Server: server, InsecureLoopback: true})
		require.NoError(t, err)
		site := httptest.NewServer(handler)
		defer site.Close()
		job.Address = site.URL
		requireNLPReferenceRuns(t, "http", job)
	})

	t.Run("socket", func(t *testing.T) {
		job.Address = filepath.Join(t.TempDir(), "s")
		ln, err := nlpipc.Listen(job.Address)
		require.NoError(t, err)
		ctx, stop := context.WithCancel(t.Context())
		served := make(chan error, 1)
		go func() { served <- nlpipc.Serve(ctx, ln, nlpipc.Config{Server: server}) }()
		requireNLPReferenceRuns(t, "socket", job)
		stop()
		require.NoError(t, <-served)
	})

	t.Run("audit", func(t *testing.T) {
		type verdict struct {
			Chain bool
			HMACs int
		}
		verify := func(entries []nlp.AuditEntry, key string) verdict {
			return nlpAsk[verdict](t, python(t, "nlp_peer.py", "audit"), nlpJob{Entries: entries, Key: key})
		}
		page, err := admin.QueryAudit(t.Context(), nlp.AuditQuery{PageSize: nlp.MaxAuditPageSize})
		require.NoError(t, err)
		require.Greater(t, len(page.Results), 2)
		require.Equal(t, verdict{true, len(page.Results)}, verify(page.Results, key))

		forged := slices.Clone(page.Results)
		forged[1].Target += "x"
		require.Equal(t, verdict{false, 0}, verify(forged, "another key"))
	})
}

// nlpExample builds examples/nlp-provider, and returns it with a secrets file.
func nlpExample(t *testing.T) (program, secrets string) {
	t.Helper()
	dir := t.TempDir()
	program, secrets = filepath.Join(dir, "nlp-provider"), filepath.Join(dir, "secrets.env")
	output, err := exec.CommandContext(t.Context(), "go", "build", "-o", program, "../../examples/nlp-provider").CombinedOutput()
	require.NoError(t, err, "%s", output)
	require.NoError(t, os.WriteFile(secrets, []byte("api/TOKEN="+nlpToken+"\n"), 0o600))
	return program, secrets
}

func TestNLPPeersOnTheExampleProgram(t *testing.T) {
	program, secrets := nlpExample(t)
	t.Run("reference over stdio", func(t *testing.T) {
		requireNLPReferenceRuns(t, "stdio", nlpJob{Command: []string{program, "serve", "-stdio", "-secrets", secrets}})
	})
	t.Run("TypeScript MCP client", func(t *testing.T) {
		requireNLPToolsWork(t, node(t, "nlp_mcp_client.mjs", program, "mcp", "-secrets", secrets))
	})
}

func requireNLPToolsWork(t *testing.T, client *exec.Cmd) {
	type call struct {
		Name      string            `json:"name"`
		Arguments map[string]string `json:"arguments"`
	}
	calls := []call{{"nl_list_secrets", map[string]string{}}, {"nl_check_access", map[string]string{"secret_name": "api/TOKEN"}}}
	for _, template := range nlpTemplates {
		calls = append(calls, call{"nl_execute_action", map[string]string{"action_type": "exec", "template": template}})
	}
	seen := nlpAsk[struct {
		Instructions string
		Tools        []struct{ Name string }
		Results      []struct {
			Content           []struct{ Text string }
			StructuredContent json.RawMessage
			IsError           bool
		}
	}](t, client, calls)

	require.Contains(t, seen.Instructions, "{{nl:NAME}}")
	var names []string
	for _, tool := range seen.Tools {
		names = append(names, tool.Name)
	}
	require.ElementsMatch(t, strings.Fields(`nl_execute_action nl_register_agent nl_get_agent nl_create_delegation
		nl_revoke_delegation nl_query_audit nl_revoke_agent nl_discover nl_list_secrets nl_check_access`), names)

	require.Len(t, seen.Results, len(calls))
	require.JSONEq(t, `{"secrets":["api/TOKEN"]}`, seen.Results[0].Content[0].Text)
	var responses []*nlp.ActionResponse
	for _, result := range seen.Results[1:] {
		require.JSONEq(t, result.Content[0].Text, string(result.StructuredContent))
		response := new(nlp.ActionResponse)
		require.NoError(t, json.Unmarshal(result.StructuredContent, response))
		require.Equal(t, response.Err() != nil, result.IsError)
		responses = append(responses, response)
	}
	require.Equal(t, nlp.StatusDryRunOK, responses[0].Status)
	requireNLPResponses(t, responses[1:])
}
