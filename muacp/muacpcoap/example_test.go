package muacpcoap_test

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"fmt"
	"log"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/edhoc"
	"github.com/agentproto/agentproto/muacp/muacpcoap"
	"github.com/agentproto/agentproto/muacp/oscore"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// start runs an agent that greets whoever asks.
func start(cfg muacpcoap.Config) (*muacp.Agent, *muacpcoap.Endpoint) {
	endpoint, err := muacpcoap.Listen("127.0.0.1:0", cfg)
	check(err)
	agent, err := muacp.NewAgent(muacp.Config{
		Transport: endpoint,
		OnAsk: func(_ context.Context, r *muacp.Request) (muacp.Content, error) {
			return muacp.Content{Payload: []byte("hello, " + r.Peer)}, nil
		},
	})
	check(err)
	return agent, endpoint
}

// Two agents agree keys with EDHOC on their first exchange.
func Example() {
	identity := func(name string) edhoc.Identity {
		_, key, err := ed25519.GenerateKey(nil)
		check(err)
		id, err := edhoc.NewIdentity(name, key)
		check(err)
		return id
	}
	trusting := func(own edhoc.Identity, name string, peer *edhoc.Credential) muacpcoap.Config {
		party, err := edhoc.NewParty(edhoc.Config{
			Identities: []edhoc.Identity{own},
			Peers:      map[string]*edhoc.Credential{name: peer},
		})
		check(err)
		return muacpcoap.Config{EDHOC: party}
	}
	gatewayID, sensorID := identity("gateway"), identity("sensor")

	sensor, sensorEnd := start(trusting(sensorID, "gateway", gatewayID.Credential))
	defer sensor.Close()
	gateway, gatewayEnd := start(trusting(gatewayID, "sensor", sensorID.Credential))
	defer gateway.Close()
	check(gatewayEnd.SetAddress("sensor", sensorEnd.Addr()))

	answer, err := gateway.Ask(context.Background(), "sensor", muacp.AtLeastOnce, muacp.Content{})
	fmt.Println(string(answer.Payload), err)
	// Output: hello, gateway <nil>
}

// Two agents share a secret. One that outlives the process needs a durable
// oscore.Store, and AllowFirstUse only when it is provisioned.
func Example_fixedSecret() {
	ctx := context.Background()
	sharing := func(peer string, m oscore.Material) muacpcoap.Config {
		keys, err := oscore.NewKeyring(ctx, oscore.KeyringConfig{})
		check(err)
		_, err = keys.Add(ctx, oscore.Entry{Peer: peer, Material: m, AllowFirstUse: true})
		check(err)
		return muacpcoap.Config{Keys: keys}
	}
	m := oscore.Material{MasterSecret: make([]byte, 16), SenderID: []byte{1}, RecipientID: []byte{2}}
	rand.Read(m.MasterSecret)

	sensor, sensorEnd := start(sharing("gateway", m.Reverse()))
	defer sensor.Close()
	gateway, gatewayEnd := start(sharing("sensor", m))
	defer gateway.Close()
	check(gatewayEnd.SetAddress("sensor", sensorEnd.Addr()))

	answer, err := gateway.Ask(ctx, "sensor", muacp.AtLeastOnce, muacp.Content{})
	fmt.Println(string(answer.Payload), err)
	// Output: hello, gateway <nil>
}
