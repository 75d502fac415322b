package papohttp

import (
	"context"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/agentproto/agentproto/internal/addrfilter"
	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/papoblivious"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/web"
	"github.com/agentproto/agentproto/pap/paphttp"
)

// ClientConfig configures a [Client].
type ClientConfig struct {
	// Relay is the https URL of a relay that forwards to Gateway. The principal
	// chooses it, and it must not be the agent's (section 14.8.4). Required.
	Relay string
	// Gateway is the endpoint of the agent's PAPObliviousHTTP service. The
	// client never connects to it. Required.
	Gateway string
	// KeyConfig is that service's ohttpKeyConfig. An agent that gives each
	// initiator another one can tell them apart. Required.
	KeyConfig string
	// HTTPClient calls the relay. Its redirects and cookies are not used.
	// Nil: the default client.
	HTTPClient *http.Client
	// Timeout bounds each request. The relay has a limit of its own. Zero: 5 min.
	Timeout time.Duration
	// InsecureLoopback permits http for loopback hosts.
	InsecureLoopback bool
	// Now is the clock. Nil: time.Now.
	Now func() time.Time
}

// A Client is a [pap.Transport] to one agent, through a relay. It is safe for
// concurrent use.
type Client struct{ inner pap.Transport }

// NewClient returns a Client, or an error that matches [pap.ErrConfig].
func NewClient(cfg ClientConfig) (*Client, error) {
	relay, err := web.Endpoint("Relay", cfg.Relay, "https", cfg.InsecureLoopback)
	if err != nil {
		return nil, err
	}
	gateway, err := web.Endpoint("Gateway", cfg.Gateway, "https", cfg.InsecureLoopback)
	if err != nil {
		return nil, err
	}
	if sameHost(relay, gateway) {
		return nil, fault.Config("set Relay to a host other than the gateway's: the agent must not run the relay (section 14.8.4)")
	}
	key, err := parseKeyConfig(cfg.KeyConfig)
	if err != nil {
		return nil, fault.Wrap(pap.ErrConfig, "set KeyConfig to the service's ohttpKeyConfig", err)
	}
	tunnel := &tunnel{relay: relay.String(), key: key, client: web.Client(cfg.HTTPClient), now: document.Clock(cfg.Now)}
	inner, err := paphttp.NewClient(paphttp.ClientConfig{URL: "https://" + gateway.Host, HTTPClient: &http.Client{Transport: tunnel}, Timeout: cfg.Timeout})
	if err != nil {
		return nil, err
	}
	return &Client{inner}, nil
}

// Connect returns the connection of one session. It sends nothing.
func (c *Client) Connect(ctx context.Context, key *pap.SessionKey) (pap.Conn, error) {
	return c.inner.Connect(ctx, key)
}

// sameHost tells loopback servers apart by their ports.
func sameHost(a, b *url.URL) bool {
	same := strings.EqualFold(strings.TrimSuffix(a.Hostname(), "."), strings.TrimSuffix(b.Hostname(), "."))
	return same && (a.Port() == b.Port() || !addrfilter.IsLoopbackHost(a.Host))
}

// parseKeyConfig takes one configuration or an application/ohttp-keys list: the
// draft does not say which.
func parseKeyConfig(text string) (papoblivious.KeyConfig, error) {
	data, err := jose.Decode(strings.TrimRight(text, "="))
	if err != nil {
		return papoblivious.KeyConfig{}, err
	}
	key, err := papoblivious.ParseKeyConfig(data)
	if err != nil {
		if listed, listErr := papoblivious.ParseKeyConfigs(data); listErr == nil {
			return listed, nil
		}
	}
	return key, err
}
