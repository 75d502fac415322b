//go:build unix

package main

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/nlpipc"
)

const (
	token = "tok-9c1e5b7a3d20f864"
	// show repeats the token, as a verbose tool does, and shown is what the agent sees.
	show  = "expr 'key={{nl:API_TOKEN}}'"
	shown = "key=[NL-REDACTED:API_TOKEN]\n"

	asProgram = "NLP_PROVIDER_TEST_MAIN"
)

// TestMain lets the test binary stand in for the program.
func TestMain(m *testing.M) {
	if os.Getenv(asProgram) != "" {
		main()
	}
	os.Exit(m.Run())
}

// program prepares a run, whose standard error must not hold the token.
func program(t *testing.T, credential string, args ...string) (*exec.Cmd, *bytes.Buffer) {
	self, err := os.Executable()
	require.NoError(t, err)
	cmd, stderr := exec.Command(self, args...), new(bytes.Buffer)
	cmd.Env = append(os.Environ(), asProgram+"=1", nlpipc.EnvCredential+"="+credential, "GORACE=atexit_sleep_ms=0")
	cmd.Stderr = stderr
	t.Cleanup(func() { require.NotContains(t, stderr.String(), token) })
	return cmd, stderr
}

func runProgram(t *testing.T, credential string, args ...string) (status int, stdout, stderr string) {
	cmd, errOut := program(t, credential, args...)
	out, _ := cmd.Output()
	return cmd.ProcessState.ExitCode(), string(out), errOut.String()
}

func writeFile(t *testing.T, content string) string {
	path := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func secretsFile(t *testing.T) string { return writeFile(t, "API_TOKEN="+token+"\n") }

// serve runs a provider until the test ends, and returns a reader of its output.
func serve(t *testing.T, args ...string) (address string, rest *bufio.Scanner) {
	cmd, stderr := program(t, "", append([]string{"serve", "-secrets", secretsFile(t)}, args...)...)
	stdout, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() {
		require.NoError(t, cmd.Process.Signal(syscall.SIGTERM))
		require.NoError(t, cmd.Wait(), stderr)
	})
	rest = bufio.NewScanner(stdout)
	return nextLine(t, rest, "listening on "), rest
}

func nextLine(t *testing.T, lines *bufio.Scanner, prefix string) string {
	require.True(t, lines.Scan())
	rest, found := strings.CutPrefix(lines.Text(), prefix)
	require.True(t, found, lines.Text())
	return rest
}

func connectMCP(t *testing.T, cmd *exec.Cmd) *mcp.ClientSession {
	session, err := mcp.NewClient(&mcp.Implementation{Name: "test"}, nil).Connect(t.Context(), &mcp.CommandTransport{Command: cmd, TerminateDuration: time.Minute}, nil)
	require.NoError(t, err)
	t.Cleanup(func() { _ = session.Close() })
	return session
}

func execTool(t *testing.T, session *mcp.ClientSession, template string) *nlp.ActionResponse {
	result, err := session.CallTool(t.Context(), &mcp.CallToolParams{
		Name: "nl_execute_action", Arguments: map[string]string{"action_type": "exec", "template": template},
	})
	require.NoError(t, err)
	response := new(nlp.ActionResponse)
	require.NoError(t, json.Unmarshal([]byte(result.Content[0].(*mcp.TextContent).Text), response))
	return response
}

func TestMCP(t *testing.T) {
	// A .env file as Windows saves it, with a setting that is no secret.
	cmd, stderr := program(t, "", "mcp", "-secrets", writeFile(t, "\ufeff# keys\r\nDEBUG=1\r\nexport API_TOKEN=\""+token+"\"\r\n"))
	session := connectMCP(t, cmd)
	require.Equal(t, shown, execTool(t, session, show).Result.Stdout)
	sum := execTool(t, session, "expr '{{nl:API_TOKEN}}' | { sha256sum || shasum -a 256; }")
	require.Equal(t, fmt.Sprintf("%x  -\n", sha256.Sum256([]byte(token+"\n"))), sum.Result.Stdout, "the command had the exact value")
	require.ErrorIs(t, execTool(t, session, "test -n {{nl:DEBUG}}").Err(), nlp.ErrSecretNotFound)
	require.NoError(t, session.Close())
	require.Contains(t, stderr.String(), "name=DEBUG")
}

func TestMCPStopsItsCommandsWhenTheClientLeaves(t *testing.T) {
	dir := t.TempDir()
	cmd, _ := program(t, "", "mcp", "-secrets", secretsFile(t), "-dir", dir)
	in, err := cmd.StdinPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	fmt.Fprintln(in, `{"jsonrpc":"2.0","id":1,"method":"initialize","params":{"protocolVersion":"2025-06-18","capabilities":{},"clientInfo":{"name":"t","version":"1"}}}
{"jsonrpc":"2.0","method":"notifications/initialized"}
{"jsonrpc":"2.0","id":2,"method":"tools/call","params":{"name":"nl_execute_action","arguments":{"action_type":"exec","timeout_ms":120000,"template":"expr $$ >pid; sleep 120; date >finished"}}}`)
	var pid int
	require.Eventually(t, func() bool {
		data, _ := os.ReadFile(filepath.Join(dir, "pid"))
		_, err := fmt.Sscanln(string(data), &pid)
		return err == nil
	}, time.Minute, 5*time.Millisecond)
	left := time.Now()
	require.NoError(t, in.Close())
	require.NoError(t, cmd.Wait())
	require.Less(t, time.Since(left), time.Minute)
	require.ErrorIs(t, syscall.Kill(pid, 0), syscall.ESRCH)
}

func TestAnotherUserCannotReadTheSecretsFile(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("only root can change user")
	}
	secrets := secretsFile(t)
	cmd, _ := program(t, "", "mcp", "-secrets", secrets, "-user", "65534", "-dir", "/")
	response := execTool(t, connectMCP(t, cmd), "id -u; "+show+"; test -r "+secrets)
	require.Equal(t, "65534\n"+shown, response.Result.Stdout)
	require.Equal(t, 1, response.Result.ExitCode)
}

func TestServeHTTP(t *testing.T) {
	url, rest := serve(t, "-listen", "127.0.0.1:0", "-env", "REGION=north")
	key := nextLine(t, rest, nlpipc.EnvCredential+"=")

	status, stdout, stderr := runProgram(t, key, "exec", "-url", url, show+`; expr "$REGION" >&2; exit 9`)
	require.Equal(t, 9, status)
	require.Equal(t, shown, stdout)
	require.Equal(t, "north\n", stderr)

	status, _, stderr = runProgram(t, "wrong", "exec", "-url", url, show)
	require.Equal(t, 1, status)
	require.Contains(t, stderr, "NL-E100")

	cmd, _ := program(t, key, "mcp", "-url", url)
	require.Equal(t, shown, execTool(t, connectMCP(t, cmd), show).Result.Stdout)
}

func TestServeHTTPS(t *testing.T) {
	donor := httptest.NewTLSServer(nil)
	donor.Close()
	der, err := x509.MarshalPKCS8PrivateKey(donor.TLS.Certificates[0].PrivateKey)
	require.NoError(t, err)
	// The files are as Notepad and PowerShell save them.
	cert := writeFile(t, "\uFEFF"+strings.ReplaceAll(string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: donor.Certificate().Raw})), "\n", "\r\n"))
	key, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}))
	require.NoError(t, err)
	url, rest := serve(t, "-listen", "127.0.0.1:0", "-cert", cert, "-key", writeFile(t, string(key)))
	require.True(t, strings.HasPrefix(url, "https://"))
	_, stdout, stderr := runProgram(t, nextLine(t, rest, nlpipc.EnvCredential+"="), "exec", "-url", url, "-ca", cert, show)
	require.Equal(t, shown, stdout, stderr)
}

func TestServeSocketWithAnAllowlist(t *testing.T) {
	keyFile := filepath.Join(t.TempDir(), "key")
	socket, _ := serve(t, "-socket", filepath.Join(t.TempDir(), "s"), "-credential-file", keyFile, "-allow", "expr ")
	info, err := os.Stat(keyFile)
	require.NoError(t, err)
	require.Equal(t, os.FileMode(0o600), info.Mode())
	key, err := os.ReadFile(keyFile)
	require.NoError(t, err)

	_, stdout, stderr := runProgram(t, string(key), "exec", "-socket", socket, show)
	require.Equal(t, shown, stdout, stderr)
	status, _, stderr := runProgram(t, string(key), "exec", "-socket", socket, "-dry-run", "date")
	require.Equal(t, 1, status)
	require.Contains(t, stderr, "NL-E400")

	transport, err := nlpipc.Dial(t.Context(), nlpipc.DialConfig{Path: socket, Credential: nlp.NewCredential(string(bytes.TrimSpace(key)))})
	require.NoError(t, err)
	client, err := nlp.NewClient(nlp.ClientConfig{Transport: transport})
	require.NoError(t, err)
	defer client.Close()
	_, err = client.Execute(t.Context(), nlp.Action{Type: nlp.ActionTemplate, TemplateContent: "{{nl:API_TOKEN}}", OutputPath: "expr a", DryRun: true})
	require.ErrorIs(t, err, nlp.ErrActionBlocked)
}

func TestServeStdio(t *testing.T) {
	cmd, _ := program(t, "", "serve", "-stdio", "-secrets", secretsFile(t))
	transport, err := nlpipc.Start(cmd, nlp.Credential{})
	require.NoError(t, err)
	client, err := nlp.NewClient(nlp.ClientConfig{Transport: transport})
	require.NoError(t, err)
	response, err := client.Execute(t.Context(), nlp.Action{Type: nlp.ActionExec, Template: show})
	require.NoError(t, errors.Join(err, client.Close()))
	require.Equal(t, shown, response.Result.Stdout)
}

func TestBadInput(t *testing.T) {
	t.Setenv(nlpipc.EnvCredential, "")
	good := secretsFile(t)
	for _, c := range []struct {
		status int
		want   string
		args   []string
	}{
		{0, "usage:", []string{"-h"}},
		{0, "-secrets file", []string{"serve", "-h"}},
		{2, "usage:", nil},
		{2, "give -secrets FILE", []string{"mcp"}},
		{2, "give -secrets FILE", []string{"serve"}},
		{2, "unexpected argument", []string{"mcp", good}},
		{2, "give both", []string{"serve", "-secrets", good, "-cert", good}},
		{2, "-stdio takes no", []string{"serve", "-secrets", good, "-stdio", "-socket", "s"}},
		{2, "needs -cert", []string{"serve", "-secrets", good, "-listen", ":0"}},
		{2, "one argument", []string{"exec", "date", "-u"}},
		{2, "set " + nlpipc.EnvCredential, []string{"exec", "date"}},
		{2, "in place of -allow", []string{"mcp", "-secrets", good, "-policy", good, "-allow", "x"}},
		{1, "invalid configuration", []string{"mcp", "-secrets", good, "-policy", good}},
		{1, "no such file", []string{"mcp", "-secrets", good + "x"}},
		{1, "holds no secret", []string{"mcp", "-secrets", writeFile(t, "# none\n")}},
		{1, "line 2", []string{"mcp", "-secrets", writeFile(t, "A=abcdef\n"+token+"\n")}},
	} {
		var stderr strings.Builder
		require.Equal(t, c.status, run(t.Context(), c.args, &stderr), c.args)
		require.Contains(t, stderr.String(), c.want)
		require.NotContains(t, stderr.String(), token)
	}
}

// A write to a closed standard output ends a Go program at once, unless it has
// asked for the signal.
func TestSecretFilesAreRemovedWhenTheClientDies(t *testing.T) {
	cmd, _ := program(t, "", "serve", "-stdio", "-secrets", secretsFile(t))
	in, err := cmd.StdinPipe()
	require.NoError(t, err)
	out, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	render, err := nlp.NewMessage(&nlp.ActionRequest{Action: nlp.Action{Type: nlp.ActionTemplate, TemplateContent: "{{nl:API_TOKEN}}"}}, time.Now()).Encode()
	require.NoError(t, err)
	fmt.Fprintf(in, "%s\n", render)
	var reply nlp.Message
	require.NoError(t, json.NewDecoder(out).Decode(&reply))
	path := reply.Payload.(*nlp.ActionResponse).Result.OutputPath
	require.FileExists(t, path)

	require.NoError(t, out.Close())
	fmt.Fprintf(in, "%s\n", render)
	require.EqualError(t, cmd.Wait(), "exit status 1")
	require.NoFileExists(t, path)
}
