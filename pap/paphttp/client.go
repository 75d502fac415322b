package paphttp

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/web"
)

// ClientConfig configures a [Client].
type ClientConfig struct {
	// URL is the agent's https address, under which /session lies. Required.
	URL string
	// HTTPClient makes the requests, less its cookies and redirects. Nil:
	// http.DefaultClient.
	HTTPClient *http.Client
	// Timeout bounds each request, the one that runs the action included. Zero: 5 min.
	Timeout time.Duration
	// InsecureLoopback accepts an http URL on a loopback host.
	InsecureLoopback bool
}

// A Client is the [pap.Transport] to one agent. It never repeats a request. It
// is safe for concurrent use.
type Client struct {
	base    string
	http    *http.Client
	timeout time.Duration
}

// NewClient returns a Client. It contacts nobody.
func NewClient(cfg ClientConfig) (*Client, error) {
	if _, err := web.Endpoint("ClientConfig.URL", cfg.URL, "https", cfg.InsecureLoopback); err != nil {
		return nil, err
	}
	if strings.ContainsAny(cfg.URL, "?#") || cfg.Timeout < 0 {
		return nil, fault.Config("set ClientConfig.URL with no query or fragment, and Timeout to no less than zero")
	}
	return &Client{strings.TrimRight(cfg.URL, "/"), web.Client(cfg.HTTPClient), cmp.Or(cfg.Timeout, 5*time.Minute)}, nil
}

// Connect implements [pap.Transport].
func (c *Client) Connect(context.Context, *pap.SessionKey) (pap.Conn, error) {
	return &conn{client: c}, nil
}

// A conn holds the reply from a Send to the Receive that follows it.
type conn struct {
	client *Client
	reply  *pap.Message
}

func (*conn) Binding() pap.Binding { return pap.BindingBare }

func (*conn) Close() error { return nil }

func (c *conn) Send(ctx context.Context, e *pap.Envelope) (err error) {
	c.reply, err = c.client.post(ctx, e.SessionID, e.Payload)
	return err
}

func (c *conn) Receive(context.Context) (*pap.Envelope, error) {
	reply := c.reply
	if c.reply = nil; reply == nil {
		return nil, fault.New(pap.ErrTransport, "", "over HTTP, only a request has a reply")
	}
	return &pap.Envelope{Payload: reply}, nil
}

func (c *Client) post(ctx context.Context, sessionID string, m *pap.Message) (_ *pap.Message, err error) {
	target := c.base + sessionPath
	if m.Type != pap.TypeTokenPresentation {
		segment, ok := segmentFor(m.Type)
		if !ok {
			return nil, fault.New(pap.ErrUnexpected, "14.2", "no path takes %.80q", string(m.Type))
		}
		target += "/" + url.PathEscape(sessionID) + "/" + segment
	}
	var body []byte
	if m.Type != pap.TypeExecute {
		if body, err = m.MarshalJSON(); err != nil {
			return nil, err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	resp, err := web.Do(ctx, c.http, http.MethodPost, target, web.JSON, body, pap.MaxMessageSize)
	if err != nil {
		// The path holds the session ID, which must not reach a log.
		if e, ok := errors.AsType[*url.Error](err); ok {
			e.URL = c.base
		}
		return nil, err
	}
	reply, err := pap.ParseMessage(resp.Body)
	if resp.Status != http.StatusOK && (err != nil || reply.Type != pap.TypeError && reply.Type != pap.TypeTokenRejected) {
		if sessionID != "" {
			resp.Body = []byte(strings.ReplaceAll(string(resp.Body), sessionID, "{id}"))
		}
		return nil, resp.Unexpected("the agent")
	}
	return reply, err
}
