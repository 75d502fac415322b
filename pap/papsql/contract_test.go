package papsql_test

import (
	"database/sql"
	"testing"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/internal/sqltest"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/market"
	"github.com/agentproto/agentproto/pap/papsql"
	"github.com/agentproto/agentproto/pap/payment"
	"github.com/agentproto/agentproto/pap/recovery"
	"github.com/agentproto/agentproto/pap/storetest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func openWith(t testing.TB, cfg papsql.Config) *papsql.Store {
	store, err := papsql.NewStore(t.Context(), cfg)
	require.NoError(t, err)
	return sqltest.Closing(t, store)
}

func open(t testing.TB, db *sql.DB) *papsql.Store {
	return openWith(t, papsql.Config{DB: db, UnsafeNoSync: true})
}

func TestContract(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		t.Run("Nonces", func(t *testing.T) { storetest.Nonces(t, sqltest.Replicas[pap.Store](e, open)) })
		t.Run("Payments", func(t *testing.T) { storetest.Payments(t, sqltest.Replicas[payment.Store](e, open)) })
		t.Run("Listings", func(t *testing.T) { storetest.Listings(t, sqltest.Replicas[market.Store](e, open)) })
		t.Run("Peers", func(t *testing.T) { storetest.Peers(t, sqltest.Replicas[market.PeerStore](e, open)) })
		t.Run("Recovery", func(t *testing.T) { storetest.Recovery(t, sqltest.Replicas[recovery.Store](e, open)) })
	})
}
