package main

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/sha256"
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

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/nlpsql"
	"github.com/agentproto/agentproto/nlp/provider"
	"github.com/agentproto/agentproto/nlp/redact"
)

type dbFlags struct{ name, keyFile, auditKeyFile string }

func (f *dbFlags) declare(flags *flag.FlagSet) {
	flags.StringVar(&f.name, "db", "", "keep agents, secrets and the audit log in this SQLite `file` or at this postgres:// URL")
	flags.StringVar(&f.keyFile, "db-key", "", "the `file` of keys that encrypt -db; make it with: openssl rand -hex 32")
	flags.StringVar(&f.auditKeyFile, "audit-key", "", "the `file` of another such key, which authenticates the audit log in -db")
}

// apply puts the store that -db names, if any, into both configs.
func (f *dbFlags) apply(ctx context.Context, cfg *provider.Config, server *nlp.ServerConfig) (closeStore func(), _ error) {
	if *f == (dbFlags{}) {
		return func() {}, nil
	}
	if f.name == "" || f.keyFile == "" || f.auditKeyFile == "" {
		return nil, fmt.Errorf("%w: give all of -db, -db-key and -audit-key", errUsage)
	}
	if err := loadAuditKey(f.auditKeyFile, cfg); err != nil {
		return nil, fmt.Errorf("-audit-key: %w", err)
	}
	text, err := os.ReadFile(f.keyFile)
	if err != nil {
		return nil, fmt.Errorf("-db-key: %w", err)
	}
	keys, err := nlpsql.ParseKeys(text)
	if err != nil {
		return nil, fmt.Errorf("-db-key: %w", err)
	}
	db, err := openDB(f.name)
	if err != nil {
		return nil, err
	}
	store, err := nlpsql.NewStore(ctx, nlpsql.Config{DB: db, Keys: keys, Logger: cfg.Logger})
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	cfg.Store, server.Store, server.RateStore = store, store, store
	return func() { _, _ = store.Close(), db.Close() }, nil
}

// loadAuditKey derives the two keys whose work outlives the process.
func loadAuditKey(path string, cfg *provider.Config) error {
	text, err := readText(path)
	if err != nil {
		return err
	}
	words := bytes.Fields(text)
	if len(words) != 1 || len(words[0]) < 32 || bytes.IndexByte(text, 0) >= 0 {
		return errors.New("the file must hold one key and nothing else; make it with: openssl rand -hex 32")
	}
	derived, err := hkdf.Key(sha256.New, words[0], nil, "nlp-provider audit key", 32+ed25519.SeedSize)
	if err != nil {
		return err
	}
	cfg.AuditKeys = []provider.AuditKey{{ID: "1", Key: nlp.NewCredential(string(derived[:32]))}}
	cfg.Signer = ed25519.NewKeyFromSeed(derived[32:])
	return nil
}

// storeSecrets makes the store's secrets those of the file, which may have
// changed since the last start.
func storeSecrets(ctx context.Context, admin *provider.Admin, secrets []redact.Secret) error {
	listed := map[string]bool{}
	for _, s := range secrets {
		listed[s.Name] = true
		err := admin.AddSecret(ctx, s.Name, s.Value)
		if errors.Is(err, provider.ErrConflict) {
			_, err = admin.Rotate(ctx, s.Name, s.Value, provider.Rotation{})
		}
		if err != nil {
			return err
		}
	}
	stored, err := admin.Secrets(ctx)
	for _, v := range stored {
		if err == nil && !v.Removed && !listed[v.Name] {
			listed[v.Name], err = true, admin.RemoveSecret(ctx, v.Name, "no longer in the secrets file")
		}
	}
	return err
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
