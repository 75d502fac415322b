package replay

import (
	"crypto/sha256"
	"errors"
	"sync"
	"time"

	"github.com/agentproto/agentproto/internal/expiry"
)

// Errors of Set.Use.
var (
	ErrReplayed = errors.New("already used")
	ErrFull     = expiry.ErrFull
)

// A Set accepts each value once during its life. It keeps hashes, so an entry's
// size does not depend on the peer. It is safe for concurrent use.
type Set struct {
	mu     sync.Mutex
	used   *expiry.Map[[sha256.Size]byte, struct{}]
	latest time.Time // the latest time seen; entries up to it are gone
}

// NewSet returns a Set that remembers at most limit live values.
func NewSet(limit int) *Set {
	return &Set{used: expiry.NewMap[[sha256.Size]byte, struct{}](limit)}
}

// Use consumes value, and remembers it until deadline. It returns ErrReplayed
// if value was used, or if deadline has passed by any caller's clock, since the
// Set can then no longer tell. A full Set returns ErrFull.
func (s *Set) Use(value string, deadline, now time.Time) error {
	key := sha256.Sum256([]byte(value))
	// Deadlines come from the wall clock. By monotonic readings, a wall clock that
	// is set back would seem to advance, and so revive what was purged.
	deadline, now = deadline.Round(0), now.Round(0)
	s.mu.Lock()
	defer s.mu.Unlock()
	if now.After(s.latest) {
		s.latest = now
	}
	if _, ok := s.used.Get(key, s.latest); ok || !s.latest.Before(deadline) {
		return ErrReplayed
	}
	return s.used.Put(key, struct{}{}, deadline, s.latest)
}
