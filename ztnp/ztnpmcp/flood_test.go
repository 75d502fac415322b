package ztnpmcp_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/ztnp"
	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
	"github.com/agentproto/agentproto/ztnp/ztnpmcp"
)

// TestFlood has peers with no Permit send without pause, and read nothing.
func TestFlood(t *testing.T) {
	const limit, attempts = 8, 2000
	const initialize = `{"jsonrpc":"2.0","id":0,"method":"initialize","params":{"protocolVersion":"2025-06-18","capabilities":{},"clientInfo":{"name":"flood"}}}` + "\n"
	for name, c := range map[string]struct{ opening, line string }{
		"calls":         {"", `{"jsonrpc":"2.0","id":%d,"method":"ping"}`},
		"one ID":        {"", `{"jsonrpc":"2.0","id":1,"method":"ping","n":%d}`},
		"notifications": {initialize, `{"jsonrpc":"2.0","method":"notifications/progress","params":{"progress":%d}}`},
		"malformed":     {"", `{"jsonrpc":%d]`},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, "")
			s := r.guard(server{Requester: r.Requester(), Limits: ztnpmcp.Limits{Concurrent: limit}})
			serve := func() (ztnp.Conn, *mcp.ServerSession) {
				near, far := ztnp.Pipe()
				return near, must(s.Connect(t.Context(), streamOf(far), must(ztnp.NewChannel(far))))
			}
			idle := runtime.NumGoroutine()
			peer, flooded := serve()
			if c.opening != "" {
				must(io.WriteString(peer, c.opening))
				must(peer.Read(make([]byte, 1))) // the rest of the answer is now stuck
			}
			var err error
			taken := 0
			for ; taken < attempts && err == nil; taken++ {
				_ = peer.SetWriteDeadline(time.Now().Add(200 * time.Millisecond)) // the server may have hung up
				_, err = fmt.Fprintf(peer, c.line+"\n", taken)
			}
			require.True(t, errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, io.ErrClosedPipe), "the server took it all: %v", err)
			require.Less(t, taken, 2*limit)
			require.Less(t, runtime.NumGoroutine()-idle, 2*limit)

			near, served := serve()
			session := must(must(ztnpmcp.NewClient(client{MCP: plainClient(), Prover: r.Prover(named("agent:a"))})).Connect(t.Context(), streamOf(near), must(ztnp.NewChannel(near))))
			require.Equal(t, "agent:a", must(call(session, "whoami")))
			require.NoError(t, errors.Join(session.Close(), peer.Close()))
			_, _ = served.Wait(), flooded.Wait() // TestMain finds any goroutine that is left
		})
	}
}

func TestBusySessionRefusesAtOnce(t *testing.T) {
	r := newRig(t, "TLS")
	running, release := make(chan struct{}), make(chan struct{})
	r.tool("slow", func(context.Context, *mcp.CallToolRequest) (string, error) {
		close(running)
		<-release
		return "done", nil
	})
	session := must(r.connect(r.guard(server{Requester: r.Requester(), Limits: ztnpmcp.Limits{Concurrent: 1}}), client{Prover: r.Prover()}))
	first := make(chan error)
	go func() { first <- errOf(call(session, "slow")) }()
	<-running
	zt.Refused(t, errOf(call(session, "whoami")), ztnp.ErrUnavailable)
	close(release)
	require.NoError(t, <-first)
	for range 20 {
		require.NoError(t, errOf(call(session, "whoami")))
	}
	zt.Refused(t, errOf(ztnpmcp.NewServer(server{MCP: r.mcp, Prover: r.Prover(), Limits: ztnpmcp.Limits{Concurrent: -1}})), ztnp.ErrConfig)
}
