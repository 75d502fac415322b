package pap

import (
	"context"
	"errors"
	"time"

	"github.com/agentproto/agentproto/internal/replay"
)

// A Store is the set of consumed nonces (sections 6.2.2 and 16.3). Replicas of
// one agent must share one. It is safe for concurrent use.
type Store interface {
	// ConsumeNonce records nonce until keepUntil, atomically: of all calls with
	// one nonce, at most one returns nil. It returns [ErrReplay] if the nonce is
	// recorded, or if keepUntil is not after now, since it may have been purged.
	//
	// A store that forgets when it restarts returns [ErrRestart] if issuedAt is
	// before it started; a durable one ignores issuedAt. A full store returns
	// [ErrBusy], and never drops a live nonce. Any error denies the token, and
	// records nothing. A nonce is 1 to 128 ASCII letters, digits, '-' or '_',
	// and case matters.
	ConsumeNonce(ctx context.Context, nonce string, issuedAt, keepUntil, now time.Time) error
}

// A MemoryStore is a [Store] that lasts as long as its process.
type MemoryStore struct {
	started time.Time
	nonces  *replay.Set
}

// NewMemoryStore returns an empty store for up to 1,048,576 live nonces. It
// refuses tokens issued before now, which an earlier process may have accepted.
func NewMemoryStore() *MemoryStore { return newMemoryStore(time.Now(), defaultNonces) }

func newMemoryStore(started time.Time, capacity int) *MemoryStore {
	return &MemoryStore{started: started, nonces: replay.NewSet(capacity)}
}

// ConsumeNonce implements [Store].
func (s *MemoryStore) ConsumeNonce(_ context.Context, nonce string, issuedAt, keepUntil, now time.Time) error {
	if issuedAt.Before(s.started) {
		return ErrRestart
	}
	switch err := s.nonces.Use(nonce, keepUntil, now); {
	case err == nil:
		return nil
	case errors.Is(err, replay.ErrFull):
		return ErrBusy
	default:
		return ErrReplay
	}
}
