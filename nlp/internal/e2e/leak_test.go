//go:build unix

package e2e

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	osexec "os/exec"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/provider"
)

// careless is an SDK handler that lets its credential out in every way it can.
func careless(_ context.Context, call provider.SDKCall) (json.RawMessage, error) {
	switch call.Operation {
	case "fail":
		return nil, errors.New("bad key " + call.Credential.Reveal())
	case "panic":
		panic(call.Credential.Reveal())
	}
	return json.Marshal(map[string]string{"key": call.Credential.Reveal()})
}

func sdkCall(operation string) nlp.Action {
	return nlp.Action{Type: nlp.ActionSDKProxy, Provider: "cloud", Service: "s", Operation: operation, CredentialsRef: "{{nl:api/TOKEN}}"}
}

func stdin(command string) nlp.Action {
	return nlp.Action{Type: nlp.ActionInjectStdin, Command: command, SecretRef: "{{nl:api/TOKEN}}"}
}

// spills holds actions whose secret would come back if nothing stopped it.
var spills = []struct {
	name   string
	action nlp.Action
	// want is in the output, the data or the error's text.
	want string
	err  error
}{
	{"stdout", exec(show), shown, nil},
	{"stderr of a failure", exec(show + " >&2; exit 7"), shown, nlp.ErrCommandFailed},
	{"the shell's own error", exec("cd '{{nl:api/TOKEN}}'"), "[NL-REDACTED:api/TOKEN]", nlp.ErrCommandFailed},
	{"a trace", exec("set -x; test -n '{{nl:api/TOKEN}}'"), "[NL-REDACTED:api/TOKEN", nil},
	{"standard input", stdin("tr a a"), "[NL-REDACTED:api/TOKEN]", nil},
	{"a byte at a time", stdin("dd bs=1"), "[NL-REDACTED:api/TOKEN]", nil},
	{"hex", stdin("od -An -v -tx1"), "[NL-REDACTED:api/TOKEN:hex]", nil},
	{"binary output", stdin(`printf '\377'; tr a a`), "\xff[NL-REDACTED:api/TOKEN]", nil},
	{"output that is cut", stdin("tr a a; yes | head -c 1200000"), "[NL-REDACTED:api/TOKEN]", nil},
	{"a file", nlp.Action{
		Type: nlp.ActionInjectTempfile, Command: "sort {{nl:KEY}}", FileRefs: map[string]string{"KEY": "{{nl:api/TOKEN}}"},
	}, "[NL-REDACTED:api/TOKEN]", nil},
	{"an SDK's result", sdkCall("get"), `{"key":"[NL-REDACTED:api/TOKEN`, nil},
	{"an SDK's error", sdkCall("fail"), "bad key [NL-REDACTED:api/TOKEN]", nlp.ErrCommandFailed},
	{"an SDK's panic", sdkCall("panic"), "", nlp.ErrInternal},
	{"a timeout", nlp.Action{Type: nlp.ActionExec, Template: show + "; sleep 60", TimeoutMS: 1000}, "", nlp.ErrTimeout},
}

// The site searches for the secret when each subtest ends.
func TestNoSecretOnAnyTransport(t *testing.T) {
	type execute func(nlp.Action) (*nlp.ActionResponse, error)
	ways := map[string]func(*site, nlp.Credential) execute{"mcp": func(s *site, key nlp.Credential) execute {
		session := s.mcp(key)
		return func(a nlp.Action) (*nlp.ActionResponse, error) { return s.executeTool(session, a) }
	}}
	for name, connect := range transports {
		ways[name] = func(s *site, key nlp.Credential) execute {
			client := connect(s, key)
			return func(a nlp.Action) (*nlp.ActionResponse, error) { return client.Execute(s.t.Context(), a) }
		}
	}
	for name, connect := range ways {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, siteConfig{provider: provider.Config{SDKs: map[string]provider.SDKHandler{"cloud": careless}}})
			run := connect(s, s.enroll().key)
			for _, spill := range spills {
				response, err := run(spill.action)
				require.ErrorIs(t, err, spill.err, spill.name)
				text := fmt.Sprint(err)
				if response != nil && response.Result != nil {
					text += response.Result.Stdout + response.Result.Stderr + string(response.Result.Data)
				}
				require.Contains(t, text[:min(len(text), 4096)], spill.want, spill.name)
			}

			// A secret that one action leaves in a file stays hidden from the next.
			response, err := run(nlp.Action{Type: nlp.ActionTemplate, TemplateContent: "key={{nl:api/TOKEN}}\n", OutputPath: "app.conf"})
			require.NoError(t, err)
			written, err := os.ReadFile(response.Result.OutputPath)
			require.NoError(t, err)
			require.Equal(t, "key="+token+"\n", string(written))
			require.NoError(t, os.WriteFile(s.provider.Exec.Dir+"/notes", append(written, password...), 0o600))
			response, err = run(exec("sort notes"))
			require.NoError(t, err)
			require.Equal(t, shown+"[NL-REDACTED:db/PASSWORD]\n", response.Result.Stdout)
			require.Contains(t, s.sent.String(), "NL-REDACTED", "the tap must see the traffic")
		})
	}
}

func TestCurlSendsTheTokenAndTheAgentNeverSeesIt(t *testing.T) {
	if _, err := osexec.LookPath("curl"); err != nil {
		t.Skip("curl is not installed")
	}
	received := make(chan string, 1)
	api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		received <- r.Header.Get("Authorization")
		_, _ = io.WriteString(w, "welcome")
	}))
	defer api.Close()
	s := newSite(t, siteConfig{})
	client := s.https(s.enroll().key)

	response, err := client.Execute(t.Context(), exec("curl -q -sv -H 'Authorization: Bearer {{nl:api/TOKEN}}' "+api.URL))
	require.NoError(t, err)
	require.Equal(t, "Bearer "+token, <-received)
	require.Equal(t, "welcome", response.Result.Stdout)
	require.Contains(t, response.Result.Stderr, "> Authorization: Bearer [NL-REDACTED:api/TOKEN]")

	response, err = client.Execute(t.Context(), exec("curl -q -sv -u 'bot:{{nl:api/TOKEN}}' "+api.URL))
	require.NoError(t, err)
	require.NotEmpty(t, leak(<-received, token), "the server gets the token in base64")
	require.Contains(t, response.Result.Stderr, "[NL-REDACTED:api/TOKEN:base64]")
}

// An agent that has learnt a value elsewhere must not get it into the records.
func TestValueInARequestIsKeptOutOfTheRecords(t *testing.T) {
	s := newSite(t, siteConfig{})
	client, err := nlp.NewClient(nlp.ClientConfig{Transport: nlp.Pipe(s.server, nlp.Peer{Credential: s.enroll().key})})
	require.NoError(t, err)
	defer client.Close()
	action := exec("test -n " + password)
	action.Purpose, action.Context = "log in with "+password, map[string]string{"note": password}
	response, err := client.Do(t.Context(), &nlp.ActionRequest{RequestID: password, Action: action})
	require.NoError(t, err)
	require.NotEmpty(t, response.(*nlp.ActionResponse).AuditRef)
}
