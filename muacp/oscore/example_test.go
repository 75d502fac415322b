package oscore_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"log"

	"github.com/agentproto/agentproto/muacp/oscore"
)

func Example() {
	ctx := context.Background()
	m := oscore.Material{MasterSecret: make([]byte, 16), SenderID: []byte{1}, RecipientID: []byte{2}}
	rand.Read(m.MasterSecret)

	// The secret is new, so both ends may start at sequence number 0.
	client, err := oscore.NewContext(ctx, oscore.Config{Peer: "server", Material: m, AllowFirstUse: true})
	if err != nil {
		log.Fatal(err)
	}
	server, err := oscore.NewKeyring(ctx, oscore.KeyringConfig{})
	if err != nil {
		log.Fatal(err)
	}
	if _, err := server.Add(ctx, oscore.Entry{Peer: "client", Material: m.Reverse(), AllowFirstUse: true}); err != nil {
		log.Fatal(err)
	}

	var sent, received oscore.Exchange
	wire, err := client.ProtectRequest(ctx, nil, []byte("\x40\x01\x00\x01\xb4temp"), &sent) // GET /temp
	if err != nil {
		log.Fatal(err)
	}
	request, err := server.UnprotectRequest(ctx, nil, wire, &received)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s asks for %s\n", received.Context().Peer(), request[5:])

	_, err = server.UnprotectRequest(ctx, nil, wire, &received)
	fmt.Println(err)
	// Output:
	// client asks for temp
	// oscore: replay detected
}
