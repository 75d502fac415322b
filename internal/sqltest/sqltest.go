// Package sqltest gives tests new SQLite and PostgreSQL databases.
package sqltest

import (
	"context"
	"crypto/rand"
	"database/sql"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	_ "github.com/jackc/pgx/v5/stdlib" // the driver "pgx"
	"github.com/stretchr/testify/require"
	_ "modernc.org/sqlite" // the driver "sqlite"
)

// An Engine is a kind of database.
type Engine string

// The engines that the stores support.
const (
	SQLite   Engine = "sqlite"
	Postgres Engine = "postgres"
)

// Engines lists them.
var Engines = []Engine{SQLite, Postgres}

// Each runs a subtest for each engine.
func Each(t *testing.T, test func(t *testing.T, e Engine)) {
	for _, e := range Engines {
		t.Run(string(e), func(t *testing.T) {
			e.Require(t)
			test(t, e)
		})
	}
}

// Require skips the test if the engine is not at hand.
func (e Engine) Require(t testing.TB) {
	if e == Postgres && os.Getenv("AGENTPROTO_POSTGRES") == "" {
		t.Skip("set AGENTPROTO_POSTGRES to the URL of a PostgreSQL database; in bash, `. .ci/postgres` starts one")
	}
}

// A Database is an SQLite file's path or a PostgreSQL URL.
type Database string

// New returns an empty database, which lasts as long as the test. On PostgreSQL
// it is a schema of its own.
func (e Engine) New(t testing.TB) Database {
	if e.Require(t); e == SQLite {
		return Database(filepath.Join(t.TempDir(), "state.db"))
	}
	server, schema := Database(os.Getenv("AGENTPROTO_POSTGRES")), "test_"+strings.ToLower(rand.Text())
	require.Equal(t, Postgres, server.Engine(), "AGENTPROTO_POSTGRES must start with postgres://")
	admin := server.Open(t)
	Exec(t, admin, "CREATE SCHEMA "+schema)
	t.Cleanup(func() { Exec(t, admin, "DROP SCHEMA "+schema+" CASCADE") })
	return server.With(t, "search_path", schema)
}

// With returns a PostgreSQL URL with one more setting.
func (d Database) With(t testing.TB, name, value string) Database {
	u, err := url.Parse(string(d))
	require.NoError(t, err)
	query := u.Query()
	query.Set(name, value)
	u.RawQuery = query.Encode()
	return Database(u.String())
}

// Engine returns the database's kind.
func (d Database) Engine() Engine {
	if strings.HasPrefix(string(d), "postgres://") || strings.HasPrefix(string(d), "postgresql://") {
		return Postgres
	}
	return SQLite
}

// Pool returns a new pool of connections, which the caller closes.
func (d Database) Pool() (*sql.DB, error) {
	driver := "sqlite"
	if d.Engine() == Postgres {
		driver = "pgx"
	}
	db, err := sql.Open(driver, string(d))
	if err == nil {
		db.SetMaxOpenConns(16)
		db.SetMaxIdleConns(16)
	}
	return db, err
}

// Open returns a new pool, which lasts as long as the test.
func (d Database) Open(t testing.TB) *sql.DB {
	db, err := d.Pool()
	require.NoError(t, err)
	return Closing(t, db)
}

// Closing closes c when the test ends, and returns it.
func Closing[C io.Closer](t testing.TB, c C) C {
	t.Cleanup(func() { require.NoError(t, c.Close()) })
	return c
}

// Exec runs statements that must succeed.
func Exec(t testing.TB, db *sql.DB, statements string, args ...any) {
	t.Helper()
	_, err := db.ExecContext(context.Background(), statements, args...)
	require.NoError(t, err)
}

// Column returns the rows of a query that has one column.
func Column[T any](t testing.TB, db *sql.DB, query string, args ...any) (values []T) {
	t.Helper()
	rows, err := db.QueryContext(t.Context(), query, args...)
	require.NoError(t, err)
	defer rows.Close()
	for rows.Next() {
		values = append(values, *new(T))
		require.NoError(t, rows.Scan(&values[len(values)-1]))
	}
	require.NoError(t, rows.Err())
	return values
}

// Count returns how many rows a table has.
func Count(t testing.TB, db *sql.DB, table string) int {
	t.Helper()
	return Column[int](t, db, "SELECT count(*) FROM "+table)[0]
}

// Replicas returns the function that a contract suite takes: it makes two stores
// with pools of their own on a new database. The stores must implement I.
func Replicas[I, S any](e Engine, open func(testing.TB, *sql.DB) S) func(*testing.T) (a, b I) {
	return func(t *testing.T) (a, b I) {
		d := e.New(t)
		return any(open(t, d.Open(t))).(I), any(open(t, d.Open(t))).(I)
	}
}
