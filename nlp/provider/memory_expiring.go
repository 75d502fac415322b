package provider

import (
	"context"
	"maps"
	"time"
)

// never is the deadline of a mark that does not expire.
var never = time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)

// anyTime reads an expiring table without expiring anything, for the calls
// that are not told the time.
var anyTime time.Time

// AddDelegation implements [Store].
func (s *MemoryStore) AddDelegation(_ context.Context, token DelegationRecord, now time.Time) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, ok := s.tokens.Get(token.TokenID, now); ok {
		return ErrConflict
	}
	if s.tokens.Put(token.TokenID, &token, token.KeepUntil, now) != nil {
		return ErrFull
	}
	return nil
}

// Delegation implements [Store].
func (s *MemoryStore) Delegation(_ context.Context, tokenID string) (DelegationRecord, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	token, ok := s.tokens.Get(tokenID, anyTime)
	if !ok {
		return DelegationRecord{}, ErrNotFound
	}
	return *token, nil
}

func (f DelegationFilter) selects(t *DelegationRecord) bool {
	return f.TokenID != "" && f.TokenID == t.TokenID ||
		f.GrantID != "" && f.GrantID == t.GrantID ||
		f.InstanceID != "" && (f.InstanceID == t.IssuerID || f.InstanceID == t.SubjectID) ||
		f.SubjectURI != "" && f.SubjectURI == t.SubjectURI
}

// RevokeDelegations implements [Store].
func (s *MemoryStore) RevokeDelegations(_ context.Context, filter DelegationFilter) ([]DelegationRecord, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var queue []*DelegationRecord
	children := map[string][]*DelegationRecord{}
	for _, token := range s.tokens.All(anyTime) {
		if filter.selects(token) {
			queue = append(queue, token)
		} else {
			children[token.ParentID] = append(children[token.ParentID], token)
		}
	}
	var revoked []DelegationRecord
	for ; len(queue) > 0; queue = queue[1:] {
		token := queue[0]
		if !token.Revoked {
			token.Revoked = true
			revoked = append(revoked, *token)
		}
		queue = append(queue, children[token.TokenID]...)
	}
	return revoked, nil
}

type memoryCounter struct {
	used   int64
	leases map[string]time.Time
}

// CheckLease implements [Store].
func (s *MemoryStore) CheckLease(_ context.Context, lease Lease, now time.Time) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.checkLease(lease, now)
}

func (s *MemoryStore) checkLease(lease Lease, now time.Time) error {
	fresh := 0
	for _, c := range lease.Counters {
		count, ok := s.counters.Get(c.Key, now)
		if !ok {
			count = new(memoryCounter)
			fresh++
		}
		maps.DeleteFunc(count.leases, func(_ string, until time.Time) bool { return !now.Before(until) })
		if c.MaxUses >= 0 && count.used >= c.MaxUses {
			return &LimitError{Key: c.Key}
		}
		if c.MaxConcurrent >= 0 && int64(len(count.leases)) >= c.MaxConcurrent {
			return &LimitError{Key: c.Key, Concurrent: true}
		}
	}
	if s.counters.Len(now)+fresh > maxMemoryRecords || s.leases.Len(now) >= maxMemoryRecords {
		return ErrFull
	}
	return nil
}

// TakeLease implements [Store].
func (s *MemoryStore) TakeLease(_ context.Context, lease Lease, now time.Time) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.checkLease(lease, now); err != nil {
		return err
	}
	// checkLease has found room, so nothing below is evicted.
	counts := make([]*memoryCounter, len(lease.Counters))
	for i, c := range lease.Counters {
		count, ok := s.counters.Get(c.Key, now)
		if !ok {
			count = &memoryCounter{leases: map[string]time.Time{}}
			s.counters.PutEvicting(c.Key, count, c.KeepUntil, now)
		}
		count.used++
		count.leases[lease.ID] = lease.Until
		counts[i] = count
	}
	s.leases.PutEvicting(lease.ID, counts, lease.Until, now)
	return nil
}

// ReleaseLease implements [Store].
func (s *MemoryStore) ReleaseLease(_ context.Context, id string, refund bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	counts, _ := s.leases.Get(id, anyTime)
	for _, count := range counts {
		delete(count.leases, id)
		if refund {
			count.used--
		}
	}
	s.leases.Delete(id)
	return nil
}

// SetMark implements [Store].
func (s *MemoryStore) SetMark(_ context.Context, key, value string, until, now time.Time) (string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if held, ok := s.marks.Get(key, now); ok {
		return held, nil
	}
	if until.IsZero() {
		until = never
	}
	if s.marks.Put(key, value, until, now) != nil {
		return "", ErrFull
	}
	return value, nil
}

// Mark implements [Store].
func (s *MemoryStore) Mark(_ context.Context, key string, now time.Time) (string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	value, _ := s.marks.Get(key, now)
	return value, nil
}
