package main

import (
	"context"
	"crypto"
	"encoding/json"
	"net/http"

	"github.com/agentproto/agentproto/npamp"
	"github.com/agentproto/agentproto/npamp/npampnet"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/paphttp"
	"github.com/agentproto/agentproto/ztnp"
	"github.com/agentproto/agentproto/ztnp/ztnphttp"
)

// An assistant is the calling agent.
type assistant struct {
	endpoint  *npamp.Endpoint // who it is on the network
	prover    *ztnp.Prover    // its attested posture
	key       crypto.Signer   // the key that chain delegates to
	chain     pap.Chain       // its authority, from Alice
	claims    *pap.Claims     // what it knows of Alice
	warehouse pap.DID
}

// An answer is what the assistant has when a session ends.
type answer struct {
	report
	link    npamp.State
	receipt *pap.VerifiedReceipt
}

// ask runs one PAP session with the warehouse at address, over a new association.
func (a *assistant) ask(ctx context.Context, address, room string) (*answer, error) {
	association, err := npampnet.Dial(ctx, address, a.endpoint, npampnet.Config{})
	if err != nil {
		return nil, err
	}
	defer association.Close()

	// A stream of the association is secure already, so it stands in for TLS,
	// and ZTNP binds its Permit to the stream's keys.
	admitted, err := ztnphttp.NewTransport(ztnphttp.TransportConfig{
		Prover: a.prover, Base: &http.Transport{DialTLSContext: association.DialContext},
	})
	if err != nil {
		return nil, err
	}
	defer admitted.Close()

	tx, err := a.session(ctx, admitted, room)
	if err != nil {
		return nil, err
	}
	result := &answer{link: association.State(), receipt: tx.Receipt}
	if err := json.Unmarshal(tx.Result, &result.report); err != nil {
		return nil, err
	}
	return result, nil
}

// session runs PAP's six phases over transport.
func (a *assistant) session(ctx context.Context, transport http.RoundTripper, room string) (*pap.Transaction, error) {
	client, err := paphttp.NewClient(paphttp.ClientConfig{URL: warehouseURL, HTTPClient: &http.Client{Transport: transport}})
	if err != nil {
		return nil, err
	}
	initiator, err := pap.NewInitiator(pap.InitiatorConfig{Signer: a.key, Chain: a.chain, Claims: a.claims})
	if err != nil {
		return nil, err
	}
	input, err := json.Marshal(question{Room: room})
	if err != nil {
		return nil, err
	}
	return initiator.Run(ctx, client, pap.Request{Target: a.warehouse, Action: checkAction, Disclose: []string{"name"}, Input: input})
}
