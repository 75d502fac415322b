package papdial_test

import (
	"context"
	"crypto/tls"
	"net/http"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/addrfilter"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/diddoc"
	"github.com/agentproto/agentproto/pap/internal/paptest"
	"github.com/agentproto/agentproto/pap/papdial"
	"github.com/agentproto/agentproto/pap/paphttp"
)

func TestChoose(t *testing.T) {
	cfg := deploy(t, paptest.Receiver(t, pap.ReceiverConfig{}))
	services := must(cfg.Documents.Resolve(t.Context(), agent)).Services // worst first
	choose := func(cfg papdial.Config, services ...diddoc.Service) (*papdial.Route, error) {
		return must(papdial.NewDialer(cfg)).Choose(&diddoc.Document{ID: agent, Services: services})
	}
	for i, want := range all {
		require.Equal(t, want, must(choose(cfg, services[:4-i]...)).Type())
	}
	require.Equal(t, diddoc.TypeDIDComm, must(choose(papdial.Config{}, services...)).Type(), "a gateway with no trusted relay")
	for _, other := range []diddoc.Service{
		{Type: diddoc.TypeDIDComm, Endpoint: "https://a.example", Accept: []string{"didcomm/aip2;env=rfc19"}},
		{Type: diddoc.TypeDIDComm, Endpoint: "did:example:mediator"},
		{Type: "LinkedDomains", Endpoint: "https://a.example"},
	} {
		require.Equal(t, services[0].Endpoint, must(choose(cfg, other, services[0])).URL())
	}

	broken := slices.Clone(services)
	broken[3].OHTTPKeyConfig = "AAAA"
	_, err := choose(cfg, broken...)
	require.ErrorIs(t, err, papdial.ErrNoTransport, "a broken gateway is no reason to connect directly")
	_, err = choose(papdial.Config{Order: all[:1]}, services...)
	require.ErrorIs(t, err, papdial.ErrNoTransport)
	_, err = choose(cfg, diddoc.Service{Type: diddoc.TypeWebSocket, Endpoint: "ws://a.example"})
	require.ErrorIs(t, err, papdial.ErrNoTransport)
}

func TestFallbackToAConfiguredEndpoint(t *testing.T) {
	tap := &paptest.Tap{Handler: must(paphttp.NewHandler(paphttp.HandlerConfig{Receiver: paptest.Receiver(t, pap.ReceiverConfig{})}))}
	s := paptest.ServeTLS(t, tap)
	for _, documents := range []diddoc.Static{nil, {agent: {ID: agent}}} {
		d := must(papdial.NewDialer(papdial.Config{
			Documents: documents, URLs: map[pap.DID]string{agent: s.URL}, TLSConfig: s.Client().Transport.(*http.Transport).TLSClientConfig,
		}))
		r := must(d.Resolve(t.Context(), agent))
		paptest.RequireSession(t, r)
		paptest.RequireSession(t, r)
		_, err := d.Resolve(t.Context(), paptest.DID("x"))
		require.ErrorIs(t, err, diddoc.ErrNotFound)
	}
	seen := tap.Seen()
	require.NotEqual(t, seen[5].RemoteAddr, seen[6].RemoteAddr, "no connection links two sessions")
}

func TestNoTLSTicketLinksTwoSessions(t *testing.T) {
	handler := must(paphttp.NewHandler(paphttp.HandlerConfig{Receiver: paptest.Receiver(t, pap.ReceiverConfig{})}))
	var resumed atomic.Bool
	s := paptest.ServeTLS(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		resumed.CompareAndSwap(false, r.TLS.DidResume)
		handler.ServeHTTP(w, r)
	}))
	config := s.Client().Transport.(*http.Transport).TLSClientConfig.Clone()
	config.ClientSessionCache = tls.NewLRUClientSessionCache(1)
	r := must(must(papdial.NewDialer(papdial.Config{URLs: map[pap.DID]string{agent: s.URL}, TLSConfig: config})).Resolve(t.Context(), agent))
	paptest.RequireSession(t, r)
	paptest.RequireSession(t, r)
	require.False(t, resumed.Load())
}

func TestDocumentLeadsOnlyToAllowedAddresses(t *testing.T) {
	cfg := deploy(t, paptest.Receiver(t, pap.ReceiverConfig{}))
	for _, cfg.AllowAddress = range []func(netip.Addr) bool{nil, netip.Addr.IsPrivate} {
		for _, typ := range all[1:] {
			_, err := paptest.Initiator(t, pap.InitiatorConfig{}).Run(t.Context(), route(t, cfg, typ), paptest.Request())
			require.ErrorIs(t, err, addrfilter.ErrRefused, typ)
		}
	}
	paptest.RequireSession(t, route(t, cfg, diddoc.TypeObliviousHTTP)) // the relay is the principal's choice
}

func TestBadInput(t *testing.T) {
	for _, cfg := range []papdial.Config{
		{Order: []string{"smtp"}}, {URLs: map[pap.DID]string{agent: "http://a.example"}}, {Relays: map[string]string{"https://a.example": ""}},
	} {
		_, err := papdial.NewDialer(cfg)
		require.ErrorIs(t, err, pap.ErrConfig)
	}
	other := &diddoc.Document{ID: paptest.DID("x"), Services: []diddoc.Service{{Type: diddoc.TypeHTTP, Endpoint: "https://a.example"}}}
	d := must(papdial.NewDialer(papdial.Config{Documents: resolver{other}}))
	for _, did := range []pap.DID{agent, "did:web:a.example"} {
		_, err := d.Resolve(t.Context(), did)
		require.ErrorIs(t, err, pap.ErrDID)
	}
}

// A resolver answers every DID with one document.
type resolver struct{ doc *diddoc.Document }

func (r resolver) Resolve(context.Context, pap.DID) (*diddoc.Document, error) { return r.doc, nil }
