package main

import (
	"crypto/rand"
	"database/sql"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestReplicasShareADatabase(t *testing.T) {
	eachDatabase(t, func(t *testing.T, name string, db *sql.DB) {
		dir, before := initialized(t), 0
		replicas := []string{gateway(t, dir, "-hardened", "-db", name), gateway(t, dir, "-hardened", "-db", name)}
		for _, url := range replicas {
			expect(t, 0, "agent:demo", "call", "-dir", dir, url)
			var used int
			require.NoError(t, db.QueryRow("SELECT count(*) FROM ztnp_used").Scan(&used))
			require.Greater(t, used, before)
			before = used
		}

		_, err := db.Exec("ALTER TABLE ztnp_used RENAME TO away")
		require.NoError(t, err)
		expect(t, 1, "UNAVAILABLE", "call", "-dir", dir, replicas[0])
		_, err = db.Exec("ALTER TABLE away RENAME TO ztnp_used")
		require.NoError(t, err)
		expect(t, 0, "agent:demo", "call", "-dir", dir, replicas[0])
	})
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
