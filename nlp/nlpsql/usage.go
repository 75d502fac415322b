package nlpsql

import (
	"context"
	"time"

	"github.com/agentproto/agentproto/internal/sqlstore"
	"github.com/agentproto/agentproto/nlp/provider"
)

// deadline reads a zero time as never.
func deadline(t time.Time) int64 {
	if t.IsZero() {
		return sqlstore.Never
	}
	return sqlstore.Deadline(t)
}

// checkLease returns the uses taken of each counter.
func checkLease(tx *sqlstore.Tx, lease provider.Lease, now time.Time) ([]int64, error) {
	used := make([]int64, len(lease.Counters))
	for i, c := range lease.Counters {
		id := sqlstore.Index(c.Key)
		known := tx.Row(`SELECT used FROM @uses WHERE id = $1`, id).Scan(&used[i])
		if c.MaxUses >= 0 && (used[i] >= c.MaxUses || !known && tx.MayHavePurged(uses, deadline(c.KeepUntil))) {
			return nil, &provider.LimitError{Key: c.Key}
		}
		if c.MaxConcurrent >= 0 && tx.Int(`SELECT count(*) FROM @leases WHERE counter = $1 AND expires > $2`, id, sqlstore.Micros(now)) >= c.MaxConcurrent {
			return nil, &provider.LimitError{Key: c.Key, Concurrent: true}
		}
	}
	return used, nil
}

// CheckLease implements [provider.Store].
func (s *Store) CheckLease(ctx context.Context, lease provider.Lease, now time.Time) error {
	_, err := sqlstore.Read(ctx, s.db, func(tx *sqlstore.Tx) ([]int64, error) { return checkLease(tx, lease, now) })
	return err
}

// TakeLease implements [provider.Store]. A count so old that it may have
// been purged is taken to be spent.
func (s *Store) TakeLease(ctx context.Context, lease provider.Lease, now time.Time) error {
	return s.db.Do(ctx, uses, func(tx *sqlstore.Tx) error {
		used, err := checkLease(tx, lease, now)
		if err != nil {
			return err
		}
		for i, c := range lease.Counters {
			id := sqlstore.Index(c.Key)
			tx.Exec(`INSERT INTO @uses VALUES ($1, $2, $3) ON CONFLICT (id) DO UPDATE SET used = $2`, id, used[i]+1, deadline(c.KeepUntil))
			tx.Exec(`INSERT INTO @leases VALUES ($1, $2, $3)`, sqlstore.Index(lease.ID), id, sqlstore.Deadline(lease.Until))
		}
		return nil
	})
}

// ReleaseLease implements [provider.Store].
func (s *Store) ReleaseLease(ctx context.Context, id string, refund bool) error {
	return s.db.Do(ctx, uses, func(tx *sqlstore.Tx) error {
		if refund {
			tx.Exec(`UPDATE @uses SET used = used - 1 WHERE id `+s.db.Among(`SELECT counter FROM @leases WHERE id = $1`), sqlstore.Index(id))
		}
		tx.Exec(`DELETE FROM @leases WHERE id = $1`, sqlstore.Index(id))
		return nil
	})
}

func liveMark(tx *sqlstore.Tx, key string, now time.Time) (value string, found bool) {
	found = tx.Row(`SELECT value FROM @marks WHERE id = $1 AND expires > $2`, sqlstore.Index(key), sqlstore.Micros(now)).Scan(&value)
	return value, found
}

// SetMark implements [provider.Store].
func (s *Store) SetMark(ctx context.Context, key, value string, until, now time.Time) (string, error) {
	return sqlstore.Step(ctx, s.db, func(tx *sqlstore.Tx) (string, error) {
		for tx.Err() == nil { // another replica may come between the two statements
			if held, found := liveMark(tx, key, now); found {
				return held, nil
			}
			if tx.Exec(`INSERT INTO @marks VALUES ($1, $2, $3)
				ON CONFLICT (id) DO UPDATE SET value = $2, expires = $3 WHERE @marks.expires <= $4`,
				sqlstore.Index(key), value, deadline(until), sqlstore.Micros(now)) == 1 {
				break
			}
		}
		return value, nil
	})
}

// Mark implements [provider.Store].
func (s *Store) Mark(ctx context.Context, key string, now time.Time) (string, error) {
	return sqlstore.Read(ctx, s.db, func(tx *sqlstore.Tx) (string, error) {
		value, _ := liveMark(tx, key, now)
		return value, nil
	})
}
