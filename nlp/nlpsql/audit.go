package nlpsql

import (
	"context"
	"slices"

	"github.com/agentproto/agentproto/internal/sqlstore"
	"github.com/agentproto/agentproto/nlp"
)

// tallyPruned is the last sequence number that is pruned. Rows up to it are
// hidden at once, and deleted a few at a time.
const tallyPruned = "audit pruned"

// unpruned is the test that seq is above both after and what is pruned.
func unpruned(args *sqlstore.Args, after int64) string {
	mark := args.Add(after)
	return `seq > coalesce((SELECT total FROM @tallies WHERE name = ` + args.Add(tallyPruned) + ` AND total > ` + mark + `), ` + mark + `)`
}

// AppendAudit implements [provider.Store]. next may run on another
// goroutine, and must not call the store.
func (s *Store) AppendAudit(ctx context.Context, next func(last *nlp.AuditEntry) (*nlp.AuditEntry, error)) error {
	return s.db.Do(ctx, audit, func(tx *sqlstore.Tx) error {
		last, latest, lag := new(nlp.AuditEntry), int64(0), int64(0)
		if !tx.Row(`SELECT doc, latest, lag FROM @audit ORDER BY seq DESC LIMIT 1`).Scan(sqlstore.JSON(last), &latest, &lag) {
			last, latest = nil, -sqlstore.Never
		}
		if tx.Err() != nil {
			return tx.Err()
		}
		entry, err := next(last)
		if err != nil {
			return err
		}
		at := sqlstore.Micros(entry.Timestamp.Time)
		latest = max(latest, at)
		tx.Exec(`INSERT INTO @audit VALUES ($1, $2, $3, $4, $5)`, entry.Sequence, at, latest, max(lag, latest-at), sqlstore.Encode(tx, entry))
		tx.InsertTerms(`@audit_terms (seq, term)`, entry.Sequence, entryTerms(entry))
		return nil
	})
}

// AuditEntries implements [provider.Store].
func (s *Store) AuditEntries(ctx context.Context, after int64, limit int) ([]nlp.AuditEntry, error) {
	var args sqlstore.Args
	query := `SELECT doc FROM @audit WHERE ` + unpruned(&args, after) + ` ORDER BY seq LIMIT ` + args.Add(max(limit, 0))
	return all(ctx, s, doc[nlp.AuditEntry], query, args...)
}

// PruneAudit implements [provider.Store]. The entries vanish together. If
// their rows cannot all be deleted now, [Store.Purge] deletes the rest.
func (s *Store) PruneAudit(ctx context.Context, through int64) error {
	err := s.db.Do(ctx, audit, func(tx *sqlstore.Tx) error {
		// The last entry stays, or the chain would start again.
		through := min(through, tx.Int(`SELECT max(seq) FROM @audit`)-1)
		if more := through - tx.Tally(tallyPruned); more > 0 {
			tx.AddTally(tallyPruned, more)
		}
		return nil
	})
	if err == nil {
		_, _ = s.db.Sweep(ctx) // Purge reports a failure that lasts
	}
	return err
}

// sweepAudit deletes the oldest of the pruned entries. Their terms are worked out
// again, which spares every append an index of terms by entry.
func sweepAudit(tx *sqlstore.Tx) int64 {
	type row struct {
		seq   int64
		entry nlp.AuditEntry
	}
	rows := sqlstore.All(tx, func(r *row) []any { return []any{&r.seq, sqlstore.JSON(&r.entry)} },
		`SELECT seq, doc FROM @audit WHERE seq <= $1 ORDER BY seq LIMIT $2`, tx.Tally(tallyPruned), sqlstore.MaxList)
	if len(rows) == 0 {
		return 0
	}
	var terms []string
	for i := range rows {
		terms = append(terms, entryTerms(&rows[i].entry)...)
	}
	slices.Sort(terms)
	first, last := rows[0].seq, rows[len(rows)-1].seq
	for chunk := range slices.Chunk(slices.Compact(terms), sqlstore.MaxList) {
		args := sqlstore.Args{first, last}
		query := `DELETE FROM @audit_terms WHERE seq BETWEEN $1 AND $2 AND term IN (` + sqlstore.List(&args, chunk) + `)`
		tx.Exec(query, args...)
	}
	return tx.Exec(`DELETE FROM @audit WHERE seq BETWEEN $1 AND $2`, first, last)
}
