package main

import (
	"context"
	"crypto/ecdh"
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/edhoc"
	"github.com/agentproto/agentproto/muacp/muacpcoap"
)

// tourMUACP has a gateway agree keys with a sensor, then use each of the verbs.
func tourMUACP(ctx context.Context, say func(string, ...any)) error {
	gatewayID, err1 := muacpIdentity("gateway")
	sensorID, err2 := muacpIdentity("sensor")
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	sensor, sensorEnd, err := muacpAgent(sensorID, "gateway", gatewayID.Credential, muacp.Config{
		Profile: muacp.Constrained,
		Topics:  []string{"temperature"},
		Authorize: func(_ context.Context, r *muacp.Request) error {
			if r.Topic != "temperature" {
				return muacp.ErrForbidden
			}
			return nil
		},
		OnAsk: func(_ context.Context, r *muacp.Request) (muacp.Content, error) {
			return muacp.Marshal(muacp.CBOR, r.Topic, 21.5)
		},
	})
	if err != nil {
		return err
	}
	defer sensor.Close()
	gateway, gatewayEnd, err := muacpAgent(gatewayID, "sensor", sensorID.Credential, muacp.Config{})
	if err != nil {
		return err
	}
	defer gateway.Close()
	if err := gatewayEnd.SetAddress("sensor", sensorEnd.Addr()); err != nil {
		return err
	}

	if _, err := gateway.Ping(ctx, "sensor"); err != nil {
		return err
	}
	say("agreed OSCORE keys by EDHOC with the sensor at coap://%v, and it answered a PING", sensorEnd.Addr())

	var celsius float64
	answer, err := gateway.Ask(ctx, "sensor", muacp.AtLeastOnce, muacp.Content{Topic: "temperature"})
	if err != nil {
		return err
	}
	if err := muacp.Unmarshal(answer, &celsius); err != nil {
		return err
	}
	say("ASK temperature: %v °C", celsius)

	if err := muacpObserve(ctx, say, gateway, sensor); err != nil {
		return err
	}

	err = gateway.Tell(ctx, "sensor", muacp.AtLeastOnce, muacp.Content{Topic: "firmware", Payload: make([]byte, 4096)})
	if !errors.Is(err, muacp.ErrResourceExhausted) {
		return errors.Join(errors.New("a TELL past the sensor's limit was not refused"), err)
	}
	say("a TELL past the limit that the sensor publishes was not sent: %v", err)

	_, err = gateway.Ask(ctx, "sensor", muacp.AtLeastOnce, muacp.Content{Topic: "location"})
	if !errors.Is(err, muacp.ErrForbidden) {
		return errors.Join(errors.New("an ASK outside the policy was not refused"), err)
	}
	say("ASK location: %v", err)
	return nil
}

func muacpObserve(ctx context.Context, say func(string, ...any), gateway, sensor *muacp.Agent) error {
	sub, err := gateway.Observe(ctx, "sensor", muacp.Filter{Topic: "temperature", Condition: "> 30", QoS: muacp.AtLeastOnce})
	if err != nil {
		return err
	}
	readings := []string{"22", "28.5", "31"}
	for _, reading := range readings {
		if _, err := sensor.Publish(muacp.Content{Topic: "temperature", Payload: []byte(reading)}); err != nil {
			return err
		}
	}
	event, err := sub.Next(ctx)
	if err != nil {
		return err
	}
	if string(event.Payload) != "31" {
		return fmt.Errorf("the condition let %q through", event.Payload)
	}
	say("OBSERVE temperature > 30: of the readings %v, a TELL came for %s", readings, event.Payload)
	return sub.Cancel(ctx)
}

func muacpIdentity(name string) (edhoc.Identity, error) {
	key, err := ecdh.X25519().GenerateKey(rand.Reader)
	if err != nil {
		return edhoc.Identity{}, err
	}
	return edhoc.NewIdentity(name, key)
}

// muacpAgent starts an agent on loopback that trusts one peer.
func muacpAgent(own edhoc.Identity, peer string, trusted *edhoc.Credential, cfg muacp.Config) (*muacp.Agent, *muacpcoap.Endpoint, error) {
	party, err := edhoc.NewParty(edhoc.Config{Identities: []edhoc.Identity{own}, Peers: map[string]*edhoc.Credential{peer: trusted}})
	if err != nil {
		return nil, nil, err
	}
	endpoint, err := muacpcoap.Listen("127.0.0.1:0", muacpcoap.Config{EDHOC: party})
	if err != nil {
		return nil, nil, err
	}
	cfg.Transport = endpoint
	agent, err := muacp.NewAgent(cfg)
	if err != nil {
		return nil, nil, errors.Join(err, endpoint.Close())
	}
	return agent, endpoint, nil
}
