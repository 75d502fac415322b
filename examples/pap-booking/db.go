package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"strings"

	_ "github.com/jackc/pgx/v5/stdlib" // the driver "pgx"
	_ "modernc.org/sqlite"             // the driver "sqlite"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/papsql"
)

// openStore returns the store that -db names, or nil for the default in memory.
func openStore(ctx context.Context, name string) (_ pap.Store, closeStore func(), _ error) {
	if name == "" {
		return nil, func() {}, nil
	}
	db, err := openDB(name)
	if err != nil {
		return nil, nil, err
	}
	store, err := papsql.NewStore(ctx, papsql.Config{DB: db})
	if err != nil {
		return nil, nil, errors.Join(err, db.Close())
	}
	return store, func() { _, _ = store.Close(), db.Close() }, nil
}

// openDB opens a PostgreSQL URL or an SQLite file, which it creates for its
// owner alone.
func openDB(name string) (*sql.DB, error) {
	driver := "pgx"
	switch scheme, _, isURL := strings.Cut(name, "://"); {
	case !isURL:
		if file, err := os.OpenFile(name, os.O_CREATE|os.O_EXCL, 0o600); err == nil {
			_ = file.Close() // it is empty
		} else if !errors.Is(err, fs.ErrExist) {
			return nil, fmt.Errorf("-db: %w", err)
		}
		driver, name = "sqlite", "file:"+url.PathEscape(name)
	case scheme != "postgres" && scheme != "postgresql":
		return nil, errors.New("-db takes a file's path, or a URL that starts with postgres://")
	}
	db, err := sql.Open(driver, name)
	if err != nil {
		return nil, fmt.Errorf("-db: %w", err)
	}
	db.SetMaxOpenConns(16)
	db.SetMaxIdleConns(16)
	return db, nil
}
