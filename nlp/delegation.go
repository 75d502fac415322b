package nlp

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
)

// A DelegationRequest asks for a token that lets another agent do part of what
// the caller may (§4.4, chapter 07 §3).
type DelegationRequest struct {
	// Issuer and IssuerInstanceID must name the caller. A [Server] refuses any
	// other agent with [ErrInvalidAgent], and fills in what is left empty.
	Issuer           string `json:"issuer"`
	IssuerInstanceID string `json:"issuer_instance_id"`
	// Subject is the URI of the agent that may use the token, and
	// SubjectInstanceID the one instance of it.
	Subject           string          `json:"subject"`
	SubjectInstanceID string          `json:"subject_instance_id,omitempty"`
	Scope             DelegationScope `json:"scope"`
	TTLSeconds        int             `json:"ttl_seconds,omitzero"`
	// ParentTokenID passes on part of a delegation that was made to the caller.
	ParentTokenID string `json:"parent_token_id,omitempty"`
	// BindingProof is [BindingProof] of the parent token at the message's timestamp.
	BindingProof string `json:"binding_proof,omitempty"`
	// BindingKey is never sent: a [Client] makes BindingProof from it.
	BindingKey Credential `json:"-"`
}

// A DelegationScope is what a delegation allows.
type DelegationScope struct {
	Secrets             []string                           `json:"secrets"`
	Actions             []ActionType                       `json:"actions,omitempty"`
	MaxUses             int                                `json:"max_uses"`
	ResourceConstraints map[ActionType]ResourceConstraints `json:"resource_constraints,omitempty"`
	// TTLSeconds is used only by a delegate action (chapter 02 §5.7).
	TTLSeconds int `json:"ttl_seconds,omitzero"`
}

// ResourceConstraints narrow one action type of a delegation. A constraint of
// any other name is refused with [ErrInvalidConstraints], since to ignore it
// would delegate more than the issuer meant to.
type ResourceConstraints struct {
	// AllowedCommands holds patterns such as "kubectl apply *".
	AllowedCommands     []string `json:"allowed_commands,omitzero"`
	NetworkDestinations []string `json:"network_destinations,omitzero"`
}

// UnmarshalJSON reads the constraints, and refuses one that it does not know.
func (c *ResourceConstraints) UnmarshalJSON(data []byte) error {
	type plain ResourceConstraints
	if unmarshalKnown(data, (*plain)(c)) != nil {
		return Errorf(ErrInvalidConstraints, "resource_constraints takes only the string lists allowed_commands and network_destinations")
	}
	return nil
}

// A DelegationResponse refers to a token, which stays with the provider.
type DelegationResponse struct {
	TokenID   string `json:"token_id"`
	ExpiresAt Time   `json:"expires_at"`
	// BindingKey, if set, is needed beside TokenID to use the token (chapter
	// 07 §3.4). A reply that holds one is never cached.
	BindingKey Credential `json:"token_binding_key,omitzero"`
}

// BindingProof shows that an agent holds a token's binding key (chapter 07
// §3.4). It is the hex HMAC-SHA256, under the key's text, of the token ID, the
// agent's instance ID and the wire form of the time, one after another.
func BindingProof(key Credential, tokenID, instanceID string, at Time) string {
	mac := hmac.New(sha256.New, []byte(key.Reveal()))
	mac.Write([]byte(tokenID + instanceID + at.String()))
	return hex.EncodeToString(mac.Sum(nil))
}

// A DelegationRevoke withdraws a token and all that derive from it.
type DelegationRevoke struct {
	TokenID string `json:"token_id"`
	Reason  string `json:"reason,omitempty"`
}

// A DelegationRevokeAck confirms a [DelegationRevoke].
type DelegationRevokeAck struct {
	TokenID string `json:"token_id"`
	// Status is "revoked".
	Status string `json:"status"`
	// CascadeCount is the number of derived tokens that went with it.
	CascadeCount int `json:"cascade_count"`
}

func (r *DelegationRequest) validate() error   { return required("subject", r.Subject) }
func (r *DelegationResponse) validate() error  { return required("token_id", r.TokenID) }
func (r *DelegationRevoke) validate() error    { return required("token_id", r.TokenID) }
func (r *DelegationRevokeAck) validate() error { return required("status", r.Status) }
