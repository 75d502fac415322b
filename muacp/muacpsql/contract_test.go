package muacpsql_test

import (
	"database/sql"
	"testing"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/internal/sqltest"
	"github.com/agentproto/agentproto/muacp/muacpsql"
	"github.com/agentproto/agentproto/muacp/oscore"
	"github.com/agentproto/agentproto/muacp/storetest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// The fixtures are encrypted under oldKey.
const (
	oldKey = "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f\n"
	newKey = "202122232425262728292a2b2c2d2e2f303132333435363738393a3b3c3d3e3f\n"
)

func keys(t testing.TB, file string) []muacpsql.Key {
	keys, err := muacpsql.ParseKeys([]byte(file))
	require.NoError(t, err)
	return keys
}

func openWith(t testing.TB, cfg muacpsql.Config) *muacpsql.Store {
	store, err := muacpsql.NewStore(t.Context(), cfg)
	require.NoError(t, err)
	return sqltest.Closing(t, store)
}

func open(t testing.TB, db *sql.DB) *muacpsql.Store {
	return openWith(t, muacpsql.Config{DB: db, Keys: keys(t, oldKey), UnsafeNoSync: true})
}

func TestContract(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		t.Run("Contexts", func(t *testing.T) { storetest.Contexts(t, sqltest.Replicas[oscore.Store](e, open)) })
	})
}
