package papws

import (
	"context"
	"io"
	"net/http"
	"time"

	"github.com/coder/websocket"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/web"
)

// dialTimeout bounds the opening handshake.
const dialTimeout = 30 * time.Second

// ClientConfig configures a [Client].
type ClientConfig struct {
	// URL is the agent's wss endpoint. Required.
	URL string
	// HTTPClient opens connections. Its redirects and cookies are not used.
	// Nil: the default client.
	HTTPClient *http.Client
	// InsecureLoopback permits ws for a loopback host.
	InsecureLoopback bool
}

// A Client is a [pap.Transport] to one agent. It is safe for concurrent use.
type Client struct {
	url    string
	client *http.Client
}

// NewClient returns a Client, or an error that matches [pap.ErrConfig].
func NewClient(cfg ClientConfig) (*Client, error) {
	u, err := web.Endpoint("URL", cfg.URL, "wss", cfg.InsecureLoopback)
	if err != nil {
		return nil, err
	}
	return &Client{u.String(), web.Client(cfg.HTTPClient)}, nil
}

// Connect opens the connection of one session.
func (c *Client) Connect(ctx context.Context, _ *pap.SessionKey) (pap.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	ws, resp, err := websocket.Dial(ctx, c.url, &websocket.DialOptions{HTTPClient: c.client, HTTPHeader: http.Header{"User-Agent": {""}}}) //nolint:bodyclose // Dial closes it
	if err == nil {
		return newConn(ws), nil
	}
	if resp == nil {
		return nil, fault.Wrap(pap.ErrTransport, "opening the WebSocket", err)
	}
	if resp.Body == nil || resp.StatusCode == http.StatusSwitchingProtocols {
		return nil, handshakeError(err)
	}
	body, _ := io.ReadAll(resp.Body) // Dial keeps the first KiB in memory
	return nil, (&web.Response{Status: resp.StatusCode, Body: body}).Unexpected("the agent")
}
