package papdial

import (
	"context"
	"net/http"
	"net/netip"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/didcomm"
	"github.com/agentproto/agentproto/pap/diddoc"
	"github.com/agentproto/agentproto/pap/internal/web"
	"github.com/agentproto/agentproto/pap/paphttp"
	"github.com/agentproto/agentproto/pap/papohttp"
	"github.com/agentproto/agentproto/pap/papws"
)

// A Route is the chosen way to one agent. It is a [pap.Transport], safe for
// concurrent use, and holds no connection between sessions.
type Route struct {
	d       *Dialer
	service diddoc.Service
	allow   func(netip.Addr) bool
}

// Type returns the type of the chosen service, such as [diddoc.TypeWebSocket].
func (r *Route) Type() string { return r.service.Type }

// URL returns the address of the chosen service.
func (r *Route) URL() string { return r.service.Endpoint }

// Connect returns the connection of one session.
func (r *Route) Connect(ctx context.Context, key *pap.SessionKey) (pap.Conn, error) {
	client := web.FilteredClient(r.allow, r.d.cfg.TLSConfig)
	t, err := r.transport(client)
	if err != nil {
		return nil, err
	}
	c, err := t.Connect(ctx, key)
	if err != nil {
		client.CloseIdleConnections()
		return nil, err
	}
	return conn{c, client}, nil
}

func (r *Route) transport(client *http.Client) (pap.Transport, error) {
	s, insecure := r.service, r.d.cfg.InsecureLoopback
	switch s.Type {
	case diddoc.TypeObliviousHTTP:
		return papohttp.NewClient(papohttp.ClientConfig{
			Relay: r.d.cfg.Relays[s.Endpoint], Gateway: s.Endpoint, KeyConfig: s.OHTTPKeyConfig, HTTPClient: client, InsecureLoopback: insecure,
		})
	case diddoc.TypeDIDComm:
		return didcomm.NewClient(didcomm.ClientConfig{URL: s.Endpoint, HTTPClient: client, InsecureLoopback: insecure})
	case diddoc.TypeWebSocket:
		return papws.NewClient(papws.ClientConfig{URL: s.Endpoint, HTTPClient: client, InsecureLoopback: insecure})
	}
	return paphttp.NewClient(paphttp.ClientConfig{URL: s.Endpoint, HTTPClient: client, InsecureLoopback: insecure})
}

// A conn closes its session's sockets with it.
type conn struct {
	pap.Conn
	client *http.Client
}

func (c conn) Close() error {
	defer c.client.CloseIdleConnections()
	return c.Conn.Close()
}
