package market_test

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"log"
	"net/http/httptest"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/market"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

func newKey() ed25519.PrivateKey {
	_, key, err := ed25519.GenerateKey(nil)
	return must(key, err)
}

func advertise(name string, requires ...string) *market.Advertisement {
	key := newKey()
	ad := &market.Advertisement{
		Name:               name,
		Provider:           market.Provider{Name: name + " Ltd", DID: must(pap.DIDOf(key.Public()))},
		Capability:         []string{"schema:ReserveAction"},
		RequiresDisclosure: requires,
	}
	check(ad.Sign(key, pap.FormDraft))
	return ad
}

func ExampleRegistry_SearchSatisfiable() {
	ctx := context.Background()
	registry := must(market.NewRegistry(market.RegistryConfig{}))
	check(registry.Register(ctx, advertise("LuxAir", "schema:Person.name", "schema:Person.email")))
	check(registry.Register(ctx, advertise("SkyBook", "schema:Person.name")))

	query := market.Query{Action: "schema:ReserveAction"}
	for _, found := range must(registry.SearchSatisfiable(ctx, query, []string{"schema:Person.name"})) {
		fmt.Println(found.Advertisement().Name)
	}
	// Output: SkyBook
}

func ExampleFederation_Sync() {
	ctx := context.Background()
	theirs := must(market.NewRegistry(market.RegistryConfig{}))
	check(theirs.Register(ctx, advertise("SkyBook")))
	peer := must(market.NewFederation(market.FederationConfig{Registry: theirs, Signer: newKey()}))
	server := httptest.NewTLSServer(peer)
	defer server.Close()

	ours := must(market.NewRegistry(market.RegistryConfig{}))
	federation := must(market.NewFederation(market.FederationConfig{Registry: ours, Signer: newKey(), HTTPClient: server.Client()}))
	check(federation.AddPeer(ctx, market.Peer{DID: peer.DID(), Endpoint: server.URL}))
	fmt.Printf("%+v\n", must(federation.Sync(ctx, "schema:ReserveAction")))
	// Output: {Added:1 Duplicates:0 Refused:0}
}

func ExampleClient_SearchSatisfiable() {
	ctx := context.Background()
	registry := must(market.NewRegistry(market.RegistryConfig{}))
	check(registry.Register(ctx, advertise("SkyBook", "schema:Person.name")))
	server := httptest.NewTLSServer(must(market.NewFederation(market.FederationConfig{Registry: registry, Signer: newKey()})))
	defer server.Close()

	client := must(market.NewClient(market.ClientConfig{URL: server.URL, HTTPClient: server.Client()}))
	query := market.Query{Action: "schema:ReserveAction"}
	for _, found := range must(client.SearchSatisfiable(ctx, query, []string{"name"})) {
		fmt.Println(found.Advertisement().Name, found.Request(query).Disclose) // the request is for Initiator.Run
	}
	// Output: SkyBook [schema:Person.name]
}
