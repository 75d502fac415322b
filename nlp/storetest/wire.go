package storetest

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/contract"
	"github.com/agentproto/agentproto/nlp"
)

// Replies checks an [nlp.ReplyStore].
func Replies(t *testing.T, open func(t *testing.T) (a, b nlp.ReplyStore)) {
	run, ctx, now := contract.Cases(t, open), t.Context(), contract.Now()
	key, digest, other, until := contract.Hex(0), contract.Hex(1), contract.Hex(2), now.Add(time.Minute)
	claim := func(t *testing.T, s nlp.ReplyStore, digest string, now time.Time) *nlp.StoredReply {
		held := contract.Must(s.Claim(ctx, key, digest, now.Add(time.Minute), now))(t)
		if held != nil && len(held.Reply) == 0 {
			held.Reply = nil
		}
		return held
	}

	run("a claim holds until it is released", func(t *testing.T, a, b nlp.ReplyStore) {
		require.Nil(t, claim(t, a, digest, now))
		require.Equal(t, &nlp.StoredReply{Digest: digest}, claim(t, b, other, now))
		require.NoError(t, a.Release(ctx, other))
		require.NotNil(t, claim(t, b, other, now))
		require.NoError(t, a.Release(ctx, key))
		require.Nil(t, claim(t, b, other, now))
	})
	run("a reply is kept until its own expiry", func(t *testing.T, a, b nlp.ReplyStore) {
		reply, later := contract.Binary("reply"), now.Add(time.Hour)
		require.Nil(t, claim(t, a, digest, now))
		require.NoError(t, a.Finish(ctx, key, reply, later, now))
		require.NoError(t, b.Release(ctx, key))
		require.Equal(t, &nlp.StoredReply{Digest: digest, Done: true, Reply: reply}, claim(t, b, other, later.Add(-1)))
		require.Nil(t, claim(t, b, other, later))
		require.Equal(t, &nlp.StoredReply{Digest: other}, claim(t, a, digest, later))
	})
	run("a reply may be empty", func(t *testing.T, a, b nlp.ReplyStore) {
		require.Nil(t, claim(t, a, digest, now))
		require.NoError(t, a.Finish(ctx, key, nil, until, now))
		require.Equal(t, &nlp.StoredReply{Digest: digest, Done: true}, claim(t, b, digest, now))
	})
	run("Finish needs a live entry", func(t *testing.T, a, b nlp.ReplyStore) {
		require.NoError(t, a.Finish(ctx, key, []byte("reply"), until, now))
		require.Nil(t, claim(t, b, digest, now))
		require.NoError(t, b.Finish(ctx, key, []byte("reply"), until.Add(time.Hour), until))
		require.Nil(t, claim(t, a, digest, until))
	})
	run("one of many racing claims wins", func(t *testing.T, a, b nlp.ReplyStore) {
		for round := range contract.Rounds {
			now := now.Add(time.Duration(round) * time.Minute) // the last round's claim has just expired
			require.Equal(t, 1, contract.Race(t, a, b, func(s nlp.ReplyStore, _ int) (bool, error) {
				held, err := s.Claim(ctx, key, digest, now.Add(time.Minute), now)
				return held == nil, err
			}))
		}
	})
}

// Rates checks an [nlp.RateStore].
func Rates(t *testing.T, open func(t *testing.T) (a, b nlp.RateStore)) {
	run, ctx, now := contract.Cases(t, open), t.Context(), contract.Now()
	at := func(second int) time.Time { return now.Add(time.Duration(second) * time.Second) }

	run("the window slides, and refusals are not counted", func(t *testing.T, a, b nlp.RateStore) {
		for i, step := range []struct {
			second, limit    int
			allowed          bool
			remaining, reset int
		}{
			{0, 3, true, 2, 60}, {10, 3, true, 1, 60}, {20, 3, true, 0, 60}, {30, 3, false, 0, 60}, {59, 3, false, 0, 60},
			{60, 3, true, 0, 70}, {61, 1, false, 0, 120}, {61, 2, false, 0, 80}, {61, 5, true, 1, 70}, {200, 3, true, 2, 260},
		} {
			got := contract.Must([]nlp.RateStore{a, b}[i%2].Take(ctx, "key", step.limit, time.Minute, at(step.second)))(t)
			got.Reset = got.Reset.UTC()
			require.Equal(t, nlp.RateStatus{Allowed: step.allowed, Limit: step.limit, Remaining: step.remaining, Reset: at(step.reset)}, got, "step %d", i)
		}
	})
	run("a clock that is behind gains nothing", func(t *testing.T, a, b nlp.RateStore) {
		require.True(t, contract.Must(a.Take(ctx, "key", 2, time.Minute, at(10)))(t).Allowed)
		require.True(t, contract.Must(b.Take(ctx, "key", 2, time.Minute, at(5)))(t).Allowed)
		require.False(t, contract.Must(b.Take(ctx, "key", 2, time.Minute, at(6)))(t).Allowed)
	})
	run("keys are counted apart", func(t *testing.T, a, b nlp.RateStore) {
		for _, key := range contract.LongNames() {
			require.True(t, contract.Must(a.Take(ctx, key, 1, time.Minute, now))(t).Allowed)
			require.False(t, contract.Must(b.Take(ctx, key, 1, time.Minute, now))(t).Allowed)
		}
	})
	run("racing requests keep to the limit", func(t *testing.T, a, b nlp.RateStore) {
		for round := range contract.Rounds {
			require.Equal(t, 3, contract.Race(t, a, b, func(s nlp.RateStore, _ int) (bool, error) {
				status, err := s.Take(ctx, "key", 3, time.Minute, at(60*round))
				return status.Allowed, err
			}))
		}
	})
}
