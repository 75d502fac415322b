package papsql_test

import (
	"context"
	"crypto/ed25519"
	"database/sql"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"time"

	_ "modernc.org/sqlite" // the driver "sqlite"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/papsql"
)

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

func newIdentity() (ed25519.PrivateKey, pap.DID) {
	public, private, err := ed25519.GenerateKey(nil)
	return private, must(pap.DIDOf(must(public, err)))
}

// A token that was used before a restart stays used.
func Example() {
	ctx, dir := context.Background(), must(os.MkdirTemp("", "papsql"))
	defer os.RemoveAll(dir)
	issuerKey, issuer := newIdentity()
	_, agent := newIdentity()
	token := must(pap.NewToken(issuerKey, agent, "schema:SearchAction", time.Now(), time.Now().Add(time.Minute)))

	startAndPresent := func() error {
		db := must(sql.Open("sqlite", filepath.Join(dir, "pap.db")))
		defer db.Close()
		store := must(papsql.NewStore(ctx, papsql.Config{DB: db}))
		defer store.Close()
		// A ReceiverConfig has the same Store field.
		verifier := must(pap.NewVerifier(pap.VerifierConfig{Store: store, Trust: pap.Trust{BareTokenIssuers: []pap.DID{issuer}}}))
		_, err := verifier.VerifyToken(ctx, agent, token, nil)
		return err
	}
	fmt.Println(startAndPresent())
	fmt.Println(startAndPresent())
	// Output:
	// <nil>
	// pap: NonceConsumed: the token was used before (section 6.2.2)
}
