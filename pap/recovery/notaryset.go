package recovery

import (
	"context"
	"errors"
	"time"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

// NotarySetConfig configures a [NotarySet].
type NotarySetConfig struct {
	// Store keeps mandates and revocations. Nil: a new [MemoryStore].
	Store Store
	// Now is the clock. Nil: time.Now.
	Now func() time.Time
}

// A NotarySet is one node's registry of recovery mandates and revoked DIDs
// (section 13.5.6). It is a [pap.Revocations], safe for concurrent use.
type NotarySet struct {
	store Store
	now   func() time.Time
}

// NewNotarySet returns a NotarySet. It needs no trust root: each record is
// signed by the principal that it is about.
func NewNotarySet(cfg NotarySetConfig) (*NotarySet, error) {
	if cfg.Store == nil {
		cfg.Store = NewMemoryStore()
	}
	return &NotarySet{cfg.Store, document.Clock(cfg.Now)}, nil
}

// Register makes m its principal's recovery mandate. It refuses one that is no
// later than the registered one with [ErrSuperseded], and a revoked principal's
// with [pap.ErrRevoked]. Registering the same mandate again does nothing.
func (s *NotarySet) Register(ctx context.Context, m *Mandate) error {
	_, err := s.register(ctx, m)
	return err
}

// Revoke verifies r against the registered mandate, marks the old DID revoked
// and drops the mandate. The approval of a revoked notary does not count. The
// first revocation of a DID stands: the same successor again does nothing, and
// another one is a [pap.ErrRevoked].
func (s *NotarySet) Revoke(ctx context.Context, r *Revocation) error {
	if err := r.Verify(); err != nil {
		return err
	}
	_, err := s.revoke(ctx, r, nil)
	return err
}

// Revoked reports whether did was revoked.
func (s *NotarySet) Revoked(ctx context.Context, did pap.DID) (bool, error) {
	record, _, err := s.store.Record(ctx, did)
	return record.revoked(), storeError(err)
}

// Mandate returns the principal's recovery mandate, or an error that matches
// [ErrNotFound] or [pap.ErrRevoked].
func (s *NotarySet) Mandate(ctx context.Context, principal pap.DID) (*Mandate, error) {
	record, err := s.record(ctx, principal)
	if err != nil {
		return nil, err
	}
	if record.revoked() {
		return nil, errRevoked(principal)
	}
	m, err := ParseMandate(record.Data)
	return m, storeError(err)
}

// Revocation returns the revocation of a DID, which names its successor, or an
// error that matches [ErrNotFound]. Whether to trust the successor in its place
// is the caller's decision.
func (s *NotarySet) Revocation(ctx context.Context, old pap.DID) (*Revocation, error) {
	record, err := s.record(ctx, old)
	if err != nil {
		return nil, err
	}
	if !record.revoked() {
		return nil, fault.New(ErrNotFound, "", "%s is not revoked", old)
	}
	r, err := ParseRevocation(record.Data)
	return r, storeError(err)
}

func (s *NotarySet) record(ctx context.Context, did pap.DID) (Record, error) {
	if err := checkDID(did); err != nil {
		return Record{}, err
	}
	record, known, err := s.store.Record(ctx, did)
	if err == nil && !known {
		return record, fault.New(ErrNotFound, "13.5.6", "%s has no recovery mandate here", did)
	}
	return record, storeError(err)
}

// register reports whether m was news.
func (s *NotarySet) register(ctx context.Context, m *Mandate) (bool, error) {
	if err := m.Verify(); err != nil {
		return false, err
	}
	// A mandate dated far ahead could never be replaced.
	if err := checkNotFuture(mandateName, m.CreatedAt, s.now()); err != nil {
		return false, err
	}
	record := Record{Principal: m.Principal, CreatedAt: m.CreatedAt.UTC().Truncate(time.Microsecond)}
	var err error
	if record.MandateHash, err = m.Hash(); err != nil {
		return false, err
	}
	if record.Data, err = m.MarshalJSON(); err != nil {
		return false, err
	}
	if stored, err := s.store.PutMandate(ctx, record); stored || err != nil {
		return err == nil, storeError(err)
	}
	switch current, err := s.record(ctx, m.Principal); {
	case err != nil:
		return false, err
	case current.revoked():
		return false, errRevoked(m.Principal)
	case current.MandateHash != record.MandateHash:
		return false, errSuperseded(m.Principal)
	}
	return false, nil
}

// revoke reports whether r, which has verified, was news. catchUp, if set, may
// register mandates just before r is held to the latest.
func (s *NotarySet) revoke(ctx context.Context, r *Revocation, catchUp func() error) (bool, error) {
	switch done, err := s.Revoked(ctx, r.OldPrincipal); {
	case err != nil:
		return false, err
	case done:
		return false, s.whyUnchanged(ctx, r)
	}
	if err := s.checkNotaries(ctx, r.Proof); err != nil {
		return false, err
	}
	data, err := r.MarshalJSON()
	if err != nil {
		return false, err
	}
	if catchUp != nil {
		// ErrRevoked here is a race with the same revocation from another peer.
		if err := catchUp(); err != nil && !errors.Is(err, pap.ErrRevoked) {
			return false, err
		}
	}
	if stored, err := s.store.Revoke(ctx, r.OldPrincipal, r.Proof.Request.MandateHash, data); stored || err != nil {
		return err == nil, storeError(err)
	}
	return false, s.whyUnchanged(ctx, r)
}

// whyUnchanged explains a revocation that was not stored. It is nil for a repeat.
func (s *NotarySet) whyUnchanged(ctx context.Context, r *Revocation) error {
	record, err := s.record(ctx, r.OldPrincipal)
	if err != nil {
		return err
	}
	if !record.revoked() {
		return errSuperseded(r.OldPrincipal)
	}
	first, err := ParseRevocation(record.Data)
	if err == nil && first.NewPrincipal != r.NewPrincipal {
		return errRevoked(r.OldPrincipal)
	}
	return storeError(err)
}

func (s *NotarySet) checkNotaries(ctx context.Context, p *Proof) error {
	good := 0
	for _, a := range p.Approvals {
		revoked, err := s.Revoked(ctx, a.Notary)
		if err != nil {
			return err
		}
		if !revoked {
			good++
		}
	}
	if good < p.Mandate.Threshold {
		return fault.New(ErrThreshold, "13.5.5", "%d unrevoked notaries signed, and %d must", good, p.Mandate.Threshold)
	}
	return nil
}

func storeError(err error) error { return fault.Wrap(pap.ErrUnavailable, "notary set", err) }

func errRevoked(did pap.DID) error { return fault.New(pap.ErrRevoked, "13.5.5", "%s is revoked", did) }

func errSuperseded(did pap.DID) error {
	return fault.New(ErrSuperseded, "13.5.1", "%s has registered another recovery mandate", did)
}
