package sqlstore

import "context"

// The tables that every store has. Their shape never changes, so that any
// release can tell a schema that is too new for it.
const baseTables = `
CREATE TABLE @schema (protocol BYTEA NOT NULL PRIMARY KEY, version BIGINT NOT NULL) WITHOUT ROWID;
CREATE TABLE @tallies (name BYTEA NOT NULL PRIMARY KEY, total BIGINT NOT NULL) WITHOUT ROWID`

// migrate runs the missing steps in one transaction. It needs no right to
// create tables when there are none to run.
func (db *DB) migrate(ctx context.Context) error {
	exists := `SELECT 1 FROM sqlite_master WHERE name = '@schema'`
	if db.postgres {
		exists = `SELECT 1 FROM pg_class WHERE relname = '@schema' AND pg_table_is_visible(oid)`
	}
	return db.Do(ctx, migrationLock, func(tx *Tx) error {
		if tx.Int(exists) == 0 {
			tx.Exec(baseTables)
			tx.Exec(`INSERT INTO @schema VALUES ($1, 0)`, db.schema.Protocol)
		}
		var protocol string
		var version int64
		found := tx.Row(`SELECT protocol, version FROM @schema`).Scan(&protocol, &version)
		latest := int64(len(db.schema.Steps))
		switch {
		case !found || version < 0:
			return db.Errorf(ErrCorrupt, "%s_schema gives no version", db.cfg.Prefix)
		case protocol != db.schema.Protocol:
			return db.Errorf(ErrSchema, "the tables %s_* belong to a store of %.20q; choose another Prefix", db.cfg.Prefix, protocol)
		case version > latest:
			return db.Errorf(ErrSchema, "the tables %s_* are of version %d, and this release knows up to %d; upgrade the program", db.cfg.Prefix, version, latest)
		}
		for ; version < latest; version++ {
			tx.Exec(db.schema.Steps[version])
			tx.Exec(`UPDATE @schema SET version = $1`, version+1)
		}
		return nil
	})
}
