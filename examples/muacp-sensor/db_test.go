package main

import (
	"crypto/rand"
	"database/sql"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestBothEndsResumeTheirKeys(t *testing.T) {
	program, err := os.Executable()
	require.NoError(t, err)
	eachDatabase(t, func(t *testing.T, name string, db *sql.DB) {
		t.Chdir(t.TempDir())
		for _, name := range []string{"sensor", "gateway", "stranger"} {
			status, output := runHere(t, "keygen", name)
			require.Zero(t, status, output)
		}
		require.NoError(t, os.WriteFile("db.key", []byte(strings.Repeat("5e", 32)+"\r\n"), 0o600))
		flags := []string{"-db", name, "-db-key", "db.key"}
		gateway := func(t *testing.T, address string, more ...string) (int, string) {
			return runHere(t, slices.Concat([]string{"gateway", "-sensor", address, "-interval", "20ms", "-count", "1", "-when", ""}, flags, more)...)
		}

		var agreed [2][]string
		for i, run := range []string{"first", "restarted"} {
			t.Run(run, func(t *testing.T) {
				address := startSensor(t, program, flags...)
				status, output := gateway(t, address)
				require.Zero(t, status, output)
				agreed[i] = contextIDs(t, name, db)
			})
		}
		require.Len(t, agreed[0], 2)
		require.ElementsMatch(t, agreed[0], agreed[1], "the keys were agreed again")

		status, output := gateway(t, startSensor(t, program, flags...), "-peer", "stranger.cred")
		require.Equal(t, 1, status)
		require.Contains(t, output, "unknown credential", "stored keys outlived the trust in their peer")
	})
}

// contextIDs returns the contexts of both ends.
func contextIDs(t *testing.T, name string, db *sql.DB) (ids []string) {
	column := func(query string) (values []string) {
		rows, err := db.Query(query)
		require.NoError(t, err)
		defer rows.Close()
		for rows.Next() {
			values = append(values, "")
			require.NoError(t, rows.Scan(&values[len(values)-1]))
		}
		require.NoError(t, rows.Err())
		return values
	}
	tables := "SELECT name FROM sqlite_master WHERE name LIKE '%contexts'"
	if strings.Contains(name, "://") {
		tables = "SELECT tablename FROM pg_tables WHERE schemaname = current_schema() AND tablename LIKE '%contexts'"
	}
	for _, table := range column(tables) {
		ids = append(ids, column("SELECT id FROM "+table)...)
	}
	return ids
}

// eachDatabase runs a test on a new SQLite file and, given a server, on a new
// PostgreSQL schema.
func eachDatabase(t *testing.T, test func(t *testing.T, name string, db *sql.DB)) {
	open := func(t *testing.T, name string) *sql.DB {
		db, err := openDB(name)
		require.NoError(t, err)
		t.Cleanup(func() { _ = db.Close() })
		return db
	}
	t.Run("sqlite", func(t *testing.T) {
		name := filepath.Join(t.TempDir(), "my state #1 100%.db")
		test(t, name, open(t, name))
		info, err := os.Stat(name)
		require.NoError(t, err)
		require.Positive(t, info.Size())
	})
	t.Run("postgres", func(t *testing.T) {
		server := os.Getenv("AGENTPROTO_POSTGRES")
		if server == "" {
			t.Skip("set AGENTPROTO_POSTGRES to the URL of a PostgreSQL database")
		}
		schema := "example_" + strings.ToLower(rand.Text())
		t.Setenv("PGOPTIONS", "-c search_path="+schema)
		db := open(t, server)
		_, err := db.Exec("CREATE SCHEMA " + schema)
		require.NoError(t, err)
		t.Cleanup(func() { _, _ = db.Exec("DROP SCHEMA " + schema + " CASCADE") })
		test(t, server, db)
	})
}
