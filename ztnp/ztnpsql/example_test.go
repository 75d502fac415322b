package ztnpsql_test

import (
	"context"
	"crypto/ed25519"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	_ "modernc.org/sqlite" // the driver "sqlite"

	"github.com/agentproto/agentproto/ztnp"
	"github.com/agentproto/agentproto/ztnp/ztnpsql"
)

// An Issuer that starts again still knows whom it has revoked.
func Example() {
	check := func(err error) {
		if err != nil {
			panic(err)
		}
	}
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "ztnpsql")
	check(err)
	defer os.RemoveAll(dir)
	_, issuerKey, _ := ed25519.GenerateKey(nil)
	agentKey, _, _ := ed25519.GenerateKey(nil)

	run := func(work func(*ztnp.Issuer)) {
		db, err := sql.Open("sqlite", filepath.Join(dir, "ztnp.db"))
		check(err)
		defer db.Close()
		store, err := ztnpsql.NewStore(ctx, ztnpsql.Config{DB: db})
		check(err)
		defer store.Close()
		issuer, err := ztnp.NewIssuer(ztnp.IssuerConfig{ID: "https://issuer.example", Signer: issuerKey, Store: store})
		check(err)
		work(issuer)
	}
	finding := ztnp.Assessment{
		Subject: "agent:reporter",
		Posture: ztnp.Posture{Framework: "urn:example:baseline:1", Tier: 2, Scope: ztnp.Scope{Kind: "agent", Target: "reporter-1"}},
	}
	run(func(issuer *ztnp.Issuer) {
		_, err := issuer.Provision(ctx, agentKey, finding)
		check(err)
		check(issuer.Revoke(ctx, ztnp.Revocation{Subject: finding.Subject}))
	})
	run(func(issuer *ztnp.Issuer) {
		revoked, err := issuer.Revoked(ctx, finding.Subject, "")
		check(err)
		_, err = issuer.Provision(ctx, agentKey, finding)
		fmt.Println("revoked:", revoked)
		fmt.Println("refused a second enrollment:", errors.Is(err, ztnp.ErrEnrollmentDenied))
	})
	// Output:
	// revoked: true
	// refused a second enrollment: true
}
