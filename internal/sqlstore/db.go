// Package sqlstore is what the four SQL stores share: one dialect over SQLite
// and PostgreSQL, group commit, migration, purging and encryption at rest. It
// imports no driver.
//
// Queries are written once, with $1 for a parameter and @name for a table or an
// index. Columns are BIGINT or BYTEA. Text is stored as bytes, so that no
// encoding or collation can refuse it, merge two values or reorder them.
package sqlstore

import (
	"cmp"
	"context"
	"database/sql"
	"log/slog"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const (
	defaultTimeout    = 10 * time.Second
	defaultPurgeEvery = time.Minute
)

// Config is documented in each public package.
type Config struct {
	DB           *sql.DB
	Prefix       string
	Keys         []Key
	Timeout      time.Duration
	PurgeEvery   time.Duration
	UnsafeNoSync bool
	Now          func() time.Time
	Logger       *slog.Logger
}

// A Schema describes one protocol's tables.
type Schema struct {
	// Protocol is the default prefix, and is part of the stored format.
	Protocol string
	// Steps[i] takes the tables from version i to i+1. A released step never changes.
	Steps    []string
	Expiring []Expiring
	// Sweep, if set, deletes some rows that are dead for another reason, and
	// counts them. Purge calls it until it finds none.
	Sweep func(*Tx) int64
	// Sealed lists the tables that have the columns id, key_id and sealed, with
	// an index on key_id.
	Sealed []string
	// Full, if set, is the protocol's own error for a full store.
	Full error
}

// A DB is one store's tables in a database. It is safe for concurrent use.
type DB struct {
	cfg      Config
	schema   *Schema
	postgres bool
	dialect  *strings.Replacer

	lanes sync.Map // lock name to *lane

	closed      atomic.Bool
	stopPurging context.CancelFunc
	purging     sync.WaitGroup
}

// A prefix has no underscore, so no two prefixes can spell one table's name.
var validPrefix = regexp.MustCompile(`^[a-z][a-z0-9]{0,23}$`)

// Open checks the database, brings its tables up to date and starts purging.
func Open(ctx context.Context, cfg Config, schema *Schema) (*DB, error) {
	cfg.Prefix = cmp.Or(cfg.Prefix, schema.Protocol)
	cfg.Timeout = cmp.Or(cfg.Timeout, defaultTimeout)
	cfg.PurgeEvery = cmp.Or(cfg.PurgeEvery, defaultPurgeEvery)
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	cfg.Keys = append([]Key(nil), cfg.Keys...)
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	db := &DB{cfg: cfg, schema: schema, dialect: strings.NewReplacer()}
	for _, step := range []func(context.Context) error{db.checkConfig, db.checkEngine, db.migrate, db.checkKeys} {
		if err := step(ctx); err != nil {
			return nil, err
		}
	}
	ctx, db.stopPurging = context.WithCancel(context.Background())
	if cfg.PurgeEvery > 0 && len(schema.Expiring) > 0 {
		db.purging.Go(func() { db.keepPurging(ctx) })
	}
	return db, nil
}

func (db *DB) checkConfig(context.Context) error {
	switch {
	case db.cfg.DB == nil:
		return db.Errorf(ErrConfig, "set DB to an open SQLite or PostgreSQL database")
	case !validPrefix.MatchString(db.cfg.Prefix) || db.cfg.Prefix == "sqlite" || db.cfg.Prefix == "pg":
		return db.Errorf(ErrConfig, "Prefix %.40q must be a letter and up to 23 letters or digits, in lower case, and not pg or sqlite", db.cfg.Prefix)
	case db.cfg.Timeout < time.Millisecond:
		return db.Errorf(ErrConfig, "Timeout must be zero, or a millisecond or more")
	case len(db.schema.Sealed) > 0 && len(db.cfg.Keys) == 0:
		return db.Errorf(ErrConfig, "set Keys: this store holds secrets, and encrypts them")
	}
	for i, key := range db.cfg.Keys {
		if key.secret == nil {
			return db.Errorf(ErrConfig, "Keys[%d] is empty; make it with NewKey or ParseKeys", i)
		}
	}
	return nil
}

// Close stops purging and refuses later calls. It leaves the *sql.DB open.
func (db *DB) Close() error {
	db.closed.Store(true)
	db.stopPurging()
	db.purging.Wait()
	return nil
}

// begin bounds one call.
func (db *DB) begin(ctx context.Context) (context.Context, context.CancelFunc, error) {
	if db.closed.Load() {
		return nil, nil, db.Errorf(ErrClosed, "")
	}
	if err := ctx.Err(); err != nil {
		return nil, nil, db.failure(ctx, err)
	}
	ctx, cancel := context.WithTimeout(ctx, db.cfg.Timeout)
	return ctx, cancel, nil
}

// Read runs fn outside any transaction: each statement sees what was committed
// when it began. Like [Write] and [Step], it returns the zero T with any error.
func Read[T any](ctx context.Context, db *DB, fn func(*Tx) (T, error)) (T, error) {
	var zero T
	ctx, cancel, err := db.begin(ctx)
	if err != nil {
		return zero, err
	}
	defer cancel()
	tx := &Tx{db: db, ctx: ctx, to: db.cfg.DB, autocommit: true}
	result, err := fn(tx)
	if err = cmp.Or(tx.err, err); err != nil {
		return zero, err
	}
	return result, nil
}

// Write runs fn in a transaction, with no other Write under the same lock in
// any process, and returns once that is durable. If fn fails it changes nothing.
//
// Calls that wait for one lock share a commit, so fn may run more than once and
// on another goroutine. It should refuse before it writes: a later refusal
// makes the other calls run again.
func Write[T any](ctx context.Context, db *DB, lock string, fn func(*Tx) (T, error)) (T, error) {
	var result, zero T
	err := db.Do(ctx, lock, func(tx *Tx) (err error) {
		result, err = fn(tx)
		return err
	})
	if err != nil {
		return zero, err
	}
	return result, nil
}

// Step is [Write] for a change that one statement makes atomically. PostgreSQL
// runs those in parallel, with no lock.
func Step[T any](ctx context.Context, db *DB, fn func(*Tx) (T, error)) (T, error) {
	if db.postgres {
		return Read(ctx, db, fn)
	}
	return Write(ctx, db, "", fn)
}

// Exec is a [Step] of one statement. It reports whether a row changed.
func (db *DB) Exec(ctx context.Context, query string, args ...any) (bool, error) {
	return Step(ctx, db, func(tx *Tx) (bool, error) { return tx.Exec(query, args...) > 0, nil })
}
