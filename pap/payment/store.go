package payment

import (
	"cmp"
	"context"
	"crypto/sha256"
	"sync"
	"time"

	"github.com/agentproto/agentproto/internal/expiry"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

// A Key names a spent payment. It is a hash, so no proof outlives its session
// in a store (section 13.7.3).
type Key [sha256.Size]byte

// A Store records spent payments. All payees that accept the same coins must
// share one. It is safe for concurrent use, and its error denies the payment.
type Store interface {
	// Spend records key and reports true, unless key is already recorded: of
	// any number of concurrent calls, exactly one reports true. The record may
	// be dropped once keepUntil is not after now. A zero keepUntil means never.
	Spend(ctx context.Context, key Key, keepUntil, now time.Time) (bool, error)
	// Spent reports whether key is recorded, and changes nothing.
	Spent(ctx context.Context, key Key, now time.Time) (bool, error)
}

// A MemoryStore is a [Store] that forgets on a restart, after which old
// payments can be spent again: use a durable store for payments of any worth.
type MemoryStore struct {
	// Capacity is how many live records it holds. When full it refuses further
	// payments. Set it before first use. Zero: 1,048,576.
	Capacity int

	mu    sync.Mutex
	spent *expiry.Map[Key, struct{}]
}

// NewMemoryStore returns an empty MemoryStore.
func NewMemoryStore() *MemoryStore { return &MemoryStore{} }

// Spend implements [Store].
func (s *MemoryStore) Spend(_ context.Context, key Key, keepUntil, now time.Time) (bool, error) {
	if keepUntil.IsZero() {
		keepUntil = time.Date(10000, time.January, 1, 0, 0, 0, 0, time.UTC)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, spent := s.table().Get(key, now); spent {
		return false, nil
	}
	err := s.table().Put(key, struct{}{}, keepUntil, now)
	return err == nil, fault.Wrap(pap.ErrBusy, "spent payments", err)
}

// Spent implements [Store].
func (s *MemoryStore) Spent(_ context.Context, key Key, now time.Time) (bool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, spent := s.table().Get(key, now)
	return spent, nil
}

// table needs s.mu held.
func (s *MemoryStore) table() *expiry.Map[Key, struct{}] {
	if s.spent == nil {
		s.spent = expiry.NewMap[Key, struct{}](cmp.Or(s.Capacity, 1<<20))
	}
	return s.spent
}
