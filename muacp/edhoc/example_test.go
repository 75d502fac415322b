package edhoc_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"fmt"
	"log"

	"github.com/agentproto/agentproto/muacp/edhoc"
)

func Example() {
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	identities := make(map[string]edhoc.Identity)
	for _, name := range []string{"gateway", "sensor"} {
		_, key, err := ed25519.GenerateKey(nil)
		check(err)
		identities[name], err = edhoc.NewIdentity(name, key)
		check(err)
	}
	newParty := func(own, peer string) *edhoc.Party {
		p, err := edhoc.NewParty(edhoc.Config{
			Identities: []edhoc.Identity{identities[own]},
			Peers:      map[string]*edhoc.Credential{peer: identities[peer].Credential},
		})
		check(err)
		return p
	}
	gateway, sensor := newParty("gateway", "sensor"), newParty("sensor", "gateway")

	ctx := context.Background()
	initiator, message1, err := gateway.Initiate(ctx, "sensor", []byte{1})
	check(err)
	responder, message2, err := sensor.Respond(ctx, message1, func([]byte) []byte { return []byte{2} })
	check(err)
	atGateway, message3, err := initiator.Finish(message2)
	check(err)
	atSensor, err := responder.Finish(message3)
	check(err)

	fmt.Println(atSensor.Peer(), bytes.Equal(atGateway.OSCORE().MasterSecret, atSensor.OSCORE().MasterSecret))
	// Output: gateway true
}
