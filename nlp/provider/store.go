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
// [NewMemoryStore] and package nlpsql have one each, and package storetest checks
// yours. To keep only the secrets elsewhere, embed one and replace their four methods.
//
// Its methods are called concurrently. Each is atomic, and once it returns its
// effect is seen by every later call. Times are whole milliseconds. Neither
// side changes the slices, maps and pointers of a record after handing it over,
// so a store need not copy them; secret values are the one exception.
type Store interface {
	// Agents are held by instance ID, and never dropped.

	// PutAgent stores the record if its Revision is one more than the stored
	// one's, or is 1 and none is stored. Otherwise it returns [ErrConflict].
	PutAgent(ctx context.Context, agent AgentRecord) error
	// Agent returns one agent, or [ErrNotFound].
	Agent(ctx context.Context, instanceID string) (AgentRecord, error)
	// Agents returns the instances of an agent URI, or all agents if it is
	// empty, in any order.
	Agents(ctx context.Context, agentURI string) ([]AgentRecord, error)

	// The JSON form of a [Grant] holds all of it.

	// AddGrant stores a grant, or returns [ErrConflict] if its ID is taken.
	AddGrant(ctx context.Context, grant Grant) error
	// Grant returns one grant, revoked or not, or [ErrNotFound].
	Grant(ctx context.Context, id string) (Grant, error)
	// Grants returns the unrevoked grants of an agent URI, or of all agents if
	// it is empty, in any order.
	Grants(ctx context.Context, agentURI string) ([]Grant, error)
	// RevokeGrant sets Revoked, also if it was set, or returns [ErrNotFound].
	RevokeGrant(ctx context.Context, id string) error

	// AddSecret stores a copy of value if version.Version is one more than the
	// name's highest, removed or not, or is 1 for a new name. Otherwise it
	// returns [ErrConflict].
	AddSecret(ctx context.Context, version SecretRecord, value []byte) error
	// SecretVersions returns every version, removed or not, of the secrets
	// whose name ends in the whole segment base (path.Base of the name), or of
	// all secrets if base is empty, in any order.
	SecretVersions(ctx context.Context, base string) ([]SecretRecord, error)
	// SecretValues returns a fresh copy of each value, in the order of ids,
	// with nil for one that is removed or unknown. The caller wipes them.
	SecretValues(ctx context.Context, ids []SecretID) ([][]byte, error)
	// RemoveSecret destroys a value and sets Removed, also if it was set, or
	// returns [ErrNotFound].
	RemoveSecret(ctx context.Context, id SecretID) error

	// AddDelegation stores a token, or returns [ErrConflict] if its ID is taken.
	AddDelegation(ctx context.Context, token DelegationRecord, now time.Time) error
	// Delegation returns one token, revoked or not, or [ErrNotFound].
	Delegation(ctx context.Context, tokenID string) (DelegationRecord, error)
	// RevokeDelegations sets Revoked on the tokens that filter selects and on
	// all their descendants by ParentID, on all or on none (chapter 07
	// §3.8.1). It returns those that were not yet revoked, in any order.
	RevokeDelegations(ctx context.Context, filter DelegationFilter) ([]DelegationRecord, error)

	// TakeLease takes one use of every counter and records the lease. If a
	// counter is at a bound it takes nothing, and returns a [*LimitError] for
	// the first such counter.
	TakeLease(ctx context.Context, lease Lease, now time.Time) error
	// CheckLease returns what TakeLease would, and changes nothing.
	CheckLease(ctx context.Context, lease Lease, now time.Time) error
	// ReleaseLease ends a lease, and gives its uses back if refund is set. For
	// a lease that it does not hold, or has released, it does nothing.
	ReleaseLease(ctx context.Context, id string, refund bool) error

	// A mark is a small fact that is written once: which agent an attestation
	// belongs to, an approval, a partner's revocation. It is live until just
	// before its until, or for good if that is zero. A full store returns
	// [ErrFull]; it never forgets a live mark.

	// SetMark stores value, which is not empty, unless key has a live mark. It
	// returns the value that key now has.
	SetMark(ctx context.Context, key, value string, until, now time.Time) (string, error)
	// Mark returns the value of key's live mark, or "".
	Mark(ctx context.Context, key string, now time.Time) (string, error)

	// PutTask stores a task, in place of any with its ID.
	PutTask(ctx context.Context, task Task) error
	// ClaimTasks returns up to limit tasks that are due at or before now,
	// earliest first, and sets their Due to retryAt, which is after now, so
	// that no other caller gets them until then.
	ClaimTasks(ctx context.Context, now, retryAt time.Time, limit int) ([]Task, error)
	// DeleteTask removes a task, if it is there.
	DeleteTask(ctx context.Context, id string) error

	// The JSON form of an audit entry holds all of it, and must come back the
	// same, since it is under a MAC.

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

	// The threat scores and the incident log.
	detect.Store
}
