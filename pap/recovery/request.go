package recovery

import (
	"cmp"
	"crypto"
	"slices"
	"time"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

// MaxRequestAge is the age past which [Approve] refuses a request.
const MaxRequestAge = 7 * 24 * time.Hour

const (
	requestName  = "recovery request"
	approvalName = "notary signature"
)

// A Request asks the notaries to replace one key with another (section 13.5.2).
// It is unsigned: anyone can write one.
type Request struct {
	OldPrincipal pap.DID   `json:"old_principal_did"`
	NewPrincipal pap.DID   `json:"new_principal_did"`
	MandateHash  string    `json:"recovery_mandate_hash"`
	RequestedAt  time.Time `json:"requested_at"`
}

// NewRequest returns a request to replace m's principal with newPrincipal.
func NewRequest(m *Mandate, newPrincipal pap.DID, now time.Time) (*Request, error) {
	if err := m.check(); err != nil {
		return nil, err
	}
	hash, err := m.Hash()
	if err != nil {
		return nil, err
	}
	r := &Request{OldPrincipal: m.Principal, NewPrincipal: newPrincipal, MandateHash: hash, RequestedAt: stamp(now)}
	if err := r.checkUnder(m); err != nil {
		return nil, err
	}
	return r, nil
}

// ParseRequest decodes a request and checks its form.
func ParseRequest(data []byte) (*Request, error) {
	return document.Parse(requestName, data, MaxSize, (*Request).check)
}

// MarshalJSON returns the wire form.
func (r Request) MarshalJSON() ([]byte, error) {
	return document.Encode(requestName, func(w *canon.Writer) { r.write(w, "") })
}

func (r *Request) check() error {
	switch {
	case r == nil || r.RequestedAt.IsZero() || !canon.IsHash(r.MandateHash):
		return fault.New(pap.ErrMalformed, "13.5.2", "a recovery request with recovery_mandate_hash and requested_at is required")
	case r.OldPrincipal == r.NewPrincipal:
		return fault.New(ErrMismatch, "13.5.2", "the new principal is the old one")
	}
	return cmp.Or(checkDID(r.OldPrincipal), checkDID(r.NewPrincipal))
}

// checkUnder verifies m, and that r names it and its principal.
func (r *Request) checkUnder(m *Mandate) error {
	if err := cmp.Or(r.check(), m.Verify()); err != nil {
		return err
	}
	hash, err := m.Hash()
	switch {
	case err != nil:
		return err
	case r.MandateHash != hash:
		return fault.New(ErrMismatch, "13.5.3", "the request names another recovery mandate")
	case r.OldPrincipal != m.Principal:
		return fault.New(ErrMismatch, "13.5.3", "the request is for %s, and the mandate is that of %s", r.OldPrincipal, m.Principal)
	}
	return nil
}

func (r *Request) writeSigned(w *canon.Writer) {
	w.Object("")
	w.String("new_principal_did", string(r.NewPrincipal))
	w.String("old_principal_did", string(r.OldPrincipal))
	w.String("recovery_mandate_hash", r.MandateHash)
	w.SignedTime("requested_at", r.RequestedAt)
	w.EndObject()
}

func (r *Request) write(w *canon.Writer, key string) {
	w.Object(key)
	w.String("old_principal_did", string(r.OldPrincipal))
	w.String("new_principal_did", string(r.NewPrincipal))
	w.String("recovery_mandate_hash", r.MandateHash)
	w.WireTime("requested_at", r.RequestedAt)
	w.EndObject()
}

// An Approval is one notary's signature over a request: the partial recovery
// signature of section 13.5.3.
type Approval struct {
	Notary    pap.DID   `json:"notary_did"`
	Signature string    `json:"signature"`
	SignedAt  time.Time `json:"signed_at"` // not signed
	Algorithm string    `json:"algorithm"` // "EdDSA" or empty; not signed
}

// Approve makes the checks of section 13.5.3 and signs r as a notary. Call it
// only after confirming with the principal, by other means, that r.NewPrincipal
// is theirs: no signature shows that.
func Approve(notary crypto.Signer, m *Mandate, r *Request, now time.Time) (*Approval, error) {
	did, err := document.SignerDID(notary)
	if err = cmp.Or(err, r.checkUnder(m)); err != nil {
		return nil, err
	}
	if err := cmp.Or(m.checkNotary(did), checkNotFuture(requestName, r.RequestedAt, now)); err != nil {
		return nil, err
	}
	if now.Sub(r.RequestedAt) > MaxRequestAge {
		return nil, fault.New(pap.ErrExpired, "", "the recovery request is older than %v", MaxRequestAge)
	}
	sig, err := document.Sign(requestName, notary, r.writeSigned)
	if err != nil {
		return nil, err
	}
	return &Approval{Notary: did, Signature: sig, SignedAt: stamp(now), Algorithm: canon.Algorithm}, nil
}

// ParseApproval decodes an approval and checks its form, not its signature.
func ParseApproval(data []byte) (*Approval, error) {
	return document.Parse(approvalName, data, MaxSize, (*Approval).check)
}

// MarshalJSON returns the wire form.
func (a Approval) MarshalJSON() ([]byte, error) { return document.Encode(approvalName, a.write) }

func (a *Approval) check() error {
	if a == nil || a.SignedAt.IsZero() {
		return fault.New(pap.ErrMalformed, "13.5.3", "a notary signature with signed_at is required")
	}
	return cmp.Or(checkDID(a.Notary), checkAlgorithm(a.Algorithm))
}

func (a *Approval) write(w *canon.Writer) {
	if a == nil {
		w.Null("")
		return
	}
	w.Object("")
	w.String("notary_did", string(a.Notary))
	w.String("signature", a.Signature)
	w.WireTime("signed_at", a.SignedAt)
	w.String("algorithm", cmp.Or(a.Algorithm, canon.Algorithm))
	w.EndObject()
}

func (m *Mandate) checkNotary(did pap.DID) error {
	if !slices.Contains(m.Notaries, did) {
		return fault.New(ErrNotary, "13.5.3", "the recovery mandate does not name %s", did)
	}
	return nil
}

func checkNotFuture(what string, at, now time.Time) error {
	if at.Sub(now) > document.ClockSkew {
		return fault.New(pap.ErrNotYet, "16.9", "the %s is dated in the future", what)
	}
	return nil
}
