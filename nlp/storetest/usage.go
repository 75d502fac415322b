package storetest

import (
	"errors"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/contract"
	"github.com/agentproto/agentproto/nlp/provider"
)

func usage(t *testing.T, open opener) {
	run, ctx, now := contract.Cases(t, open), t.Context(), contract.Now()
	until := now.Add(time.Minute)
	counter := func(key string, uses, concurrent int64) provider.Counter {
		return provider.Counter{Key: key, MaxUses: uses, MaxConcurrent: concurrent, KeepUntil: now.Add(time.Hour)}
	}
	lease := func(id string, counters ...provider.Counter) provider.Lease {
		return provider.Lease{ID: id, Until: until, Counters: counters}
	}
	requireLimit := func(t *testing.T, s provider.Store, l provider.Lease, now time.Time, want provider.LimitError) {
		t.Helper()
		for _, err := range []error{s.CheckLease(ctx, l, now), s.TakeLease(ctx, l, now)} {
			var got *provider.LimitError
			require.ErrorAs(t, err, &got)
			require.Equal(t, want, *got)
		}
	}

	run("a lease takes all its counters or none", func(t *testing.T, a, b provider.Store) {
		one, spent := counter("one", 1, -1), counter("spent", 0, 0)
		requireLimit(t, a, lease("1", one, spent, counter("also spent", 0, -1)), now, provider.LimitError{Key: "spent"})
		require.NoError(t, a.CheckLease(ctx, lease("2", one), now))
		require.NoError(t, b.TakeLease(ctx, lease("2", counter("free", -1, -1), one), now))
		requireLimit(t, a, lease("3", one), now, provider.LimitError{Key: "one"})
		require.NoError(t, a.TakeLease(ctx, lease("4"), now))
	})
	run("keys are counted apart", func(t *testing.T, a, b provider.Store) {
		for _, key := range contract.LongNames() {
			require.NoError(t, a.TakeLease(ctx, lease(key, counter(key, 1, 1)), now))
			requireLimit(t, b, lease("again", counter(key, 1, 1)), now, provider.LimitError{Key: key})
		}
	})
	run("a use comes back once, and only as a refund", func(t *testing.T, a, b provider.Store) {
		x, y := counter("x", 2, -1), counter("y", 2, -1)
		require.NoError(t, a.TakeLease(ctx, lease("kept", x, y), now))
		require.NoError(t, a.TakeLease(ctx, lease("refunded", x, y), now))
		require.NoError(t, a.ReleaseLease(ctx, "kept", false))
		require.NoError(t, b.ReleaseLease(ctx, "kept", true))
		require.NoError(t, b.ReleaseLease(ctx, "unknown", true))
		contract.Race(t, a, b, func(s provider.Store, _ int) (bool, error) { return true, s.ReleaseLease(ctx, "refunded", true) })
		require.NoError(t, b.TakeLease(ctx, lease("last", x, y), now))
		requireLimit(t, a, lease("extra", x), now, provider.LimitError{Key: "x"})
		requireLimit(t, a, lease("extra", y), now, provider.LimitError{Key: "y"})
	})
	run("a lease ends on release or on time, and its use stays taken", func(t *testing.T, a, b provider.Store) {
		c := counter("c", 3, 1)
		require.NoError(t, a.TakeLease(ctx, lease("1", c), now))
		requireLimit(t, b, lease("2", c), now, provider.LimitError{Key: "c", Concurrent: true})
		require.NoError(t, b.ReleaseLease(ctx, "1", false))
		require.NoError(t, b.TakeLease(ctx, lease("2", c), now))
		late := lease("3", c)
		late.Until = until.Add(time.Minute)
		requireLimit(t, a, late, until.Add(-1), provider.LimitError{Key: "c", Concurrent: true})
		require.NoError(t, a.TakeLease(ctx, late, until))
		requireLimit(t, b, lease("4", c), late.Until, provider.LimitError{Key: "c"})
	})
	run("racing leases keep to the bounds", func(t *testing.T, a, b provider.Store) {
		for round := range contract.Rounds {
			n := strconv.Itoa(round)
			counters := []provider.Counter{counter("x"+n, -1, -1), counter("y"+n, 3, -1)}
			if round%2 == 0 {
				counters[1] = counter("y"+n, -1, 3)
			}
			require.Equal(t, 3, contract.Race(t, a, b, func(s provider.Store, i int) (bool, error) {
				// Opposite orders deadlock a store that locks each counter in turn.
				err := s.TakeLease(ctx, lease(n+" "+strconv.Itoa(i), counters[i%2], counters[1-i%2]), now)
				if errors.As(err, new(*provider.LimitError)) {
					return false, nil
				}
				return true, err
			}))
		}
	})
}

func marks(t *testing.T, open opener) {
	run, ctx, now := contract.Cases(t, open), t.Context(), contract.Now()
	until := now.Add(time.Minute)

	run("the first value stays while it is live", func(t *testing.T, a, b provider.Store) {
		for _, key := range contract.LongNames() {
			require.Empty(t, contract.Must(b.Mark(ctx, key, now))(t))
			require.Equal(t, key, contract.Must(a.SetMark(ctx, key, key, until, now))(t))
			require.Equal(t, key, contract.Must(b.SetMark(ctx, key, "other", time.Time{}, now))(t))
		}
		require.Equal(t, "name", contract.Must(b.Mark(ctx, "name", until.Add(-1)))(t))
		require.Empty(t, contract.Must(b.Mark(ctx, "name", until))(t))
		require.Equal(t, "for good", contract.Must(a.SetMark(ctx, "name", "for good", time.Time{}, until))(t))
		require.Equal(t, "for good", contract.Must(b.Mark(ctx, "name", now.AddDate(1000, 0, 0)))(t))
	})
	run("racing callers agree on one value", func(t *testing.T, a, b provider.Store) {
		for round := range contract.Rounds {
			now := now.Add(time.Duration(round) * time.Minute) // the last round's mark has just expired
			var got [contract.Racers]string
			require.Equal(t, 1, contract.Race(t, a, b, func(s provider.Store, i int) (_ bool, err error) {
				value := strconv.Itoa(round*contract.Racers + i)
				got[i], err = s.SetMark(ctx, "key", value, now.Add(time.Minute), now)
				return got[i] == value, err
			}))
			for _, value := range got {
				require.Equal(t, got[0], value)
			}
		}
	})
}

func tasks(t *testing.T, open opener) {
	run, ctx, now := contract.Cases(t, open), t.Context(), contract.Now()
	retry := now.Add(time.Minute)
	claim := func(t *testing.T, s provider.Store, now time.Time, limit int) (ids []string) {
		for _, task := range contract.Must(s.ClaimTasks(ctx, now, now.Add(time.Minute), limit))(t) {
			require.Equal(t, contract.Binary(task.ID), task.Data)
			ids = append(ids, task.ID)
		}
		return ids
	}

	run("due tasks are claimed earliest first, until they are deleted", func(t *testing.T, a, b provider.Store) {
		ids := contract.LongNames()
		for i, id := range ids {
			require.NoError(t, a.PutTask(ctx, provider.Task{ID: id, Due: now.Add(-time.Hour), Data: []byte("replaced")}))
			require.NoError(t, b.PutTask(ctx, provider.Task{ID: id, Due: now.Add(time.Duration(i+2-len(ids)) * time.Millisecond), Data: contract.Binary(id)}))
		}
		last := len(ids) - 1
		require.Equal(t, ids[:2], claim(t, a, now, 2))
		require.Equal(t, ids[2:last], claim(t, b, now, 100))
		require.Equal(t, ids[last:], claim(t, a, retry.Add(-time.Millisecond), 100))
		require.NoError(t, a.DeleteTask(ctx, ids[0]))
		require.NoError(t, b.DeleteTask(ctx, ids[0]))
		require.ElementsMatch(t, ids[1:last], claim(t, b, retry, 100))
	})
	run("one of many racing callers gets a task", func(t *testing.T, a, b provider.Store) {
		for round := range contract.Rounds {
			require.NoError(t, a.PutTask(ctx, provider.Task{ID: strconv.Itoa(round), Due: now, Data: []byte("data")}))
			require.Equal(t, 1, contract.Race(t, a, b, func(s provider.Store, _ int) (bool, error) {
				claimed, err := s.ClaimTasks(ctx, now, retry, 10)
				return len(claimed) > 0, err
			}))
		}
	})
}
