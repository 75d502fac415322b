package nlpsql_test

import (
	"database/sql"
	"fmt"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/agentproto/agentproto/internal/contract"
	"github.com/agentproto/agentproto/internal/sqltest"
	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/nlpsql"
)

func bench(b *testing.B, op func(s *nlpsql.Store, n int) error) {
	sqltest.Bench(b, func(b *testing.B, db *sql.DB) func(int) error {
		s := openWith(b, nlpsql.Config{DB: db, Keys: keys(b, oldKey)})
		return func(n int) error { return op(s, n) }
	})
}

func BenchmarkSQLTakeLease(b *testing.B) {
	bench(b, func(s *nlpsql.Store, n int) error {
		return s.TakeLease(b.Context(), lease(contract.Hex(n)[:36], 1<<40, -1), epoch)
	})
}

func BenchmarkSQLRateLimit(b *testing.B) {
	bench(b, func(s *nlpsql.Store, n int) error {
		status, err := s.Take(b.Context(), strconv.Itoa(n%100), 1<<30, time.Minute, time.Now())
		return sqltest.Granted(status.Allowed, err)
	})
}

func BenchmarkSQLClaim(b *testing.B) {
	bench(b, func(s *nlpsql.Store, n int) error {
		held, err := s.Claim(b.Context(), contract.Hex(n), contract.Hex(n), until, epoch)
		return sqltest.Granted(held == nil, err)
	})
}

func BenchmarkSQLAppendAudit(b *testing.B) {
	bench(b, func(s *nlpsql.Store, _ int) error { return s.AppendAudit(b.Context(), typicalEntry) })
}

func second(n int64) nlp.Time { return nlp.NewTime(epoch.Add(time.Duration(n) * time.Second)) }

func botURI(n int64) string { return fmt.Sprintf("nl://example.com/bot-%d/1.0.0", n) }

// typicalEntry makes one entry a second, from 100 agents and on 997 secrets. One
// in 101 is denied.
func typicalEntry(last *nlp.AuditEntry) (*nlp.AuditEntry, error) {
	e, err := entry(last)
	n, id := e.Sequence, contract.Hex(int(e.Sequence))
	e.EntryID, e.CorrelationID, e.Timestamp, e.Agent.URI, e.Target = id[:36], id[28:], second(n), botURI(n%100), fmt.Sprint("api/KEY_", n%997)
	e.Chain.HMAC, e.Chain.EntryMAC = e.Chain.Hash, e.Chain.Hash
	if n%101 == 0 {
		e.Result = "denied"
	}
	return e, err
}

// BenchmarkSQLAuditQuery times one page of up to 50 entries. Filling the larger
// log takes minutes, and about 2 GB.
func BenchmarkSQLAuditQuery(b *testing.B) {
	for _, e := range sqltest.Engines {
		for _, size := range []int64{100_000, 1_000_000} {
			b.Run(fmt.Sprintf("%s/entries=%d", e, size), func(b *testing.B) {
				db := e.New(b).Open(b)
				s := open(b, db)
				fillLog(b, s, size)
				if e == sqltest.Postgres { // as autovacuum would have
					sqltest.Exec(b, db, `VACUUM ANALYZE nlp_audit, nlp_audit_terms`)
				}
				benchQueries(b, s, size)
			})
		}
	}
}

func fillLog(b *testing.B, s *nlpsql.Store, size int64) {
	var group errgroup.Group
	var started atomic.Int64
	for range 128 {
		group.Go(func() (err error) {
			for err == nil && started.Add(1) <= size {
				err = s.AppendAudit(b.Context(), typicalEntry)
			}
			return err
		})
	}
	require.NoError(b, group.Wait())
}

func benchQueries(b *testing.B, s *nlpsql.Store, size int64) {
	var hour nlp.AuditQuery
	hour.TimeRange.From, hour.TimeRange.To = second(size/2), second(size/2+3599)
	agentHour := hour
	agentHour.AgentURI = botURI(7)
	for _, c := range []struct {
		name  string
		query nlp.AuditQuery
		want  int
	}{
		{"request", nlp.AuditQuery{CorrelationID: contract.Hex(int(size / 2))[28:]}, 1},
		{"agent", nlp.AuditQuery{AgentURI: botURI(7)}, 50},
		{"secret", nlp.AuditQuery{Target: "api/KEY_7"}, 50},
		{"hour", hour, 50},
		{"agent_and_hour", agentHour, 36},
		{"page_1000", nlp.AuditQuery{Result: "success", Page: 1000}, 50},
		{"no_match_of_one_agent", nlp.AuditQuery{AgentURI: botURI(7), Result: "timeout"}, 0},
	} {
		c.query.Page, c.query.PageSize = max(c.query.Page, 1), 50
		b.Run(c.name, func(b *testing.B) {
			for b.Loop() {
				page, _, err := s.QueryAudit(b.Context(), c.query)
				require.NoError(b, err)
				require.Len(b, page, c.want)
			}
		})
	}
}
