package replay

import (
	"math"
	"sync"
	"sync/atomic"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func TestWindowAgreesWithModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var w Window
		seen, top := map[uint64]bool{}, uint64(0)
		for _, seq := range rapid.SliceOf(rapid.Uint64Range(0, 200)).Draw(t, "seqs") {
			want := !seen[seq] && seq+WindowSize > top
			require.Equal(t, want, w.Mark(seq), "seq %d", seq)
			if want {
				seen[seq], top = true, max(top, seq)
			}
		}
	})
}

func TestWindowEdges(t *testing.T) {
	w := WindowFrom(100)
	require.False(t, w.Fresh(99))
	require.True(t, w.Mark(102))
	require.False(t, w.Fresh(99))
	require.True(t, w.Mark(100))
	require.Equal(t, uint64(103), w.Next())
	require.False(t, w.Mark(math.MaxUint64))
}

func TestSet(t *testing.T) {
	t0 := time.Unix(1000, 0)
	t1, t2 := t0.Add(time.Minute), t0.Add(time.Hour)
	s := NewSet(1)
	require.NoError(t, s.Use("a", t1, t0))
	require.ErrorIs(t, s.Use("b", t2, t0), ErrFull)
	require.ErrorIs(t, s.Use("a", t1, t0), ErrReplayed)
	require.NoError(t, s.Use("b", t2, t1))
	require.ErrorIs(t, s.Use("a", t1, t0), ErrReplayed, "a caller whose clock lags must not revive a purged value")
}

// setBack returns what time.Now gives a moment after now, if the wall clock was
// set back by d meanwhile. Package time has no way to make such a value.
func setBack(t *testing.T, now time.Time, d time.Duration) time.Time {
	then := now.Add(-d)
	(*struct {
		wall      uint64
		monotonic time.Duration
	})(unsafe.Pointer(&then)).monotonic += d + time.Second
	require.True(t, then.After(now) && then.Round(0).Equal(now.Add(-d)))
	return then
}

func TestSetSurvivesAWallClockSetBack(t *testing.T) {
	s, now := NewSet(10), time.Now()
	expires := now.Round(0).Add(time.Minute)
	require.NoError(t, s.Use("a", expires, now))
	later := now.Add(2 * time.Minute)
	require.NoError(t, s.Use("b", later.Add(time.Hour), later))
	require.ErrorIs(t, s.Use("a", expires, setBack(t, later, 2*time.Minute)), ErrReplayed)
}

func TestSetAdmitsOneOfMany(t *testing.T) {
	s, now := NewSet(10), time.Now()
	var wins atomic.Int32
	var wg sync.WaitGroup
	for range 100 {
		wg.Go(func() {
			if s.Use("nonce", now.Add(time.Hour), now) == nil {
				wins.Add(1)
			}
		})
	}
	wg.Wait()
	require.EqualValues(t, 1, wins.Load())
}
