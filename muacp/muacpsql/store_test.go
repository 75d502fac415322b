package muacpsql_test

import (
	"database/sql"
	"encoding/hex"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/contract"
	"github.com/agentproto/agentproto/internal/sqltest"
	"github.com/agentproto/agentproto/muacp/muacpsql"
	"github.com/agentproto/agentproto/muacp/oscore"
)

func record(t testing.TB, n int) oscore.Record {
	r := oscore.Record{
		Peer: "sensor", Created: time.Date(2100, 1, 1, 0, 0, 0, 0, time.UTC),
		Material: oscore.Material{MasterSecret: []byte(contract.Hex(n)[:16]), MasterSalt: []byte("salt"), SenderID: []byte{1}, RecipientID: []byte{2}},
	}
	var err error
	r.ID, err = r.Material.ID()
	require.NoError(t, err)
	return r
}

func fill(t *testing.T, s *muacpsql.Store) {
	ctx, live, retired := t.Context(), record(t, 1), record(t, 2)
	require.NoError(t, s.Create(ctx, live))
	require.NoError(t, s.Create(ctx, retired))
	require.NoError(t, s.Retire(ctx, retired.ID))
	contract.Must(s.Reserve(ctx, live.ID, 4096))(t)
	require.NoError(t, s.Accept(ctx, live.ID, 2000))
	require.NoError(t, s.Accept(ctx, live.ID, 1003))
}

func check(t *testing.T, s *muacpsql.Store) {
	ctx, live := t.Context(), record(t, 1)
	require.Equal(t, []oscore.Record{live}, contract.Must(s.List(ctx))(t))
	require.ErrorIs(t, s.Create(ctx, record(t, 2)), oscore.ErrConflict)
	require.EqualValues(t, 4096, contract.Must(s.Reserve(ctx, live.ID, 1))(t))
	for seq, want := range map[uint64]error{2000: oscore.ErrReplay, 1003: oscore.ErrReplay, 976: oscore.ErrReplay, 977: nil, 1004: nil} {
		require.ErrorIs(t, s.Accept(ctx, live.ID, seq), want, seq)
	}
}

func TestFixtures(t *testing.T) { sqltest.Fixtures(t, open, fill, check) }

func TestMaterialIsEncryptedUnderAKeyThatRotates(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		db := e.New(t).Open(t)
		fill(t, open(t, db))
		stored := sqltest.Column[[]byte](t, db, `SELECT sealed FROM muacp_contexts ORDER BY key_id`)
		require.Empty(t, stored[0], "retired material is erased")
		require.NotContains(t, hex.EncodeToString(stored[1]), hex.EncodeToString(record(t, 1).Material.MasterSecret))

		_, err := muacpsql.NewStore(t.Context(), muacpsql.Config{DB: db, Keys: keys(t, newKey)})
		require.ErrorIs(t, err, muacpsql.ErrKey)
		require.EqualValues(t, 1, contract.Must(openWith(t, muacpsql.Config{DB: db, Keys: keys(t, newKey+oldKey)}).Rekey(t.Context()))(t))
		check(t, openWith(t, muacpsql.Config{DB: db, Keys: keys(t, newKey)}))
	})
}

func TestBadArgumentsAndDamage(t *testing.T) {
	db, ctx, id := sqltest.SQLite.New(t).Open(t), t.Context(), record(t, 1).ID
	s := open(t, db)
	fill(t, s)
	for _, n := range []uint64{0, 1<<20 + 1, 1<<64 - 1} { // the last would lower the counter
		_, err := s.Reserve(ctx, id, n)
		require.ErrorIs(t, err, muacpsql.ErrConfig)
	}
	require.ErrorIs(t, s.Accept(ctx, id, 1<<40), muacpsql.ErrConfig)
	check(t, s)

	sqltest.Exec(t, db, `UPDATE muacp_contexts SET accepted = x'00', sealed = x'01'`)
	require.ErrorIs(t, s.Accept(ctx, id, 2000), muacpsql.ErrCorrupt)
	_, err := s.Lookup(ctx, id)
	require.ErrorIs(t, err, muacpsql.ErrCorrupt)
}

func benchContexts(b *testing.B, op func(s *muacpsql.Store, id oscore.ID, n int) error) {
	sqltest.Bench(b, func(b *testing.B, db *sql.DB) func(int) error {
		s, ids := openWith(b, muacpsql.Config{DB: db, Keys: keys(b, oldKey)}), make([]oscore.ID, 64)
		for i := range ids {
			r := record(b, i)
			require.NoError(b, s.Create(b.Context(), r))
			ids[i] = r.ID
		}
		return func(n int) error { return op(s, ids[n%len(ids)], n/len(ids)) }
	})
}

func BenchmarkSQLReserve(b *testing.B) {
	benchContexts(b, func(s *muacpsql.Store, id oscore.ID, _ int) error {
		_, err := s.Reserve(b.Context(), id, 4096)
		return err
	})
}

func BenchmarkSQLAccept(b *testing.B) {
	benchContexts(b, func(s *muacpsql.Store, id oscore.ID, n int) error { return s.Accept(b.Context(), id, uint64(n)) })
}
