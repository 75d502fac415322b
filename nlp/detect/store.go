package detect

import (
	"context"
	"errors"
	"slices"
	"sync"
)

// A ThreatRecord is what detection knows of one agent.
type ThreatRecord struct {
	Subject string
	// State is a versioned document that holds no secret.
	State []byte
	// Revision is 1 for a new record, and one more at each change.
	Revision int64
}

// An IncidentRecord is an entry of the incident log.
type IncidentRecord struct {
	// Sequence counts from 1, without gaps.
	Sequence int64
	// Data is an [Incident] as JSON. It must come back byte for byte.
	Data []byte
}

// A Store holds threat scores and the incident log. Detectors that share one
// act as one.
//
// Its methods are called concurrently, and each is atomic. Neither side changes
// a record's bytes after handing it over.
type Store interface {
	// Threat returns a subject's record, or the zero record if it has none.
	Threat(ctx context.Context, subject string) (ThreatRecord, error)
	// PutThreat stores the record if its Revision is one more than the stored
	// one's, or is 1 and none is stored, and reports whether it did.
	PutThreat(ctx context.Context, threat ThreatRecord) (stored bool, err error)
	// AppendIncident calls next with the last record, or with nil for an empty
	// log, and stores what it returns, with no other append between the two.
	// If next fails, it stores nothing and returns that error. It may call next
	// more than once.
	AppendIncident(ctx context.Context, next func(last *IncidentRecord) (*IncidentRecord, error)) error
	// Incidents returns the first limit records whose Sequence is above after,
	// in order.
	Incidents(ctx context.Context, after int64, limit int) ([]IncidentRecord, error)
}

// Bounds of a MemoryStore.
const (
	maxMemorySubjects = 100_000
	maxMemoryLogBytes = 256 << 20
)

var errFull = errors.New("detect: the memory store is full")

// A MemoryStore is a [Store] that lasts as long as the process. It holds up to
// 100,000 subjects and 256 MiB of incidents, and then refuses more.
type MemoryStore struct {
	mu       sync.RWMutex
	threats  map[string]ThreatRecord
	log      []IncidentRecord
	logBytes int
}

// NewMemoryStore returns an empty store.
func NewMemoryStore() *MemoryStore { return &MemoryStore{threats: map[string]ThreatRecord{}} }

// Threat implements [Store].
func (s *MemoryStore) Threat(_ context.Context, subject string) (ThreatRecord, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.threats[subject], nil
}

// PutThreat implements [Store].
func (s *MemoryStore) PutThreat(_ context.Context, threat ThreatRecord) (bool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if threat.Revision != s.threats[threat.Subject].Revision+1 {
		return false, nil
	}
	if threat.Revision == 1 && len(s.threats) >= maxMemorySubjects {
		return false, errFull
	}
	s.threats[threat.Subject] = threat
	return true, nil
}

// AppendIncident implements [Store].
func (s *MemoryStore) AppendIncident(_ context.Context, next func(last *IncidentRecord) (*IncidentRecord, error)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.logBytes >= maxMemoryLogBytes {
		return errFull
	}
	var last *IncidentRecord
	if n := len(s.log); n > 0 {
		last = new(s.log[n-1])
	}
	record, err := next(last)
	if err != nil {
		return err
	}
	s.log = append(s.log, *record)
	s.logBytes += len(record.Data)
	return nil
}

// Incidents implements [Store].
func (s *MemoryStore) Incidents(_ context.Context, after int64, limit int) ([]IncidentRecord, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	rest := s.log[min(max(after, 0), int64(len(s.log))):]
	return slices.Clone(rest[:min(max(limit, 0), len(rest))]), nil
}
