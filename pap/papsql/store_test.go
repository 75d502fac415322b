package papsql_test

import (
	"database/sql"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/contract"
	"github.com/agentproto/agentproto/internal/sqltest"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/market"
	"github.com/agentproto/agentproto/pap/papsql"
	"github.com/agentproto/agentproto/pap/payment"
	"github.com/agentproto/agentproto/pap/recovery"
)

var (
	epoch = time.Date(2100, 1, 1, 0, 0, 0, 0, time.UTC)
	until = epoch.Add(time.Hour)
	quota = market.Quota{Total: 3, PerOperator: 2}

	member = market.Peer{
		DID: "did:key:member", Endpoint: "https://registry.example", Status: market.PeerVouched, Since: epoch, LastSync: until,
		Vouches: []market.Vouch{{Voucher: "did:key:voucher", Vouchee: "did:key:member", Timestamp: "2100-01-01T00:00:00Z", Justification: "known", Algorithm: "EdDSA", Signature: "c2ln"}},
	}
	mandate = recovery.Record{Principal: "did:key:alice", MandateHash: "hash", CreatedAt: epoch, Data: []byte(`{"m":1}`)}
)

func listing(hash string, requires ...string) market.Listing {
	return market.Listing{
		Hash: hash, Operator: "did:key:operator", Actions: []string{"schema:SearchAction"}, Objects: []string{"schema:Flight"},
		Requires: requires, Data: []byte(`{"ad":1}`),
	}
}

func fill(t *testing.T, s *papsql.Store) {
	ctx := t.Context()
	require.NoError(t, s.ConsumeNonce(ctx, "nonce", epoch, until, epoch))
	require.True(t, contract.Must(s.Spend(ctx, payment.Key{1}, until, epoch))(t))
	require.True(t, contract.Must(s.Spend(ctx, payment.Key{2}, time.Time{}, epoch))(t))
	require.True(t, contract.Must(s.PutListing(ctx, listing("removed"), quota, false))(t))
	require.True(t, contract.Must(s.PutListing(ctx, listing("kept", "schema:name"), quota, false))(t))
	require.True(t, contract.Must(s.RemoveListing(ctx, "removed"))(t))
	require.NoError(t, s.AdmitPeer(ctx, member, 1, 1, epoch))
	require.True(t, contract.Must(s.PutMandate(ctx, mandate))(t))
	require.True(t, contract.Must(s.Revoke(ctx, mandate.Principal, "hash", []byte(`{"r":1}`)))(t))
}

func check(t *testing.T, s *papsql.Store) {
	ctx := t.Context()
	require.ErrorIs(t, s.ConsumeNonce(ctx, "nonce", epoch, until, epoch), pap.ErrReplay)
	require.False(t, contract.Must(s.Spend(ctx, payment.Key{1}, until, epoch))(t))
	require.True(t, contract.Must(s.Spent(ctx, payment.Key{2}, until))(t))

	require.False(t, contract.Must(s.PutListing(ctx, listing("removed"), quota, false))(t))
	require.True(t, contract.Must(s.PutListing(ctx, listing("new"), quota, false))(t))
	_, err := s.PutListing(ctx, listing("one too many"), quota, false)
	require.ErrorIs(t, err, pap.ErrLimit)
	want := []market.Listing{{Seq: 2, Hash: "kept", Data: []byte(`{"ad":1}`)}, {Seq: 3, Hash: "new", Data: []byte(`{"ad":1}`)}}
	filter := market.Filter{Action: "schema:SearchAction", Object: "schema:Flight", Satisfiable: true, Limit: 9}
	require.Equal(t, want[1:], contract.Must(s.Listings(ctx, filter))(t))
	filter.Available = []string{"schema:name"}
	require.Equal(t, want, contract.Must(s.Listings(ctx, filter))(t))

	require.Equal(t, []market.Peer{member}, contract.Must(s.Peers(ctx))(t))
	require.ErrorIs(t, s.AdmitPeer(ctx, market.Peer{DID: "other", Vouches: member.Vouches}, 9, 1, epoch.Add(-time.Second)), market.ErrVouchBudget)
	revoked := mandate
	revoked.Data, revoked.Position = []byte(`{"r":1}`), 1
	require.Equal(t, []recovery.Record{revoked}, contract.Must(s.Revocations(ctx, 0, 9))(t))
}

func TestFixtures(t *testing.T) { sqltest.Fixtures(t, open, fill, check) }

func TestPurge(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		s := openWith(t, papsql.Config{DB: e.New(t).Open(t), Now: func() time.Time { return until.Add(time.Hour) }})
		fill(t, s)
		require.EqualValues(t, 2, contract.Must(s.Purge(t.Context()))(t))
		check(t, s) // as a replica whose clock is two hours behind
	})
}

func TestLimits(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		db, ctx := e.New(t).Open(t), t.Context()
		_, err := papsql.NewStore(ctx, papsql.Config{DB: db, MaxPrincipals: -1})
		require.ErrorIs(t, err, papsql.ErrConfig)

		s, later := openWith(t, papsql.Config{DB: db, MaxPrincipals: 1}), mandate
		later.CreatedAt = until
		require.True(t, contract.Must(s.PutMandate(ctx, mandate))(t))
		_, err = s.PutMandate(ctx, recovery.Record{Principal: "did:key:bob"})
		require.ErrorIs(t, err, papsql.ErrFull)
		require.ErrorIs(t, err, pap.ErrBusy)
		require.True(t, contract.Must(s.PutMandate(ctx, later))(t))
		require.True(t, contract.Must(s.Revoke(ctx, mandate.Principal, "hash", nil))(t))

		filter := market.Filter{Action: "a", Satisfiable: true, Available: make([]string, 10_000), Limit: 1}
		require.Empty(t, contract.Must(s.Listings(ctx, filter))(t))
		filter.Available = append(filter.Available, "")
		_, err = s.Listings(ctx, filter)
		require.ErrorIs(t, err, pap.ErrLimit)
	})
}

func BenchmarkSQLConsumeNonce(b *testing.B) {
	sqltest.Bench(b, func(b *testing.B, db *sql.DB) func(int) error {
		s := openWith(b, papsql.Config{DB: db})
		return func(n int) error { return s.ConsumeNonce(b.Context(), contract.Hex(n)[:36], epoch, until, epoch) }
	})
}

func BenchmarkSQLPutListing(b *testing.B) {
	sqltest.Bench(b, func(b *testing.B, db *sql.DB) func(int) error {
		s, roomy := openWith(b, papsql.Config{DB: db}), market.Quota{Total: b.N, PerOperator: b.N}
		return func(n int) error {
			return sqltest.Granted(s.PutListing(b.Context(), listing(contract.Hex(n), "schema:name"), roomy, false))
		}
	})
}
