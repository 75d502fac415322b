package oscore_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/muacp/oscore"
)

type ring struct {
	*oscore.Keyring
	t *testing.T
}

func newRing(t *testing.T, cfg oscore.KeyringConfig) ring {
	k, err := oscore.NewKeyring(t.Context(), cfg)
	require.NoError(t, err)
	return ring{k, t}
}

// add installs the server's side of the client material m.
func (r ring) add(peer string, m oscore.Material) error {
	_, err := r.Add(r.t.Context(), oscore.Entry{Peer: peer, Material: m.Reverse(), AllowFirstUse: true})
	return err
}

// from sends a request from client, and returns the peer that it is taken for.
func (r ring) from(client *oscore.Context) (string, error) {
	wire, _ := protect(r.t, client, request(nil))
	var ex oscore.Exchange
	if _, err := r.UnprotectRequest(r.t.Context(), nil, wire, &ex); err != nil {
		return "", err
	}
	return ex.Context().Peer(), nil
}

func (r ring) expect(client *oscore.Context, want error) {
	r.t.Helper()
	_, err := r.from(client)
	require.ErrorIs(r.t, err, want)
}

func TestKeyringTellsPeersApart(t *testing.T) {
	r := newRing(t, oscore.KeyringConfig{Limits: oscore.Limits{Peers: 3}})
	sameKID := material(3)
	sameKID.SenderID = material(1).SenderID
	require.NoError(t, r.add("a", material(1)))
	require.ErrorIs(t, r.add("b", material(1)), oscore.ErrConflict)
	require.ErrorIs(t, r.add("b", sameKID), oscore.ErrConflict)
	sameKey := material(1)
	sameKey.SenderID = []byte{77}
	require.ErrorIs(t, r.add("b", sameKey), oscore.ErrConflict, "the server would repeat its nonces")

	sameKID.IDContext = []byte("site")
	require.NoError(t, r.add("b", material(2)))
	require.NoError(t, r.add("c", sameKID))
	require.ErrorIs(t, r.add("d", material(4)), oscore.ErrFull)
	for want, m := range map[string]oscore.Material{"a": material(1), "b": material(2), "c": sameKID} {
		got, err := r.from(fresh(t, m))
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
	r.expect(fresh(t, material(4)), oscore.ErrUnknownContext)
}

func TestRotation(t *testing.T) {
	now := time.Unix(1e9, 0)
	cfg := oscore.KeyringConfig{Store: oscore.NewMemoryStore(), Now: func() time.Time { return now }}
	r := newRing(t, cfg)
	next := material(2)
	next.SenderID = material(1).SenderID
	oldClient, newClient := fresh(t, material(1)), fresh(t, next)
	require.NoError(t, r.add("a", material(1)))
	replaced := r.Context("a")
	now = now.Add(-time.Hour)
	require.NoError(t, r.add("a", next))
	require.NoError(t, r.add("a", material(1)), "adding it again does not roll back")
	current := r.Context("a")
	require.NotEqual(t, replaced.ID(), current.ID())
	require.Equal(t, current.ID(), newRing(t, cfg).Context("a").ID(), "a restart keeps the order")
	r.expect(oldClient, nil)
	r.expect(newClient, nil)

	now = now.Add(2 * time.Hour)
	r.expect(oldClient, oscore.ErrDecrypt)
	require.NoError(t, r.Expire(t.Context()))
	_, err := replaced.ProtectRequest(t.Context(), nil, request(nil), new(oscore.Exchange))
	require.ErrorIs(t, err, oscore.ErrRetired)
	require.ErrorIs(t, r.add("a", material(1)), oscore.ErrRetired)
	r.expect(newClient, nil)

	restarted := newRing(t, cfg)
	restarted.expect(newClient, oscore.ErrNotFresh)
	require.NoError(t, restarted.Remove(t.Context(), "a"))
	restarted.expect(newClient, oscore.ErrUnknownContext)
	records, err := cfg.Store.List(t.Context())
	require.NoError(t, err)
	require.Empty(t, records)
}

func TestOneSecretServesOnePeer(t *testing.T) {
	cfg := oscore.KeyringConfig{Store: oscore.NewMemoryStore()}
	r := newRing(t, cfg)
	require.NoError(t, r.add("a", material(1)))
	otherIDs := material(1)
	otherIDs.SenderID, otherIDs.RecipientID = []byte{8}, []byte{9}
	otherContext := material(1)
	otherContext.IDContext = []byte("site")
	for _, r := range []ring{r, newRing(t, cfg)} {
		for _, m := range []oscore.Material{otherIDs, otherContext, material(1).Reverse()} {
			require.ErrorIs(t, r.add("b", m), oscore.ErrConflict, "a could derive the keys of b")
		}
	}
	require.NoError(t, r.add("a", otherContext))
	require.NoError(t, r.add("a", material(2)))
	require.ErrorIs(t, r.add("b", otherIDs), oscore.ErrConflict, "a's replaced context still has the secret")
}

// failingRetire cannot erase while down is set.
type failingRetire struct {
	oscore.Store
	down bool
}

func (s *failingRetire) Retire(ctx context.Context, id oscore.ID) error {
	if s.down {
		return errors.New("disk full")
	}
	return s.Store.Retire(ctx, id)
}

func TestRemoveLeavesNothingToResume(t *testing.T) {
	store := &failingRetire{Store: oscore.NewMemoryStore()}
	cfg := oscore.KeyringConfig{Store: store}
	r, replica := newRing(t, cfg), newRing(t, cfg)
	require.NoError(t, r.add("a", material(1)))
	require.NoError(t, r.add("a", material(2)))
	require.NoError(t, r.add("b", material(5)))
	require.NoError(t, replica.add("a", material(3)))

	store.down = true
	require.ErrorIs(t, r.add("a", material(4)), oscore.ErrUnavailable, "it is stored, and not in the keyring")
	require.ErrorIs(t, r.Remove(t.Context(), "a"), oscore.ErrUnavailable)
	r.expect(fresh(t, material(2)), oscore.ErrRetired)
	require.ErrorIs(t, r.add("a", material(2)), oscore.ErrRetired)

	store.down = false
	require.NoError(t, r.Remove(t.Context(), "a"))
	restarted := newRing(t, cfg)
	require.Nil(t, restarted.Context("a"))
	require.NotNil(t, restarted.Context("b"))
}
