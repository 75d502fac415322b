// Package storetest checks a store against the contracts of NL. Call it from a
// test of your own store:
//
//	func TestStore(t *testing.T) {
//		storetest.Provider(t, func(t *testing.T) (a, b provider.Store) {
//			url := newEmptyDatabase(t)
//			return connect(t, url), connect(t, url)
//		})
//	}
//
// Each subtest calls open once, for two handles on one new, empty state, as two
// replicas would have. A store that lives in one process is returned twice.
package storetest
