package provider

import (
	"time"

	"github.com/agentproto/agentproto/nlp"
)

// An AgentRecord is a registered agent. Its JSON form holds all of it.
type AgentRecord struct {
	Identity nlp.AgentIdentity `json:"identity"`
	// CredentialHash is a salted hash in the PHC string format.
	CredentialHash string `json:"credential_hash"`
	// ByDetection reports that detection, not a person, suspended the agent.
	ByDetection bool `json:"by_detection,omitzero"`
	// Revision is 1 for a new record, and one more at each change.
	Revision int64 `json:"revision"`
}

// A SecretID names one version of a secret.
type SecretID struct {
	// Name is NAME, category/NAME, project/environment/NAME or
	// project/environment/category/NAME.
	Name string `json:"name"`
	// Version counts from 1.
	Version int `json:"version"`
}

// A SecretRecord describes a version of a secret, without its value. Only
// Removed ever changes. Its JSON form holds all of it.
type SecretRecord struct {
	SecretID
	CreatedAt nlp.Time `json:"created_at"`
	Honeypot  bool     `json:"honeypot,omitzero"`
	// Removed reports that the value is gone. The description stays, so that
	// the number is never given to another value (chapter 08 §8.1).
	Removed bool `json:"removed,omitzero"`

	// From version 2, these describe the rotation that made this version. The
	// version before is deprecated at GraceEnds and removed at CleanupAt.
	RotationID string   `json:"rotation_id,omitempty"`
	Reason     string   `json:"reason,omitempty"`
	GraceEnds  nlp.Time `json:"grace_ends,omitzero"`
	CleanupAt  nlp.Time `json:"cleanup_at,omitzero"`
}

// A DelegationRecord is a delegation token, and the fields that find it.
type DelegationRecord struct {
	TokenID string
	// ParentID is empty for a token that derives straight from its grant.
	ParentID string
	GrantID  string
	// IssuerID and SubjectID are instance IDs. SubjectID is empty if any
	// instance of SubjectURI may use the token.
	IssuerID, SubjectID string
	SubjectURI          string
	// Token is the signed document. It is not secret.
	Token []byte
	// BindingKey may be empty. It is key material, to be encrypted at rest.
	BindingKey nlp.Credential
	Revoked    bool
	// KeepUntil is when the store may drop the record.
	KeepUntil time.Time
}

// A DelegationFilter selects the tokens that match any of its fields that is
// not empty.
type DelegationFilter struct {
	TokenID, GrantID string
	// InstanceID matches IssuerID and SubjectID.
	InstanceID string
	SubjectURI string
}

// A Counter is something that can be used a limited number of times: a
// permission, a delegation token or an approval.
type Counter struct {
	Key string
	// MaxUses bounds the uses ever taken, and MaxConcurrent the live leases.
	// A negative bound is no bound.
	MaxUses, MaxConcurrent int64
	// KeepUntil is when the store may forget the count. It is the same for
	// each use of a Key.
	KeepUntil time.Time
}

// A Lease is one action's hold on its counters. It is live until it is
// released, or until just before Until if its provider dies first.
type Lease struct {
	// ID is unique, and the keys of Counters are distinct.
	ID       string
	Until    time.Time
	Counters []Counter
}

// A LimitError says which counter of a [Lease] is at its bound.
type LimitError struct {
	Key string
	// Concurrent is false if the uses are spent, whatever the live leases.
	Concurrent bool
}

func (e *LimitError) Error() string { return "nlp: counter " + e.Key + " is at its limit" }

// A Task is work to be done later, at least once: a phase of a rotation, a
// scheduled revocation, a revocation that a partner has yet to confirm.
type Task struct {
	ID  string
	Due time.Time
	// Data is a versioned document that holds no secret.
	Data []byte
}
