package main

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"
)

// TestMain lets a test run its own binary as the program.
func TestMain(m *testing.M) {
	if os.Getenv("ZTNP_GATEWAY_MAIN") != "" {
		main()
	}
	os.Exit(m.Run())
}

func expect(t *testing.T, status int, output string, args ...string) {
	t.Helper()
	var out strings.Builder
	require.Equal(t, status, run(context.Background(), args, &out, &out), "%q: %s", args, &out)
	require.Contains(t, out.String(), output)
}

func initialized(t *testing.T, args ...string) string {
	dir := filepath.Join(t.TempDir(), "demo")
	expect(t, 0, "wrote 6 files", append([]string{"init", "-dir", dir}, args...)...)
	return dir
}

// gateway starts a process, and returns its URL.
func gateway(t *testing.T, dir string, args ...string) string {
	cmd := exec.CommandContext(t.Context(), os.Args[0], append([]string{"serve", "-dir", dir, "-listen", "127.0.0.1:0"}, args...)...)
	cmd.Env, cmd.Stderr = append(os.Environ(), "ZTNP_GATEWAY_MAIN=1"), t.Output()
	out, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	line, err := bufio.NewReader(out).ReadString('\n')
	require.NoError(t, err)
	return strings.TrimSpace(strings.TrimPrefix(line, "listening on "))
}

func rewrite(t *testing.T, path string, change func([]byte) ([]byte, error)) {
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	data, err = change(data)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(path, data, 0o600))
}

func TestAdmitsAndDenies(t *testing.T) {
	dir := initialized(t)
	url := gateway(t, dir, "-hardened")
	expect(t, 0, `"sub":"agent:demo","tier":3`, "call", "-dir", dir, url)
	expect(t, 1, "PERMIT_SCOPE_VIOLATION", "call", "-dir", dir, "-method", "DELETE", url)

	weak := initialized(t, "-tier", "2")
	expect(t, 1, "POLICY_TIER_LOW", "call", "-dir", weak, gateway(t, weak))
}

func TestOriginLearnsOnlyTheTruth(t *testing.T) {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Header) }))
	defer origin.Close()
	dir := initialized(t)
	transport, err := newTransport(dir)
	require.NoError(t, err)
	defer transport.Close()

	req, err := http.NewRequest(http.MethodGet, gateway(t, dir, "-hardened", "-upstream", origin.URL), nil)
	require.NoError(t, err)
	req.Header = http.Header{"Ztnp-Subject": {"forged"}, "Ztnp_tier": {"forged"}, "Authorization": {"Bearer kept"}}
	resp, err := transport.RoundTrip(req)
	require.NoError(t, err)
	defer resp.Body.Close()
	seen, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	require.Regexp(t, `Bearer kept.*Ztnp-Subject:\[agent:demo\] Ztnp-Tier:\[3\]`, string(seen))
	require.NotRegexp(t, "forged|Permit|Proof", string(seen))
}

func TestFilesSavedOnWindows(t *testing.T) {
	dir := initialized(t)
	for _, name := range []string{policyFile, keySetFile, certFile, certKeyFile, agentKeyFile, assertionFile} {
		rewrite(t, filepath.Join(dir, name), func(data []byte) ([]byte, error) {
			return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes(bytes.ReplaceAll(data, []byte("\n"), []byte("\r\n")))
		})
	}
	expect(t, 0, "agent:demo", "call", "-dir", dir, gateway(t, dir))
}

func TestBadInput(t *testing.T) {
	dir := initialized(t)
	expect(t, 1, "not empty", "init", "-dir", dir)
	rewrite(t, filepath.Join(dir, policyFile), func(data []byte) ([]byte, error) {
		return bytes.Replace(data, []byte("tier_min"), []byte("teir_min"), 1), nil
	})
	expect(t, 1, "teir_min", "serve", "-dir", dir, "-listen", "127.0.0.1:0")
	expect(t, 1, "ztnp-gateway init", "serve", "-dir", t.TempDir(), "-listen", "127.0.0.1:0")
	expect(t, 2, "want a URL", "serve", "-upstream", "localhost:8080")
	expect(t, 2, "one URL", "call")
	expect(t, 2, "usage:")
	expect(t, 0, "usage:", "-h")
	expect(t, 0, "-upstream", "serve", "-h")
}
