package sqlstore

import (
	"context"
	"database/sql"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/contract"
	"github.com/agentproto/agentproto/internal/sqltest"
)

func TestUnusableConfig(t *testing.T) {
	pool := sqltest.SQLite.New(t).Open(t)
	for want, cfg := range map[string]Config{
		"set DB":           {},
		`Prefix "a; DROP"`: {DB: pool, Prefix: "a; DROP"},
		`Prefix "a_b"`:     {DB: pool, Prefix: "a_b"},
		`Prefix "Upper"`:   {DB: pool, Prefix: "Upper"},
		`Prefix "sqlite"`:  {DB: pool, Prefix: "sqlite"},
		`Prefix "aaaa`:     {DB: pool, Prefix: strings.Repeat("a", 25)},
		"Timeout":          {DB: pool, Timeout: -1},
		"Keys[0] is empty": {DB: pool, Keys: []Key{{}}},
		"has no file":      {DB: sqltest.Database(":memory:").Open(t)},
	} {
		_, err := Open(t.Context(), cfg, plain)
		require.ErrorIs(t, err, ErrConfig, want)
		require.ErrorContains(t, err, want)
		require.True(t, strings.HasPrefix(err.Error(), "testsql: "), err)
	}
	_, err := Open(t.Context(), Config{DB: pool}, secret)
	require.ErrorIs(t, err, ErrConfig)
	require.ErrorContains(t, err, "set Keys")
}

func TestAnotherKindOfFileIsLeftAlone(t *testing.T) {
	d, text := sqltest.SQLite.New(t), []byte(strings.Repeat("not a database\n", 100))
	require.NoError(t, os.WriteFile(string(d), text, 0o600))
	_, err := Open(t.Context(), Config{DB: d.Open(t)}, plain)
	require.ErrorIs(t, err, ErrCorrupt)
	require.Equal(t, text, contract.Must(os.ReadFile(string(d)))(t))
}

func TestSQLiteSyncsWhateverTheConnectionSays(t *testing.T) {
	pool := (sqltest.SQLite.New(t) + "?_pragma=synchronous(normal)").Open(t)
	for unsafe, want := range map[bool]int64{false: 2, true: 1} {
		got, err := Write(t.Context(), open(t, Config{DB: pool, UnsafeNoSync: unsafe}, plain), "", func(tx *Tx) (int64, error) {
			return tx.Int(`PRAGMA synchronous`), nil
		})
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
}

func TestPostgresMustSync(t *testing.T) {
	pool := sqltest.Postgres.New(t).With(t, "synchronous_commit", "off").Open(t)
	_, err := Open(t.Context(), Config{DB: pool}, plain)
	require.ErrorIs(t, err, ErrConfig)
	require.ErrorContains(t, err, "synchronous_commit=off")
	open(t, Config{DB: pool, UnsafeNoSync: true}, plain)
}

func TestAnyPoolWillDo(t *testing.T) {
	race := func(t *testing.T, a, b *sql.DB) {
		x, y, now := open(t, Config{DB: a}, plain), open(t, Config{DB: b}, plain), time.Now()
		for round := range contract.Rounds {
			require.Equal(t, 1, contract.Race(t, x, y, func(db *DB, _ int) (bool, error) {
				if _, err := Write(t.Context(), db, "n", func(tx *Tx) (int64, error) { return tx.AddTally("n", 1), nil }); err != nil {
					return false, err
				}
				return db.UseOnce(t.Context(), "used", contract.Hex(round), Never, now)
			}))
		}
		require.Equal(t, []int{contract.Rounds * contract.Racers}, sqltest.Column[int](t, a, `SELECT total FROM test_tallies`))
	}
	t.Run("one connection", func(t *testing.T) {
		sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
			pool := e.New(t).Open(t)
			pool.SetMaxOpenConns(1)
			race(t, pool, pool)
		})
	})
	t.Run("serializable by default", func(t *testing.T) {
		d := sqltest.Postgres.New(t).With(t, "default_transaction_isolation", "serializable")
		race(t, d.Open(t), d.Open(t))
	})
	t.Run("a busy timeout", func(t *testing.T) {
		d := sqltest.SQLite.New(t) + "?_pragma=busy_timeout(100)"
		race(t, d.Open(t), d.Open(t))
	})
}

func TestPrefixesShareNothing(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		pool := e.New(t).Open(t)
		for _, prefix := range []string{"a", "b"} {
			require.NoError(t, open(t, Config{DB: pool, Prefix: prefix}, plain).Do(t.Context(), "", insert("id")))
			require.Equal(t, 1, sqltest.Count(t, pool, prefix+"_used"))
		}
	})
}

func TestClosedAndCancelled(t *testing.T) {
	db, pool := newDB(t, sqltest.SQLite)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	require.ErrorIs(t, db.Do(ctx, "", insert("id")), context.Canceled)
	require.NoError(t, db.Close())
	require.ErrorIs(t, db.Do(t.Context(), "", insert("id")), ErrClosed)
	_, err := Read(t.Context(), db, func(*Tx) (int, error) { return 1, nil })
	require.ErrorIs(t, err, ErrClosed)
	require.Empty(t, ids(t, pool))
}

func TestAFailedStatementFailsTheCall(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		db, pool := newDB(t, e)
		for query, want := range map[string]Code{`SELECT 1 FROM @missing`: ErrUnavailable, `SELECT protocol FROM @schema`: ErrCorrupt} {
			granted, err := Step(t.Context(), db, func(tx *Tx) (bool, error) {
				tx.Int(query)
				return true, insert("id")(tx)
			})
			require.ErrorIs(t, err, want)
			require.False(t, granted)
		}
		require.Empty(t, ids(t, pool))
	})
}

func TestTimes(t *testing.T) {
	require.EqualValues(t, 1_000_001, Micros(time.Unix(1, 1999)))
	require.EqualValues(t, 1_000_002, Deadline(time.Unix(1, 1001)))
	require.EqualValues(t, 1_000_001, Deadline(time.Unix(1, 1000)))
	require.Equal(t, Never, Deadline(time.Unix(1<<60, 1)), "a far time must not wrap into the past")
	require.Equal(t, -Never, Micros(time.Unix(-1<<60, 0)))
}

func TestStoredNamesNeverChange(t *testing.T) {
	// The hash is what sha256sum gives for 201 letters a.
	long := strings.Repeat("a", 201)
	require.Equal(t, long[:200], Index(long[:200]))
	require.Equal(t, long[:200]+string(unhex(t, "a92efd82109373e58f9a2056dee01e807e216ce6075f7051207c0a9f7d666e50")), Index(long))
	require.Equal(t, "rates 6", Shard("rates", "123456789"), "the CRC-32 check value is 0xcbf43926")
}

// Any connection may checkpoint, as the last to close does, and then drops the log.
func TestSQLiteThatNeverSyncsIsRefused(t *testing.T) {
	pool := (sqltest.SQLite.New(t) + "?_pragma=synchronous(off)").Open(t)
	_, err := Open(t.Context(), Config{DB: pool}, plain)
	require.ErrorIs(t, err, ErrConfig)
	require.ErrorContains(t, err, "synchronous")
	open(t, Config{DB: pool, UnsafeNoSync: true}, plain)
}
