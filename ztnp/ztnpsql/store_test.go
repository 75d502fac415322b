package ztnpsql_test

import (
	"database/sql"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/contract"
	"github.com/agentproto/agentproto/internal/sqltest"
	"github.com/agentproto/agentproto/ztnp"
	"github.com/agentproto/agentproto/ztnp/ztnpsql"
)

var (
	epoch = time.Date(2100, 1, 1, 0, 0, 0, 0, time.UTC)
	until = epoch.Add(time.Hour)
)

func fill(t *testing.T, s *ztnpsql.Store) {
	ctx := t.Context()
	require.True(t, contract.Must(s.UseOnce(ctx, "challenge", until, epoch))(t))
	require.True(t, contract.Must(s.AddEnrollment(ctx, "agent:é", []byte("\x01record")))(t))
	require.NoError(t, s.Revoke(ctx, ztnp.Revocation{Subject: "agent:retired", Until: until}))
	require.NoError(t, s.Revoke(ctx, ztnp.Revocation{AssertionID: "jti", Until: until}))
}

// lasting checks what fill stored for good.
func lasting(t *testing.T, s *ztnpsql.Store) {
	ctx := t.Context()
	require.False(t, contract.Must(s.UseOnce(ctx, "challenge", until, epoch))(t))
	require.Equal(t, "\x01record", string(contract.Must(s.Enrollment(ctx, "agent:é"))(t)))
	require.True(t, contract.Must(s.Revoked(ctx, "agent:retired", "", until))(t))
}

func TestFixtures(t *testing.T) {
	sqltest.Fixtures(t, open, fill, func(t *testing.T, s *ztnpsql.Store) {
		lasting(t, s)
		require.ElementsMatch(t, []ztnp.Revocation{{Subject: "agent:retired", Until: until}, {AssertionID: "jti", Until: until}},
			contract.Must(s.Revocations(t.Context(), epoch))(t))
	})
}

func TestPurge(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		s := openWith(t, ztnpsql.Config{DB: e.New(t).Open(t), Now: func() time.Time { return until.Add(time.Hour) }})
		fill(t, s)
		require.EqualValues(t, 3, contract.Must(s.Purge(t.Context()))(t))
		lasting(t, s)
	})
}

func BenchmarkSQLUseOnce(b *testing.B) {
	sqltest.Bench(b, func(b *testing.B, db *sql.DB) func(int) error {
		s := openWith(b, ztnpsql.Config{DB: db})
		return func(n int) error { return sqltest.Granted(s.UseOnce(b.Context(), contract.Hex(n), until, epoch)) }
	})
}

func BenchmarkSQLRevoked(b *testing.B) {
	sqltest.Bench(b, func(b *testing.B, db *sql.DB) func(int) error {
		s := openWith(b, ztnpsql.Config{DB: db})
		require.NoError(b, s.Revoke(b.Context(), ztnp.Revocation{AssertionID: "jti", Until: until}))
		return func(n int) error { return sqltest.Granted(s.Revoked(b.Context(), contract.Hex(n), "jti", epoch)) }
	})
}
