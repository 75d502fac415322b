//go:build linux || darwin

package nlpipc_test

import (
	"bytes"
	"context"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/internal/wiretest"
	"github.com/agentproto/agentproto/nlp/nlpipc"
)

// socketPath is shorter than one under t.TempDir, which may not fit a socket address.
func socketPath(t *testing.T) string {
	dir, err := os.MkdirTemp("", "nl")
	require.NoError(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	return filepath.Join(dir, "org", "p.sock")
}

func serve(t *testing.T, path string, cfg nlpipc.Config) (stop func()) {
	ln, err := nlpipc.Listen(path)
	require.NoError(t, err)
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- nlpipc.Serve(ctx, ln, cfg) }()
	stop = sync.OnceFunc(func() {
		cancel()
		require.NoError(t, <-done)
	})
	t.Cleanup(stop)
	return stop
}

func dialClient(t *testing.T, path string) *nlp.Client {
	transport, err := nlpipc.Dial(t.Context(), nlpipc.DialConfig{Path: path, Credential: agentKey})
	require.NoError(t, err)
	return wiretest.Client(t, transport)
}

func dialRaw(t *testing.T, path, send string) *net.UnixConn {
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: path})
	require.NoError(t, err)
	require.NoError(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	_, _ = io.WriteString(conn, send) // the server may already have hung up
	return conn
}

// untilHangUp returns the outcomes of what the server sends before it closes conn.
func untilHangUp(t *testing.T, conn net.Conn) (outcomes []string) {
	defer conn.Close()
	data, err := io.ReadAll(conn)
	require.NotErrorIs(t, err, os.ErrDeadlineExceeded)
	for line := range bytes.Lines(data) {
		outcomes = append(outcomes, outcome(t, line))
	}
	return outcomes
}

func TestEveryRequestOverASocket(t *testing.T) {
	b, path := new(wiretest.Backend), socketPath(t)
	stop := serve(t, path, config(t, b))
	info, err := os.Stat(path)
	require.NoError(t, err)
	require.EqualValues(t, 0o660, info.Mode().Perm())

	client := dialClient(t, path)
	b.Publish(wiretest.Notice())
	require.Equal(t, wiretest.Notice(), <-client.Notices())
	wiretest.CheckTransport(t, b, client)
	_, open := <-client.Notices()
	require.False(t, open)
	stop()
	require.NoFileExists(t, path)
}

func TestHandshake(t *testing.T) {
	b, path := new(wiretest.Backend), socketPath(t)
	serve(t, path, config(t, b))
	hello := func(credential, instance string) string {
		return lineOf(t, &nlp.Handshake{Credential: nlp.NewCredential(credential), AgentRef: nlp.AgentRef{InstanceID: instance}}) + "\n"
	}
	stale, err := nlp.NewMessage(&nlp.Handshake{Credential: agentKey}, time.Now().Add(-time.Hour)).Encode()
	require.NoError(t, err)
	for name, c := range map[string]struct {
		first string
		want  []string
	}{
		"good":             {hello("agent-a", "a"), []string{"handshake_ack", "x"}},
		"none":             {"", []string{"NL-E100"}},
		"wrong credential": {hello("guess", ""), []string{"NL-E100"}},
		"another's name":   {hello("agent-a", "b"), []string{"NL-E100"}},
		"stale":            {string(stale) + "\n", []string{"NL-E805"}},
		"too large":        {hello("agent-"+strings.Repeat("a", 64<<10), ""), []string{"NL-E803"}},
		"twice":            {hello("agent-a", "") + hello("agent-b", ""), []string{"handshake_ack", "NL-E806", "x"}},
		"then too large":   {hello("agent-a", "") + strings.Repeat("a", 1<<20+1) + "\n", []string{"handshake_ack", "NL-E803", "x"}},
	} {
		conn := dialRaw(t, path, c.first+execLine(t, "x")+"\n")
		_ = conn.CloseWrite()
		require.ElementsMatch(t, c.want, untilHangUp(t, conn), name)
	}
	_, err = nlpipc.Dial(t.Context(), nlpipc.DialConfig{Path: path, Credential: nlp.NewCredential("guess")})
	require.ErrorIs(t, err, nlp.ErrInvalidAgent)
}

func TestRevocationReachesAnOpenSocket(t *testing.T) {
	b, path := new(wiretest.Backend), socketPath(t)
	refused := make(chan nlp.MessageType, 2)
	serve(t, path, nlpipc.Config{Server: wiretest.Server(t, nlp.ServerConfig{Handler: b, OnEvent: func(e nlp.Event) {
		if e.Kind == nlp.EventAuthFailure {
			refused <- e.Type
		}
	}})})
	client := dialClient(t, path)
	b.Revoked.Store(true)
	b.Publish(wiretest.Notice())
	select {
	case <-refused:
	case <-client.Notices():
		t.Fatal("a revoked agent heard of a rotation")
	}
	_, err := client.Execute(t.Context(), wiretest.Exec("x"))
	require.ErrorIs(t, err, nlp.ErrAgentRevoked)
	require.Empty(t, client.Notices())
}

func TestClientOutlivesARestart(t *testing.T) {
	b, path := new(wiretest.Backend), socketPath(t)
	stop := serve(t, path, config(t, b))
	caller, listener := dialClient(t, path), dialClient(t, path)
	notices := listener.Notices()
	stop()
	serve(t, path, config(t, b))
	_, err := caller.Execute(t.Context(), wiretest.Exec("x"))
	require.NoError(t, err)
	require.Eventually(t, func() bool {
		b.Publish(wiretest.Notice())
		return len(notices) > 0
	}, time.Minute, 50*time.Millisecond)
}

func TestCredentialGoesOnlyToTheProvidersUser(t *testing.T) {
	path := socketPath(t)
	ln, err := nlpipc.Listen(path)
	require.NoError(t, err)
	defer ln.Close()
	_, err = nlpipc.Dial(t.Context(), nlpipc.DialConfig{Path: path, Credential: agentKey, ProviderUIDs: []int{os.Geteuid() + 1}})
	require.ErrorIs(t, err, nlp.ErrConfig)
	conn, err := ln.Accept()
	require.NoError(t, err)
	require.Empty(t, untilHangUp(t, conn))
}

func TestListen(t *testing.T) {
	path := socketPath(t)
	live, err := nlpipc.Listen(path)
	require.NoError(t, err)
	_, err = nlpipc.Listen(path)
	require.ErrorContains(t, err, "in use")

	live.(*net.UnixListener).SetUnlinkOnClose(false)
	live.Close()
	successor, err := nlpipc.Listen(path)
	require.NoError(t, err)
	successor.Close()

	require.NoError(t, os.WriteFile(path, []byte("keep"), 0o600))
	_, err = nlpipc.Listen(path)
	require.ErrorContains(t, err, "in use")
	require.FileExists(t, path)

	require.NoError(t, os.Chmod(filepath.Dir(path), 0o777))
	for _, bad := range []string{path + "2", "", "@abstract", path + strings.Repeat("a", 100)} {
		_, err = nlpipc.Listen(bad)
		require.ErrorIs(t, err, nlp.ErrConfig, bad)
	}

	tcp, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	require.ErrorIs(t, nlpipc.Serve(t.Context(), tcp, config(t, new(wiretest.Backend))), nlp.ErrConfig)
}

func TestSocketPath(t *testing.T) {
	for dir, want := range map[string]string{"": "/tmp/nl-protocol/org/p.sock", "/run/user/7": "/run/user/7/nl-protocol/p.sock"} {
		t.Setenv("XDG_RUNTIME_DIR", dir)
		path, err := nlpipc.SocketPath("org", "p")
		require.NoError(t, err)
		require.Equal(t, want, path)
	}
	for _, bad := range []string{"", ".", "..", "a/b"} {
		_, err := nlpipc.SocketPath(bad, "p")
		require.ErrorIs(t, err, nlp.ErrConfig, bad)
	}
}

func TestConnectionLimits(t *testing.T) {
	path, cfg := socketPath(t), config(t, new(wiretest.Backend))
	cfg.Limits = nlpipc.Limits{Connections: 2, HandshakeTimeout: time.Hour}
	serve(t, path, cfg)
	dialClient(t, path)
	dialClient(t, path)
	require.Empty(t, untilHangUp(t, dialRaw(t, path, "")))

	path, cfg.Limits = socketPath(t), nlpipc.Limits{ConnectionsPerAgent: 1}
	serve(t, path, cfg)
	dialClient(t, path)
	_, err := nlpipc.Dial(t.Context(), nlpipc.DialConfig{Path: path, Credential: agentKey})
	require.ErrorIs(t, err, nlp.ErrUnavailable)
}

func TestFlood(t *testing.T) {
	path, cfg := socketPath(t), config(t, new(wiretest.Backend))
	cfg.Limits = nlpipc.Limits{HandshakeTimeout: time.Second, MessageTimeout: time.Second, IdleTimeout: time.Second}
	serve(t, path, cfg)
	client := dialClient(t, path)
	wiretest.CheckFlat(t, func() {
		var conns []net.Conn
		for range 30 {
			hello := func() string { return lineOf(t, &nlp.Handshake{Credential: nlp.NewCredential("agent-b")}) + "\n" }
			part := strings.Repeat("{", 50000)
			for _, send := range []string{"", "junk\n", part, hello(), hello() + part} {
				conns = append(conns, dialRaw(t, path, send))
			}
		}
		_, err := client.Execute(t.Context(), wiretest.Exec("x"))
		require.NoError(t, err)
		for _, conn := range conns {
			untilHangUp(t, conn)
		}
	})
}
