package provider

import (
	"context"
	"errors"
	"time"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/detect"
)

// Errors that a store returns, bare or wrapped. Any other error from a store
// denies the request with [nlp.ErrUnavailable].
var (
	ErrNotFound = errors.New("nlp: no such record")
	ErrConflict = errors.New("nlp: the record exists or has changed")
	ErrFull     = errors.New("nlp: the store is full")
)

// A Store holds all of a provider's state. Providers that share one act as one.
//
// Its methods are called concurrently. Each is atomic, and once it returns its
// effect is seen by every later call. Times are whole milliseconds. Neither
// side changes the slices, maps and pointers of a record after handing it over,
// so a store need not copy them; secret values are the one exception.
type Store interface {
	AgentStore
	GrantStore
	SecretStore
	DelegationStore
	UsageStore
	MarkStore
	TaskStore
	AuditStore
	detect.Store
}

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

// An AgentStore holds agents by instance ID. It never drops one.
type AgentStore interface {
	// PutAgent stores the record if its Revision is one more than the stored
	// one's, or is 1 and none is stored. Otherwise it returns [ErrConflict].
	PutAgent(ctx context.Context, agent AgentRecord) error
	// Agent returns one agent, or [ErrNotFound].
	Agent(ctx context.Context, instanceID string) (AgentRecord, error)
	// Agents returns the instances of an agent URI, or all agents if it is
	// empty, in any order.
	Agents(ctx context.Context, agentURI string) ([]AgentRecord, error)
}

// A GrantStore holds scope grants. The JSON form of a [Grant] holds all of it.
type GrantStore interface {
	// AddGrant stores a grant, or returns [ErrConflict] if its ID is taken.
	AddGrant(ctx context.Context, grant Grant) error
	// Grant returns one grant, revoked or not, or [ErrNotFound].
	Grant(ctx context.Context, id string) (Grant, error)
	// Grants returns the unrevoked grants of an agent URI, or of all agents if
	// it is empty, in any order.
	Grants(ctx context.Context, agentURI string) ([]Grant, error)
	// RevokeGrant sets Revoked, also if it was set, or returns [ErrNotFound].
	RevokeGrant(ctx context.Context, id string) error
}

// A SecretID names one version of a secret.
type SecretID struct {
	// Name is NAME, category/NAME, project/environment/NAME or
	// project/environment/category/NAME.
	Name string `json:"name"`
	// Version counts from 1.
	Version int `json:"version"`
}

// A SecretVersion describes a version of a secret, without its value. Only
// Removed ever changes. Its JSON form holds all of it.
type SecretVersion struct {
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

// A SecretStore holds secrets and their versions.
type SecretStore interface {
	// AddSecret stores a copy of value if version.Version is one more than the
	// name's highest, removed or not, or is 1 for a new name. Otherwise it
	// returns [ErrConflict].
	AddSecret(ctx context.Context, version SecretVersion, value []byte) error
	// SecretVersions returns every version, removed or not, of the secrets
	// whose name ends in the whole segment base (path.Base of the name), or of
	// all secrets if base is empty, in any order.
	SecretVersions(ctx context.Context, base string) ([]SecretVersion, error)
	// SecretValues returns a fresh copy of each value, in the order of ids,
	// with nil for one that is removed or unknown. The caller wipes them.
	SecretValues(ctx context.Context, ids []SecretID) ([][]byte, error)
	// RemoveSecret destroys a value and sets Removed, also if it was set, or
	// returns [ErrNotFound].
	RemoveSecret(ctx context.Context, id SecretID) error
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

// A DelegationStore holds delegation tokens.
type DelegationStore interface {
	// AddDelegation stores a token, or returns [ErrConflict] if its ID is taken.
	AddDelegation(ctx context.Context, token DelegationRecord, now time.Time) error
	// Delegation returns one token, revoked or not, or [ErrNotFound].
	Delegation(ctx context.Context, tokenID string) (DelegationRecord, error)
	// RevokeDelegations sets Revoked on the tokens that filter selects and on
	// all their descendants by ParentID, on all or on none (chapter 07
	// §3.8.1). It returns those that were not yet revoked, in any order.
	RevokeDelegations(ctx context.Context, filter DelegationFilter) ([]DelegationRecord, error)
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

// A UsageStore counts uses.
type UsageStore interface {
	// TakeLease takes one use of every counter and records the lease. If a
	// counter is at a bound it takes nothing, and returns a [*LimitError] for
	// the first such counter.
	TakeLease(ctx context.Context, lease Lease, now time.Time) error
	// CheckLease returns what TakeLease would, and changes nothing.
	CheckLease(ctx context.Context, lease Lease, now time.Time) error
	// ReleaseLease ends a lease, and gives its uses back if refund is set. For
	// a lease that it does not hold, or has released, it does nothing.
	ReleaseLease(ctx context.Context, id string, refund bool) error
}

// A MarkStore holds small facts that are written once: which agent an
// attestation belongs to, an approval, a partner's revocation. A mark is live
// until just before its until, or for good if that is zero. A full store
// returns [ErrFull]; it never forgets a live mark.
type MarkStore interface {
	// SetMark stores value, which is not empty, unless key has a live mark. It
	// returns the value that key now has.
	SetMark(ctx context.Context, key, value string, until, now time.Time) (string, error)
	// Mark returns the value of key's live mark, or "".
	Mark(ctx context.Context, key string, now time.Time) (string, error)
}

// A Task is work to be done later, at least once: a phase of a rotation, a
// scheduled revocation, a revocation that a partner has yet to confirm.
type Task struct {
	ID  string
	Due time.Time
	// Data is a versioned document that holds no secret.
	Data []byte
}

// A TaskStore holds tasks until they are done.
type TaskStore interface {
	// PutTask stores a task, in place of any with its ID.
	PutTask(ctx context.Context, task Task) error
	// ClaimTasks returns up to limit tasks that are due at or before now,
	// earliest first, and sets their Due to retryAt, which is after now, so
	// that no other caller gets them until then.
	ClaimTasks(ctx context.Context, now, retryAt time.Time, limit int) ([]Task, error)
	// DeleteTask removes a task, if it is there.
	DeleteTask(ctx context.Context, id string) error
}

// An AuditStore holds the audit chain. The JSON form of an entry holds all of
// it, and must come back the same, since it is under a MAC.
type AuditStore interface {
	// AppendAudit calls next with the last entry, or with nil for an empty
	// log, and stores what it returns, with no other append between the two:
	// that is what keeps the chain from forking. If next fails, AppendAudit
	// stores nothing and returns that error. It may call next more than once.
	AppendAudit(ctx context.Context, next func(last *nlp.AuditEntry) (*nlp.AuditEntry, error)) error
	// AuditEntries returns the first limit entries whose Sequence is above
	// after, in order.
	AuditEntries(ctx context.Context, after int64, limit int) ([]nlp.AuditEntry, error)
	// QueryAudit returns one page, in order of Sequence, and whether more
	// follow. Page and PageSize are positive. The query's Target matches any
	// one of the comma-separated parts of an entry's.
	QueryAudit(ctx context.Context, query nlp.AuditQuery) (entries []nlp.AuditEntry, more bool, err error)
	// PruneAudit drops the entries up to and including the Sequence through,
	// which is below the last entry's.
	PruneAudit(ctx context.Context, through int64) error
}
