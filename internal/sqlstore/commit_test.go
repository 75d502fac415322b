package sqlstore

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/sqltest"
)

func waiting(db *DB, lock string) int {
	l := db.lane(lock)
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.waiting)
}

// batch runs the functions in one transaction, in order. A panic becomes an error.
func batch(t *testing.T, db *DB, fns ...func(*Tx) error) []error {
	release, errs, done := hold(t, db, "lock"), make([]error, len(fns)), make(chan struct{})
	for i, fn := range fns {
		go func() {
			defer func() {
				if p := recover(); p != nil {
					errs[i] = fmt.Errorf("panic: %v", p)
				}
				done <- struct{}{}
			}()
			errs[i] = db.Do(t.Context(), "lock", fn)
		}()
		eventually(t, func() bool { return waiting(db, "lock") == i+1 })
	}
	release()
	for range fns {
		<-done
	}
	return errs
}

func TestWaitingCallsShareACommit(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		db, pool := newDB(t, e)
		var inside, outside int64
		errs := batch(t, db, insert("a"), func(tx *Tx) error {
			inside = tx.Int(`SELECT count(*) FROM @used`)
			return pool.QueryRow(`SELECT count(*) FROM test_used`).Scan(&outside)
		})
		require.NoError(t, errors.Join(errs...))
		require.EqualValues(t, 1, inside)
		require.Zero(t, outside)
	})
}

func TestOneCallCannotSpoilAnother(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		db, pool := newDB(t, e)
		refusal := errors.New("refused")
		errs := batch(t, db,
			insert("a"),
			func(*Tx) error { return refusal },
			func(tx *Tx) error { return errors.Join(insert("refused")(tx), refusal) },
			func(tx *Tx) error {
				tx.AddTally("refused", 1)
				return refusal
			},
			insert("b"),
			func(tx *Tx) error { return errors.Join(insert("failed")(tx), insert("a")(tx)) },
			func(tx *Tx) error { panic(insert("panicked")(tx) == nil) },
			insert("c"),
		)
		for i, want := range []error{nil, refusal, refusal, refusal, nil, ErrUnavailable} {
			require.ErrorIs(t, errs[i], want, "call %d", i)
		}
		require.EqualError(t, errs[6], "panic: true")
		require.NoError(t, errs[7])
		require.Equal(t, []string{"a", "b", "c"}, ids(t, pool))
		require.Zero(t, sqltest.Count(t, pool, "test_tallies"))
	})
}

func TestAFailedCommitFailsEveryCall(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		d := e.New(t)
		if e == sqltest.SQLite {
			d += "?_pragma=foreign_keys(on)"
		}
		pool := d.Open(t)
		db := open(t, Config{DB: pool}, withSteps(`CREATE TABLE @late (id BYTEA REFERENCES @used (id) DEFERRABLE INITIALLY DEFERRED)`))
		errs := batch(t, db, insert("a"), func(*Tx) error { return errors.New("a is used") }, func(tx *Tx) error {
			tx.Exec(`INSERT INTO @late VALUES ($1)`, "missing")
			return nil
		})
		for _, err := range errs {
			require.ErrorIs(t, err, ErrUnavailable)
		}
		require.NoError(t, db.Do(t.Context(), "lock", insert("b")))
		require.Equal(t, []string{"b"}, ids(t, pool))
	})
}

// Two locks take the same rows in opposite orders, and PostgreSQL aborts one.
func TestADeadlockedCallRunsAgain(t *testing.T) {
	db, pool := newDB(t, sqltest.Postgres)
	db.cfg.Timeout = time.Minute
	var holding sync.WaitGroup
	holding.Add(2)
	results := make(chan error)
	for _, names := range [][2]string{{"a", "b"}, {"b", "a"}} {
		held := sync.OnceFunc(holding.Done)
		go func() {
			defer held()
			results <- db.Do(t.Context(), names[0], func(tx *Tx) error {
				tx.AddTally(names[0], 1)
				held()
				holding.Wait()
				tx.AddTally(names[1], 1)
				return nil
			})
		}()
	}
	require.NoError(t, errors.Join(<-results, <-results))
	require.Equal(t, []int{2, 2}, sqltest.Column[int](t, pool, `SELECT total FROM test_tallies`))
}

func TestACallCancelledWhileItWaitsNeverRuns(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		db, pool := newDB(t, e)
		release, result := hold(t, db, "lock"), make(chan error)
		ctx, cancel := context.WithCancel(t.Context())
		go func() { result <- db.Do(ctx, "lock", insert("cancelled")) }()
		eventually(t, func() bool { return waiting(db, "lock") == 1 })
		cancel()
		require.ErrorIs(t, <-result, context.Canceled)
		release()
		require.NoError(t, db.Do(t.Context(), "lock", insert("next")))
		require.Equal(t, []string{"next"}, ids(t, pool))
	})
}

func TestACallCancelledWhileItRunsCommits(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		db, pool := newDB(t, e)
		ctx, cancel := context.WithCancel(t.Context())
		require.NoError(t, db.Do(ctx, "lock", func(tx *Tx) error {
			cancel()
			return insert("a")(tx)
		}))
		require.Equal(t, []string{"a"}, ids(t, pool))
	})
}
