package recovery

import (
	"bytes"
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

// A Record is all that a [Store] keeps about one principal: a recovery mandate,
// or the revocation that replaced it. Records never expire.
type Record struct {
	Principal   pap.DID
	MandateHash string
	CreatedAt   time.Time // the mandate's, in whole microseconds
	// Data is the JSON of the [Mandate], or once revoked of the [Revocation].
	Data []byte
	// Position is zero until the principal is revoked. It is then positive,
	// and greater than that of every revocation that became visible before.
	Position int64
}

// A Store keeps a [NotarySet]'s records, which are verified before it sees
// them. It is safe for concurrent use, and each method is atomic.
type Store interface {
	// PutMandate stores r, whose Position is zero, and reports true, if the
	// principal has no record, or has an unrevoked one with an earlier
	// CreatedAt. Otherwise it changes nothing and reports false.
	PutMandate(ctx context.Context, r Record) (bool, error)
	// Revoke sets the Data and Position of the principal's record and reports
	// true, if the record is unrevoked and has this MandateHash. Otherwise it
	// changes nothing and reports false.
	Revoke(ctx context.Context, principal pap.DID, mandateHash string, data []byte) (bool, error)
	// Record returns the principal's record, and whether there is one.
	Record(ctx context.Context, principal pap.DID) (Record, bool, error)
	// Revocations returns up to limit records whose Position is greater than
	// after, in order of Position. Neither argument is negative.
	Revocations(ctx context.Context, after int64, limit int) ([]Record, error)
}

// A MemoryStore is a [Store] that forgets its revocations on a restart.
type MemoryStore struct {
	// Capacity is how many principals it holds. When full it refuses new ones,
	// and still revokes those that it has. Set it before first use. Zero: 10,000.
	Capacity int

	mu      sync.RWMutex
	records map[pap.DID]Record
	revoked []pap.DID // revoked[i] has Position i+1
}

// NewMemoryStore returns an empty MemoryStore.
func NewMemoryStore() *MemoryStore { return &MemoryStore{} }

func (r Record) revoked() bool { return r.Position != 0 }

func (r Record) clone() Record {
	r.Data = bytes.Clone(r.Data)
	return r
}

// PutMandate implements [Store].
func (s *MemoryStore) PutMandate(_ context.Context, r Record) (bool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	old, known := s.records[r.Principal]
	if known && (old.revoked() || !old.CreatedAt.Before(r.CreatedAt)) {
		return false, nil
	}
	if limit := cmp.Or(s.Capacity, 10_000); !known && len(s.records) >= limit {
		return false, fault.New(pap.ErrBusy, "", "the notary set is at its limit of %d principals", limit)
	}
	if s.records == nil {
		s.records = map[pap.DID]Record{}
	}
	s.records[r.Principal] = r.clone()
	return true, nil
}

// Revoke implements [Store].
func (s *MemoryStore) Revoke(_ context.Context, principal pap.DID, mandateHash string, data []byte) (bool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r, known := s.records[principal]
	if !known || r.revoked() || r.MandateHash != mandateHash {
		return false, nil
	}
	s.revoked = append(s.revoked, principal)
	r.Data, r.Position = bytes.Clone(data), int64(len(s.revoked))
	s.records[principal] = r
	return true, nil
}

// Record implements [Store].
func (s *MemoryStore) Record(_ context.Context, principal pap.DID) (Record, bool, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	r, known := s.records[principal]
	return r.clone(), known, nil
}

// Revocations implements [Store].
func (s *MemoryStore) Revocations(_ context.Context, after int64, limit int) ([]Record, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	var page []Record
	for i := max(after, 0); i < int64(len(s.revoked)) && len(page) < limit; i++ {
		page = append(page, s.records[s.revoked[i]].clone())
	}
	return page, nil
}
