// Package ratelimit provides a sliding-window rate limiter with a bounded
// number of keys.
package ratelimit

import (
	"sync"
	"time"

	"github.com/agentproto/agentproto/internal/expiry"
)

// A Limiter admits a fixed number of events per key in any span of one window.
// It is exact: it keeps the time of each admitted event, 8 bytes apiece. It is
// safe for concurrent use.
type Limiter[K comparable] struct {
	limit  int
	window time.Duration

	mu     sync.Mutex
	origin time.Time
	events *expiry.Map[K, []time.Duration] // since origin, oldest first
}

// A Decision is the outcome of Limiter.Allow.
type Decision struct {
	Allowed   bool
	Remaining int           // events still allowed now
	Reset     time.Duration // until the oldest event leaves the window; when refused, how long to wait
}

// New returns a Limiter of limit events per window, for at most maxKeys keys at
// a time. Past that, new keys are refused until an old one falls idle.
func New[K comparable](limit int, window time.Duration, maxKeys int) *Limiter[K] {
	return &Limiter[K]{limit: limit, window: window, events: expiry.NewMap[K, []time.Duration](maxKeys)}
}

// Allow counts one event for key if the limit admits it. A refusal is not counted.
func (l *Limiter[K]) Allow(key K, now time.Time) Decision {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.origin.IsZero() {
		l.origin = now
	}
	t := now.Sub(l.origin)
	events, _ := l.events.Get(key, now)
	for len(events) > 0 && events[0]+l.window <= t {
		events = events[1:]
	}
	refusal := Decision{Reset: l.window}
	if len(events) > 0 {
		refusal.Reset = events[0] + l.window - t
	}
	if len(events) >= l.limit || l.events.Put(key, append(events, t), now.Add(l.window), now) != nil {
		return refusal
	}
	return Decision{Allowed: true, Remaining: l.limit - len(events) - 1, Reset: refusal.Reset}
}
