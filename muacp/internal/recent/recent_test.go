package recent

import (
	"bytes"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func TestCacheReturnsTheLatestReplyOrNone(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c, model := NewCache(8, 64, time.Minute), make(map[uint64][]byte)
		for range 50 {
			key, reply := rapid.Uint64Range(0, 12).Draw(t, "key"), rapid.SliceOfN(rapid.Byte(), 0, 64).Draw(t, "reply")
			c.Put(key, reply, 0)
			model[key] = reply
			for k, want := range model {
				got, ok := c.Get(nil, k, 0)
				require.True(t, ok && bytes.Equal(want, got) || !ok && k != key)
			}
		}
	})
}

func TestCacheLimits(t *testing.T) {
	c := NewCache(8, 64, time.Minute)
	c.Put(1, []byte("x"), 0)
	_, ok := c.Get(nil, 1, time.Minute)
	require.False(t, ok)
	for i := range maxHits + 1 {
		_, ok := c.Get(nil, 1, 0)
		require.Equal(t, i < maxHits, ok)
	}
}

func TestSeenKeepsItsPromise(t *testing.T) {
	for _, step := range []time.Duration{0, time.Second} {
		var s Seen
		back := uint64(SeenCount - 1)
		if step > 0 {
			back = uint64(SeenFor/step) - 1
		}
		for i := range uint64(5 * SeenCount) {
			now := time.Duration(i) * step
			s.Age(now)
			s.Add(i, now)
			require.True(t, s.Has(i-min(i, back)) && !s.Has(i+1) && s.Len() <= 2*int(back+1), i)
		}
	}
}
