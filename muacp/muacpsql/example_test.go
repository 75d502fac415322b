package muacpsql_test

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"

	_ "modernc.org/sqlite" // the driver "sqlite"

	"github.com/agentproto/agentproto/muacp/muacpsql"
	"github.com/agentproto/agentproto/muacp/oscore"
)

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

// A secret is provisioned once, and each later start resumes it.
func Example() {
	ctx, dir := context.Background(), must(os.MkdirTemp("", "muacpsql"))
	defer os.RemoveAll(dir)
	db := must(sql.Open("sqlite", filepath.Join(dir, "muacp.db")))
	defer db.Close()

	storageKey, secret := make([]byte, 32), make([]byte, 16)
	rand.Read(storageKey) // a real one comes from a file or a KMS; see ParseKeys
	rand.Read(secret)
	store := must(muacpsql.NewStore(ctx, muacpsql.Config{DB: db, Keys: []muacpsql.Key{must(muacpsql.NewKey(storageKey))}}))
	defer store.Close()

	keys := must(oscore.NewKeyring(ctx, oscore.KeyringConfig{Store: store})) // for muacpcoap.Config.Keys
	entry := oscore.Entry{Peer: "sensor", Material: oscore.Material{MasterSecret: secret, SenderID: []byte{1}, RecipientID: []byte{2}}}
	_, err := keys.Add(ctx, entry)
	fmt.Println("refused until vouched for:", errors.Is(err, oscore.ErrNoState))
	entry.AllowFirstUse = true
	must(keys.Add(ctx, entry))

	restarted := must(oscore.NewKeyring(ctx, oscore.KeyringConfig{Store: store}))
	fmt.Println("resumed:", restarted.Context("sensor").Peer())
	// Output:
	// refused until vouched for: true
	// resumed: sensor
}
