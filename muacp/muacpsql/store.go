// Package muacpsql keeps OSCORE contexts in SQLite or PostgreSQL, so that no
// restart and no second replica repeats a nonce.
//
//	db, err := sql.Open("sqlite", "muacp.db") // or "pgx" and a URL
//	...
//	keys, err := muacpsql.ParseKeys(keyFile) // openssl rand -hex 32
//	...
//	store, err := muacpsql.NewStore(ctx, muacpsql.Config{DB: db, Keys: keys})
//	...
//	defer store.Close()
//
// A [Store] is an [oscore.Store]. The two ends of a context need different
// databases, or different values of Config.Prefix.
//
// Never resume a context from a backup or a copy of the database: its counter
// would be behind, and nonces would repeat.
//
// It imports no driver, and is tested with modernc.org/sqlite and
// github.com/jackc/pgx/v5/stdlib. docs/deployment.md covers backup and replicas.
package muacpsql

import (
	"context"
	"database/sql"
	"time"

	"github.com/agentproto/agentproto/internal/sqlstore"
	"github.com/agentproto/agentproto/muacp/oscore"
)

// Config describes a [Store].
type Config struct {
	// DB is an SQLite file or a PostgreSQL primary. It is required, may hold other
	// tables, and stays open when the Store closes.
	DB *sql.DB
	// Keys encrypt the keying material. At least one is required. The first
	// encrypts, and any of them decrypts; see [Store.Rekey].
	Keys []Key
	// Prefix starts the name of each table: a letter, then up to 23 letters or
	// digits, in lower case. Stores with different prefixes share nothing. Empty
	// means "muacp".
	Prefix string
	// Timeout bounds a call's wait for the database. A write that has begun by
	// then gets as long again to commit. Zero means 10 seconds.
	Timeout time.Duration
	// UnsafeNoSync lets a commit return before it is on disk, so that a power
	// cut can make a used value usable again. It is for tests.
	UnsafeNoSync bool
}

// A Store keeps its state in a database. It is safe for concurrent use, and all
// Stores on one database and prefix act as one, in any number of processes.
//
// A call that returns nil has committed. One that returns [ErrUnavailable] may
// have too, if the connection was lost during the commit.
type Store struct {
	db *sqlstore.DB
}

var _ oscore.Store = (*Store)(nil)

// NewStore creates or upgrades the tables, which several processes may do at
// once. It switches an SQLite file to write-ahead logging.
func NewStore(ctx context.Context, cfg Config) (*Store, error) {
	db, err := sqlstore.Open(ctx, sqlstore.Config{
		DB: cfg.DB, Keys: cfg.Keys, Prefix: cfg.Prefix, Timeout: cfg.Timeout, UnsafeNoSync: cfg.UnsafeNoSync,
	}, schema)
	if err != nil {
		return nil, err
	}
	return &Store{db: db}, nil
}

// Close makes later calls return [ErrClosed]. It is idempotent.
func (s *Store) Close() error { return s.db.Close() }
