package oscore

import (
	"context"
	"slices"
	"sync"
)

// MemoryStore is a [Store] that lasts as long as the process. It suits contexts
// from a key exchange. A fixed secret needs a durable store. It prints as a
// placeholder.
type MemoryStore struct {
	hidden
	mu      sync.Mutex
	entries map[ID]*memoryEntry // nil for a retired ID
}

type memoryEntry struct {
	record   Record
	counter  uint64
	accepted *window
}

// NewMemoryStore returns an empty store.
func NewMemoryStore() *MemoryStore { return &MemoryStore{entries: make(map[ID]*memoryEntry)} }

func (s *MemoryStore) live(id ID) (*memoryEntry, error) {
	e, ok := s.entries[id]
	switch {
	case !ok:
		return nil, ErrNoState
	case e == nil:
		return nil, ErrRetired
	}
	return e, nil
}

func (r Record) clone() Record {
	r.Material = r.Material.clone()
	return r
}

// Create implements [Store].
func (s *MemoryStore) Create(_ context.Context, r Record) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, ok := s.entries[r.ID]; ok {
		return ErrConflict
	}
	s.entries[r.ID] = &memoryEntry{record: r.clone()}
	return nil
}

// Lookup implements [Store].
func (s *MemoryStore) Lookup(_ context.Context, id ID) (Record, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e, err := s.live(id)
	if err != nil {
		return Record{}, err
	}
	return e.record.clone(), nil
}

// List implements [Store].
func (s *MemoryStore) List(context.Context) ([]Record, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var records []Record
	for _, e := range s.entries {
		if e != nil {
			records = append(records, e.record.clone())
		}
	}
	slices.SortFunc(records, func(a, b Record) int { return a.Created.Compare(b.Created) })
	return records, nil
}

// Reserve implements [Store].
func (s *MemoryStore) Reserve(_ context.Context, id ID, n uint64) (uint64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e, err := s.live(id)
	if err != nil {
		return 0, err
	}
	e.counter += n
	return e.counter - n, nil
}

// Accept implements [Store].
func (s *MemoryStore) Accept(_ context.Context, id ID, seq uint64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	e, err := s.live(id)
	if err != nil {
		return err
	}
	if e.accepted == nil {
		e.accepted = new(window)
	}
	if !e.accepted.mark(seq) {
		return ErrReplay
	}
	return nil
}

// Retire implements [Store].
func (s *MemoryStore) Retire(_ context.Context, id ID) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.entries[id]
	if e == nil {
		return nil
	}
	clear(e.record.Material.MasterSecret)
	if s.entries[id] = nil; e.record.Negotiated {
		delete(s.entries, id)
	}
	return nil
}
