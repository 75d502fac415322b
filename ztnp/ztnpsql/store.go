// Package ztnpsql keeps ZTNP's state in SQLite or PostgreSQL: enrollments, retired
// subjects, revocations, and used challenges and proof IDs.
//
//	db, err := sql.Open("sqlite", "ztnp.db") // or "pgx" and a URL
//	...
//	store, err := ztnpsql.NewStore(ctx, ztnpsql.Config{DB: db})
//	...
//	defer store.Close()
//
// A [Store] is both a [ztnp.Store] and a [ztnp.ReplayStore]. Give each Issuer in
// one database its own Config.Prefix. Nothing in it is secret, so it needs no key.
//
// It imports no driver, and is tested with modernc.org/sqlite and
// github.com/jackc/pgx/v5/stdlib. docs/deployment.md covers backup and replicas.
package ztnpsql

import (
	"context"
	"database/sql"
	"log/slog"
	"time"

	"github.com/agentproto/agentproto/internal/sqlstore"
	"github.com/agentproto/agentproto/ztnp"
)

// Config describes a [Store].
type Config struct {
	// DB is an SQLite file or a PostgreSQL primary. It is required, may hold other
	// tables, and stays open when the Store closes.
	DB *sql.DB
	// Prefix starts the name of each table: a letter, then up to 23 letters or
	// digits, in lower case. Stores with different prefixes share nothing. Empty
	// means "ztnp".
	Prefix string
	// Timeout bounds a call's wait for the database. A write that has begun by
	// then gets as long again to commit. Zero means 10 seconds.
	Timeout time.Duration
	// PurgeEvery is how often [Store.Purge] runs. Zero means each minute, and a
	// negative value never.
	PurgeEvery time.Duration
	// UnsafeNoSync lets a commit return before it is on disk, so that a power
	// cut can make a used value usable again. It is for tests.
	UnsafeNoSync bool
	// Now is the clock for purging. Nil means time.Now.
	Now func() time.Time
	// Logger is told when a periodic purge fails. It may be nil.
	Logger *slog.Logger
}

// A Store keeps its state in a database. It is safe for concurrent use, and all
// Stores on one database and prefix act as one, in any number of processes.
//
// A call that returns nil has committed. One that returns [ErrUnavailable] may
// have too, if the connection was lost during the commit.
type Store struct {
	db *sqlstore.DB
}

var _ ztnp.Store = (*Store)(nil)

// NewStore creates or upgrades the tables, which several processes may do at
// once. It switches an SQLite file to write-ahead logging.
func NewStore(ctx context.Context, cfg Config) (*Store, error) {
	db, err := sqlstore.Open(ctx, sqlstore.Config{
		DB: cfg.DB, Prefix: cfg.Prefix, Timeout: cfg.Timeout, UnsafeNoSync: cfg.UnsafeNoSync,
		PurgeEvery: cfg.PurgeEvery, Now: cfg.Now, Logger: cfg.Logger,
	}, schema)
	if err != nil {
		return nil, err
	}
	return &Store{db: db}, nil
}

// Close stops purging, and makes later calls return [ErrClosed]. It is idempotent.
func (s *Store) Close() error { return s.db.Close() }

// Purge deletes the challenges, proof IDs and revocation list entries
// that expired over five minutes ago, and returns how many rows that was.
func (s *Store) Purge(ctx context.Context) (int64, error) { return s.db.Purge(ctx) }
