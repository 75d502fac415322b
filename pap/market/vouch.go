package market

import (
	"cmp"
	"crypto"
	"time"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

const (
	maxVouchFile     = 16 << 10
	maxJustification = 256
	// maxVouches bounds the vouches for one peer.
	maxVouches = 16
)

// A Vouch is a peer's signed word that another runs a sound registry (section 10.7.2).
type Vouch struct {
	Voucher pap.DID `json:"voucher_did"`
	Vouchee pap.DID `json:"vouchee_did"`
	// Timestamp is RFC 3339 text, signed as it is spelled.
	Timestamp     string `json:"timestamp"`
	Justification string `json:"justification"`       // up to 256 bytes
	Algorithm     string `json:"algorithm,omitempty"` // "EdDSA" or empty; not signed
	Signature     string `json:"signature"`
}

// NewVouch returns a signed vouch. A registry honours it for a year, and counts
// it against the voucher's budget when it admits the vouchee.
func NewVouch(voucher crypto.Signer, vouchee pap.DID, justification string, now time.Time) (Vouch, error) {
	did, err := document.SignerDID(voucher)
	if err != nil {
		return Vouch{}, err
	}
	v := Vouch{Voucher: did, Vouchee: vouchee, Timestamp: now.UTC().Format(time.RFC3339), Justification: justification, Algorithm: canon.Algorithm}
	if err := v.check(); err != nil {
		return Vouch{}, err
	}
	if v.Signature, err = document.Sign("vouch", voucher, v.writeSigned); err != nil {
		return Vouch{}, err
	}
	return v, nil
}

// ParseVouch decodes a vouch and checks its form, not its signature.
func ParseVouch(data []byte) (Vouch, error) {
	v, err := document.Parse("vouch", data, maxVouchFile, (*Vouch).check)
	if err != nil {
		return Vouch{}, err
	}
	return *v, nil
}

// Verify checks the signature. [Federation.Admit] also checks who made it, and when.
func (v Vouch) Verify() error {
	if err := v.check(); err != nil {
		return err
	}
	if v.Signature == "" {
		return fault.New(pap.ErrUnsigned, "10.7.2", "the vouch is not signed")
	}
	if document.Verify("vouch", v.Voucher, v.Signature, v.writeSigned) != nil {
		return fault.New(pap.ErrSignature, "10.7.2", "the vouch's signature is not that of %s", v.Voucher)
	}
	return nil
}

func (v Vouch) check() error {
	if err := cmp.Or(checkDID(v.Voucher), checkDID(v.Vouchee), checkAlgorithm(v.Algorithm)); err != nil {
		return err
	}
	if v.time().IsZero() || v.Justification == "" || len(v.Justification) > maxJustification {
		return fault.New(pap.ErrMalformed, "10.7.2", "a vouch needs an RFC 3339 timestamp, and a justification of 1 to %d bytes", maxJustification)
	}
	if v.Voucher == v.Vouchee {
		return fault.New(ErrVouch, "10.7.2", "%s vouches for itself", v.Voucher)
	}
	return nil
}

// time is zero if Timestamp is not a time.
func (v Vouch) time() time.Time {
	var t time.Time
	if len(v.Timestamp) > len(time.RFC3339Nano) || t.UnmarshalText([]byte(v.Timestamp)) != nil {
		return time.Time{}
	}
	return t
}

func (v Vouch) writeSigned(w *canon.Writer) {
	w.Object("")
	w.String("justification", v.Justification)
	w.String("timestamp", v.Timestamp)
	w.String("vouchee_did", string(v.Vouchee))
	w.String("voucher_did", string(v.Voucher))
	w.EndObject()
}
