package provider

import (
	"cmp"
	"crypto"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/internal/textfile"
	"github.com/agentproto/agentproto/nlp"
)

const maxAgreementBytes = 256 << 10

// An Agreement is the terms on which two organizations federate. One of them
// makes its [Agreement.Document], each adds its signature with [SignAgreement],
// and both put the result in [Partner.Agreement].
type Agreement struct {
	A, B Party
	// ActionTypes is what each side may ask of the other. It is required, and
	// cannot hold [nlp.ActionDelegate].
	ActionTypes []nlp.ActionType
	// MinTrustLevel is what an agent needs. Empty: L2, as chapter 07 §6.2.1 asks.
	MinTrustLevel nlp.TrustLevel
	// DelegationDepth is the longest chain of tokens, and TokenLifetime the
	// longest-lived token, that an action may come under. Zero: no delegated
	// actions, and no bound.
	DelegationDepth int
	TokenLifetime   time.Duration
	// From and Until bound the agreement. Until is required.
	From, Until time.Time
}

// A Party is one side of an [Agreement].
type Party struct {
	// Domain and Key are its [Config.Domain] and the public half of its
	// [Config.Signer]. Both are required.
	Domain string
	Key    crypto.PublicKey
	// Endpoint and Contact are for people to read.
	Endpoint, Contact string
}

type sides[T any] struct {
	A T `json:"party_a,omitzero"`
	B T `json:"party_b,omitzero"`
}

type partyDocument struct {
	Organization string   `json:"organization"`
	TrustDomain  string   `json:"trust_domain"`
	Key          jose.JWK `json:"root_public_key"`
	Endpoint     string   `json:"nl_provider_endpoint"`
	Contact      string   `json:"admin_contact"`
}

func (d *partyDocument) domain() string { return strings.TrimPrefix(d.TrustDomain, "nl://") }

// An agreementDocument is that of chapter 07 §6.2.3.
type agreementDocument struct {
	ID      string               `json:"agreement_id"`
	Version string               `json:"version"`
	Parties sides[partyDocument] `json:"parties"`
	Policy  struct {
		TrustLevel   nlp.TrustLevel   `json:"trust_level_required"`
		ActionTypes  []nlp.ActionType `json:"allowed_action_types"`
		Depth        int              `json:"max_delegation_depth"`
		TokenSeconds int64            `json:"max_token_ttl_seconds"`
		Revocation   string           `json:"revocation_propagation"`
	} `json:"policy"`
	From       nlp.Time                   `json:"effective_from"`
	Until      nlp.Time                   `json:"expires_at"`
	Signatures sides[*nlp.AlgorithmValue] `json:"signatures"`
}

// Document returns the agreement as the unsigned JSON of chapter 07 §6.2.3, under
// a new ID. The error is [nlp.ErrMalformed].
func (a Agreement) Document() ([]byte, error) {
	d := agreementDocument{ID: uuid.NewString(), Version: nlp.Version, From: nlp.NewTime(a.From), Until: nlp.NewTime(a.Until)}
	for side, party := range map[*partyDocument]Party{&d.Parties.A: a.A, &d.Parties.B: a.B} {
		key, err := jose.NewPublicKey(party.Key)
		if err != nil {
			return nil, badAgreement(fmt.Errorf("the Key of %.64q: %w", party.Domain, err))
		}
		*side = partyDocument{party.Domain, "nl://" + party.Domain, key.JWK(), party.Endpoint, party.Contact}
	}
	d.Policy.TrustLevel, d.Policy.ActionTypes, d.Policy.Revocation = cmp.Or(a.MinTrustLevel, nlp.TrustVendor), a.ActionTypes, "immediate"
	d.Policy.Depth, d.Policy.TokenSeconds = a.DelegationDepth, int64((a.TokenLifetime+time.Second-1)/time.Second)
	data, err := strictjson.Marshal(&d)
	if err == nil {
		_, err = parseAgreement(data)
	}
	if err != nil {
		return nil, badAgreement(err)
	}
	return data, nil
}

func badAgreement(err error) error { return nlp.Errorf(nlp.ErrMalformed, "agreement: %v", err) }

// A parsedAgreement keeps its members as they were written, since those are
// what another implementation has signed.
type parsedAgreement struct {
	agreementDocument
	keys    sides[jose.PublicKey]
	members map[string]json.RawMessage
	// signed is the canonical JSON of all but the signatures.
	signed []byte
}

func parseAgreement(document []byte) (*parsedAgreement, error) {
	if len(document) > maxAgreementBytes {
		return nil, errors.New("it is larger than 256 KiB")
	}
	data, err := textfile.Decode(document)
	if err != nil {
		return nil, err
	}
	a := new(parsedAgreement)
	if err := cmp.Or(strictjson.Unmarshal(data, &a.agreementDocument), strictjson.Unmarshal(data, &a.members)); err != nil {
		return nil, err
	}
	switch policy := &a.Policy; {
	case !isIdentifier(a.ID) || a.Version != nlp.Version:
		return nil, errors.New("it needs an agreement_id, and the version 1.0")
	case !isDomain(a.Parties.A.domain()) || !isDomain(a.Parties.B.domain()) || a.Parties.A.domain() == a.Parties.B.domain():
		return nil, errors.New("each party needs its own trust_domain in lower case, such as nl://example.com")
	case !slices.Contains(trustLevels, policy.TrustLevel):
		return nil, errors.New("trust_level_required must be L0, L1, L2 or L3")
	case len(policy.ActionTypes) == 0 || !subset(policy.ActionTypes, actionTypes) || slices.Contains(policy.ActionTypes, nlp.ActionDelegate):
		return nil, errors.New("allowed_action_types needs one or more of exec, template, inject_stdin, inject_tempfile and sdk_proxy")
	case policy.Depth < 0 || policy.TokenSeconds < 0:
		return nil, errors.New("max_delegation_depth and max_token_ttl_seconds cannot be negative")
	case !a.Until.After(a.From.Time):
		return nil, errors.New("expires_at must be after effective_from")
	}
	var errA, errB error
	a.keys.A, errA = a.Parties.A.Key.PublicKey()
	a.keys.B, errB = a.Parties.B.Key.PublicKey()
	if err := cmp.Or(errA, errB); err != nil {
		return nil, fmt.Errorf("root_public_key: %w", err)
	}
	if a.keys.A.Thumbprint() == a.keys.B.Thumbprint() {
		return nil, errors.New("each party needs its own root_public_key")
	}
	delete(a.members, "signatures")
	a.signed, err = canonical(a.members)
	return a, err
}

// SignAgreement returns document with the signature of the party whose key
// signer has. Read the document first. The error is [nlp.ErrMalformed], or the
// signer's own.
func SignAgreement(document []byte, signer crypto.Signer) ([]byte, error) {
	a, err := parseAgreement(document)
	if err != nil {
		return nil, badAgreement(err)
	}
	s, err := jose.NewSigner(signer)
	if err != nil {
		return nil, badAgreement(err)
	}
	switch s.Public().Thumbprint() {
	case a.keys.A.Thumbprint():
		a.Signatures.A, err = sign(s, a.signed)
	case a.keys.B.Thumbprint():
		a.Signatures.B, err = sign(s, a.signed)
	default:
		err = badAgreement(errors.New("the signer's key is that of neither party"))
	}
	if err != nil {
		return nil, err
	}
	if a.members["signatures"], err = strictjson.Marshal(a.Signatures); err != nil {
		return nil, err
	}
	return strictjson.Marshal(a.members)
}
