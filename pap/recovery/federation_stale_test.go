package recovery_test

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/paptest"
	"github.com/agentproto/agentproto/pap/internal/web"
	"github.com/agentproto/agentproto/pap/recovery"
)

// Tests of a node that missed a mandate or a revocation.

var dismissed, latest = mandateOf("principal", then), mandateOf("principal", then.Add(time.Hour), "b", "a")

// A strictStore heeds its context as a database does, and can refuse the latest mandate.
type strictStore struct {
	recovery.MemoryStore
	refuseLatest bool
}

func (s *strictStore) PutMandate(ctx context.Context, r recovery.Record) (bool, error) {
	if s.refuseLatest && r.CreatedAt.Equal(latest.CreatedAt) {
		return false, errors.New("the database is away")
	}
	if ctx.Err() != nil {
		return false, ctx.Err()
	}
	return s.MemoryStore.PutMandate(ctx, r)
}

func federate(t *testing.T, store recovery.Store, timeout time.Duration, peer *httptest.Server) (*recovery.Federation, *recovery.NotarySet) {
	set := must(recovery.NewNotarySet(recovery.NotarySetConfig{Store: store}))
	fed := must(recovery.NewFederation(recovery.FederationConfig{
		NotarySet: set, Peers: []string{peer.URL}, HTTPClient: peer.Client(), InsecureLoopback: true,
		Limits:          recovery.Limits{Timeout: cmp.Or(timeout, time.Minute)},
		AcceptPrincipal: func(context.Context, pap.DID) (bool, error) { return true, nil },
	}))
	t.Cleanup(func() { fed.Close() })
	return fed, set
}

// push posts r for a client whose connection lasts as long as ctx.
func push(ctx context.Context, fed *recovery.Federation, r *recovery.Revocation) int {
	req := httptest.NewRequestWithContext(ctx, http.MethodPost, recovery.Prefix+"revocations", bytes.NewReader(must(r.MarshalJSON())))
	req.Header.Set("Content-Type", web.JSON)
	w := httptest.NewRecorder()
	fed.ServeHTTP(w, req)
	return w.Code
}

func TestPeersAreAskedWhateverTheSenderDoes(t *testing.T) {
	informed, stale := newNode(t).start(t), revocationOf(dismissed, "thief")
	require.NoError(t, informed.set.Register(t.Context(), latest))
	gone, cancel := context.WithCancel(t.Context())
	cancel()

	t.Run("it hangs up", func(t *testing.T) {
		fed, set := federate(t, nil, 0, informed.Server)
		require.Equal(t, http.StatusConflict, push(gone, fed, stale))
		require.False(t, revoked(set, "principal"))
	})
	t.Run("the caller gives up", func(t *testing.T) {
		fed, set := federate(t, nil, 0, informed.Server)
		require.ErrorIs(t, fed.Revoke(gone, stale), context.Canceled)
		require.False(t, revoked(set, "principal"))
	})
	t.Run("the later mandate cannot be stored", func(t *testing.T) {
		fed, set := federate(t, &strictStore{refuseLatest: true}, 0, informed.Server)
		require.Equal(t, http.StatusServiceUnavailable, push(t.Context(), fed, stale))
		require.False(t, revoked(set, "principal"))
	})
	t.Run("the node closes meanwhile", func(t *testing.T) {
		asked := make(chan struct{})
		fed, set := federate(t, nil, 0, paptest.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			close(asked)
			paptest.Silence(w, r)
		})))
		go func() { <-asked; fed.Close() }()
		require.Equal(t, http.StatusServiceUnavailable, push(t.Context(), fed, stale))
		require.False(t, revoked(set, "principal"))
	})
}

func TestSilentPeerHoldsUpNoRevocation(t *testing.T) {
	// The node that pushed has the same timeout, so it gives up first.
	gone, cancel := context.WithCancel(t.Context())
	cancel()
	fed, set := federate(t, &strictStore{}, 50*time.Millisecond, paptest.Serve(t, paptest.Silence))
	require.Equal(t, http.StatusOK, push(gone, fed, revocationOf(latest, "new")))
	require.True(t, revoked(set, "principal"))
}

func TestDismissedNotariesFailAfterARecoveryElsewhere(t *testing.T) {
	informed := newNode(t).start(t)
	require.NoError(t, informed.fed.Load().Revoke(t.Context(), revocationOf(latest, "new")))
	fed, set := federate(t, nil, 0, informed.Server)
	require.Equal(t, http.StatusConflict, push(t.Context(), fed, revocationOf(dismissed, "thief")))
	require.NoError(t, fed.Sync(t.Context()))
	require.Equal(t, did("new"), must(set.Revocation(t.Context(), did("principal"))).NewPrincipal)
}

// Otherwise anyone could spend this node's allowance at its peers, which would then not answer.
func TestRevocationRefusedHereCostsThePeersNothing(t *testing.T) {
	tap := &paptest.Tap{Handler: http.NotFoundHandler()}
	fed, set := federate(t, nil, 0, paptest.Serve(t, tap))
	require.NoError(t, set.Register(t.Context(), latest))
	require.Equal(t, http.StatusConflict, push(t.Context(), fed, revocationOf(dismissed, "thief")))
	require.Empty(t, tap.Seen())
}

func TestSyncDoesNotAskItsSourceTwice(t *testing.T) {
	informed := newNode(t).start(t)
	require.NoError(t, informed.fed.Load().Revoke(t.Context(), revocationOf(latest, "new")))
	tap := &paptest.Tap{Handler: informed.fed.Load()}
	fed, set := federate(t, nil, 0, paptest.Serve(t, tap))
	require.NoError(t, fed.Sync(t.Context()))
	require.True(t, revoked(set, "principal"))
	require.Len(t, tap.Seen(), 1)
}

func TestMandateCanBeQueriedUntilItIsUsed(t *testing.T) {
	n := newNode(t).start(t)
	get := func() *web.Response {
		return must(web.Do(t.Context(), n.Client(), http.MethodGet, n.URL+recovery.Prefix+"mandates/"+string(latest.Principal), "", nil, recovery.MaxSize))
	}
	require.ErrorIs(t, get().Unexpected("it"), recovery.ErrNotFound)
	require.NoError(t, n.set.Register(t.Context(), latest))
	require.Equal(t, latest, must(recovery.ParseMandate(get().Body)))
	require.NoError(t, n.set.Revoke(t.Context(), revocationOf(latest, "new")))
	require.ErrorIs(t, get().Unexpected("it"), pap.ErrRevoked)
}

func TestSyncGoesPastWhatItCannotStoreYet(t *testing.T) {
	informed, store := newNode(t).start(t), &recovery.MemoryStore{Capacity: 1}
	for _, m := range []*recovery.Mandate{mandateOf("first", then), latest, mandateOf("last", then)} {
		require.NoError(t, informed.fed.Load().Revoke(t.Context(), revocationOf(m, "new")))
	}
	fed, set := federate(t, store, 0, informed.Server)
	require.NoError(t, set.Register(t.Context(), latest))
	require.ErrorIs(t, fed.Sync(t.Context()), pap.ErrBusy)
	require.True(t, revoked(set, "principal"), "a full store still revokes those that it has")

	store.Capacity = 3
	require.NoError(t, fed.Sync(t.Context()))
	require.True(t, revoked(set, "first") && revoked(set, "last"))
}
