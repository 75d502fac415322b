package sqltest

import (
	"database/sql"
	"flag"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

var newFixture = flag.String("fixture", "", "write the fixtures of a new schema `version`, such as v2")

// Fixtures opens each dump in testdata, named version.engine.sql, and runs check
// on it. Its tables must then be those of a new database, which catches a change
// to a released step. A new database that fill has filled must pass check too.
//
// A fixture is written once, with -fixture, and never again.
func Fixtures[S any](t *testing.T, open func(testing.TB, *sql.DB) S, fill, check func(*testing.T, S)) {
	Each(t, func(t *testing.T, e Engine) {
		fresh := e.New(t)
		db := fresh.Open(t)
		store := open(t, db)
		fill(t, store)
		if *newFixture != "" {
			path := filepath.Join("testdata", *newFixture+"."+string(e)+".sql")
			require.NoFileExists(t, path)
			require.NoError(t, os.MkdirAll("testdata", 0o755))
			require.NoError(t, os.WriteFile(path, []byte("-- A dump that every later release must open. Never change it.\n"+fresh.Dump(t)), 0o644))
		}
		check(t, store)

		paths, err := filepath.Glob(filepath.Join("testdata", "v*."+string(e)+".sql"))
		require.NoError(t, err)
		require.NotEmpty(t, paths)
		for _, path := range paths {
			dump, err := os.ReadFile(path)
			require.NoError(t, err)
			old := e.New(t).Open(t)
			Exec(t, old, string(dump))
			check(t, open(t, old))
			require.Equal(t, e.shape(t, db), e.shape(t, old), path)
		}
	})
}

// shape describes the tables and indexes.
func (e Engine) shape(t *testing.T, db *sql.DB) []string {
	query := `SELECT sql FROM sqlite_master WHERE sql IS NOT NULL ORDER BY name`
	if e == Postgres {
		query = `SELECT concat_ws(' ', table_name, ordinal_position, column_name, data_type, is_nullable)
			FROM information_schema.columns WHERE table_schema = current_schema()
			UNION ALL SELECT replace(indexdef, current_schema() || '.', '') FROM pg_indexes WHERE schemaname = current_schema() ORDER BY 1`
	}
	lines := Column[string](t, db, query)
	for i, line := range lines {
		lines[i] = strings.Join(strings.Fields(line), " ")
	}
	return lines
}

// Dump returns statements that would make the database again. Bytes are in hex.
func (d Database) Dump(t *testing.T) string {
	db := d.Open(t)
	if d.Engine() == Postgres {
		return d.pgDump(t, Column[string](t, db, `SELECT current_schema()`)[0])
	}
	lines := Column[string](t, db, `SELECT sql FROM sqlite_master WHERE sql IS NOT NULL ORDER BY rowid`)
	for _, table := range Column[string](t, db, `SELECT name FROM sqlite_master WHERE type = 'table' ORDER BY rowid`) {
		values := Column[string](t, db, `SELECT 'quote(' || name || ')' FROM pragma_table_info(?)`, table)
		lines = append(lines, Column[string](t, db,
			`SELECT 'INSERT INTO `+table+` VALUES (' || `+strings.Join(values, ` || ', ' || `)+` || ')' FROM `+table)...)
	}
	return "BEGIN;\n" + strings.Join(lines, ";\n") + ";\nCOMMIT;\n"
}

func (d Database) pgDump(t *testing.T, schema string) string {
	u, err := url.Parse(string(d))
	require.NoError(t, err)
	query := u.Query()
	query.Del("search_path")
	u.RawQuery = query.Encode()
	out, err := exec.CommandContext(t.Context(), program(t, "pg_dump"), "--inserts", "--no-owner", "--schema", schema, u.String()).Output()
	require.NoError(t, err)
	var dump strings.Builder
	for line := range strings.Lines(string(out)) {
		switch word, _, _ := strings.Cut(strings.TrimSpace(line), " "); {
		case word == "", word == "--", word == "SET", word == "SELECT", word[0] == '\\', strings.HasPrefix(line, "CREATE SCHEMA"):
		default:
			dump.WriteString(strings.ReplaceAll(line, schema+".", ""))
		}
	}
	return dump.String()
}

// program returns the path of one of PostgreSQL's programs, or skips the test.
func program(t *testing.T, name string) string {
	dir := os.Getenv("AGENTPROTO_POSTGRES_BIN")
	if dir == "" {
		t.Skip("set AGENTPROTO_POSTGRES_BIN to the folder of PostgreSQL's programs; in bash, `. .ci/postgres` does")
	}
	return filepath.Join(dir, name)
}
