package storetest

import (
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/contract"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/recovery"
)

func mandate(principal pap.DID, age int) recovery.Record {
	hash := "hash" + strconv.Itoa(age)
	return recovery.Record{Principal: principal, MandateHash: hash, CreatedAt: epoch.Add(time.Duration(age) * time.Microsecond), Data: []byte(`{ "m": "` + hash + `"}`)}
}

func record(t *testing.T, s recovery.Store, principal pap.DID) recovery.Record {
	t.Helper()
	r, found, err := s.Record(t.Context(), principal)
	require.NoError(t, err)
	require.True(t, found)
	r.CreatedAt = r.CreatedAt.UTC()
	return r
}

// Recovery checks a [recovery.Store].
func Recovery(t *testing.T, open func(t *testing.T) (a, b recovery.Store)) {
	run, ctx := contract.Cases(t, open), t.Context()
	revocation := []byte(`{"revoked": true}`)

	run("only a later mandate replaces one", func(t *testing.T, a, b recovery.Store) {
		for _, name := range contract.Names() {
			did := pap.DID(name)
			_, found, err := b.Record(ctx, did)
			require.NoError(t, err)
			require.False(t, found)
			require.True(t, contract.Must(a.PutMandate(ctx, mandate(did, 1)))(t))
			require.False(t, contract.Must(b.PutMandate(ctx, mandate(did, 1)))(t))
			require.False(t, contract.Must(b.PutMandate(ctx, mandate(did, 0)))(t))
			require.Equal(t, mandate(did, 1), record(t, b, did))
			require.True(t, contract.Must(b.PutMandate(ctx, mandate(did, 2)))(t))
			require.Equal(t, mandate(did, 2), record(t, a, did))
		}
		require.Empty(t, contract.Must(b.Revocations(ctx, 0, 10))(t))
	})
	run("a revocation needs the current mandate, and is final", func(t *testing.T, a, b recovery.Store) {
		require.False(t, contract.Must(a.Revoke(ctx, "p", "hash1", revocation))(t))
		require.True(t, contract.Must(a.PutMandate(ctx, mandate("p", 1)))(t))
		require.False(t, contract.Must(b.Revoke(ctx, "p", "hash0", revocation))(t))
		require.True(t, contract.Must(b.Revoke(ctx, "p", "hash1", revocation))(t))
		require.False(t, contract.Must(a.Revoke(ctx, "p", "hash1", []byte(`{}`)))(t))
		require.False(t, contract.Must(a.PutMandate(ctx, mandate("p", 2)))(t))
		got, want := record(t, a, "p"), mandate("p", 1)
		require.Positive(t, got.Position)
		want.Data, want.Position = revocation, got.Position
		require.Equal(t, want, got)
	})
	run("racing revocations each get a later position", func(t *testing.T, a, b recovery.Store) {
		var after int64
		for round := range contract.Rounds {
			did := func(i int) pap.DID { return pap.DID(strconv.Itoa(round*contract.Racers + i/2)) }
			require.Equal(t, contract.Racers/2, contract.Race(t, a, b, func(s recovery.Store, i int) (bool, error) {
				return s.PutMandate(ctx, mandate(did(i), 1))
			}))
			require.Equal(t, contract.Racers/2, contract.Race(t, a, b, func(s recovery.Store, i int) (bool, error) {
				return s.Revoke(ctx, did(i), "hash1", revocation)
			}))
			for range contract.Racers / 2 {
				page := contract.Must(b.Revocations(ctx, after, 1))(t)
				require.Len(t, page, 1)
				require.Greater(t, page[0].Position, after)
				require.Equal(t, revocation, page[0].Data)
				after = page[0].Position
			}
			require.Empty(t, contract.Must(b.Revocations(ctx, after, 1))(t))
		}
	})
}
