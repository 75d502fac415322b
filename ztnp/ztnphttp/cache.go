package ztnphttp

import (
	"context"
	"sync"
	"time"
)

const (
	fetchTimeout = 10 * time.Second
	// retryInterval spaces out fetches while there is no valid copy.
	retryInterval = time.Second
	// refetchInterval spaces out those that a peer provokes with an unknown kid.
	refetchInterval = 10 * time.Second
)

// A cache holds one fetched document for a bounded time. Callers share one fetch,
// which none of them can cancel: hanging up must not buy a peer another.
type cache[T any] struct {
	fetch func(context.Context) (*T, error)
	ttl   time.Duration
	now   func() time.Time

	mu        sync.Mutex // guards the rest
	value     *T
	expires   time.Time
	err       error // of the last fetch
	ended     time.Time
	refetched time.Time
	fetching  chan struct{} // closed when the fetch in progress ends
}

// get returns a copy that is younger than the ttl. If that is not good enough, it
// tries for a newer one. It never falls back on one that is older.
func (c *cache[T]) get(ctx context.Context, goodEnough func(*T) bool) (*T, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := c.now()
	valid := c.value != nil && now.Before(c.expires)
	switch {
	case valid && goodEnough(c.value):
		return c.value, nil
	case c.fetching != nil:
	case valid && now.Sub(c.refetched) < refetchInterval:
		return c.value, nil
	case !valid && c.err != nil && now.Sub(c.ended) < retryInterval:
		return nil, c.err
	default:
		if valid {
			c.refetched = now
		}
		c.fetching = make(chan struct{})
		go c.refresh(context.WithoutCancel(untraced{ctx}), now)
	}

	done := c.fetching
	c.mu.Unlock()
	select {
	case <-done:
		c.mu.Lock()
	case <-ctx.Done():
		c.mu.Lock()
		return nil, unavailable("fetching", context.Cause(ctx))
	}
	if c.err != nil && !c.now().Before(c.expires) {
		return nil, c.err
	}
	return c.value, nil
}

func (c *cache[T]) refresh(ctx context.Context, began time.Time) {
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	value, err := c.fetch(ctx)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err, c.ended = err, c.now(); err == nil {
		c.value, c.expires = value, began.Add(c.ttl)
	}
	close(c.fetching)
	c.fetching = nil
}
