package fsm

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestAskIsResentOnlyWhileACopyIsRecognised(t *testing.T) {
	var c Ask
	c.Send(0, 1, 5)
	require.Equal(t, ResendFor-time.Second, c.Timeout(time.Second, 6))
	require.Equal(t, WaitResp, c.State)
	require.Zero(t, c.Timeout(time.Second, 6))
	require.False(t, c.Complete())

	c.Send(0, 9, 5)
	require.Zero(t, c.Timeout(ResendFor, 6))
	c.Send(0, 9, 5)
	require.Zero(t, c.Timeout(0, 5+ResendWithin))
	require.Equal(t, Completed, c.State)
}

func TestSubscription(t *testing.T) {
	var s Subscription
	require.False(t, s.Trigger(0))
	s.Observe(0, 10)
	require.True(t, s.Trigger(0))
	require.False(t, s.Trigger(0), "it is notifying already")
	s.Drained()
	require.False(t, s.Trigger(10))
	require.True(t, s.Terminate())
	s.Observe(0, 10)
	require.False(t, s.Active(0) || s.Terminate(), "it does not come back")
}

func TestTableIsPreallocated(t *testing.T) {
	table := NewTable[Ask](3, 2)
	require.Zero(t, testing.AllocsPerRun(100, func() {
		table.Add(Key{"a", 1})
		table.Remove(Key{"a", 1})
	}))
	for _, c := range []struct {
		key   Key
		added bool
	}{{Key{"a", 1}, true}, {Key{"a", 1}, false}, {Key{"a", 2}, true}, {Key{"a", 3}, false}, {Key{"b", 1}, true}, {Key{"c", 1}, false}} {
		require.Equal(t, c.added, table.Add(c.key) != nil, c.key)
	}
}
