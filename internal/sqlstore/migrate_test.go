package sqlstore

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/contract"
	"github.com/agentproto/agentproto/internal/sqltest"
)

func withSteps(steps ...string) *Schema {
	return &Schema{Protocol: "test", Steps: append([]string{testTables}, steps...)}
}

func TestMigrate(t *testing.T) {
	const step2 = `ALTER TABLE @used ADD COLUMN runs BIGINT NOT NULL DEFAULT 0; UPDATE @used SET runs = runs + 1`
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		d := e.New(t)
		pool := d.Open(t)
		openAtOnce := func(schema *Schema) {
			contract.Race(t, d, d, func(d sqltest.Database, _ int) (bool, error) {
				db, err := Open(t.Context(), Config{DB: d.Open(t)}, schema)
				if err != nil {
					return false, err
				}
				return true, db.Close()
			})
		}
		version := func() []int { return sqltest.Column[int](t, pool, `SELECT version FROM test_schema`) }

		openAtOnce(withSteps())
		require.Equal(t, []int{1}, version())
		require.NoError(t, open(t, Config{DB: pool}, withSteps()).Do(t.Context(), "", insert("kept")))

		_, err := Open(t.Context(), Config{DB: pool}, withSteps(step2, `DELETE FROM @used; DROP TABLE @missing`))
		require.ErrorIs(t, err, ErrUnavailable)
		require.Equal(t, []int{1}, version(), "a failed migration leaves nothing behind")

		openAtOnce(withSteps(step2))
		require.Equal(t, []int{2}, version())
		require.Equal(t, []int{1}, sqltest.Column[int](t, pool, `SELECT runs FROM test_used`))

		_, err = Open(t.Context(), Config{DB: pool}, withSteps())
		require.ErrorIs(t, err, ErrSchema)
		require.EqualError(t, err, "testsql: unsupported schema: the tables test_* are of version 2, and this release knows up to 1; upgrade the program")

		_, err = Open(t.Context(), Config{DB: pool, Prefix: "test"}, &Schema{Protocol: "other", Steps: []string{testTables, step2}})
		require.ErrorIs(t, err, ErrSchema)
		require.ErrorContains(t, err, "choose another Prefix")

		sqltest.Exec(t, pool, `DELETE FROM test_schema`)
		_, err = Open(t.Context(), Config{DB: pool}, withSteps(step2))
		require.ErrorIs(t, err, ErrCorrupt)
	})
}
