package main

import (
	"context"
	"database/sql"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"strings"

	_ "github.com/jackc/pgx/v5/stdlib" // the driver "pgx"
	_ "modernc.org/sqlite"             // the driver "sqlite"

	"github.com/agentproto/agentproto/muacp/muacpsql"
	"github.com/agentproto/agentproto/muacp/oscore"
)

type dbFlags struct{ name, keyFile string }

func (f *dbFlags) declare(flags *flag.FlagSet) {
	flags.StringVar(&f.name, "db", "", "keep the agreed keys across restarts, in this SQLite `file` or at this postgres:// URL")
	flags.StringVar(&f.keyFile, "db-key", "", "the `file` of keys that encrypt -db; make it with: openssl rand -hex 32")
}

// keyring resumes the stored contexts. Without -db it is nil, which keeps them in
// memory. Each role has its own tables, so both can use one database.
func (f *dbFlags) keyring(ctx context.Context, role string) (_ *oscore.Keyring, closeStore func(), _ error) {
	if (f.name == "") != (f.keyFile == "") {
		return nil, nil, errors.New("give both -db and -db-key")
	}
	if f.name == "" {
		return nil, func() {}, nil
	}
	text, err := os.ReadFile(f.keyFile)
	if err != nil {
		return nil, nil, fmt.Errorf("-db-key: %w", err)
	}
	keys, err := muacpsql.ParseKeys(text)
	if err != nil {
		return nil, nil, fmt.Errorf("-db-key: %w", err)
	}
	db, err := openDB(f.name)
	if err != nil {
		return nil, nil, err
	}
	store, err := muacpsql.NewStore(ctx, muacpsql.Config{DB: db, Keys: keys, Prefix: role})
	if err != nil {
		return nil, nil, errors.Join(err, db.Close())
	}
	closeStore = func() { _, _ = store.Close(), db.Close() }
	keyring, err := oscore.NewKeyring(ctx, oscore.KeyringConfig{Store: store})
	if err != nil {
		closeStore()
		return nil, nil, err
	}
	return keyring, closeStore, nil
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
