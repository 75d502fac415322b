package recent

import "time"

// A Seen holds a request until SeenFor has passed or SeenCount later ones have
// arrived, and for at most twice that.
const (
	SeenFor   = 5 * time.Minute
	SeenCount = 4096
)

// Seen is the set of one peer's latest requests. The zero value is empty and
// holds no memory.
type Seen struct {
	young, old map[uint64]struct{}
	since      time.Duration // when young was started
}

// Has reports whether key is in the set.
func (s *Seen) Has(key uint64) bool {
	_, ok := s.young[key]
	if !ok {
		_, ok = s.old[key]
	}
	return ok
}

// Len returns the size of the set.
func (s *Seen) Len() int { return len(s.young) + len(s.old) }

// Add adds a key.
func (s *Seen) Add(key uint64, now time.Duration) {
	if s.young == nil {
		s.young = make(map[uint64]struct{})
	}
	if s.Len() == 0 {
		s.since = now
	}
	s.young[key] = struct{}{}
}

// Age forgets what is no longer promised. Call it before Add, and now and then
// for an idle peer.
func (s *Seen) Age(now time.Duration) {
	switch {
	case len(s.young) >= SeenCount:
		clear(s.old)
		s.young, s.old, s.since = s.old, s.young, now
	case now-s.since >= SeenFor:
		s.young, s.old, s.since = nil, s.young, now
	}
}
