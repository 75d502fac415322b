package sqlstore

import (
	"context"
	"fmt"
	"hash/crc32"
	"math"
	"strconv"
	"strings"
)

// checkEngine finds which engine this is, and refuses one that could lose a commit.
func (db *DB) checkEngine(ctx context.Context) error {
	_, err := Read(ctx, db, func(tx *Tx) (struct{}, error) {
		var fsync, commit string
		var standby bool
		tx.Row(`SELECT current_setting('fsync'), current_setting('synchronous_commit'), pg_is_in_recovery()`).Scan(&fsync, &commit, &standby)
		if sqliteSays(tx.err, "no such function") {
			tx.err = nil
			return struct{}{}, db.useSQLite(tx)
		}
		db.postgres = true
		db.dialect = strings.NewReplacer("@", db.cfg.Prefix+"_", " WITHOUT ROWID", "")
		switch {
		case standby:
			return struct{}{}, db.Errorf(ErrConfig, "the server is a standby; connect to the primary")
		case (fsync == "off" || commit == "off") && !db.cfg.UnsafeNoSync:
			return struct{}{}, db.Errorf(ErrConfig, "the server has fsync=%s and synchronous_commit=%s, so a crash could forget what was used; turn both on", fsync, commit)
		}
		return struct{}{}, nil
	})
	return err
}

func (db *DB) useSQLite(tx *Tx) error {
	db.dialect = strings.NewReplacer("@", db.cfg.Prefix+"_", "$", "?", "BYTEA", "BLOB", "BIGINT", "INTEGER")
	var file, mode string
	if tx.Row(`SELECT file FROM pragma_database_list WHERE name = 'main'`).Scan(&file); file == "" {
		return db.Errorf(ErrConfig, "the SQLite database has no file; name one, or use the protocol's memory store")
	}
	// Commits set their own level, but any connection may checkpoint, and then drop the log.
	if tx.Int(`PRAGMA synchronous`) == 0 && !db.cfg.UnsafeNoSync {
		return db.Errorf(ErrConfig, "the connections have synchronous=OFF, so a power cut could forget what was used; leave that pragma out")
	}
	if tx.Row(`PRAGMA journal_mode = WAL`).Scan(&mode); mode != "wal" {
		return db.Errorf(ErrConfig, "%q cannot have a write-ahead log; put it on a local disk", file)
	}
	return nil
}

// migrationLock is the one lock that can be taken before the tables exist.
const migrationLock = "migration"

// beginSQL opens a transaction that holds lock. It sets what it relies on each
// time, since the pool's connections are the caller's.
func (db *DB) beginSQL(lock string) string {
	if !db.postgres {
		synchronous := "FULL"
		if db.cfg.UnsafeNoSync {
			synchronous = "NORMAL"
		}
		return "PRAGMA synchronous = " + synchronous + "; PRAGMA fullfsync = ON; PRAGMA secure_delete = ON; BEGIN IMMEDIATE"
	}
	// A table's OID names the store, whichever search path led to it.
	store := "'" + db.cfg.Prefix + "_schema'::regclass::oid::int"
	if lock == migrationLock {
		store, lock = "0", lock+" "+db.cfg.Prefix
	}
	// The timeouts free the lock of a replica that hangs or is cut off.
	return fmt.Sprintf("BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = %d; "+
		"SET LOCAL statement_timeout = %[1]d; SELECT pg_advisory_xact_lock(%s, %d)",
		min(db.cfg.Timeout.Milliseconds(), math.MaxInt32), store, crc32.ChecksumIEEE([]byte(lock))>>1)
}

const shards = 16

// Shard returns one of a few locks, always the same for one key. Replicas of
// different releases must agree on it.
func Shard(lock, key string) string {
	return lock + " " + strconv.Itoa(int(crc32.ChecksumIEEE([]byte(key))%shards))
}

// Among returns the test that a column is among the results of a short subquery,
// in the form that makes each engine look them up in the column's index.
func (db *DB) Among(subquery string) string {
	if db.postgres {
		return `= ANY (ARRAY(` + subquery + `))`
	}
	return `IN (` + subquery + `)`
}

// skipLocked ends a SELECT of rows that upkeep will change. A request may hold
// one of them and want another, so waiting for it could deadlock.
func (db *DB) skipLocked() string {
	if db.postgres {
		return ` FOR UPDATE SKIP LOCKED`
	}
	return ""
}
