// Package papdial chooses the transport to an agent from its DID document
// (section 14.10).
//
//	dialer, err := papdial.NewDialer(papdial.Config{Documents: documents})
//	route, err := dialer.Resolve(ctx, agentDID)
//	tx, err := initiator.Run(ctx, route, request)
//
// The order of preference is OHTTP, DIDComm, WebSocket, HTTP/JSON. The choice
// is made from the document alone: a route that fails is an error, never a
// reason to try a less private one.
//
// An agent writes its own endpoints, so by default only public addresses are
// dialled. Each session gets connections of its own, which link it to no other.
package papdial

import (
	"context"
	"crypto/tls"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/diddoc"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/web"
)

// ErrNoTransport is the code for an agent that offers nothing that may be used.
const ErrNoTransport pap.Code = "NoUsableTransport"

// Config configures a [Dialer].
type Config struct {
	// Documents finds the services of a DID, for [Dialer.Resolve]. Nil: none is known.
	Documents diddoc.Resolver
	// URLs are the HTTP/JSON addresses of agents that have no document, or one
	// with no services (section 14.4).
	URLs map[pap.DID]string
	// Relays gives, for the URL of an OHTTP gateway, that of a relay to it which
	// the principal trusts (section 14.8.4). A gateway with none is passed over.
	Relays map[string]string
	// Order lists the service types that may be used, best first; list only
	// [diddoc.TypeObliviousHTTP] never to connect to an agent directly.
	// Zero: all four, in the draft's order.
	Order []string
	// TLSConfig is optional. Its ClientSessionCache is not used: a resumed
	// connection would link one session to another.
	TLSConfig *tls.Config
	// AllowAddress decides on each address that a document's endpoint leads to.
	// Nil: public addresses. URLs and Relays are not filtered.
	AllowAddress func(netip.Addr) bool
	// InsecureLoopback also allows loopback addresses, and http and ws to them.
	InsecureLoopback bool
}

// A Dialer chooses routes. It is safe for concurrent use.
type Dialer struct{ cfg Config }

// NewDialer returns a Dialer, or an error that matches [pap.ErrConfig].
func NewDialer(cfg Config) (*Dialer, error) {
	all := []string{diddoc.TypeObliviousHTTP, diddoc.TypeDIDComm, diddoc.TypeWebSocket, diddoc.TypeHTTP}
	for _, typ := range cfg.Order {
		if !slices.Contains(all, typ) {
			return nil, fault.Config("set Order to service types of package diddoc, not %.80q", typ)
		}
	}
	for _, raw := range slices.Concat(slices.Collect(maps.Values(cfg.URLs)), slices.Collect(maps.Keys(cfg.Relays)), slices.Collect(maps.Values(cfg.Relays))) {
		if _, err := web.Endpoint("each entry of URLs and Relays", raw, "https", cfg.InsecureLoopback); err != nil {
			return nil, err
		}
	}
	if cfg.Order = slices.Clone(cfg.Order); len(cfg.Order) == 0 {
		cfg.Order = all
	}
	if cfg.Documents == nil {
		cfg.Documents = diddoc.Static{}
	}
	cfg.URLs, cfg.Relays, cfg.TLSConfig = maps.Clone(cfg.URLs), maps.Clone(cfg.Relays), cfg.TLSConfig.Clone()
	if cfg.TLSConfig != nil {
		cfg.TLSConfig.ClientSessionCache = nil
	}
	cfg.AllowAddress = web.AddressRule(cfg.AllowAddress, cfg.InsecureLoopback)
	return &Dialer{cfg}, nil
}

// Resolve finds the agent's document, and calls [Dialer.Choose].
func (d *Dialer) Resolve(ctx context.Context, agent pap.DID) (*Route, error) {
	if _, err := pap.ParseDID(string(agent)); err != nil {
		return nil, err
	}
	doc, err := d.cfg.Documents.Resolve(ctx, agent)
	switch {
	case errors.Is(err, diddoc.ErrNotFound) && d.cfg.URLs[agent] != "":
		doc = &diddoc.Document{ID: agent}
	case err != nil:
		return nil, fault.Keep(pap.ErrTransport, "resolving the agent's DID", err)
	case doc == nil || doc.ID != agent:
		return nil, fault.New(pap.ErrDID, "14.4", "the resolver returned no document of %s", agent)
	}
	return d.Choose(doc)
}

// Choose returns the route by the best service that may be used. It connects to
// nothing. If that service is malformed, the error matches [ErrNoTransport].
func (d *Dialer) Choose(doc *diddoc.Document) (*Route, error) {
	if doc == nil {
		return nil, fault.Config("the DID document is nil")
	}
	services, configured := doc.Services, false
	if endpoint := d.cfg.URLs[doc.ID]; len(services) == 0 && endpoint != "" {
		services, configured = []diddoc.Service{{ID: "#pap", Type: diddoc.TypeHTTP, Endpoint: endpoint}}, true
	}
	for _, typ := range d.cfg.Order {
		i := slices.IndexFunc(services, func(s diddoc.Service) bool { return s.Type == typ && d.applies(s) })
		if i < 0 {
			continue
		}
		r := &Route{d: d, service: services[i], allow: d.cfg.AllowAddress}
		if configured || typ == diddoc.TypeObliviousHTTP {
			r.allow = func(netip.Addr) bool { return true }
		}
		if _, err := r.transport(nil); err != nil {
			return nil, fault.Wrap(ErrNoTransport, "the agent's "+typ+" service is unusable", err)
		}
		return r, nil
	}
	return nil, fault.New(ErrNoTransport, "14.10", "%.80q has no service that Order and Relays allow", doc.ID)
}

// applies passes over a gateway with no relay, and a DIDComm service of
// another version or carrier.
func (d *Dialer) applies(s diddoc.Service) bool {
	switch s.Type {
	case diddoc.TypeObliviousHTTP:
		return d.cfg.Relays[s.Endpoint] != ""
	case diddoc.TypeDIDComm:
		return (len(s.Accept) == 0 || slices.Contains(s.Accept, "didcomm/v2")) && strings.HasPrefix(strings.ToLower(s.Endpoint), "http")
	}
	return true
}
