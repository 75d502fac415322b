package papohttp_test

import (
	"context"
	"crypto/ecdh"
	"crypto/ed25519"
	"crypto/rand"
	"fmt"
	"net/http/httptest"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/paphttp"
	"github.com/agentproto/agentproto/pap/papohttp"
)

func Example() {
	// The parties are the same on every transport; package pap shows them with a mandate.
	_, agentKey, _ := ed25519.GenerateKey(nil)
	_, callerKey, _ := ed25519.GenerateKey(nil)
	receiver := must(pap.NewReceiver(pap.ReceiverConfig{
		Signer: agentKey,
		Trust:  pap.Trust{BareTokenIssuers: []pap.DID{must(pap.DIDOf(callerKey.Public()))}},
		Actions: []pap.Action{{Type: "schema:SearchAction", Handler: func(context.Context, *pap.Call) (pap.Result, error) {
			return pap.Result{Value: []byte(`{"name":"found"}`)}, nil
		}}},
	}))
	defer receiver.Close()
	initiator := must(pap.NewInitiator(pap.InitiatorConfig{Signer: callerKey, AllowBareTokens: true}))

	gateway := must(papohttp.NewGateway(papohttp.GatewayConfig{
		Handler: must(paphttp.NewHandler(paphttp.HandlerConfig{Receiver: receiver})),
		Keys:    []papohttp.Key{{ID: 1, Private: must(ecdh.X25519().GenerateKey(rand.Reader))}},
	}))
	agent := httptest.NewTLSServer(gateway)
	defer agent.Close()
	service := gateway.Service(agent.URL) // for the agent's DID document

	// Someone else runs the relay.
	relay := httptest.NewTLSServer(must(papohttp.NewRelay(papohttp.RelayConfig{Gateway: service.Endpoint, HTTPClient: agent.Client()})))
	defer relay.Close()

	client := must(papohttp.NewClient(papohttp.ClientConfig{
		Relay: relay.URL, Gateway: service.Endpoint, KeyConfig: service.OHTTPKeyConfig, HTTPClient: relay.Client(),
	}))
	tx := must(initiator.Run(context.Background(), client, pap.Request{Target: receiver.DID(), Action: "schema:SearchAction"}))
	fmt.Println(string(tx.Result))
	// Output: {"name":"found"}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
