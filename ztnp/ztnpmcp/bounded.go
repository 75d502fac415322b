package ztnpmcp

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/modelcontextprotocol/go-sdk/jsonrpc"
	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/agentproto/agentproto/ztnp"
)

// bounded limits what the peer on a stream can have the server hold. The SDK reads
// without pause, and starts a goroutine for each call, before any middleware runs.
type bounded struct {
	mcp.Transport
	limit int
}

func (t bounded) SupportsProtocolVersion(version string) bool {
	inner, ok := t.Transport.(mcp.ProtocolVersionSupporter)
	return !ok || inner.SupportsProtocolVersion(version)
}

func (t bounded) Connect(ctx context.Context) (mcp.Connection, error) {
	conn, err := t.Transport.Connect(ctx)
	if err != nil {
		return nil, err
	}
	return &boundedConn{Connection: conn, limit: int64(t.limit)}, nil
}

type boundedConn struct {
	mcp.Connection
	limit   int64
	calls   atomic.Int64 // read, and not yet answered
	notices int64        // read in all; only Read uses it
	writing sync.Mutex   // held while an answer is written
}

// Read stalls behind a peer that does not read, so that its messages wait at its own end.
func (c *boundedConn) Read(ctx context.Context) (jsonrpc.Message, error) {
	for {
		m, err := c.Connection.Read(ctx)
		req, ok := m.(*jsonrpc.Request)
		switch {
		case err != nil || !ok:
			return m, err
		case !req.IsCall():
			// The SDK queues these behind an initialize whose answer is stuck.
			if c.notices++; c.notices%c.limit == 0 {
				c.writing.Lock()
				defer c.writing.Unlock()
			}
			return m, nil
		case c.calls.Load() < c.limit:
			c.calls.Add(1)
			return m, nil
		}
		busy := errorf(ztnp.ErrUnavailable, "the session has %d requests in progress", c.limit)
		if err := c.Connection.Write(ctx, &jsonrpc.Response{ID: req.ID, Error: wireError(codeDenied, busy)}); err != nil {
			return nil, err
		}
	}
}

func (c *boundedConn) Write(ctx context.Context, m jsonrpc.Message) error {
	if _, answer := m.(*jsonrpc.Response); !answer {
		return c.Connection.Write(ctx, m)
	}
	// The peer may send its next call before this Write has returned, so the place is
	// freed first. Answers take turns, and those that wait still hold theirs.
	c.writing.Lock()
	defer c.writing.Unlock()
	c.calls.Add(-1)
	return c.Connection.Write(ctx, m)
}
