// Package didcomm carries PAP envelopes in DIDComm v2 messages (sections 14.9
// and 14.11).
//
//	key, err := didcomm.AgreementKey(agentKey)
//	handler, err := didcomm.NewHandler(didcomm.HandlerConfig{Receiver: receiver, Key: key})
//	mux.Handle("/pap/didcomm", handler)
//
//	client, err := didcomm.NewClient(didcomm.ClientConfig{URL: "https://agent.example.com/pap/didcomm"})
//	tx, err := initiator.Run(ctx, client, request)
//
// The token goes anoncrypted to the agent's DID. Every later message is
// authcrypted between the two session DIDs, so whatever ends TLS on the way
// reads none of it. Each reply comes back in the HTTP response.
//
// [Plaintext], [Sign], [Anoncrypt], [Authcrypt] and [Unpack] translate single
// envelopes, for other carriers. All parties are Ed25519 did:key identifiers.
package didcomm
