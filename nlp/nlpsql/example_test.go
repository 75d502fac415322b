package nlpsql_test

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"database/sql"
	"fmt"
	"log"
	"os"
	"path/filepath"

	_ "modernc.org/sqlite"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/nlpsql"
	"github.com/agentproto/agentproto/nlp/provider"
)

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func ExampleNewStore() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "nlpsql")
	must(err)
	defer os.RemoveAll(dir)
	db, err := sql.Open("sqlite", filepath.Join(dir, "nlp.db"))
	must(err)
	defer db.Close()

	// A real program loads these three keys, and keeps them out of the database.
	secret := make([]byte, 32)
	rand.Read(secret)
	key, err := nlpsql.NewKey(secret)
	must(err)
	_, signer, err := ed25519.GenerateKey(nil)
	must(err)
	auditKeys := []provider.AuditKey{{ID: "1", Key: nlp.NewCredential(rand.Text() + rand.Text())}}

	store, err := nlpsql.NewStore(ctx, nlpsql.Config{DB: db, Keys: []nlpsql.Key{key}})
	must(err)
	defer store.Close()
	cfg := provider.Config{Store: store, Signer: signer, AuditKeys: auditKeys}

	first, err := provider.New(cfg)
	must(err)
	must(first.Admin("alice").AddSecret(ctx, "api/TOKEN", []byte("correct-horse-battery")))
	must(first.Close())

	// The next provider, or a replica, has the same state.
	second, err := provider.New(cfg)
	must(err)
	defer second.Close()
	secrets, err := second.Admin("bob").Secrets(ctx)
	must(err)
	fmt.Println(secrets[0].Name, secrets[0].Version)
	// Output: api/TOKEN 1
}
