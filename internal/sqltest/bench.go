package sqltest

import (
	"database/sql"
	"errors"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
)

// Bench runs a sub-benchmark for each engine, with 1 caller and with 32, and
// reports operations per second. setup returns the operation, which gets a new n
// each time.
func Bench(b *testing.B, setup func(b *testing.B, db *sql.DB) func(n int) error) {
	for _, e := range Engines {
		for _, callers := range []int{1, 32} {
			b.Run(string(e)+"/callers="+strconv.Itoa(callers), func(b *testing.B) {
				db := e.New(b).Open(b)
				op := setup(b, db)
				connect(b, db, callers)
				var next atomic.Int64
				var group errgroup.Group
				b.ResetTimer()
				for range callers {
					group.Go(func() error {
						for n := int(next.Add(1)); n <= b.N; n = int(next.Add(1)) {
							if err := op(n); err != nil {
								return err
							}
						}
						return nil
					})
				}
				require.NoError(b, group.Wait())
				b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "ops/s")
			})
		}
	}
}

// connect fills the pool, so that no benchmark times a login.
func connect(b *testing.B, db *sql.DB, callers int) {
	for range min(callers, db.Stats().MaxOpenConnections) {
		conn, err := db.Conn(b.Context())
		require.NoError(b, err)
		defer conn.Close()
	}
}

// Granted is the error of an operation that must report true.
func Granted(ok bool, err error) error {
	if err == nil && !ok {
		return errors.New("the store refused")
	}
	return err
}
