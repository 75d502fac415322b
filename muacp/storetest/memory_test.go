package storetest_test

import (
	"testing"

	"github.com/agentproto/agentproto/muacp/oscore"
	"github.com/agentproto/agentproto/muacp/storetest"
)

func TestMemoryStore(t *testing.T) {
	storetest.Contexts(t, func(*testing.T) (a, b oscore.Store) {
		s := oscore.NewMemoryStore()
		return s, s
	})
}
