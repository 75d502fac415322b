package wiretest

import (
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// CheckFlat runs a flood twice, and checks that the second leaves no more
// goroutines or heap behind than the first did.
func CheckFlat(t *testing.T, flood func()) {
	t.Helper()
	idle := runtime.NumGoroutine()
	settle := func() int64 {
		flood()
		require.Eventually(t, func() bool { return runtime.NumGoroutine() <= idle+8 }, time.Minute, 10*time.Millisecond, "goroutines are left behind")
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC() // the second empties sync.Pools
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	first := settle()
	require.Less(t, settle()-first, int64(1<<20), "bytes of heap left behind")
}
