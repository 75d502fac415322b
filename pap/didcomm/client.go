package didcomm

import (
	"cmp"
	"context"
	"crypto/ecdh"
	"net/http"
	"time"

	"github.com/agentproto/agentproto/internal/papjose"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/web"
)

// ClientConfig configures a [Client].
type ClientConfig struct {
	// URL is the https uri of the agent's DIDCommMessaging service. Required.
	URL string
	// HTTPClient sends the messages. Its redirects and cookies are not used.
	// Nil: the default client.
	HTTPClient *http.Client
	// Timeout bounds each request, the one that runs the action included. Zero: 5 min.
	Timeout time.Duration
	// WrapKey anoncrypts the token as DIDComm v2 does, for an agent built on a
	// general DIDComm library, and not as section 14.11.4 does. A [Handler] reads both.
	WrapKey bool
	// InsecureLoopback permits http for a loopback host.
	InsecureLoopback bool
	// Now is the clock. Nil: time.Now.
	Now func() time.Time
}

// A Client is a [pap.Transport] to one agent. It is safe for concurrent use.
type Client struct {
	cfg ClientConfig
}

// NewClient returns a Client, or an error that matches [pap.ErrConfig].
func NewClient(cfg ClientConfig) (*Client, error) {
	if _, err := web.Endpoint("URL", cfg.URL, "https", cfg.InsecureLoopback); err != nil {
		return nil, err
	}
	if cfg.Timeout < 0 {
		return nil, fault.Config("set Timeout to a positive value, or to zero for its default")
	}
	cfg.HTTPClient, cfg.Timeout, cfg.Now = web.Client(cfg.HTTPClient), cmp.Or(cfg.Timeout, 5*time.Minute), document.Clock(cfg.Now)
	return &Client{cfg}, nil
}

// Connect returns the connection of the session with this key. It sends nothing.
func (c *Client) Connect(_ context.Context, key *pap.SessionKey) (pap.Conn, error) {
	if key == nil {
		return nil, fault.Config("connect with a session key")
	}
	return &conn{Client: c, key: key}, nil
}

// A conn converts the session key anew for each message, so that it holds
// nothing once the key is discarded.
type conn struct {
	*Client
	key   *pap.SessionKey
	reply *pap.Envelope
}

func (*conn) Binding() pap.Binding { return pap.BindingEnvelope }

func (c *conn) Send(ctx context.Context, e *pap.Envelope) error {
	if e == nil || e.Payload == nil {
		return fault.New(pap.ErrMalformed, "8.2", "there is no envelope")
	}
	key, err := c.key.X25519()
	if err != nil {
		return err
	}
	how := packing{returnRoute: "all", wrapKey: c.cfg.WrapKey}
	if e.Payload.Type != pap.TypeTokenPresentation {
		how.sender = key
	}
	data, err := how.encrypt(e)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, c.cfg.Timeout)
	defer cancel()
	resp, err := web.Do(ctx, c.cfg.HTTPClient, http.MethodPost, c.cfg.URL, papjose.TypeEncrypted, data, MaxMessageSize)
	if err != nil {
		return err
	}
	if resp.Status != http.StatusOK || resp.MediaType != papjose.TypeEncrypted {
		return resp.Intermediary("the DIDComm endpoint", ErrNoKey, ErrDecrypt, ErrProtection, pap.ErrAlgorithm)
	}
	m, err := Unpack(resp.Body, func(pap.DID) ecdh.KeyExchanger { return key })
	if err != nil {
		return err
	}
	if err := m.checkTransported(isEarly(e.Payload.Type), c.cfg.Now()); err != nil {
		return err
	}
	// Whatever ends TLS has now seen the session DID, and can encrypt to it, or
	// have the agent do so. Refusals may be unsigned, but it lacks the session ID.
	if e.Payload.Type != pap.TypeTokenPresentation && m.Envelope.SessionID != e.SessionID {
		return fault.New(ErrProtection, "14.9.2", "the reply does not name the session, so it may not be the agent's")
	}
	c.reply = m.Envelope
	return nil
}

func (c *conn) Receive(context.Context) (*pap.Envelope, error) {
	reply := c.reply
	if c.reply = nil; reply == nil {
		return nil, fault.New(pap.ErrState, "", "no request awaits a reply")
	}
	return reply, nil
}

func (*conn) Close() error { return nil }
