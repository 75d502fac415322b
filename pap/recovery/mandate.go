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

// Codes of this package. Bad signatures, DIDs and JSON have those of package pap.
const (
	ErrMandate    pap.Code = "InvalidRecoveryMandate"    // a bad threshold or list of notaries
	ErrMismatch   pap.Code = "RecoveryMismatch"          // the parts of a recovery do not name each other
	ErrNotary     pap.Code = "NotaryNotInSet"            // a signer that the mandate does not name
	ErrDuplicate  pap.Code = "DuplicateNotarySignature"  // one notary signed twice
	ErrThreshold  pap.Code = "ThresholdNotMet"           // too few notaries signed
	ErrNoProof    pap.Code = "RecoveryProofRequired"     // a revocation without its proof
	ErrSuperseded pap.Code = "RecoveryMandateSuperseded" // another mandate is the registered one
	ErrNotFound   pap.Code = "RecoveryNotFound"          // nothing is registered for the principal
	ErrBroadcast  pap.Code = "BroadcastIncomplete"       // a peer did not take a record
)

const (
	// MaxNotaries is the largest N.
	MaxNotaries = 32
	// MaxSize is the most bytes of JSON in any one object of this package.
	MaxSize = 32 << 10
)

const mandateName = "recovery mandate"

// A Mandate names the notaries who may together replace a principal's key
// (section 13.5.1). It permits nothing else, and cannot be delegated.
type Mandate struct {
	Principal pap.DID   `json:"principal_did"`
	Threshold int       `json:"threshold"`
	Notaries  []pap.DID `json:"notary_dids"`
	CreatedAt time.Time `json:"created_at"`
	Algorithm string    `json:"algorithm"` // "EdDSA" or empty; not signed
	Signature string    `json:"signature"`
}

// NewMandate returns a signed mandate. Of a principal's mandates, the one
// created last counts.
func NewMandate(principal crypto.Signer, threshold int, notaries []pap.DID, now time.Time) (*Mandate, error) {
	did, err := document.SignerDID(principal)
	if err != nil {
		return nil, err
	}
	m := &Mandate{Principal: did, Threshold: threshold, Notaries: slices.Clone(notaries), CreatedAt: stamp(now), Algorithm: canon.Algorithm}
	if err := m.check(); err != nil {
		return nil, err
	}
	if m.Signature, err = document.Sign(mandateName, principal, m.writeSigned); err != nil {
		return nil, err
	}
	return m, nil
}

// ParseMandate decodes a mandate and checks its form, not its signature.
func ParseMandate(data []byte) (*Mandate, error) {
	return document.Parse(mandateName, data, MaxSize, (*Mandate).check)
}

// Verify checks the constraints of section 13.5.1 and the principal's signature.
func (m *Mandate) Verify() error {
	if err := m.check(); err != nil {
		return err
	}
	return document.Verify(mandateName, m.Principal, m.Signature, m.writeSigned)
}

// Hash returns the hash by which a [Request] names m.
func (m *Mandate) Hash() (string, error) { return hashOf(mandateName, m.writeSigned) }

// MarshalJSON returns the wire form.
func (m Mandate) MarshalJSON() ([]byte, error) {
	return document.Encode(mandateName, func(w *canon.Writer) { m.write(w, "") })
}

func (m *Mandate) check() error {
	switch {
	case m == nil || m.CreatedAt.IsZero():
		return fault.New(pap.ErrMalformed, "13.5.1", "a recovery mandate with created_at is required")
	case len(m.Notaries) > MaxNotaries:
		return fault.New(pap.ErrLimit, "", "%d notaries are over the limit of %d", len(m.Notaries), MaxNotaries)
	case m.Threshold < 1 || m.Threshold > len(m.Notaries):
		return fault.New(ErrMandate, "13.5.1", "threshold %d is not between 1 and the %d notaries", m.Threshold, len(m.Notaries))
	}
	for i, notary := range m.Notaries {
		if err := checkDID(notary); err != nil {
			return err
		}
		if notary == m.Principal || slices.Contains(m.Notaries[:i], notary) {
			return fault.New(ErrMandate, "13.5.1", "notary %s is the principal, or is listed twice", notary)
		}
	}
	return cmp.Or(checkDID(m.Principal), checkAlgorithm(m.Algorithm))
}

func (m *Mandate) writeSigned(w *canon.Writer) {
	w.Object("")
	w.SignedTime("created_at", m.CreatedAt)
	m.writeNotaries(w)
	w.String("principal_did", string(m.Principal))
	w.Uint("threshold", uint64(m.Threshold))
	w.EndObject()
}

func (m *Mandate) write(w *canon.Writer, key string) {
	w.Object(key)
	w.String("principal_did", string(m.Principal))
	w.Uint("threshold", uint64(m.Threshold))
	m.writeNotaries(w)
	w.WireTime("created_at", m.CreatedAt)
	w.String("algorithm", cmp.Or(m.Algorithm, canon.Algorithm))
	w.OptionalString("signature", m.Signature)
	w.EndObject()
}

func (m *Mandate) writeNotaries(w *canon.Writer) {
	w.Array("notary_dids")
	for _, notary := range m.Notaries {
		w.String("", string(notary))
	}
	w.EndArray()
}

// stamp keeps milliseconds, so that a mandate can replace one of the same second.
func stamp(t time.Time) time.Time { return t.UTC().Truncate(time.Millisecond) }

func hashOf(what string, write func(*canon.Writer)) (string, error) {
	form, err := document.Encode(what, write)
	if err != nil {
		return "", err
	}
	return canon.Hash(form), nil
}

func checkDID(did pap.DID) error {
	_, err := did.PublicKey()
	return err
}

func checkAlgorithm(alg string) error {
	if alg != "" && alg != canon.Algorithm {
		return fault.New(pap.ErrAlgorithm, "16.1", "%.80q is not EdDSA", alg)
	}
	return nil
}
