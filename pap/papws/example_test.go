package papws_test

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"net/http/httptest"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/papws"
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

	server := httptest.NewTLSServer(must(papws.NewHandler(papws.HandlerConfig{Receiver: receiver})))
	defer server.Close()

	client := must(papws.NewClient(papws.ClientConfig{URL: "wss://" + server.Listener.Addr().String(), HTTPClient: server.Client()}))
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
