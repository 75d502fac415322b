package didcomm_test

import (
	"context"
	"crypto/ecdh"
	"crypto/ed25519"
	"fmt"
	"net/http/httptest"
	"time"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/didcomm"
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

	key := must(didcomm.AgreementKey(agentKey))
	server := httptest.NewTLSServer(must(didcomm.NewHandler(didcomm.HandlerConfig{Receiver: receiver, Key: key})))
	defer server.Close()

	client := must(didcomm.NewClient(didcomm.ClientConfig{URL: server.URL, HTTPClient: server.Client()}))
	tx := must(initiator.Run(context.Background(), client, pap.Request{Target: receiver.DID(), Action: "schema:SearchAction"}))
	fmt.Println(string(tx.Result))
	// Output: {"name":"found"}
}

// A single envelope, for a carrier other than HTTP.
func ExampleUnpack() {
	sender, recipient := must(pap.NewSessionKey()), must(pap.NewSessionKey())
	envelope := &pap.Envelope{
		ID: "e1", SessionID: "s1", Sender: sender.DID(), Recipient: recipient.DID(), Timestamp: time.Now(),
		Payload: &pap.Message{Type: pap.TypeSessionClose, SessionID: "s1"},
	}
	data := must(didcomm.Authcrypt(envelope, must(sender.X25519())))

	m := must(didcomm.Unpack(data, func(pap.DID) ecdh.KeyExchanger { return must(recipient.X25519()) }))
	fmt.Println(m.Envelope.Payload.Type, m.Authcrypted, m.Envelope.Sender == sender.DID())
	// Output: SessionClose true true
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
