package nlpsql_test

import (
	"database/sql"
	"testing"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/internal/sqltest"
	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/nlpsql"
	"github.com/agentproto/agentproto/nlp/provider"
	"github.com/agentproto/agentproto/nlp/storetest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// The fixtures are encrypted under oldKey.
const (
	oldKey = "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f\n"
	newKey = "202122232425262728292a2b2c2d2e2f303132333435363738393a3b3c3d3e3f\n"
)

func keys(t testing.TB, file string) []nlpsql.Key {
	keys, err := nlpsql.ParseKeys([]byte(file))
	require.NoError(t, err)
	return keys
}

func openWith(t testing.TB, cfg nlpsql.Config) *nlpsql.Store {
	store, err := nlpsql.NewStore(t.Context(), cfg)
	require.NoError(t, err)
	return sqltest.Closing(t, store)
}

func open(t testing.TB, db *sql.DB) *nlpsql.Store {
	return openWith(t, nlpsql.Config{DB: db, Keys: keys(t, oldKey), UnsafeNoSync: true})
}

func TestContract(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		t.Run("Replies", func(t *testing.T) { storetest.Replies(t, sqltest.Replicas[nlp.ReplyStore](e, open)) })
		t.Run("Rates", func(t *testing.T) { storetest.Rates(t, sqltest.Replicas[nlp.RateStore](e, open)) })
		t.Run("Provider", func(t *testing.T) { storetest.Provider(t, sqltest.Replicas[provider.Store](e, open)) })
	})
}
