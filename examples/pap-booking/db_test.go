package main

import (
	"crypto/rand"
	"database/sql"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/paphttp"
)

func TestATokenOutlivesARestartAndIsUsedOnce(t *testing.T) {
	eachDatabase(t, func(t *testing.T, name string, _ *sql.DB) {
		airlineKey, airline := keygen(t)
		alice, now := newParty(), time.Now()
		chain, err := pap.Issue(alice, pap.Terms{Agent: alice.did, Scope: pap.Scope{Actions: []pap.ScopeAction{{Action: reserve}}}, TTL: now.Add(time.Hour)})
		require.NoError(t, err)
		token, err := pap.NewToken(alice, pap.DID(airline), reserve, now, now.Add(time.Hour/2))
		require.NoError(t, err)
		initiator, err := pap.NewInitiator(pap.InitiatorConfig{Signer: alice, Chain: chain})
		require.NoError(t, err)

		// The first airline takes the token, and then misses Alice's name.
		for _, want := range []pap.Code{pap.ErrUndisclosed, pap.ErrReplay} {
			t.Run(string(want), func(t *testing.T) {
				url := start(t, string(alice.did), "-key", airlineKey, "-db", name)
				transport, err := paphttp.NewClient(paphttp.ClientConfig{URL: url + "/skybook", InsecureLoopback: true})
				require.NoError(t, err)
				_, err = initiator.Run(t.Context(), transport, pap.Request{Token: token, Object: flight})
				require.ErrorIs(t, err, want)
			})
		}
	})
}

func TestUnusableDatabase(t *testing.T) {
	key, did := keygen(t)
	for want, args := range map[string][]string{
		"-db needs -key":        {"-db", filepath.Join(t.TempDir(), "db")},
		"starts with postgres:": {"-key", key, "-db", "mysql://127.0.0.1/db"},
		"-db: open":             {"-key", key, "-db", filepath.Join(t.TempDir(), "missing", "db")},
		"not a database":        {"-key", key, "-db", key},
	} {
		status, output := execute(t, append([]string{"serve", "-listen", "127.0.0.1:0", "-principal", did}, args...)...)
		require.NotZero(t, status)
		require.Contains(t, output, want)
	}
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
