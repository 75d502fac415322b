package storetest_test

import (
	"testing"

	"github.com/agentproto/agentproto/ztnp"
	"github.com/agentproto/agentproto/ztnp/storetest"
)

func TestMemoryStore(t *testing.T) {
	storetest.Issuer(t, func(*testing.T) (a, b ztnp.Store) {
		s := ztnp.NewMemoryStore()
		return s, s
	})
}
