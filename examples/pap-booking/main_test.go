package main

import (
	"bufio"
	"context"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
)

func execute(t *testing.T, args ...string) (status int, output string) {
	var out strings.Builder
	status = run(t.Context(), args, &out, &out)
	return status, out.String()
}

func keygen(t *testing.T) (file, did string) {
	file = filepath.Join(t.TempDir(), "key.pem")
	status, output := execute(t, "keygen", file)
	require.Zero(t, status, output)
	return file, strings.TrimSpace(output)
}

// start runs serve until the test ends, and returns its URL.
func start(t *testing.T, principal string, args ...string) string {
	r, w := io.Pipe()
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan int, 1)
	go func() {
		defer w.Close()
		done <- run(ctx, append([]string{"serve", "-listen", "127.0.0.1:0", "-principal", principal}, args...), w, w)
	}()
	t.Cleanup(func() {
		cancel()
		require.Zero(t, <-done)
	})
	line, _ := bufio.NewReader(r).ReadString('\n')
	go func() { _, _ = io.Copy(io.Discard, r) }()
	url, ok := strings.CutPrefix(strings.TrimSpace(line), "listening on ")
	require.True(t, ok, line)
	return url
}

func TestBooking(t *testing.T) {
	key, did := keygen(t)
	url, file := start(t, did), filepath.Join(t.TempDir(), "file.json")

	status, output := execute(t, "book", "-key", key, "-server", url, "-save-chain", file)
	require.Zero(t, status, output)
	for _, want := range []string{"DelegationExceedsScope", "DelegationExceedsTtl", `found: "SkyBook`, `"underName":"Alice"`, "ContractualOnly"} {
		require.Contains(t, output, want)
	}
	require.Equal(t, 1, strings.Count(output, "found:"))
	_, text, _ := strings.Cut(output, "receipt: ")
	require.NotContains(t, text, "Alice")
	receipt, err := pap.ParseReceipt([]byte(text))
	require.NoError(t, err)
	_, err = receipt.Verify()
	require.NoError(t, err)
	require.Equal(t, []string{"schema:Person.schema:name", "schema:Person.schema:nationality"}, receipt.DisclosedByInitiator)
	saved, err := os.ReadFile(file)
	require.NoError(t, err)
	chain, err := pap.ParseChain(saved)
	require.NoError(t, err)
	require.Len(t, chain, 3)

	// Files as Notepad saves them.
	pem, err := os.ReadFile(key)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(key, []byte("\ufeff"+strings.ReplaceAll(string(pem), "\n", "\r\n")), 0o600))
	require.NoError(t, os.WriteFile(file, []byte("\ufeff{\"name\": \"Zoë\",\r\n\"nationality\": \"PT\"}\r\n"), 0o600))
	status, output = execute(t, "book", "-key", key, "-server", url, "-claims", file)
	require.Zero(t, status, output)
	require.Contains(t, output, `"underName":"Zoë"`)

	stranger, _ := keygen(t)
	status, output = execute(t, "book", "-key", stranger, "-server", url)
	require.Equal(t, 1, status)
	require.Contains(t, output, "peer reports Untrusted")
}

func TestUsage(t *testing.T) {
	key, did := keygen(t)
	for args, want := range map[string]int{
		"": 2, "-h": 0, "fly": 2, "book -h": 0, "book": 2, "keygen": 2, "serve": 2, "serve -listen :8470 -principal " + did: 2,
	} {
		status, output := execute(t, strings.Fields(args)...)
		require.Equal(t, want, status, args)
		require.Contains(t, strings.ToLower(output), "usage")
	}
	status, _ := execute(t, "keygen", key)
	require.Equal(t, 1, status, "a key must never be overwritten")
}
