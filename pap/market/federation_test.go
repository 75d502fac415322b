package market_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
	fx "github.com/agentproto/agentproto/pap/internal/fixture"
	"github.com/agentproto/agentproto/pap/market"
)

func TestWhoMayAnnounce(t *testing.T) {
	hub := newNode(t, "hub", func(c *market.FederationConfig) { c.Operators = []pap.DID{fx.NewParty("own").DID} })
	member, outsider := newNode(t, "member"), newNode(t, "outsider")
	hub.trust(member)
	member.trust(hub)
	outsider.trust(hub)
	c := client(t, market.ClientConfig{URL: hub.url})

	require.NoError(t, member.Announce(t.Context(), ad(t, "relayed")))
	require.ErrorIs(t, outsider.Announce(t.Context(), ad(t, "spam")), pap.ErrUntrusted)
	_, err := c.Announce(t.Context(), ad(t, "spam"))
	require.ErrorIs(t, err, pap.ErrUntrusted)
	for _, want := range []bool{true, false} {
		fresh, err := c.Announce(t.Context(), ad(t, "own"))
		require.NoError(t, err)
		require.Equal(t, want, fresh)
	}
	forged := ad(t, "spam")
	_, body := hub.call(http.MethodPost, "/federation/announce", fmt.Sprintf(`{"type":"Announce","advertisement":%s,"peer_did":%q,"peer_signature":%q}`,
		fx.JSON(t, forged), member.Party.DID, forged.Signature))
	require.Contains(t, body, `"accepted":false,"code":"InvalidSignature"`)
	forged.SignedBy = fx.NewParty("own").DID
	_, body = hub.call(http.MethodPost, "/federation/announce", fmt.Sprintf(`{"type":"Announce","advertisement":%s}`, fx.JSON(t, forged)))
	require.Contains(t, body, `"accepted":false,"code":"InvalidSignature"`)

	require.NoError(t, hub.Suspend(t.Context(), member.Party.DID))
	require.ErrorIs(t, member.Announce(t.Context(), ad(t, "late")), pap.ErrUntrusted)
	require.Equal(t, "relayed own", hub.holds())
}

func TestSyncSurvivesABadPeerAndIsRateLimited(t *testing.T) {
	a, b := newNode(t, "a", func(c *market.FederationConfig) { c.Limits.SyncsPerMinute = 1 }), newNode(t, "b")
	a.trust(b)
	b.register(ad(t, "one"))
	require.NoError(t, a.AddPeer(t.Context(), market.Peer{DID: fx.Stranger.DID, Endpoint: canned(t, "<html>")}))
	_, err := a.Sync(t.Context(), fx.Reserve)
	require.ErrorIs(t, err, pap.ErrMalformed)
	require.ErrorContains(t, err, string(fx.Stranger.DID))
	require.Equal(t, "one", a.holds())
	_, err = a.Sync(t.Context(), fx.Reserve)
	fx.Broke(t, err, pap.ErrBusy, "16.5")
	require.EqualValues(t, 1, b.requests.Load())
}

func TestPaging(t *testing.T) {
	n := newNode(t, "a")
	var want []string
	for i := range 1001 {
		want = append(want, fmt.Sprint("n", i))
		n.register(ad(t, want[i]))
	}
	require.Equal(t, strings.Join(want, " "), names(client(t, market.ClientConfig{URL: n.url}).Search(t.Context(), reserve)))
	require.EqualValues(t, 2, n.requests.Load())
	_, err := client(t, market.ClientConfig{URL: n.url, MaxResults: 999}).Search(t.Context(), reserve)
	require.ErrorIs(t, err, pap.ErrLimit)

	_, body := n.call(http.MethodGet, "/federation/query?action=schema:ReserveAction&page_size=1&cursor=2", "")
	require.JSONEq(t, strings.Replace(queryResponse(t, ad(t, "n2")), `"has_more":false`, `"has_more":true,"next_cursor":"3"`, 1), body)
}

func TestClientDoesNotTrustTheRegistry(t *testing.T) {
	forged, foreign := ad(t, "forged"), ad(t, "foreign", func(a *market.Advertisement) { a.Provider.DID = fx.Airline.DID })
	forged.Name = "changed"
	page := queryResponse(t, forged, foreign, ad(t, "other", offers(fx.Search)), ad(t, "nosy", requires("email")), ad(t, "good", requires("name")), ad(t, "good", requires("name")))
	asked := make(chan string, 1)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asked <- r.URL.RawQuery
		_, _ = io.WriteString(w, strings.Replace(page, `[{`, `[7,{`, 1))
	}))
	defer server.Close()
	found, err := client(t, market.ClientConfig{URL: server.URL}).SearchSatisfiable(t.Context(), reserve, []string{fx.Name})
	require.Equal(t, "good", names(found, err))
	require.Equal(t, "action=schema%3AReserveAction&page_size=1000", <-asked, "the available properties are personal")
	require.Equal(t, pap.Request{Target: fx.NewParty("good").DID, Action: fx.Reserve, Disclose: []string{"name"}}, found[0].Request(reserve))

	for body, want := range map[string]pap.Code{
		strings.Replace(page, `"has_more":false`, `"has_more":true,"next_cursor":"same"`, 1): pap.ErrMalformed,
		`{"type":"PeerListResponse"}`: pap.ErrUnexpected,
		`{"type":"QueryResponse","advertisements":[` + strings.Repeat("0,", 50_000) + `0]}`: pap.ErrLimit,
	} {
		_, err := client(t, market.ClientConfig{URL: canned(t, body)}).Search(t.Context(), reserve)
		require.ErrorIs(t, err, want)
	}
}

// The peers here are this test's own loopback servers, which the default filter must refuse.
func TestSuppliedURLsPassTheAddressFilter(t *testing.T) {
	hub, f := founded(t, func(c *market.FederationConfig) { c.AllowAddress = nil })
	inside := newNode(t, "inside")
	f[0].trust(inside)
	found, err := hub.Discover(t.Context())
	require.NoError(t, err)
	require.Empty(t, found)
	require.ErrorContains(t, hub.admit(inside, f...), "address refused by the filter")
	require.Zero(t, inside.requests.Load())
	require.EqualValues(t, 1, f[0].requests.Load(), "a configured peer is the operator's own choice")
}

func TestDiscoveryIsBounded(t *testing.T) {
	for _, limits := range []market.Limits{{Probes: 2}, {Peers: 2}} {
		a, b := newNode(t, "a", func(c *market.FederationConfig) { c.Limits = limits }), newNode(t, "b")
		a.trust(b)
		last := b
		for i := range 4 {
			next := newNode(t, fmt.Sprint("n", i))
			last.trust(next)
			last = next
		}
		found, err := a.Discover(t.Context())
		require.NoError(t, err)
		require.Len(t, found, 2)
	}
}

func TestDiscoveryAdmitsOnVouches(t *testing.T) {
	hub, f := founded(t)
	relay, n := f[0], newNode(t, "new")
	vouchers := []*node{f[1], f[2], newNode(t, "fourth")}
	hub.trust(vouchers[2])
	relay.trust(vouchers...)
	hub.wait(90 * day)
	relay.wait(180 * day)
	require.NoError(t, relay.admit(n, vouchers...))

	require.NoError(t, hub.Suspend(t.Context(), n.Party.DID))
	found, err := hub.Discover(t.Context())
	require.NoError(t, err)
	require.Empty(t, found)
	fx.Broke(t, hub.admit(n, vouchers...), market.ErrPeerExists, "10.2")

	require.NoError(t, hub.RemovePeer(t.Context(), n.Party.DID))
	_, err = hub.Discover(t.Context())
	require.NoError(t, err)
	require.Equal(t, market.PeerVouched, hub.status(n))
}

func TestAdmitRefusals(t *testing.T) {
	hub, f := founded(t)
	n, other := newNode(t, "new"), newNode(t, "other")
	p := n.peer(hub.now(), f...)
	p.Endpoint = other.url
	fx.Broke(t, hub.Admit(t.Context(), p), pap.ErrUntrusted, "10.7.1")
	proxy := httptest.NewServer(n) // the right key, at a URL that it does not claim
	defer proxy.Close()
	p.Endpoint = proxy.URL
	fx.Broke(t, hub.Admit(t.Context(), p), pap.ErrUntrusted, "10.7.1")
	p.DID, p.Endpoint = other.Party.DID, other.url
	fx.Broke(t, hub.Admit(t.Context(), p), market.ErrVouch, "10.7.2")
	fx.Broke(t, hub.Admit(t.Context(), n.peer(hub.now().Add(time.Hour), f...)), pap.ErrNotYet, "16.9")
	fx.Broke(t, hub.Admit(t.Context(), n.peer(hub.now().Add(-366*day), f...)), pap.ErrExpired, "10.7.3")
	fx.Broke(t, hub.admit(hub, f...), market.ErrPeerExists, "10.2")
	_, err := market.NewVouch(n.Party, n.Party.DID, "operator:audited", t0)
	fx.Broke(t, err, market.ErrVouch, "10.7.2")
	require.NoError(t, hub.admit(n, f...))
}

func TestVouchersNeedDiversePaths(t *testing.T) {
	for _, allow := range []bool{false, true} {
		hub, f := founded(t, func(c *market.FederationConfig) {
			c.Vouching = market.VouchPolicy{Required: 2, AllowSharedPaths: allow}
		})
		a, b, n := newNode(t, "a"), newNode(t, "b"), newNode(t, "new")
		require.NoError(t, hub.admit(a, f[0], f[1]))
		require.NoError(t, hub.admit(b, f[0], f[2]))
		hub.wait(90 * day)
		if !allow {
			fx.Broke(t, hub.admit(n, a, b), market.ErrVouchPaths, "10.7.3")
			fx.Broke(t, hub.admit(n, a, f[1]), market.ErrVouchPaths, "10.7.3")
			b = f[2]
		}
		require.NoError(t, hub.admit(n, a, b))
	}
}

func TestBudgetHoldsUnderConcurrency(t *testing.T) {
	hub, f := founded(t)
	var admitted atomic.Int32
	var all sync.WaitGroup
	for i := range 10 {
		p := newNode(t, fmt.Sprint("new", i)).peer(hub.now(), f...)
		all.Go(func() {
			if hub.Admit(t.Context(), p) == nil {
				admitted.Add(1)
			}
		})
	}
	all.Wait()
	require.EqualValues(t, 3, admitted.Load())
}

func TestRevokedPeerIsNoMember(t *testing.T) {
	revoked := &fx.Revoked{}
	hub, f := founded(t, func(c *market.FederationConfig) {
		c.Registry = registry(t, market.RegistryConfig{Revocations: revoked})
	})
	revoked.DID = f[0].Party.DID
	require.ErrorIs(t, hub.admit(newNode(t, "new"), f...), pap.ErrRevoked)
	_, err := hub.Sync(t.Context(), fx.Reserve)
	require.NoError(t, err)
	require.Zero(t, f[0].requests.Load())
	revoked.Err = errDown
	status, body := hub.call(http.MethodGet, "/federation/peers", "")
	require.Equal(t, http.StatusInternalServerError, status)
	require.NotContains(t, body, "hunter2")
}

func TestBadRequests(t *testing.T) {
	n := newNode(t, "a")
	for _, c := range []struct {
		method, path, body string
		status             int
		code               pap.Code
	}{
		{"GET", "/federation/x", "", 404, market.ErrNotFound},
		{"POST", "/federation/query", "{}", 405, pap.ErrMalformed},
		{"GET", "/federation/announce", "", 405, pap.ErrMalformed},
		{"GET", "/federation/query", "", 400, pap.ErrMalformed},
		{"GET", "/federation/query?action=a:b&cursor=-1", "", 400, pap.ErrMalformed},
		{"GET", "/federation/query?action=a:b&page_size=0", "", 400, pap.ErrMalformed},
		{"GET", "/federation/identity?nonce=sign+this", "", 400, pap.ErrMalformed},
		{"POST", "/federation/announce", `{"type":"PeerList"}`, 400, pap.ErrUnexpected},
		{"POST", "/federation/announce", `{"type":"Announce"}`, 400, pap.ErrMalformed},
		{"POST", "/federation/announce", strings.Repeat(" ", 65<<10), 413, pap.ErrLimit},
	} {
		status, body := n.call(c.method, c.path, c.body)
		require.Equal(t, c.status, status, c.path)
		require.Contains(t, body, `"code":"`+string(c.code)+`"`, c.path)
	}
}

func TestFederationDoesNotPrintItsKey(t *testing.T) {
	n := newNode(t, "hub", func(c *market.FederationConfig) { c.Signer = fx.Airline.PrivateKey })
	require.NotContains(t, fx.Printed(n.Federation), fx.Bytes(fx.Airline.Seed()))
}

func TestFederationConfig(t *testing.T) {
	for _, change := range []func(*market.FederationConfig){
		func(c *market.FederationConfig) { c.Registry = nil },
		func(c *market.FederationConfig) { c.Signer = nil },
		func(c *market.FederationConfig) { c.URL = "http://127.0.0.1" },
		func(c *market.FederationConfig) { c.Operators = []pap.DID{"x"} },
		func(c *market.FederationConfig) { c.Vouching.Required = 17 },
		func(c *market.FederationConfig) { c.Limits.Probes = -1 },
	} {
		cfg := market.FederationConfig{Registry: registry(t, market.RegistryConfig{}), Signer: fx.Airline, AllowAddress: netip.Addr.IsLoopback}
		change(&cfg)
		_, err := market.NewFederation(cfg)
		require.ErrorIs(t, err, pap.ErrConfig)
	}
}

func TestFlood(t *testing.T) {
	n := newNode(t, "a", func(c *market.FederationConfig) {
		c.ClientKey, c.Limits = fx.FloodClient, market.Limits{Timeout: 900 * time.Millisecond, Concurrent: 16, ConcurrentPerClient: 8}
	})
	n.register(ad(t, "one"))
	fx.Flood(t, n, "/federation/announce", func(url string) {
		require.Equal(t, "one", names(client(t, market.ClientConfig{URL: url}).Search(t.Context(), reserve)))
	})
}

func TestAnnouncementIsGoodAtOneRegistry(t *testing.T) {
	member, hub, other := newNode(t, "member"), newNode(t, "hub"), newNode(t, "other")
	hub.trust(member)
	other.trust(member)
	require.NoError(t, member.AddPeer(t.Context(), market.Peer{DID: other.Party.DID, Endpoint: hub.url}))
	require.ErrorIs(t, member.Announce(t.Context(), ad(t, "one")), pap.ErrSignature)
	require.Empty(t, hub.holds())
}

func TestIdentityProofCannotBeReplayed(t *testing.T) {
	hub, founders := founded(t)
	var answer atomic.Pointer[string]
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, *answer.Load()) }))
	defer server.Close()
	n := newNode(t, "new", func(c *market.FederationConfig) { c.URL = server.URL })
	_, old := n.call(http.MethodGet, "/federation/identity?nonce="+strings.Repeat("A", 43), "")
	require.Contains(t, old, `"proof"`)
	answer.Store(&old)
	p := n.peer(hub.now(), founders...)
	p.Endpoint = server.URL
	fx.Broke(t, hub.Admit(t.Context(), p), pap.ErrUntrusted, "10.7.1")
}
