package nlpsql

import (
	"context"
	"time"

	"github.com/agentproto/agentproto/internal/sqlstore"
	"github.com/agentproto/agentproto/nlp"
)

// Take implements [nlp.RateStore].
//
// Each request is a row, numbered n and timed in nanoseconds. Neither falls, so
// the first and last rows of a window give its count, whatever the limit.
func (s *Store) Take(ctx context.Context, key string, limit int, window time.Duration, now time.Time) (nlp.RateStatus, error) {
	if limit <= 0 {
		return nlp.RateStatus{Reset: now.Add(window)}, nil
	}
	id, cutoff := sqlstore.Index(key), now.Add(-window).UnixNano()
	leaves := func(at int64) time.Time { return now.Add(time.Duration(at-now.UnixNano()) + window) }
	return sqlstore.Write(ctx, s.db, sqlstore.Shard(rates, id), func(tx *sqlstore.Tx) (nlp.RateStatus, error) {
		const inWindow = `SELECT at, n FROM @rates WHERE id = $1 AND at > $2 ORDER BY at, n LIMIT 1 OFFSET $3`
		var first, last struct{ at, n int64 }
		at, count := now.UnixNano(), int64(0)
		if tx.Row(`SELECT at, n FROM @rates WHERE id = $1 ORDER BY at DESC, n DESC LIMIT 1`, id).Scan(&last.at, &last.n) {
			at = max(at, last.at) // replicas' clocks differ
		}
		if tx.Row(inWindow, id, cutoff, 0).Scan(&first.at, &first.n) {
			count = last.n - first.n + 1
		} else {
			first.at = at
		}
		if excess := count - int64(limit); excess >= 0 {
			if excess > 0 {
				tx.Row(inWindow, id, cutoff, excess).Scan(&first.at, &first.n)
			}
			return nlp.RateStatus{Limit: limit, Reset: leaves(first.at)}, nil
		}
		tx.Exec(`INSERT INTO @rates VALUES ($1, $2, $3, $4)`, id, at, last.n+1, sqlstore.Deadline(leaves(at)))
		return nlp.RateStatus{Allowed: true, Limit: limit, Remaining: limit - int(count) - 1, Reset: leaves(first.at)}, nil
	})
}
