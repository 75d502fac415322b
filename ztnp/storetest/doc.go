// Package storetest checks a store against the contracts of ZTNP. Call it from a
// test of your own store:
//
//	func TestStore(t *testing.T) {
//		storetest.Issuer(t, func(t *testing.T) (a, b ztnp.Store) {
//			url := newEmptyDatabase(t)
//			return connect(t, url), connect(t, url)
//		})
//	}
//
// Each subtest calls open once, for two handles on one new, empty state, as two
// replicas would have. A store that lives in one process is returned twice.
package storetest
