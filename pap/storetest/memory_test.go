package storetest_test

import (
	"testing"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/market"
	"github.com/agentproto/agentproto/pap/payment"
	"github.com/agentproto/agentproto/pap/recovery"
	"github.com/agentproto/agentproto/pap/storetest"
)

func twice[S any](s S) (a, b S) { return s, s }

func TestMemoryNonces(t *testing.T) {
	storetest.Nonces(t, func(*testing.T) (a, b pap.Store) { return twice(pap.NewMemoryStore()) })
}

func TestMemoryPayments(t *testing.T) {
	storetest.Payments(t, func(*testing.T) (a, b payment.Store) { return twice(payment.NewMemoryStore()) })
}

func TestMemoryListings(t *testing.T) {
	storetest.Listings(t, func(*testing.T) (a, b market.Store) { return twice(market.NewMemoryStore()) })
}

func TestMemoryPeers(t *testing.T) {
	storetest.Peers(t, func(*testing.T) (a, b market.PeerStore) { return twice(market.NewMemoryStore()) })
}

func TestMemoryRecovery(t *testing.T) {
	storetest.Recovery(t, func(*testing.T) (a, b recovery.Store) { return twice(recovery.NewMemoryStore()) })
}
