package nlp

import (
	"encoding/json"

	"github.com/agentproto/agentproto/internal/strictjson"
)

// A FederatedAction asks a partner to perform an action with the partner's own
// secrets. Chapter 07 §6.3 gives the exchange but no schema; this one holds
// what the checks and audit entries of §6.3 and §6.5 need.
type FederatedAction struct {
	FederationCorrelationID string `json:"federation_correlation_id"`
	AgreementID             string `json:"federation_agreement_id"`
	// Origin is the sender's domain, and Target the receiver's. A [Server]
	// refuses an Origin other than the authenticated partner.
	Origin string `json:"origin"`
	Target string `json:"target"`
	// Agent and TrustLevel are the sender's word on who asks.
	Agent      AgentRef   `json:"agent"`
	TrustLevel TrustLevel `json:"trust_level"`
	Action     Action     `json:"action"`
	IssuedAt   Time       `json:"issued_at"`
	// Signature is the sender's, over [SigningInput].
	Signature *AlgorithmValue `json:"signature,omitzero"`
}

// A FederatedResponse answers a [FederatedAction].
type FederatedResponse struct {
	FederationCorrelationID string `json:"federation_correlation_id"`
	ActionResponse
}

// A FederationRevocation passes a revocation on to a partner (chapter 07 §7.4).
// Its Signature is the sender's, over [SigningInput].
type FederationRevocation struct {
	// Origin and Target are as in [FederatedAction].
	Origin string `json:"origin"`
	Target string `json:"target"`
	RevocationRequest
}

// A FederationRevocationAck confirms a [FederationRevocation].
type FederationRevocationAck struct {
	RevocationResponse
}

// SigningInput returns the bytes that a payload's signature covers: its
// canonical JSON (RFC 8785) without the member "signature" (§11.3).
func SigningInput(p Payload) ([]byte, error) {
	data, err := marshal(p)
	if err != nil {
		return nil, malformed(err)
	}
	var members map[string]json.RawMessage
	if err := unmarshal(data, &members); err != nil {
		return nil, malformed(err)
	}
	delete(members, "signature")
	if data, err = marshal(members); err == nil {
		data, err = strictjson.Canonicalize(data)
	}
	if err != nil {
		return nil, malformed(err)
	}
	return data, nil
}

func (f *FederatedAction) validate() error {
	if err := required("federation_correlation_id", f.FederationCorrelationID, "origin", f.Origin, "agent.agent_uri", f.Agent.AgentURI); err != nil {
		return err
	}
	return f.Action.Validate()
}

func (f *FederationRevocation) validate() error {
	if err := required("origin", f.Origin, "revocation_id", f.RevocationID); err != nil {
		return err
	}
	return f.RevocationRequest.validate()
}
