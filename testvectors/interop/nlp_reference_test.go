//go:build interop

package interop_test

import (
	"bytes"
	"encoding/json"
	"os/exec"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/nlphttp"
)

const (
	nlpAgentURI = "nl://example.com/interop/1.0.0"
	nlpToken    = "tok-4f1d9c27b8e6a053"
)

// An nlpJob is the input of testdata/nlp_peer.py.
type nlpJob struct {
	AgentURI   string            `json:"agent_uri"`
	Address    string            `json:"address,omitempty"`
	Command    []string          `json:"command,omitempty"`
	Credential string            `json:"credential,omitempty"`
	Templates  []string          `json:"templates,omitempty"`
	Secrets    map[string]string `json:"secrets,omitempty"`
	Entries    []nlp.AuditEntry  `json:"entries,omitempty"`
	Key        string            `json:"key,omitempty"`
}

func nlpFeed[In any](t *testing.T, cmd *exec.Cmd, input In) *exec.Cmd {
	t.Helper()
	data, err := json.Marshal(input)
	require.NoError(t, err)
	cmd.Stdin = bytes.NewReader(data)
	return cmd
}

// nlpAsk gives a peer its input as JSON, and returns what it prints, which
// must not hold the secret.
func nlpAsk[Out, In any](t *testing.T, cmd *exec.Cmd, input In) (output Out) {
	t.Helper()
	data, err := nlpFeed(t, cmd, input).Output()
	require.NoError(t, err)
	require.NotContains(t, string(data), nlpToken)
	require.NoError(t, json.Unmarshal(data, &output), "%s", data)
	return output
}

func TestNLPClientOnTheReferenceProvider(t *testing.T) {
	job := nlpJob{AgentURI: nlpAgentURI, Secrets: map[string]string{"api/TOKEN": nlpToken, "db/PASSWORD": "not granted"}}
	cmd := nlpFeed(t, python(t, "nlp_peer.py", "serve"), job)
	stdout, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // the end of the test kills it
	var url string
	require.NoError(t, json.NewDecoder(stdout).Decode(&url))

	transport, err := nlphttp.NewTransport(nlphttp.TransportConfig{URL: url, Credential: nlp.NewCredential("unchecked"), InsecureLoopback: true})
	require.NoError(t, err)
	client, err := nlp.NewClient(nlp.ClientConfig{Transport: transport, Agent: nlp.AgentRef{AgentURI: nlpAgentURI}})
	require.NoError(t, err)
	defer client.Close()
	run := func(template string) (*nlp.ActionResponse, error) {
		return client.Execute(t.Context(), nlp.Action{Type: nlp.ActionExec, Template: template, Purpose: "interop"})
	}

	response, err := run(`basename "a/key={{nl:api/TOKEN}}"`)
	require.NoError(t, err)
	require.Equal(t, "key=[NL-REDACTED:api/TOKEN]\n", response.Result.Stdout)
	require.NotEmpty(t, response.AuditRef)

	for template, want := range map[string]nlp.Code{
		"basename {{nl:db/PASSWORD}}": nlp.ErrNoGrant,
		"basename {{nl:api/MISSING}}": nlp.ErrSecretNotFound,
	} {
		_, err := run(template)
		require.ErrorIs(t, err, want, template)
		require.True(t, nlp.AsError(err).Remote)
	}

	later := nlp.NewMessage(&nlp.ActionRequest{Action: nlp.Action{Type: nlp.ActionExec, Template: "true"}}, time.Now())
	later.Version = "1.9"
	reply, err := transport.RoundTrip(t.Context(), later)
	require.NoError(t, err)
	require.ErrorIs(t, reply.Err(), nlp.ErrVersionMismatch)
}

func TestNLPReadsTheReferenceDiscoveryDocument(t *testing.T) {
	d := nlpAsk[nlp.Discovery](t, python(t, "nlp_peer.py", "discovery"), nlpJob{})
	require.Equal(t, []string{nlp.Version}, d.Protocol.Versions)
	require.Equal(t, "/nl/v1/actions", d.Endpoints["actions"])
	require.Contains(t, d.Capabilities.ActionTypes, nlp.ActionExec)
	require.Equal(t, nlp.MaxMessageBytes, d.Capabilities.MaxMessageBytes)
}

func TestNLPSigningInputIsTheReferenceCanonicalForm(t *testing.T) {
	action := &nlp.FederatedAction{
		FederationCorrelationID: "fed-1", Origin: "a.example", Target: "b.example", IssuedAt: nlp.NewTime(time.Now()),
		Action: nlp.Action{Type: nlp.ActionExec, Template: "tr '\t<é>' \"\\\x01\"", TimeoutMS: 1500, Context: map[string]string{"z": "1", "A": "2"}},
	}
	ours, err := nlp.SigningInput(action)
	require.NoError(t, err)
	require.Equal(t, string(ours), nlpAsk[string](t, python(t, "nlp_peer.py", "canonical"), action))
}
