package storetest

import (
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/contract"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/market"
)

var epoch = time.Date(2030, 1, 1, 0, 0, 0, 1000, time.UTC)

func peer(did pap.DID, status market.PeerStatus, vouchers ...pap.DID) market.Peer {
	p := market.Peer{DID: did, Endpoint: "https://registry.example/?a=1&b='", Status: status, Since: epoch}
	for _, voucher := range vouchers {
		p.Vouches = append(p.Vouches, market.Vouch{
			Voucher: voucher, Vouchee: did, Timestamp: "2030-01-01T00:00:00+00:00", Justification: "<é>\x00", Algorithm: "EdDSA", Signature: "c2ln",
		})
	}
	return p
}

func inUTC(p market.Peer) market.Peer {
	p.Since, p.LastSync, p.Vouches = p.Since.UTC(), p.LastSync.UTC(), append([]market.Vouch(nil), p.Vouches...)
	return p
}

func requirePeers(t *testing.T, s market.PeerStore, want ...market.Peer) {
	t.Helper()
	var got []market.Peer
	for _, p := range contract.Must(s.Peers(t.Context()))(t) {
		got = append(got, inUTC(p))
	}
	require.Equal(t, want, got)
}

// Peers checks a [market.PeerStore].
func Peers(t *testing.T, open func(t *testing.T) (a, b market.PeerStore)) {
	run, ctx := contract.Cases(t, open), t.Context()

	run("peers come back whole, in byte order", func(t *testing.T, a, b market.PeerStore) {
		var want []market.Peer
		for _, did := range slices.Sorted(slices.Values(contract.Names())) {
			want = append(want, peer(pap.DID(did), market.PeerVouched, "v1", "v2"))
		}
		for _, p := range slices.Backward(want) {
			require.NoError(t, a.PutPeer(ctx, peer(p.DID, market.PeerSuspended)))
			require.NoError(t, b.PutPeer(ctx, p))
		}
		want[1].LastSync = epoch.Add(time.Microsecond)
		require.NoError(t, a.MarkSynced(ctx, want[1].DID, want[1].LastSync))
		require.NoError(t, a.MarkSynced(ctx, "unknown", epoch))
		require.True(t, contract.Must(a.RemovePeer(ctx, want[0].DID))(t))
		require.False(t, contract.Must(b.RemovePeer(ctx, want[0].DID))(t))
		requirePeers(t, b, want[1:]...)

		got, found, err := b.Peer(ctx, want[1].DID)
		require.NoError(t, err)
		require.True(t, found)
		require.Equal(t, want[1], inUTC(got))
		_, found, err = b.Peer(ctx, want[0].DID)
		require.NoError(t, err)
		require.False(t, found)
	})
	run("candidates are bounded apart, and go stale", func(t *testing.T, a, b market.PeerStore) {
		member, old, young := peer("member", market.PeerConfigured), peer("old", market.PeerCandidate), peer("young", market.PeerCandidate)
		young.Since = epoch.Add(time.Hour)
		require.NoError(t, a.PutPeer(ctx, member))
		require.True(t, contract.Must(a.AddCandidate(ctx, old, 1, epoch))(t))
		require.False(t, contract.Must(b.AddCandidate(ctx, old, 1, epoch))(t))
		require.False(t, contract.Must(b.AddCandidate(ctx, peer("member", market.PeerCandidate), 1, epoch))(t))
		_, err := b.AddCandidate(ctx, young, 1, epoch)
		require.ErrorIs(t, err, pap.ErrLimit)
		require.True(t, contract.Must(b.AddCandidate(ctx, young, 2, epoch))(t))

		stale, other := epoch.Add(time.Microsecond), peer("z", market.PeerCandidate)
		other.Since = young.Since
		_, err = a.AddCandidate(ctx, other, 1, stale)
		require.ErrorIs(t, err, pap.ErrLimit)
		requirePeers(t, a, member, old, young)
		require.True(t, contract.Must(a.AddCandidate(ctx, other, 2, stale))(t))
		requirePeers(t, b, member, young, other)
	})
	run("admission checks the DID, the limit, then the budget", func(t *testing.T, a, b market.PeerStore) {
		before := epoch.Add(-time.Microsecond)
		first, second := peer("first", market.PeerVouched, "v1"), peer("second", market.PeerVouched, "v2", "v1")
		require.True(t, contract.Must(a.AddCandidate(ctx, peer("first", market.PeerCandidate), 1, epoch))(t))
		require.NoError(t, a.AdmitPeer(ctx, first, 1, 1, before))
		require.ErrorIs(t, b.AdmitPeer(ctx, first, 1, 1, before), market.ErrPeerExists)
		require.ErrorIs(t, b.AdmitPeer(ctx, second, 1, 1, before), pap.ErrLimit)
		require.ErrorIs(t, b.AdmitPeer(ctx, second, 9, 1, before), market.ErrVouchBudget)
		requirePeers(t, b, first)

		require.True(t, contract.Must(a.RemovePeer(ctx, "first"))(t))
		require.ErrorIs(t, b.AdmitPeer(ctx, second, 9, 1, before), market.ErrVouchBudget, "the ledger outlasts the peer")
		require.NoError(t, b.AdmitPeer(ctx, peer("third", market.PeerVouched, "v2"), 9, 1, before), "a refusal spent a vouch")
		require.NoError(t, b.AdmitPeer(ctx, second, 9, 1, epoch), "entries up to since do not count")
	})
	run("racing calls keep to the budget and the limit", func(t *testing.T, a, b market.PeerStore) {
		for round := range contract.Rounds {
			name := func(kind string, i int) pap.DID { return pap.DID(kind + strconv.Itoa(round*contract.Racers+i)) }
			require.Equal(t, 2, contract.Race(t, a, b, func(s market.PeerStore, i int) (bool, error) {
				p := peer(name("member", i), market.PeerVouched, name("voucher", 0))
				return contract.Won(s.AdmitPeer(ctx, p, 1000, 2, epoch.Add(-time.Hour)), market.ErrVouchBudget)
			}))
			require.Equal(t, 1, contract.Race(t, a, b, func(s market.PeerStore, i int) (bool, error) {
				_, err := s.AddCandidate(ctx, peer(name("candidate", i), market.PeerCandidate), round+1, epoch)
				return contract.Won(err, pap.ErrLimit)
			}))
		}
	})
}
