package sqlstore

import (
	"database/sql"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/internal/sqltest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const testTables = `
CREATE TABLE @used (id BYTEA NOT NULL PRIMARY KEY, expires BIGINT NOT NULL);
CREATE TABLE @vault (id BYTEA NOT NULL PRIMARY KEY, key_id BIGINT NOT NULL, sealed BYTEA NOT NULL)`

var (
	plain  = &Schema{Protocol: "test", Steps: []string{testTables}, Expiring: []Expiring{{"used", "id"}}}
	secret = &Schema{Protocol: "test", Steps: []string{testTables}, Sealed: []string{"vault"}}
)

func open(t *testing.T, cfg Config, schema *Schema) *DB {
	t.Helper()
	db, err := Open(t.Context(), cfg, schema)
	require.NoError(t, err)
	return sqltest.Closing(t, db)
}

func newDB(t *testing.T, e sqltest.Engine) (*DB, *sql.DB) {
	pool := e.New(t).Open(t)
	return open(t, Config{DB: pool}, plain), pool
}

func insert(id string) func(*Tx) error {
	return func(tx *Tx) error {
		tx.Exec(`INSERT INTO @used VALUES ($1, $2)`, id, Never)
		return nil
	}
}

func ids(t *testing.T, pool *sql.DB) []string {
	return sqltest.Column[string](t, pool, `SELECT id FROM test_used ORDER BY id`)
}

func eventually(t *testing.T, condition func() bool) {
	t.Helper()
	require.Eventually(t, condition, time.Minute, time.Millisecond)
}

// hold takes a lock, and keeps it until release is called.
func hold(t *testing.T, db *DB, lock string) (release func()) {
	held, free, done := make(chan struct{}), make(chan struct{}), make(chan error, 1)
	go func() {
		done <- db.Do(t.Context(), lock, func(*Tx) error {
			close(held)
			<-free
			return nil
		})
	}()
	select {
	case <-held:
	case err := <-done:
		t.Fatal(err)
	}
	return func() {
		close(free)
		<-done //nolint:errcheck // a test may have had the server end the holder
	}
}

// impatient returns a second handle that gives up soon. Opening is not hurried,
// so that a busy machine cannot fail it.
func impatient(t *testing.T, pool *sql.DB) *DB {
	db := open(t, Config{DB: pool, PurgeEvery: -1}, plain)
	db.cfg.Timeout = 50 * time.Millisecond
	return db
}
