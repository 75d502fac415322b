package nlp

import (
	"bytes"
	"context"
	"fmt"
	"math/bits"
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
// replies it drops the oldest of the size that takes the most room, so that one
// agent's long output costs nobody a short reply. Their IDs stay.
type MemoryStore struct {
	mu     sync.Mutex
	claims *expiry.Map[string, *StoredReply]
	// bodies lists the entries that hold a reply, by the bit length of its size.
	bodies    [bits.UintSize]bodyQueue
	bodyBytes int
	// rates holds the Unix nanoseconds of each key's requests, oldest first.
	rates *expiry.Map[string, []int64]
}

// A bodyQueue holds replies of like size, oldest first.
type bodyQueue struct {
	bodies []storedBody
	bytes  int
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
		q := &s.bodies[bits.Len(uint(len(reply)))]
		q.bodies = append(q.bodies, storedBody{entry, expires})
		q.bytes += len(reply)
		s.bodyBytes += len(reply)
	}
	s.trim(now)
	return s.claims.Put(key, entry, expires, now)
}

// trim drops the replies that have expired or do not fit.
func (s *MemoryStore) trim(now time.Time) {
	for {
		fullest := &s.bodies[0]
		for i := range s.bodies {
			q := &s.bodies[i]
			for len(q.bodies) > 0 && !now.Before(q.bodies[0].expires) {
				s.dropOldest(q)
			}
			if q.bytes > fullest.bytes {
				fullest = q
			}
		}
		if s.bodyBytes <= memoryReplyBytes {
			return
		}
		s.dropOldest(fullest)
	}
}

func (s *MemoryStore) dropOldest(q *bodyQueue) {
	oldest := q.bodies[0].entry
	q.bytes -= len(oldest.Reply)
	s.bodyBytes -= len(oldest.Reply)
	oldest.Reply = nil
	q.bodies[0] = storedBody{}
	q.bodies = q.bodies[1:]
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
