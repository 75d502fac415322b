package storetest

import (
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/contract"
	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/provider"
)

var errRefused = errors.New("the callback refuses")

// chained returns a callback that links entry to the last one.
func chained(entry nlp.AuditEntry) func(*nlp.AuditEntry) (*nlp.AuditEntry, error) {
	return func(last *nlp.AuditEntry) (*nlp.AuditEntry, error) {
		e := entry
		e.Sequence = 1
		if last != nil {
			e.Sequence, e.Chain.PrevHash = last.Sequence+1, last.Chain.Hash
		}
		e.Chain.Hash = e.Hash()
		return &e, nil
	}
}

func sequences(entries []nlp.AuditEntry) (all []int64) {
	for _, e := range entries {
		all = append(all, e.Sequence)
	}
	return all
}

func audit(t *testing.T, open opener) {
	run, ctx := contract.Cases(t, open), t.Context()
	plain := nlp.AuditEntry{Timestamp: epoch, Target: "target", Result: "success"}

	run("an entry comes back the same", func(t *testing.T, a, b provider.Store) {
		entry := plain
		entry.Target, entry.Detail, entry.Metadata = "a\x00b,"+contract.Noise(4000), "\x00\u2028<&>", metadata()
		want := contract.Must(chained(entry)(nil))(t)
		require.NoError(t, a.AppendAudit(ctx, chained(entry)))
		var last *nlp.AuditEntry
		require.ErrorIs(t, b.AppendAudit(ctx, func(e *nlp.AuditEntry) (*nlp.AuditEntry, error) {
			last = e
			return want, errRefused
		}), errRefused)
		require.Equal(t, asJSON(t, want), asJSON(t, last))
		require.Equal(t, asJSON(t, want), asJSON(t, contract.Must(b.AuditEntries(ctx, 0, 10))(t)...))
	})
	run("racing writers do not fork the chain", func(t *testing.T, a, b provider.Store) {
		for round := range contract.Rounds {
			require.Equal(t, contract.Racers-1, contract.Race(t, a, b, func(s provider.Store, i int) (bool, error) {
				entry := plain
				entry.Action = strconv.Itoa(round*contract.Racers + i)
				next := chained(entry)
				if i == round%contract.Racers {
					next = func(*nlp.AuditEntry) (*nlp.AuditEntry, error) { return nil, errRefused }
				}
				return contract.Won(s.AppendAudit(ctx, next), errRefused)
			}))
		}
		entries, previous, actions := contract.Must(b.AuditEntries(ctx, 0, 1000))(t), "", map[string]bool{}
		for i, e := range entries {
			require.EqualValues(t, i+1, e.Sequence)
			require.Equal(t, previous, e.Chain.PrevHash)
			previous, actions[e.Action] = e.Chain.Hash, true
		}
		require.Len(t, entries, contract.Rounds*(contract.Racers-1))
		require.Len(t, actions, len(entries))
	})
	run("pruning drops the oldest entries, and the chain goes on", func(t *testing.T, a, b provider.Store) {
		for range 5 {
			require.NoError(t, a.AppendAudit(ctx, chained(plain)))
		}
		require.Equal(t, []int64{2, 3}, sequences(contract.Must(b.AuditEntries(ctx, 1, 2))(t)))
		require.NoError(t, a.PruneAudit(ctx, 4))
		require.NoError(t, a.PruneAudit(ctx, 2))
		require.NoError(t, b.AppendAudit(ctx, chained(plain)))
		require.Equal(t, []int64{5, 6}, sequences(contract.Must(b.AuditEntries(ctx, 0, 10))(t)))
		require.Equal(t, []int64{6}, sequences(contract.Must(b.AuditEntries(ctx, 5, 10))(t)))
		page, more, err := b.QueryAudit(ctx, nlp.AuditQuery{Target: "target", Page: 1, PageSize: 2})
		require.NoError(t, err)
		require.False(t, more)
		require.Equal(t, []int64{5, 6}, sequences(page))
	})
	run("queries select what their definition does", queries)
}

func queries(t *testing.T, a, b provider.Store) {
	ctx, random := t.Context(), rand.New(rand.NewPCG(5, 6))
	long := contract.Noise(3000)
	values := []string{"x", "x", "x", "x", "X", "x%", long + "a", long + "b"}
	value := func() string { return values[random.IntN(len(values))] }
	at := func(ms int) nlp.Time { return nlp.NewTime(epoch.Add(time.Duration(ms) * time.Millisecond)) }

	const entries = 60
	var log []nlp.AuditEntry
	for i := range entries {
		// Replicas' clocks differ, so timestamps are not quite in order.
		e := nlp.AuditEntry{Sequence: int64(i + 1), Timestamp: at(i + random.IntN(12)), Target: value() + "," + value(), Result: value(), CorrelationID: value(), Platform: value()}
		e.Agent.URI = value()
		require.NoError(t, a.AppendAudit(ctx, chained(e)))
		log = append(log, e)
	}
	for i := range 250 {
		q := nlp.AuditQuery{Page: 1 + random.IntN(4)/2, PageSize: 1 + random.IntN(20)}
		for _, field := range []*string{&q.AgentURI, &q.Target, &q.Result, &q.CorrelationID, &q.Platform} {
			if random.IntN(4) == 0 {
				*field = value()
			}
		}
		from := random.IntN(entries+20) - 5
		if i%2 == 0 {
			q.TimeRange.From = at(from)
		}
		if i%3 != 0 {
			q.TimeRange.To = at(from + random.IntN(15))
		}
		if i == 0 {
			q.Page, q.PageSize = math.MaxInt, math.MaxInt32
		}
		want := sequences(slices.DeleteFunc(slices.Clone(log), func(e nlp.AuditEntry) bool { return !matches(&q, &e) }))
		want = want[min(int64(len(want)), int64(min(q.Page-1, len(want)))*int64(q.PageSize)):]
		page, more, err := b.QueryAudit(ctx, q)
		require.NoError(t, err)
		require.Equal(t, append([]int64(nil), want[:min(len(want), q.PageSize)]...), sequences(page), "query %d", i)
		require.Equal(t, len(want) > q.PageSize, more, "query %d", i)
	}
}

func matches(q *nlp.AuditQuery, e *nlp.AuditEntry) bool {
	is := func(want string, have ...string) bool { return want == "" || slices.Contains(have, want) }
	return is(q.AgentURI, e.Agent.URI) && is(q.Target, strings.Split(e.Target, ",")...) && is(q.Result, e.Result) &&
		is(q.CorrelationID, e.CorrelationID) && is(q.Platform, e.Platform) &&
		!e.Timestamp.Before(q.TimeRange.From.Time) && (q.TimeRange.To.IsZero() || !e.Timestamp.After(q.TimeRange.To.Time))
}
