package storetest

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/contract"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/payment"
)

// Nonces checks a [pap.Store]. Its tokens are issued after open returns.
func Nonces(t *testing.T, open func(t *testing.T) (a, b pap.Store)) {
	run, ctx, now := contract.Cases(t, open), t.Context(), contract.Now().Add(time.Hour)
	until := now.Add(time.Minute)

	run("a nonce is consumed once", func(t *testing.T, a, b pap.Store) {
		long := strings.Repeat("n", 127)
		for _, nonce := range []string{"n", "N", "_", "-", "1", "01", long + "a", long + "b"} {
			require.NoError(t, a.ConsumeNonce(ctx, nonce, now, until, now))
			require.ErrorIs(t, b.ConsumeNonce(ctx, nonce, now, until, now), pap.ErrReplay)
			require.ErrorIs(t, b.ConsumeNonce(ctx, nonce, now, until.Add(time.Hour), now), pap.ErrReplay)
		}
	})
	run("a nonce is remembered to its last instant", func(t *testing.T, a, b pap.Store) {
		until := until.Add(500 * time.Nanosecond)
		require.NoError(t, a.ConsumeNonce(ctx, "n", now, until, now))
		require.ErrorIs(t, b.ConsumeNonce(ctx, "n", now, until.Add(time.Hour), until.Add(-1)), pap.ErrReplay)
	})
	run("a nonce that may have been purged is refused", func(t *testing.T, a, _ pap.Store) {
		require.ErrorIs(t, a.ConsumeNonce(ctx, "n", now, now, now), pap.ErrReplay)
	})
	run("one of many racing calls wins", func(t *testing.T, a, b pap.Store) {
		for round := range contract.Rounds {
			require.Equal(t, 1, contract.Race(t, a, b, func(s pap.Store, _ int) (bool, error) {
				return contract.Won(s.ConsumeNonce(ctx, contract.Hex(round), now, until, now), pap.ErrReplay)
			}))
		}
	})
}

// Payments checks a [payment.Store].
func Payments(t *testing.T, open func(t *testing.T) (a, b payment.Store)) {
	run, ctx, now := contract.Cases(t, open), t.Context(), contract.Now()
	until := now.Add(time.Minute)

	run("a payment is spent once", func(t *testing.T, a, b payment.Store) {
		for _, key := range []payment.Key{{}, {31: 1}, {0xff}} {
			require.False(t, contract.Must(b.Spent(ctx, key, now))(t))
			require.True(t, contract.Must(a.Spend(ctx, key, until, now))(t))
			require.False(t, contract.Must(b.Spend(ctx, key, until.Add(time.Hour), now))(t))
			require.True(t, contract.Must(b.Spent(ctx, key, until.Add(-1)))(t))
		}
	})
	run("a payment can be kept for good, or for centuries", func(t *testing.T, a, b payment.Store) {
		for i, until := range []time.Time{{}, time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)} {
			key, later := payment.Key{byte(i)}, now.AddDate(1000, 0, 0)
			require.True(t, contract.Must(a.Spend(ctx, key, until, now))(t))
			require.True(t, contract.Must(b.Spent(ctx, key, later))(t))
			require.False(t, contract.Must(b.Spend(ctx, key, until, later))(t))
		}
	})
	run("one of many racing calls wins", func(t *testing.T, a, b payment.Store) {
		for round := range contract.Rounds {
			require.Equal(t, 1, contract.Race(t, a, b, func(s payment.Store, _ int) (bool, error) {
				return s.Spend(ctx, payment.Key{byte(round)}, until, now)
			}))
		}
	})
}
