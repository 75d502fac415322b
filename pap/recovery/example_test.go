package recovery_test

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"log"
	"net/http/httptest"
	"time"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/recovery"
)

func Example() {
	ctx, now := context.Background(), time.Now()
	newParty := func() (ed25519.PrivateKey, pap.DID) {
		public, key, _ := ed25519.GenerateKey(nil)
		return key, must(pap.DIDOf(public))
	}
	oldKey, oldDID := newParty()
	annKey, ann := newParty()
	bobKey, bob := newParty()
	_, cyd := newParty()

	// While the key is safe, the principal names two of three notaries.
	set := must(recovery.NewNotarySet(recovery.NotarySetConfig{}))
	mandate := must(recovery.NewMandate(oldKey, 2, []pap.DID{ann, bob, cyd}, now))
	if err := set.Register(ctx, mandate); err != nil {
		log.Fatal(err)
	}

	// Once it is lost, each notary confirms the new DID in person, and approves.
	newKey, newDID := newParty()
	request := must(recovery.NewRequest(mandate, newDID, now))
	proof := must(recovery.NewProof(mandate, request, []*recovery.Approval{
		must(recovery.Approve(annKey, mandate, request, now)),
		must(recovery.Approve(bobKey, mandate, request, now)),
	}))
	if err := set.Revoke(ctx, must(recovery.NewRevocation(newKey, proof, now))); err != nil {
		log.Fatal(err)
	}
	fmt.Println(must(set.Revoked(ctx, oldDID)), must(set.Revoked(ctx, newDID)))
	// Output: true false
}

func ExampleFederation() {
	ctx := context.Background()
	public, key, _ := ed25519.GenerateKey(nil)
	principal := must(pap.DIDOf(public))
	customers := func(_ context.Context, did pap.DID) (bool, error) { return did == principal, nil }

	// One node serves the routes under recovery.Prefix.
	theirSet := must(recovery.NewNotarySet(recovery.NotarySetConfig{}))
	theirs := must(recovery.NewFederation(recovery.FederationConfig{NotarySet: theirSet, AcceptPrincipal: customers}))
	defer theirs.Close()
	server := httptest.NewTLSServer(theirs)
	defer server.Close()

	// Another has it as a peer.
	ours := must(recovery.NewFederation(recovery.FederationConfig{
		NotarySet: must(recovery.NewNotarySet(recovery.NotarySetConfig{})), AcceptPrincipal: customers,
		Peers: []string{server.URL}, HTTPClient: server.Client(),
	}))
	defer ours.Close()

	notaries := []pap.DID{"did:key:z6MkhaXgBZDvotDkL5257faiztiGiC2QtKLGpbnnEGta2doK"}
	if err := ours.Register(ctx, must(recovery.NewMandate(key, 1, notaries, time.Now()))); err != nil {
		log.Print(err)
	}
	fmt.Println(must(theirSet.Mandate(ctx, principal)).Notaries)
	// Output: [did:key:z6MkhaXgBZDvotDkL5257faiztiGiC2QtKLGpbnnEGta2doK]
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
