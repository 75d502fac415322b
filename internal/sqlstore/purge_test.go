package sqlstore

import (
	"log/slog"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/contract"
	"github.com/agentproto/agentproto/internal/sqltest"
)

func TestPurge(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		pool, now := e.New(t).Open(t), contract.Now()
		db := open(t, Config{DB: pool, PurgeEvery: -1, Now: func() time.Time { return now }}, plain)
		cutoff := Micros(now.Add(-Grace))
		require.NoError(t, db.Do(t.Context(), "", func(tx *Tx) error {
			old := make([]string, 2*purgeChunk+1)
			for i := range old {
				old[i] = strconv.Itoa(i)
			}
			tx.InsertTerms(`@used (expires, id)`, cutoff, old)
			tx.InsertTerms(`@used (expires, id)`, cutoff+1, []string{"in grace"})
			return insert("live")(tx)
		}))
		require.EqualValues(t, 2*purgeChunk+1, contract.Must(db.Purge(t.Context()))(t))
		require.Equal(t, []string{"in grace", "live"}, ids(t, pool))
	})
}

func TestAClockThatIsAheadNeitherReopensNorShutsOut(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		db, pool := newDB(t, e)
		now := contract.Now()
		ahead := open(t, Config{DB: pool, Now: func() time.Time { return now.AddDate(10, 0, 0) }}, plain)
		expires := Micros(now.Add(time.Minute))
		require.True(t, contract.Must(db.UseOnce(t.Context(), "used", "id", expires, now))(t))
		require.EqualValues(t, 1, contract.Must(ahead.Purge(t.Context()))(t))
		require.False(t, contract.Must(db.UseOnce(t.Context(), "used", "id", expires, now))(t))
		require.True(t, contract.Must(db.UseOnce(t.Context(), "used", "later", expires+1, now))(t))
	})
}

type lines chan string

func (l lines) Write(p []byte) (int, error) {
	select {
	case l <- string(p):
	default:
	}
	return len(p), nil
}

func TestPurgingRunsByItselfAndReportsFailure(t *testing.T) {
	pool, log := sqltest.SQLite.New(t).Open(t), make(lines, 1)
	db := open(t, Config{DB: pool, PurgeEvery: time.Millisecond, Logger: slog.New(slog.NewTextHandler(log, nil))}, plain)
	require.True(t, contract.Must(db.Exec(t.Context(), `INSERT INTO @used VALUES ($1, 1)`, "old"))(t))
	eventually(t, func() bool { return len(ids(t, pool)) == 0 })
	contract.Must(db.Exec(t.Context(), `DROP TABLE @used`))(t)
	line := <-log
	require.True(t, strings.Contains(line, "were not purged") && strings.Contains(line, "no such table"), line)
}

// A clock that is ahead purges a row that was to last a month. Until then, nothing
// with an earlier deadline can be told from what was purged.
func TestAPurgeAheadOfTimeIsReported(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		db, pool := newDB(t, e)
		now := time.Now()
		require.True(t, contract.Must(db.UseOnce(t.Context(), "used", "lasting", Micros(now.AddDate(0, 1, 0)), now))(t))
		ahead := open(t, Config{DB: pool, Now: func() time.Time { return now.AddDate(1, 0, 0) }}, plain)
		require.EqualValues(t, 1, contract.Must(ahead.Purge(t.Context()))(t))
		require.False(t, contract.Must(db.UseOnce(t.Context(), "used", "new", Micros(now.Add(time.Hour)), now))(t))
		require.NoError(t, ahead.checkHorizons(t.Context()))

		log := make(lines, 1)
		open(t, Config{DB: pool, PurgeEvery: time.Millisecond, Logger: slog.New(slog.NewTextHandler(log, nil))}, plain)
		select {
		case line := <-log:
			require.Contains(t, line, "test_used was purged up to "+now.AddDate(0, 1, 0).UTC().Format(time.RFC3339))
		case <-time.After(time.Minute):
			t.Fatal("nothing was logged")
		}
	})
}
