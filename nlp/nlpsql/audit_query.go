package nlpsql

import (
	"context"
	"math"
	"strings"

	"github.com/agentproto/agentproto/internal/sqlstore"
	"github.com/agentproto/agentproto/nlp"
)

// terms returns the rows of audit_terms for these values, the most selective
// first. The letters are part of the stored format.
func terms(correlationID string, targets []string, agentURI, result, platform string) (terms []string) {
	add := func(field, value string) {
		if value != "" {
			terms = append(terms, sqlstore.Index(field+value))
		}
	}
	add("c", correlationID)
	for _, target := range targets {
		add("t", target)
	}
	add("a", agentURI)
	add("r", result)
	add("p", platform)
	return terms
}

func entryTerms(e *nlp.AuditEntry) []string {
	return terms(e.CorrelationID, strings.Split(e.Target, ","), e.Agent.URI, e.Result, e.Platform)
}

// A span is a range of time, and the sequence numbers outside which no entry
// falls in it: those above after, up to through.
type span struct{ from, to, after, through int64 }

// findSpan narrows a range of time to sequence numbers. Replicas' clocks differ,
// so timestamps are not quite in order. But each row has the latest timestamp so
// far, which is, and the most that any timestamp has lagged behind that.
func findSpan(tx *sqlstore.Tx, query *nlp.AuditQuery) (s span, found bool) {
	var latest, lag int64
	if !tx.Row(`SELECT seq, latest, lag FROM @audit ORDER BY seq DESC LIMIT 1`).Scan(&s.through, &latest, &lag) {
		return s, false
	}
	s.from, s.to = sqlstore.Deadline(query.TimeRange.From.Time), sqlstore.Never
	if !query.TimeRange.From.IsZero() {
		s.after = tx.Int(`SELECT seq FROM @audit WHERE latest < $1 ORDER BY latest DESC, seq DESC LIMIT 1`, s.from)
	}
	if !query.TimeRange.To.IsZero() {
		if s.to = sqlstore.Micros(query.TimeRange.To.Time); s.to < latest-lag {
			s.through = tx.Int(`SELECT seq FROM @audit WHERE latest <= $1 ORDER BY latest DESC, seq DESC LIMIT 1`, s.to+lag)
		}
	}
	return s, s.after < s.through
}

// QueryAudit implements [provider.Store]. It walks the index of the query's
// most selective field, within its range of time, up to the end of the page.
func (s *Store) QueryAudit(ctx context.Context, query nlp.AuditQuery) ([]nlp.AuditEntry, bool, error) {
	if query.Page < 1 || query.PageSize < 1 {
		return nil, false, schema.Errorf(ErrConfig, "Page and PageSize must be positive")
	}
	size := min(int64(query.PageSize), math.MaxInt64-1)
	if int64(query.Page-1) > (math.MaxInt64-size-1)/size {
		return nil, false, nil
	}
	entries, err := sqlstore.Read(ctx, s.db, func(tx *sqlstore.Tx) ([]nlp.AuditEntry, error) {
		within, found := findSpan(tx, &query)
		if !found {
			return nil, nil
		}
		var args sqlstore.Args
		page := matching(&args, &query, within) + ` ORDER BY seq LIMIT ` + args.Add(size+1) + ` OFFSET ` + args.Add(int64(query.Page-1)*size)
		return sqlstore.All(tx, doc[nlp.AuditEntry], `SELECT doc FROM @audit WHERE seq `+s.db.Among(page)+` ORDER BY seq`, args...), nil
	})
	return entries[:min(len(entries), query.PageSize)], len(entries) > query.PageSize, err
}

// matching selects the sequence numbers of a query's entries. Its subqueries are
// scalar, so that no planner turns them into a join of whole tables.
func matching(args *sqlstore.Args, query *nlp.AuditQuery, within span) string {
	wanted := terms(query.CorrelationID, []string{query.Target}, query.AgentURI, query.Result, query.Platform)
	text, at := `SELECT seq FROM @audit WHERE `, `at`
	if len(wanted) > 0 {
		text = `SELECT seq FROM @audit_terms t WHERE term = ` + args.Add(wanted[0]) + ` AND `
		at = `(SELECT at FROM @audit WHERE seq = t.seq)`
		for _, term := range wanted[1:] {
			text += `(SELECT 1 FROM @audit_terms WHERE term = ` + args.Add(term) + ` AND seq = t.seq) IS NOT NULL AND `
		}
	}
	text += unpruned(args, within.after) + ` AND seq <= ` + args.Add(within.through)
	if !query.TimeRange.From.IsZero() {
		text += ` AND ` + at + ` >= ` + args.Add(within.from)
	}
	if !query.TimeRange.To.IsZero() {
		text += ` AND ` + at + ` <= ` + args.Add(within.to)
	}
	return text
}
