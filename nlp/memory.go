package nlp

import (
	"bytes"
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/agentproto/agentproto/internal/expiry"
)

const (
	memoryClaims     = 1 << 18
	memoryReplyBytes = 64 << 20
	memoryRateKeys   = 1 << 17
)

// A MemoryStore is a [ReplyStore] and a [RateStore] for one process. It holds
// 262,144 message IDs and 131,072 rate keys, and refuses more. Past 64 MiB of
// replies it drops the oldest, but keeps their IDs.
type MemoryStore struct {
	mu     sync.Mutex
	claims *expiry.Map[string, *StoredReply]
	// bodies lists the entries that hold a reply, oldest first.
	bodies    []storedBody
	bodyBytes int
	// rates holds the Unix nanoseconds of each key's requests, oldest first.
	rates *expiry.Map[string, []int64]
}

type storedBody struct {
	entry   *StoredReply
	expires time.Time
}

// NewMemoryStore returns an empty store.
func NewMemoryStore() *MemoryStore {
	return &MemoryStore{
		claims: expiry.NewMap[string, *StoredReply](memoryClaims),
		rates:  expiry.NewMap[string, []int64](memoryRateKeys),
	}
}

// Claim implements [ReplyStore].
func (s *MemoryStore) Claim(_ context.Context, key, digest string, expires, now time.Time) (*StoredReply, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if held, ok := s.claims.Get(key, now); ok {
		return &StoredReply{Digest: held.Digest, Done: held.Done, Reply: bytes.Clone(held.Reply)}, nil
	}
	if err := s.claims.Put(key, &StoredReply{Digest: digest}, expires, now); err != nil {
		return nil, fmt.Errorf("nlp: reply cache: %w", err)
	}
	return nil, nil
}

// Finish implements [ReplyStore].
func (s *MemoryStore) Finish(_ context.Context, key string, reply []byte, expires, now time.Time) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	held, ok := s.claims.Get(key, now)
	if !ok {
		return nil
	}
	entry := &StoredReply{Digest: held.Digest, Done: true}
	if len(reply) > 0 {
		entry.Reply = bytes.Clone(reply)
		s.bodies = append(s.bodies, storedBody{entry, expires})
		s.bodyBytes += len(reply)
	}
	for len(s.bodies) > 0 && (s.bodyBytes > memoryReplyBytes || !now.Before(s.bodies[0].expires)) {
		oldest := s.bodies[0].entry
		s.bodyBytes -= len(oldest.Reply)
		oldest.Reply = nil
		s.bodies[0] = storedBody{}
		s.bodies = s.bodies[1:]
	}
	return s.claims.Put(key, entry, expires, now)
}

// Release implements [ReplyStore].
func (s *MemoryStore) Release(_ context.Context, key string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if held, ok := s.claims.Get(key, time.Time{}); ok && !held.Done {
		s.claims.Delete(key)
	}
	return nil
}

// Take implements [RateStore].
func (s *MemoryStore) Take(_ context.Context, key string, limit int, window time.Duration, now time.Time) (RateStatus, error) {
	if limit <= 0 {
		return RateStatus{Reset: now.Add(window)}, nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	times, _ := s.rates.Get(key, now)
	for cutoff := now.Add(-window).UnixNano(); len(times) > 0 && times[0] <= cutoff; {
		times = times[1:]
	}
	leaves := func(i int) time.Time { return now.Add(time.Duration(times[i]-now.UnixNano()) + window) }
	if len(times) >= limit {
		return RateStatus{Limit: limit, Reset: leaves(len(times) - limit)}, nil
	}
	at := now.UnixNano()
	if len(times) > 0 {
		at = max(at, times[len(times)-1]) // callers read the clock before they take the lock
	}
	times = append(times, at)
	if err := s.rates.Put(key, times, leaves(len(times)-1), now); err != nil {
		return RateStatus{}, fmt.Errorf("nlp: rate limits: %w", err)
	}
	return RateStatus{Allowed: true, Limit: limit, Remaining: limit - len(times), Reset: leaves(0)}, nil
}
