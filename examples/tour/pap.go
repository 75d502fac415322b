package main

import (
	"context"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/market"
	"github.com/agentproto/agentproto/pap/paphttp"
)

const papReserve = "schema:ReserveAction"

type papParty struct {
	ed25519.PrivateKey
	did pap.DID
}

func newPAPParty() papParty {
	public, key, _ := ed25519.GenerateKey(nil) // the system's source does not fail
	did, _ := pap.DIDOf(public)                // nor is a generated key weak
	return papParty{key, did}
}

// tourPAP has Alice's orchestrator find an airline and book a flight over HTTPS.
func tourPAP(ctx context.Context, say func(string, ...any)) error {
	alice, orchestrator, airline := newPAPParty(), newPAPParty(), newPAPParty()
	receiver, err := pap.NewReceiver(pap.ReceiverConfig{
		Signer: airline,
		Trust:  pap.Trust{Principals: []pap.DID{alice.did}},
		Actions: []pap.Action{{Type: papReserve, Handler: func(_ context.Context, call *pap.Call) (pap.Result, error) {
			value, err := json.Marshal(map[string]string{"@type": "FlightReservation", "underName": call.Claims.Text("name")})
			return pap.Result{Value: value}, err
		}}},
	})
	if err != nil {
		return err
	}
	defer receiver.Close()
	agent, err := paphttp.NewHandler(paphttp.HandlerConfig{Receiver: receiver})
	if err != nil {
		return err
	}
	marketplace, err := papMarketplace(ctx, airline)
	if err != nil {
		return err
	}
	mux := http.NewServeMux()
	mux.Handle("/", agent)
	mux.Handle("/federation/", marketplace)
	server := httptest.NewTLSServer(mux)
	defer server.Close()

	chain, err := pap.Issue(alice, pap.Terms{
		Agent: orchestrator.did, Scope: pap.Scope{Actions: []pap.ScopeAction{{Action: papReserve}}}, TTL: time.Now().Add(time.Hour),
		DisclosureSet: pap.DisclosureSet{Entries: []pap.DisclosureEntry{{Type: "schema:Person", Permitted: []string{"schema:name"}}}},
	})
	if err != nil {
		return err
	}
	say("Alice lets her orchestrator make reservations for an hour, and disclose only her name")
	claims, err := pap.ParseClaims([]byte(`{"name": "Alice", "email": "alice@example.com"}`))
	if err != nil {
		return err
	}
	initiator, err := pap.NewInitiator(pap.InitiatorConfig{Signer: orchestrator, Chain: chain, Claims: claims})
	if err != nil {
		return err
	}
	return papBook(ctx, say, server, initiator, chain.Leaf().DisclosureSet)
}

func papMarketplace(ctx context.Context, airline papParty) (*market.Federation, error) {
	registry, err := market.NewRegistry(market.RegistryConfig{})
	if err != nil {
		return nil, err
	}
	advertise := func(operator papParty, name string, requires ...string) error {
		ad := &market.Advertisement{Name: name, Provider: market.Provider{Name: name, DID: operator.did}, Capability: []string{papReserve}, RequiresDisclosure: requires}
		if err := ad.Sign(operator, pap.FormDraft); err != nil {
			return err
		}
		return registry.Register(ctx, ad)
	}
	if err := errors.Join(advertise(newPAPParty(), "LuxAir", "schema:Person.name", "schema:Person.email"), advertise(airline, "SkyBook", "schema:Person.name")); err != nil {
		return nil, err
	}
	return market.NewFederation(market.FederationConfig{Registry: registry, Signer: newPAPParty()})
}

func papBook(ctx context.Context, say func(string, ...any), server *httptest.Server, initiator *pap.Initiator, permitted pap.DisclosureSet) error {
	marketplace, err := market.NewClient(market.ClientConfig{URL: server.URL, HTTPClient: server.Client()})
	if err != nil {
		return err
	}
	query := market.Query{Action: papReserve}
	found, err := marketplace.SearchSatisfiable(ctx, query, permitted.Properties())
	if err != nil {
		return err
	}
	if len(found) != 1 {
		return fmt.Errorf("the search found %d agents, not one", len(found))
	}
	say("of two airlines in the marketplace, only %s asks for no more than that", found[0].Advertisement().Name)

	transport, err := paphttp.NewClient(paphttp.ClientConfig{URL: server.URL, HTTPClient: server.Client()})
	if err != nil {
		return err
	}
	request := found[0].Request(query)
	tx, err := initiator.Run(ctx, transport, request)
	if err != nil {
		return err
	}
	say("six phases over HTTPS returned %s", tx.Result)
	say("the co-signed receipt records %v, and no value", tx.Receipt.Receipt().DisclosedByInitiator)

	request.Disclose = []string{"email"}
	if _, err = initiator.Run(ctx, transport, request); !errors.Is(err, pap.ErrDisclosure) {
		return errors.Join(errors.New("disclosing the email was not refused"), err)
	}
	say("disclosing her email is refused: %v", err)
	return nil
}
