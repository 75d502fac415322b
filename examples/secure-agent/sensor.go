package main

import (
	"context"
	"crypto/ecdh"
	"crypto/rand"
	"errors"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/edhoc"
	"github.com/agentproto/agentproto/muacp/muacpcoap"
)

const (
	sensorName  = "sensor"
	gatewayName = "warehouse"
	coldRoom    = "cold-room"
)

// startSensor starts a sensor on UDP, and returns the warehouse's µACP agent.
// The two agree keys by EDHOC when they first talk.
func (w *world) startSensor() (*muacp.Agent, error) {
	sensorID, err1 := deviceIdentity(sensorName)
	gatewayID, err2 := deviceIdentity(gatewayName)
	if err := errors.Join(err1, err2); err != nil {
		return nil, err
	}
	_, sensorEnd, err := w.startDevice(sensorID, gatewayName, gatewayID.Credential, muacp.Config{
		Profile: muacp.Constrained,
		Authorize: func(_ context.Context, r *muacp.Request) error {
			if r.Topic != coldRoom {
				return muacp.ErrForbidden
			}
			return nil
		},
		OnAsk: func(_ context.Context, r *muacp.Request) (muacp.Content, error) {
			return muacp.Marshal(muacp.CBOR, r.Topic, 3.5) // a device would measure here
		},
	})
	if err != nil {
		return nil, err
	}
	gateway, gatewayEnd, err := w.startDevice(gatewayID, sensorName, sensorID.Credential, muacp.Config{})
	if err != nil {
		return nil, err
	}
	return gateway, gatewayEnd.SetAddress(sensorName, sensorEnd.Addr())
}

func deviceIdentity(name string) (edhoc.Identity, error) {
	key, err := ecdh.X25519().GenerateKey(rand.Reader)
	if err != nil {
		return edhoc.Identity{}, err
	}
	return edhoc.NewIdentity(name, key)
}

// startDevice starts a µACP agent that trusts one peer.
func (w *world) startDevice(own edhoc.Identity, peer string, trusted *edhoc.Credential, cfg muacp.Config) (*muacp.Agent, *muacpcoap.Endpoint, error) {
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
	w.onClose(agent.Close)
	return agent, endpoint, nil
}
