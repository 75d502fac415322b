package expiry

import (
	"maps"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func at(s int) time.Time { return time.Unix(int64(s), 0) }

func TestMapAgreesWithModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const limit = 4
		m, model, now := NewMap[int, int](limit), map[int]int{}, 0 // values are deadlines
		for range 60 {
			now += rapid.IntRange(0, 2).Draw(t, "step")
			maps.DeleteFunc(model, func(_, deadline int) bool { return deadline <= now })
			key := rapid.IntRange(0, 7).Draw(t, "key")
			want, known := model[key]
			got, ok := m.Get(key, at(now))
			require.Equal(t, known, ok)
			require.Equal(t, want, got)

			deadline := now + rapid.IntRange(0, 20).Draw(t, "life")
			switch {
			case deadline == now:
				m.Delete(key)
				delete(model, key)
			case !known && len(model) == limit:
				require.ErrorIs(t, m.Put(key, deadline, at(deadline), at(now)), ErrFull)
			default:
				require.NoError(t, m.Put(key, deadline, at(deadline), at(now)))
				model[key] = deadline
			}
			require.Equal(t, model, maps.Collect(m.All(at(now))))
			require.Equal(t, len(model), m.Len(at(now)))
		}
	})
}

func TestPutEvictingDropsTheSoonest(t *testing.T) {
	m := NewMap[string, int](2)
	m.PutEvicting("late", 1, at(9), at(0))
	m.PutEvicting("soon", 2, at(3), at(0))
	m.PutEvicting("new", 3, at(5), at(0))
	require.Equal(t, map[string]int{"late": 1, "new": 3}, maps.Collect(m.All(at(0))))
}
