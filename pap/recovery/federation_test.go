package recovery_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/paptest"
	"github.com/agentproto/agentproto/pap/internal/web"
	"github.com/agentproto/agentproto/pap/recovery"
)

// A node is a federation whose server exists before it does, so that nodes can name each other.
type node struct {
	*httptest.Server
	fed atomic.Pointer[recovery.Federation]
	set *recovery.NotarySet
}

func newNode(t *testing.T) *node {
	n := &node{}
	n.Server = paptest.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { n.fed.Load().ServeHTTP(w, r) }))
	return n
}

// start gives n an empty notary set, as after a restart.
func (n *node) start(t *testing.T, peers ...string) *node {
	n.set = newSet()
	fed, err := recovery.NewFederation(recovery.FederationConfig{
		NotarySet: n.set, Peers: peers, InsecureLoopback: true, HTTPClient: n.Client(), ClientKey: paptest.ClientKey,
		Limits:          recovery.Limits{ConcurrentPerClient: paptest.FloodShare, Timeout: time.Minute},
		AcceptPrincipal: func(_ context.Context, principal pap.DID) (bool, error) { return principal != did("stranger"), nil },
	})
	require.NoError(t, err)
	t.Cleanup(func() { fed.Close() })
	n.fed.Store(fed)
	return n
}

func TestRevocationSpreadsRoundARing(t *testing.T) {
	a, b, c := newNode(t), newNode(t), newNode(t)
	a.start(t, b.URL)
	b.start(t, c.URL+"/")
	c.start(t, a.URL)
	receiver := paptest.Receiver(t, pap.ReceiverConfig{Trust: pap.Trust{Revocations: c.set, BareTokenIssuers: []pap.DID{did("principal")}}})
	paptest.RequireSession(t, receiver)

	m := mandateOf("principal", then)
	require.NoError(t, a.fed.Load().Register(t.Context(), m))
	require.NoError(t, a.fed.Load().Revoke(t.Context(), revocationOf(m, "new")))
	require.True(t, revoked(b.set, "principal"))
	require.Eventually(t, func() bool { return revoked(c.set, "principal") }, time.Minute, 5*time.Millisecond)

	_, err := paptest.Initiator(t, pap.InitiatorConfig{}).Run(t.Context(), receiver, paptest.Request())
	require.ErrorIs(t, err, pap.ErrRevoked, "its chains")
	token := must(pap.NewToken(key("principal"), receiver.DID(), paptest.Search, time.Now(), time.Now().Add(time.Minute)))
	_, err = receiver.HandleMessage(t.Context(), "", &pap.Message{Type: pap.TypeTokenPresentation, Token: token})
	require.ErrorIs(t, err, pap.ErrRevoked, "its tokens")
	require.Equal(t, did("new"), must(c.set.Revocation(t.Context(), m.Principal)).NewPrincipal)
}

func TestSyncPagesAndSurvivesAPeersRestart(t *testing.T) {
	a := newNode(t).start(t)
	b := newNode(t).start(t, a.URL)
	revoke := func(names ...string) {
		for _, name := range names {
			require.NoError(t, a.fed.Load().Revoke(t.Context(), revocationOf(mandateOf(name, then, "a", "b"), "new")))
		}
		require.NoError(t, b.fed.Load().Sync(t.Context()))
		for _, name := range names {
			require.Equal(t, name != "stranger", revoked(b.set, name), name)
		}
	}
	names := []string{"stranger"}
	for i := range 33 {
		names = append(names, fmt.Sprint("p", i))
	}
	revoke(names...)
	revoke("later")
	a.start(t)
	revoke("after a restart")
	a.start(t)
	revoke("at the same position", "and past it")
}

func TestDismissedNotariesFailAtANodeThatMissedIt(t *testing.T) {
	a := newNode(t).start(t)
	b := newNode(t).start(t, a.URL)
	old := mandateOf("principal", then)
	require.NoError(t, b.set.Register(t.Context(), old))
	require.NoError(t, a.set.Register(t.Context(), mandateOf("principal", then.Add(time.Hour), "x", "y")))
	resp := paptest.Post(t, b.Server, recovery.Prefix+"revocations", web.JSON, must(revocationOf(old, "thief").MarshalJSON()))
	require.ErrorIs(t, resp.Unexpected("b"), recovery.ErrSuperseded)
	require.False(t, revoked(b.set, "principal"))
}

func TestRequestsRefused(t *testing.T) {
	n := newNode(t).start(t)
	m := mandateOf("principal", then)
	bare := *revocationOf(m, "new")
	bare.Proof = nil
	// A forgery is refused as one, before anyone is asked about its principal.
	strange := mandateOf("stranger", then)
	forge := func(data []byte) []byte { return paptest.Edit(t, data, `"threshold":2`, `"threshold":1`) }
	require.NoError(t, n.set.Register(t.Context(), mandateOf("known", then.Add(time.Second))))
	for _, c := range []struct {
		route  string
		body   []byte
		want   pap.Code
		status int
	}{
		{"revocations", must(bare.MarshalJSON()), recovery.ErrNoProof, 400},
		{"revocations", must(revocationOf(strange, "new").MarshalJSON()), pap.ErrUntrusted, 403},
		{"revocations", forge(must(revocationOf(strange, "new").MarshalJSON())), recovery.ErrMismatch, 400},
		{"mandates", must(strange.MarshalJSON()), pap.ErrUntrusted, 403},
		{"mandates", forge(must(strange.MarshalJSON())), pap.ErrSignature, 400},
		{"mandates", forge(must(m.MarshalJSON())), pap.ErrSignature, 400},
		{"mandates", must(mandateOf("known", then).MarshalJSON()), recovery.ErrSuperseded, 409},
		{"mandates", make([]byte, recovery.MaxSize+1), pap.ErrLimit, 413},
		{"other", nil, recovery.ErrNotFound, 404},
	} {
		resp := paptest.Post(t, n.Server, recovery.Prefix+c.route, web.JSON, c.body)
		require.ErrorIs(t, resp.Unexpected("it"), c.want)
		require.Equal(t, c.status, resp.Status, c.want)
	}
	for _, name := range []string{"principal", "stranger"} {
		_, err := n.set.Mandate(t.Context(), did(name))
		require.ErrorIs(t, err, recovery.ErrNotFound)
	}
	_, err := recovery.NewFederation(recovery.FederationConfig{NotarySet: n.set})
	require.ErrorIs(t, err, pap.ErrConfig)
}

func TestFailingPeers(t *testing.T) {
	closed, good := newNode(t).start(t), newNode(t).start(t)
	closed.fed.Load().Close()
	require.ErrorIs(t, closed.fed.Load().Sync(t.Context()), pap.ErrClosed)
	forged := paptest.Edit(t, must(revocationOf(mandateOf("victim", then), "new").MarshalJSON()), `"revoked_at":"2026`, `"revoked_at":"2025`)
	liar := paptest.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `{"revocations":[{"position":1,"revocation":%s}]}`, forged)
	}))
	n := newNode(t).start(t, closed.URL, good.URL, liar.URL)

	err := n.fed.Load().Revoke(t.Context(), revocationOf(mandateOf("principal", then), "new"))
	require.ErrorIs(t, err, recovery.ErrBroadcast)
	require.ErrorContains(t, err, closed.URL)
	require.True(t, revoked(n.set, "principal") && revoked(good.set, "principal"))
	require.ErrorContains(t, n.fed.Load().Sync(t.Context()), closed.URL)
	require.False(t, revoked(n.set, "victim"))
}

func TestSyncRefusesBadPages(t *testing.T) {
	for entries, want := range map[string]pap.Code{
		strings.Repeat(`{"position":1},`, 32) + `{"position":1}`: pap.ErrLimit,
		`{"position":2},{"position":1}`:                          pap.ErrMalformed,
	} {
		peer := paptest.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintf(w, `{"revocations":[%s]}`, entries) }))
		require.ErrorIs(t, newNode(t).start(t, peer.URL).fed.Load().Sync(t.Context()), want)
	}
}

func TestFlood(t *testing.T) {
	n, body := newNode(t).start(t), must(mandateOf("principal", then).MarshalJSON())
	paptest.SlowPost(n.Server, recovery.Prefix+"mandates", web.JSON, func() {
		require.Equal(t, http.StatusOK, paptest.Post(t, n.Server, recovery.Prefix+"mandates", web.JSON, body).Status)
	}).Run(t)
}

func TestFederationVerifiesItsCallersRevocation(t *testing.T) {
	n, forged := newNode(t).start(t), revocationOf(mandateOf("principal", then), "new")
	forged.NewPrincipal = did("thief")
	require.ErrorIs(t, n.fed.Load().Revoke(t.Context(), forged), recovery.ErrMismatch)
	require.False(t, revoked(n.set, "principal"))
}

func TestPeerCannotPlantAnotherPrincipal(t *testing.T) {
	planted := must(mandateOf("stranger", then).MarshalJSON())
	n := newNode(t).start(t, paptest.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(planted) })).URL)
	require.NoError(t, n.fed.Load().Revoke(t.Context(), revocationOf(mandateOf("principal", then), "new")))
	_, err := n.set.Mandate(t.Context(), did("stranger"))
	require.ErrorIs(t, err, recovery.ErrNotFound)
}
