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

const (
	proofName      = "recovery proof"
	revocationName = "revocation"
)

// A Proof shows that enough notaries approved a request (section 13.5.4).
type Proof struct {
	Request   Request     `json:"request"`
	Mandate   Mandate     `json:"recovery_mandate"`
	Approvals []*Approval `json:"partial_signatures"`
}

// NewProof assembles and verifies a proof.
func NewProof(m *Mandate, r *Request, approvals []*Approval) (*Proof, error) {
	if err := cmp.Or(m.check(), r.check()); err != nil {
		return nil, err
	}
	p := &Proof{Request: *r, Mandate: *m, Approvals: slices.Clone(approvals)}
	if err := p.Verify(); err != nil {
		return nil, err
	}
	return p, nil
}

// ParseProof decodes a proof and checks its form, not its signatures.
func ParseProof(data []byte) (*Proof, error) {
	return document.Parse(proofName, data, MaxSize, (*Proof).check)
}

// Verify makes the five checks of section 13.5.4, and checks that the request
// names this mandate and its principal. Only a [NotarySet] knows whether the
// mandate is still the principal's latest.
func (p *Proof) Verify() error {
	if err := p.check(); err != nil {
		return err
	}
	if err := p.Request.checkUnder(&p.Mandate); err != nil {
		return err
	}
	if len(p.Approvals) < p.Mandate.Threshold {
		return fault.New(ErrThreshold, "13.5.4", "%d notaries signed, and %d must", len(p.Approvals), p.Mandate.Threshold)
	}
	for i, a := range p.Approvals {
		if err := p.Mandate.checkNotary(a.Notary); err != nil {
			return err
		}
		if slices.ContainsFunc(p.Approvals[:i], func(b *Approval) bool { return b.Notary == a.Notary }) {
			return fault.New(ErrDuplicate, "13.5.4", "%s signed twice", a.Notary)
		}
		if err := document.Verify(requestName, a.Notary, a.Signature, p.Request.writeSigned); err != nil {
			return err
		}
	}
	return nil
}

// MarshalJSON returns the wire form, which is also what a [Revocation] hashes.
func (p Proof) MarshalJSON() ([]byte, error) {
	return document.Encode(proofName, func(w *canon.Writer) { p.write(w, "") })
}

func (p *Proof) hash() (string, error) {
	return hashOf(proofName, func(w *canon.Writer) { p.write(w, "") })
}

func (p *Proof) check() error {
	if p == nil {
		return fault.New(ErrNoProof, "13.5.5", "a revocation needs its whole recovery proof")
	}
	if len(p.Approvals) > MaxNotaries {
		return fault.New(pap.ErrLimit, "", "%d signatures are over the limit of %d", len(p.Approvals), MaxNotaries)
	}
	for _, a := range p.Approvals {
		if err := a.check(); err != nil {
			return err
		}
	}
	return cmp.Or(p.Request.check(), p.Mandate.check())
}

func (p *Proof) write(w *canon.Writer, key string) {
	w.Object(key)
	p.Request.write(w, "request")
	p.Mandate.write(w, "recovery_mandate")
	w.Array("partial_signatures")
	for _, a := range p.Approvals {
		a.write(w)
	}
	w.EndArray()
	w.EndObject()
}

// A Revocation retires a principal's DID in favour of a new one: the revocation
// proof of section 13.5.5, with the recovery proof that it names.
type Revocation struct {
	OldPrincipal pap.DID   `json:"old_principal_did"`
	NewPrincipal pap.DID   `json:"new_principal_did"`
	ProofHash    string    `json:"recovery_proof_hash"`
	RevokedAt    time.Time `json:"revoked_at"`
	Algorithm    string    `json:"algorithm"` // "EdDSA" or empty; not signed
	Signature    string    `json:"signature"` // by the new principal
	Proof        *Proof    `json:"recovery_proof"`
}

// NewRevocation returns the revocation that p authorizes, signed by the new key.
func NewRevocation(newPrincipal crypto.Signer, p *Proof, now time.Time) (*Revocation, error) {
	did, err := document.SignerDID(newPrincipal)
	if err = cmp.Or(err, p.check()); err != nil {
		return nil, err
	}
	r := &Revocation{OldPrincipal: p.Request.OldPrincipal, NewPrincipal: did, RevokedAt: stamp(now), Algorithm: canon.Algorithm, Proof: p}
	if r.ProofHash, err = p.hash(); err != nil {
		return nil, err
	}
	if r.Signature, err = document.Sign(revocationName, newPrincipal, r.writeSigned); err != nil {
		return nil, err
	}
	if err := r.Verify(); err != nil {
		return nil, err
	}
	return r, nil
}

// ParseRevocation decodes a revocation and checks its form, not its signatures.
func ParseRevocation(data []byte) (*Revocation, error) {
	return document.Parse(revocationName, data, MaxSize, (*Revocation).check)
}

// Verify checks the new principal's signature and the whole proof.
func (r *Revocation) Verify() error {
	if err := r.check(); err != nil {
		return err
	}
	hash, err := r.Proof.hash()
	switch {
	case err != nil:
		return err
	case r.ProofHash != hash:
		return fault.New(ErrMismatch, "13.5.5", "recovery_proof_hash is not the hash of the proof")
	case r.OldPrincipal != r.Proof.Request.OldPrincipal || r.NewPrincipal != r.Proof.Request.NewPrincipal:
		return fault.New(ErrMismatch, "13.5.5", "the notaries approved other principals")
	}
	if err := document.Verify(revocationName, r.NewPrincipal, r.Signature, r.writeSigned); err != nil {
		return err
	}
	return r.Proof.Verify()
}

// MarshalJSON returns the wire form.
func (r Revocation) MarshalJSON() ([]byte, error) {
	return document.Encode(revocationName, func(w *canon.Writer) {
		w.Object("")
		w.String("old_principal_did", string(r.OldPrincipal))
		w.String("new_principal_did", string(r.NewPrincipal))
		w.String("recovery_proof_hash", r.ProofHash)
		w.WireTime("revoked_at", r.RevokedAt)
		w.String("algorithm", cmp.Or(r.Algorithm, canon.Algorithm))
		w.OptionalString("signature", r.Signature)
		if r.Proof != nil {
			r.Proof.write(w, "recovery_proof")
		}
		w.EndObject()
	})
}

func (r *Revocation) check() error {
	if r == nil || r.RevokedAt.IsZero() {
		return fault.New(pap.ErrMalformed, "13.5.5", "a revocation with revoked_at is required")
	}
	return cmp.Or(checkDID(r.OldPrincipal), checkDID(r.NewPrincipal), checkAlgorithm(r.Algorithm), r.Proof.check())
}

func (r *Revocation) writeSigned(w *canon.Writer) {
	w.Object("")
	w.String("new_principal_did", string(r.NewPrincipal))
	w.String("old_principal_did", string(r.OldPrincipal))
	w.String("recovery_proof_hash", r.ProofHash)
	w.SignedTime("revoked_at", r.RevokedAt)
	w.EndObject()
}
