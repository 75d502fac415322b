package provider_test

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/provider"
)

var errDisk = errors.New("disk on fire")

// A faultyStore lets a test fail a store's calls, or change what they return.
// Set its fields only while no request is under way.
type faultyStore struct {
	provider.Store
	// before is called with the name of each method that is wrapped here.
	before   atomic.Pointer[func(method string) error]
	onAppend func(*nlp.AuditEntry) error
	onLast   func(*nlp.AuditEntry)
	onRead   func([]nlp.AuditEntry) []nlp.AuditEntry
	onToken  func(*provider.DelegationRecord)
}

func newFaultyStore() *faultyStore { return &faultyStore{Store: provider.NewMemoryStore()} }

// at calls f at each use of one method.
func (s *faultyStore) at(method string, f func() error) {
	s.before.Store(new(func(m string) error {
		if m != method {
			return nil
		}
		return f()
	}))
}

func (s *faultyStore) enter(method string) error {
	if f := s.before.Load(); f != nil {
		return (*f)(method)
	}
	return nil
}

func wrapped[T any](s *faultyStore, method string, call func() (T, error)) (v T, err error) {
	if err = s.enter(method); err != nil {
		return v, err
	}
	return call()
}

func (s *faultyStore) Agent(ctx context.Context, id string) (provider.AgentRecord, error) {
	return wrapped(s, "Agent", func() (provider.AgentRecord, error) { return s.Store.Agent(ctx, id) })
}

func (s *faultyStore) Grant(ctx context.Context, id string) (provider.Grant, error) {
	return wrapped(s, "Grant", func() (provider.Grant, error) { return s.Store.Grant(ctx, id) })
}

func (s *faultyStore) Grants(ctx context.Context, uri string) ([]provider.Grant, error) {
	return wrapped(s, "Grants", func() ([]provider.Grant, error) { return s.Store.Grants(ctx, uri) })
}

func (s *faultyStore) SecretVersions(ctx context.Context, base string) ([]provider.SecretRecord, error) {
	return wrapped(s, "SecretVersions", func() ([]provider.SecretRecord, error) { return s.Store.SecretVersions(ctx, base) })
}

func (s *faultyStore) SecretValues(ctx context.Context, ids []provider.SecretID) ([][]byte, error) {
	return wrapped(s, "SecretValues", func() ([][]byte, error) { return s.Store.SecretValues(ctx, ids) })
}

func (s *faultyStore) AddSecret(ctx context.Context, v provider.SecretRecord, value []byte) error {
	return errOf(wrapped(s, "AddSecret", func() (bool, error) { return true, s.Store.AddSecret(ctx, v, value) }))
}

func (s *faultyStore) TakeLease(ctx context.Context, l provider.Lease, now time.Time) error {
	return errOf(wrapped(s, "TakeLease", func() (bool, error) { return true, s.Store.TakeLease(ctx, l, now) }))
}

func (s *faultyStore) AddDelegation(ctx context.Context, r provider.DelegationRecord, now time.Time) error {
	return errOf(wrapped(s, "AddDelegation", func() (bool, error) { return true, s.Store.AddDelegation(ctx, r, now) }))
}

func (s *faultyStore) Delegation(ctx context.Context, id string) (provider.DelegationRecord, error) {
	r, err := wrapped(s, "Delegation", func() (provider.DelegationRecord, error) { return s.Store.Delegation(ctx, id) })
	if s.onToken != nil {
		s.onToken(&r)
	}
	return r, err
}

func (s *faultyStore) AppendAudit(ctx context.Context, next func(*nlp.AuditEntry) (*nlp.AuditEntry, error)) error {
	return s.Store.AppendAudit(ctx, func(last *nlp.AuditEntry) (*nlp.AuditEntry, error) {
		if s.onLast != nil {
			s.onLast(last)
		}
		e, err := next(last)
		if err == nil && s.onAppend != nil {
			err = s.onAppend(e)
		}
		return e, err
	})
}

func (s *faultyStore) AuditEntries(ctx context.Context, after int64, limit int) ([]nlp.AuditEntry, error) {
	entries, err := s.Store.AuditEntries(ctx, after, limit)
	if s.onRead != nil {
		entries = s.onRead(entries)
	}
	return entries, err
}

func (s *faultyStore) QueryAudit(ctx context.Context, q nlp.AuditQuery) ([]nlp.AuditEntry, bool, error) {
	entries, more, err := s.Store.QueryAudit(ctx, q)
	if s.onRead != nil {
		entries = s.onRead(entries)
	}
	return entries, more, err
}
