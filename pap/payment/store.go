package payment

import (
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

// KeyOf returns the key of the payment with this format and [Payment].ID.
func KeyOf(format Format, id []byte) Key { return sha256.Sum256(append([]byte(format), id...)) }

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

// DefaultMaxSpent is the capacity of the default store.
const DefaultMaxSpent = 1 << 20

// NewMemoryStore returns a Store of at most limit live records (zero:
// [DefaultMaxSpent]), which refuses further payments when it is full. It
// forgets on a restart, after which old payments can be spent again: use a
// durable store for payments of any worth.
func NewMemoryStore(limit int) Store {
	if limit <= 0 {
		limit = DefaultMaxSpent
	}
	return &memoryStore{spent: expiry.NewMap[Key, struct{}](limit)}
}

type memoryStore struct {
	mu    sync.Mutex
	spent *expiry.Map[Key, struct{}]
}

func (s *memoryStore) Spend(_ context.Context, key Key, keepUntil, now time.Time) (bool, error) {
	if keepUntil.IsZero() {
		keepUntil = time.Date(10000, time.January, 1, 0, 0, 0, 0, time.UTC)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, spent := s.spent.Get(key, now); spent {
		return false, nil
	}
	err := s.spent.Put(key, struct{}{}, keepUntil, now)
	return err == nil, fault.Wrap(pap.ErrBusy, "spent payments", err)
}

func (s *memoryStore) Spent(_ context.Context, key Key, now time.Time) (bool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, spent := s.spent.Get(key, now)
	return spent, nil
}
