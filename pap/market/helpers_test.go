package market_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/pap"
	fx "github.com/agentproto/agentproto/pap/internal/fixture"
	"github.com/agentproto/agentproto/pap/market"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const day = 24 * time.Hour

var (
	t0      = time.Date(2026, 3, 15, 16, 0, 0, 0, time.UTC)
	reserve = market.Query{Action: fx.Reserve}
	errDown = errors.New("database password is hunter2")
)

// ad returns an advertisement to reserve flights, signed by the party of that name.
func ad(t testing.TB, name string, change ...func(*market.Advertisement)) *market.Advertisement {
	t.Helper()
	operator := fx.NewParty(name)
	a := &market.Advertisement{
		Name: name, Provider: market.Provider{Name: name + " Ltd", DID: operator.DID}, TTLMin: 300,
		Capability: []string{fx.Reserve}, ObjectTypes: []string{fx.Flight}, RequiresDisclosure: []string{}, Returns: []string{},
	}
	for _, f := range change {
		f(a)
	}
	require.NoError(t, a.Sign(operator, pap.FormDraft))
	return a
}

func requires(refs ...string) func(*market.Advertisement) {
	return func(a *market.Advertisement) { a.RequiresDisclosure = refs }
}

func offers(action string) func(*market.Advertisement) {
	return func(a *market.Advertisement) { a.Capability = []string{action} }
}

func registry(t testing.TB, cfg market.RegistryConfig, ads ...*market.Advertisement) *market.Registry {
	t.Helper()
	r, err := market.NewRegistry(cfg)
	require.NoError(t, err)
	for _, a := range ads {
		require.NoError(t, r.Register(t.Context(), a))
	}
	return r
}

// names returns the names found, with spaces between, or the error's text.
func names(found []*market.VerifiedAdvertisement, err error) string {
	if err != nil {
		return err.Error()
	}
	var out []string
	for _, v := range found {
		out = append(out, v.Advertisement().Name)
	}
	return strings.Join(out, " ")
}

// A node is a federated registry on a loopback socket, with a clock of its own.
type node struct {
	*market.Federation
	fx.Party
	t        *testing.T
	registry *market.Registry
	url      string
	elapsed  atomic.Int64
	requests atomic.Int32
}

func newNode(t *testing.T, name string, change ...func(*market.FederationConfig)) *node {
	t.Helper()
	n := &node{Party: fx.NewParty(name), t: t}
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		n.requests.Add(1)
		n.ServeHTTP(w, r)
	}))
	n.url = "http://" + server.Listener.Addr().String()
	cfg := market.FederationConfig{
		Registry: registry(t, market.RegistryConfig{}), Signer: n.Party, URL: n.url, Now: n.now,
		InsecureLoopback: true, AllowAddress: netip.Addr.IsLoopback,
	}
	for _, f := range change {
		f(&cfg)
	}
	var err error
	n.Federation, err = market.NewFederation(cfg)
	require.NoError(t, err)
	n.registry = cfg.Registry
	server.Start()
	t.Cleanup(server.Close)
	return n
}

func (n *node) now() time.Time { return t0.Add(time.Duration(n.elapsed.Load())) }

func (n *node) wait(d time.Duration) { n.elapsed.Add(int64(d)) }

// peer returns n as a peer, with a vouch by each voucher.
func (n *node) peer(now time.Time, vouchers ...*node) market.Peer {
	p := market.Peer{DID: n.Party.DID, Endpoint: n.url}
	for _, voucher := range vouchers {
		v, err := market.NewVouch(voucher.Party, p.DID, "operator:audited", now)
		require.NoError(n.t, err)
		p.Vouches = append(p.Vouches, v)
	}
	return p
}

func (n *node) trust(others ...*node) {
	for _, other := range others {
		require.NoError(n.t, n.AddPeer(n.t.Context(), other.peer(t0)))
	}
}

func (n *node) admit(other *node, vouchers ...*node) error {
	return n.Admit(n.t.Context(), other.peer(n.now(), vouchers...))
}

func (n *node) status(other *node) market.PeerStatus {
	peers, err := n.Peers(n.t.Context())
	require.NoError(n.t, err)
	for _, p := range peers {
		if p.DID == other.Party.DID {
			return p.Status
		}
	}
	return ""
}

func (n *node) register(ads ...*market.Advertisement) {
	for _, a := range ads {
		require.NoError(n.t, n.registry.Register(n.t.Context(), a))
	}
}

func (n *node) holds() string { return names(n.registry.Search(n.t.Context(), reserve)) }

// call makes one request by hand, and returns the status and the body.
func (n *node) call(method, path, body string) (int, string) {
	req, err := http.NewRequestWithContext(n.t.Context(), method, n.url+path, strings.NewReader(body))
	require.NoError(n.t, err)
	req.Header.Set("Content-Type", "application/json")
	resp, err := http.DefaultClient.Do(req)
	require.NoError(n.t, err)
	defer resp.Body.Close()
	data, err := io.ReadAll(resp.Body)
	require.NoError(n.t, err)
	require.Equal(n.t, "application/json", resp.Header.Get("Content-Type"))
	return resp.StatusCode, string(data)
}

// founded returns a registry whose three configured members are old enough to vouch.
func founded(t *testing.T, change ...func(*market.FederationConfig)) (hub *node, founders []*node) {
	hub = newNode(t, "hub", change...)
	for i := range 3 {
		founders = append(founders, newNode(t, fmt.Sprint("founder", i)))
	}
	hub.trust(founders...)
	hub.wait(90 * day)
	return hub, founders
}

func client(t *testing.T, cfg market.ClientConfig) *market.Client {
	cfg.InsecureLoopback = true
	c, err := market.NewClient(cfg)
	require.NoError(t, err)
	return c
}

// canned serves one body on every path.
func canned(t *testing.T, body string) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, body) }))
	t.Cleanup(server.Close)
	return server.URL
}

func queryResponse(t *testing.T, ads ...*market.Advertisement) string {
	var list []string
	for _, a := range ads {
		list = append(list, string(fx.JSON(t, a)))
	}
	return `{"type":"QueryResponse","advertisements":[` + strings.Join(list, ",") + `],"has_more":false}`
}
