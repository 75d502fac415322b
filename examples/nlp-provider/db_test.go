//go:build unix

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

	"github.com/agentproto/agentproto/nlp/nlpipc"
)

func TestStateOutlivesARestart(t *testing.T) {
	eachDatabase(t, func(t *testing.T, name string, _ *sql.DB) {
		dbKey, auditKey := strings.Repeat("5e", 32), strings.Repeat("a7", 32)
		flags := []string{"-listen", "127.0.0.1:0", "-db", name, "-db-key", writeFile(t, dbKey), "-audit-key", writeFile(t, auditKey+"\n")}
		var credential string
		t.Run("first", func(t *testing.T) {
			url, rest := serve(t, append(flags, "-secrets", writeFile(t, "API_TOKEN=an-older-value\nDROPPED=another-value\n"))...)
			credential = nextLine(t, rest, nlpipc.EnvCredential+"=")
			status, _, stderr := runProgram(t, credential, "exec", "-url", url, "test -n {{nl:DROPPED}}")
			require.Zero(t, status, stderr)
		})

		for want, wrong := range map[string][]string{
			"missing encryption key": {"-db-key", writeFile(t, auditKey)},
			"NL-E500":                {"-audit-key", writeFile(t, dbKey)},
			"one key":                {"-audit-key", writeFile(t, "short")},
			"give all of":            {"-db-key", ""},
		} {
			status, _, stderr := runProgram(t, "", slices.Concat([]string{"serve", "-secrets", secretsFile(t)}, flags, wrong)...)
			require.NotZero(t, status)
			require.Contains(t, stderr, want)
		}

		url, _ := serve(t, append(flags, "-audit-key", writeFile(t, "\ufeff"+auditKey+"\r\n"))...)
		status, stdout, stderr := runProgram(t, credential, "exec", "-url", url, "expr {{nl:API_TOKEN}} : '.*'")
		require.Zero(t, status, stderr)
		require.Equal(t, "20", strings.TrimSpace(stdout), "the file's new value is in use")
		_, _, stderr = runProgram(t, credential, "exec", "-url", url, "test -n {{nl:DROPPED}}")
		require.Contains(t, stderr, "NL-E302")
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
