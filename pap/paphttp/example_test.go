package paphttp_test

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"log"
	"net/http/httptest"
	"time"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/paphttp"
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

// The zero-disclosure search of the draft's appendix A.
func Example() {
	principalKey, principal := newIdentity()
	orchestratorKey, orchestrator := newIdentity()
	agentKey, agent := newIdentity()

	receiver := must(pap.NewReceiver(pap.ReceiverConfig{
		Signer: agentKey,
		Trust:  pap.Trust{Principals: []pap.DID{principal}},
		Actions: []pap.Action{{Type: "schema:SearchAction", Handler: func(context.Context, *pap.Call) (pap.Result, error) {
			return pap.Result{Value: []byte(`{"@type":"SearchResultsPage"}`)}, nil
		}}},
	}))
	defer receiver.Close()
	server := httptest.NewTLSServer(must(paphttp.NewHandler(paphttp.HandlerConfig{Receiver: receiver})))
	defer server.Close()

	chain := must(pap.Issue(principalKey, pap.Terms{
		Agent: orchestrator,
		Scope: pap.Scope{Actions: []pap.ScopeAction{{Action: "schema:SearchAction"}}},
		TTL:   time.Now().Add(time.Hour),
	}))
	initiator := must(pap.NewInitiator(pap.InitiatorConfig{Signer: orchestratorKey, Chain: chain}))
	client := must(paphttp.NewClient(paphttp.ClientConfig{URL: server.URL, HTTPClient: server.Client()}))
	tx := must(initiator.Run(context.Background(), client, pap.Request{Target: agent, Action: "schema:SearchAction"}))
	fmt.Println(string(tx.Result), tx.Receipt.Bilateral())
	// Output: {"@type":"SearchResultsPage"} true
}
