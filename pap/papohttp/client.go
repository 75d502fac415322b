package papohttp

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/agentproto/agentproto/internal/addrfilter"
	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/papbhttp"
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
	inner, err := paphttp.NewClient(paphttp.ClientConfig{Endpoint: "https://" + gateway.Host, HTTPClient: &http.Client{Transport: tunnel}})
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

// A tunnel is the [http.RoundTripper] that encapsulates.
type tunnel struct {
	relay  string
	key    papoblivious.KeyConfig
	client *http.Client
	now    func() time.Time
}

func (t *tunnel) RoundTrip(r *http.Request) (*http.Response, error) {
	request := &papbhttp.Request{Method: r.Method, Scheme: r.URL.Scheme, Authority: r.URL.Host, Path: r.URL.RequestURI()}
	if r.Body != nil {
		defer r.Body.Close()
		var err error
		if request.Content, err = web.ReadAll(r.Body, r.ContentLength, pap.MaxMessageSize); err != nil {
			return nil, err
		}
	}
	response, err := t.exchange(r.Context(), request, t.now())
	if err != nil {
		return nil, err
	}
	// The gateway's own date is used once, and for this request alone: kept, it
	// would mark the client (RFC 9458 section 6.5.2).
	header := headerOf(response.Header)
	if date, err := http.ParseTime(header.Get("Date")); err == nil && isProblem(web.MediaType(header), response.Content, problemDate) {
		if response, err = t.exchange(r.Context(), request, date); err != nil {
			return nil, err
		}
	}
	return &http.Response{
		StatusCode: response.Status, Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1, Header: headerOf(response.Header), Request: r,
		Body: io.NopCloser(bytes.NewReader(response.Content)), ContentLength: int64(len(response.Content)),
	}, nil
}

// exchange sends the same three fields for every client.
func (t *tunnel) exchange(ctx context.Context, request *papbhttp.Request, date time.Time) (*papbhttp.Response, error) {
	request.Header = []papbhttp.Field{
		{Name: "accept", Value: web.JSON}, {Name: "content-type", Value: web.JSON}, {Name: "date", Value: date.UTC().Format(http.TimeFormat)},
	}
	data, err := request.MarshalBinary()
	if err != nil {
		return nil, fault.Wrap(pap.ErrMalformed, "encoding the request", err)
	}
	data, exchange, err := papoblivious.SealRequest(t.key, papbhttp.Pad(data, padBlock))
	if err != nil {
		return nil, fault.Wrap(ErrKeyConfig, "encapsulating the request", err)
	}
	resp, err := web.Do(ctx, t.client, http.MethodPost, t.relay, typeRequest, data, MaxMessageSize)
	switch {
	case err != nil:
		return nil, err
	case isProblem(resp.MediaType, resp.Body, problemKey):
		return nil, fault.New(ErrKeyConfig, "14.8.3", "the relay reports that the gateway does not have key %d", t.key.ID)
	case resp.Status != http.StatusOK || resp.MediaType != typeResponse:
		return nil, relayError(resp)
	}
	if data, err = exchange.OpenResponse(resp.Body); err != nil {
		return nil, fault.Wrap(ErrDecrypt, "the encapsulated response", err)
	}
	response, err := papbhttp.ParseResponse(data)
	return response, fault.Wrap(pap.ErrMalformed, "the Binary HTTP response", err)
}

// relayError does not let the relay speak for the agent: outside the
// encapsulation, only a code of the transport counts.
func relayError(resp *web.Response) error {
	err := resp.Unexpected("the relay")
	if errors.Is(err, pap.ErrBusy) || errors.Is(err, pap.ErrLimit) || errors.Is(err, pap.ErrTransport) {
		return err
	}
	return fault.New(pap.ErrTransport, "", "the relay answered HTTP %d with %.200q", resp.Status, resp.Body)
}
