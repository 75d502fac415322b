package ztnpsql_test

import (
	"database/sql"
	"testing"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/internal/sqltest"
	"github.com/agentproto/agentproto/ztnp"
	"github.com/agentproto/agentproto/ztnp/storetest"
	"github.com/agentproto/agentproto/ztnp/ztnpsql"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func openWith(t testing.TB, cfg ztnpsql.Config) *ztnpsql.Store {
	store, err := ztnpsql.NewStore(t.Context(), cfg)
	require.NoError(t, err)
	return sqltest.Closing(t, store)
}

func open(t testing.TB, db *sql.DB) *ztnpsql.Store {
	return openWith(t, ztnpsql.Config{DB: db, UnsafeNoSync: true})
}

func TestContract(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		t.Run("Issuer", func(t *testing.T) { storetest.Issuer(t, sqltest.Replicas[ztnp.Store](e, open)) })
	})
}
