package ztnp

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/agentproto/agentproto/internal/replay"
)

// ReplayStore remembers single-use values: challenges and the IDs of proofs.
// Its methods must be safe for concurrent use. An error denies the request.
type ReplayStore interface {
	// UseOnce consumes id, which is at most 64 bytes of ASCII, and remembers it
	// until expires. Of all calls with one id before then, on any replica, exactly
	// one returns true. It returns false if expires is not after now. A full store
	// returns an error; it never forgets a live id.
	UseOnce(ctx context.Context, id string, expires, now time.Time) (bool, error)
}

// Store is an Issuer's state. Each Issuer needs its own, which its replicas share.
//
// Each method is atomic, safe for concurrent use, and durable before it returns.
// Subjects and assertion IDs are non-empty UTF-8 of at most 512 bytes without
// control characters, compared byte for byte. A record is opaque, carries its own
// format version, and holds no secret. An error denies the request.
type Store interface {
	ReplayStore

	// AddEnrollment stores the record of a new subject. It returns false, and
	// changes nothing, if the subject is enrolled or has ever been revoked.
	AddEnrollment(ctx context.Context, subject string, record []byte) (bool, error)

	// UpdateEnrollment replaces an enrolled subject's record. It returns false,
	// and changes nothing, if the subject is unknown or revoked.
	UpdateEnrollment(ctx context.Context, subject string, record []byte) (bool, error)

	// Enrollment returns a subject's record, or nil if it is unknown or revoked.
	Enrollment(ctx context.Context, subject string) ([]byte, error)

	// Revoke lists r until r.Until; if it is listed already, until the later time.
	// If r names a subject, enrolled or not, Revoke also retires that subject for
	// good, in the same step.
	Revoke(ctx context.Context, r Revocation) error

	// Revoked reports whether subject is retired, or assertionID is listed with an
	// Until after now. Either may be empty, and then matches nothing.
	Revoked(ctx context.Context, subject, assertionID string, now time.Time) (bool, error)

	// Revocations returns, in any order, the entries whose Until is after now.
	Revocations(ctx context.Context, now time.Time) ([]Revocation, error)
}

// Revocation withdraws one assertion, or all those of a subject. Exactly one of
// Subject and AssertionID is set.
type Revocation struct {
	Subject     string `json:"sub,omitempty"`
	AssertionID string `json:"jti,omitempty"`
	// Until is when every affected assertion has expired, in whole seconds.
	Until time.Time `json:"until"`
}

// The capacity of a MemoryStore.
const (
	maxMemoryUsed        = 1 << 20
	maxMemoryEnrollments = 1 << 18
)

// MemoryStore is a Store that lasts as long as its process. It holds 1,048,576
// live single-use values and 262,144 enrollments, and refuses more.
type MemoryStore struct {
	used *replay.Set

	mu       sync.RWMutex
	enrolled map[string][]byte
	retired  map[string]bool
	listed   map[Revocation]time.Time // keys have no Until
}

// NewMemoryStore returns an empty store.
func NewMemoryStore() *MemoryStore {
	return &MemoryStore{
		used:     replay.NewSet(maxMemoryUsed),
		enrolled: map[string][]byte{},
		retired:  map[string]bool{},
		listed:   map[Revocation]time.Time{},
	}
}

// UseOnce implements ReplayStore.
func (s *MemoryStore) UseOnce(_ context.Context, id string, expires, now time.Time) (bool, error) {
	err := s.used.Use(id, expires, now)
	if errors.Is(err, replay.ErrReplayed) {
		return false, nil
	}
	return err == nil, err
}

// AddEnrollment implements Store.
func (s *MemoryStore) AddEnrollment(_ context.Context, subject string, record []byte) (bool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, enrolled := s.enrolled[subject]; enrolled || s.retired[subject] {
		return false, nil
	}
	if len(s.enrolled) >= maxMemoryEnrollments {
		return false, fmt.Errorf("the memory store is full at %d enrollments", maxMemoryEnrollments)
	}
	s.enrolled[subject] = slices.Clone(record)
	return true, nil
}

// UpdateEnrollment implements Store.
func (s *MemoryStore) UpdateEnrollment(_ context.Context, subject string, record []byte) (bool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, enrolled := s.enrolled[subject]
	if enrolled {
		s.enrolled[subject] = slices.Clone(record)
	}
	return enrolled, nil
}

// Enrollment implements Store.
func (s *MemoryStore) Enrollment(_ context.Context, subject string) ([]byte, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return slices.Clone(s.enrolled[subject]), nil
}

// Revoke implements Store.
func (s *MemoryStore) Revoke(_ context.Context, r Revocation) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if r.Subject != "" {
		delete(s.enrolled, r.Subject)
		s.retired[r.Subject] = true
	}
	key := Revocation{Subject: r.Subject, AssertionID: r.AssertionID}
	if r.Until.After(s.listed[key]) {
		s.listed[key] = r.Until
	}
	return nil
}

// Revoked implements Store.
func (s *MemoryStore) Revoked(_ context.Context, subject, assertionID string, now time.Time) (bool, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.retired[subject] || s.listed[Revocation{AssertionID: assertionID}].After(now), nil
}

// Revocations implements Store.
func (s *MemoryStore) Revocations(_ context.Context, now time.Time) ([]Revocation, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var live []Revocation
	for r, until := range s.listed {
		if !until.After(now) {
			delete(s.listed, r)
			continue
		}
		r.Until = until
		live = append(live, r)
	}
	return live, nil
}

// useOnce consumes the value that parts spell. Its second use is refused with code.
func useOnce(ctx context.Context, s ReplayStore, code Code, what string, expires, now time.Time, parts ...string) *Error {
	fresh, err := s.UseOnce(ctx, digest(string(frame(what, parts...))), expires, now)
	if err != nil {
		return unavailable("the replay store", err)
	}
	if !fresh {
		return errorf(code, "the %s has been used before", what)
	}
	return nil
}
