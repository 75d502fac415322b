package pap

import (
	"cmp"
	"crypto"
	"slices"
	"time"

	"github.com/agentproto/agentproto/pap/internal/canon"
)

// An Outcome is one party's assessment of a session (section 11.6).
type Outcome string

// The outcomes.
const (
	OutcomeFulfilled Outcome = "fulfilled"
	OutcomePartial   Outcome = "partial"
	OutcomeFailed    Outcome = "failed"
	OutcomeDisputed  Outcome = "disputed"
)

func (o Outcome) check() error {
	switch o {
	case OutcomeFulfilled, OutcomePartial, OutcomeFailed, OutcomeDisputed:
		return nil
	}
	return fail(ErrAttestation, "11.6", "%s is not an outcome", quote(o))
}

// An Attestation is a party's signed assessment of one session and one action
// type (section 11.6). It travels in the [Receipt].
type Attestation struct {
	SessionID string    `json:"session_id"`
	Attester  DID       `json:"attester_did"`
	Outcome   Outcome   `json:"outcome"`
	Action    string    `json:"action_type"`
	Timestamp time.Time `json:"timestamp"`
	Algorithm string    `json:"algorithm,omitempty"` // "EdDSA" or empty; not signed
	Signature string    `json:"signature"`
}

// Attest adds the assessment of the party whose session key is given.
func (r *Receipt) Attest(sessionKey crypto.Signer, outcome Outcome, now time.Time) error {
	did, err := signerDID(sessionKey)
	if err != nil {
		return err
	}
	a := Attestation{
		SessionID: r.SessionID, Attester: did, Outcome: outcome, Action: r.Action,
		Timestamp: now.UTC().Truncate(time.Second), Algorithm: canon.Algorithm,
	}
	if err := r.checkAttestation(a, r.Attestations); err != nil {
		return err
	}
	if a.Signature, err = signAs(sessionKey, did, a.signedForm); err != nil {
		return err
	}
	r.Attestations = append(slices.Clip(r.Attestations), a)
	return nil
}

func (r *Receipt) verifyAttestations() error {
	for i, a := range r.Attestations {
		if err := r.checkAttestation(a, r.Attestations[:i]); err != nil {
			return err
		}
		if err := verifyAs(a.Attester, a.Signature, "11.6", a.signedForm); err != nil {
			return within("attestation", err)
		}
	}
	return nil
}

func (r *Receipt) checkAttestation(a Attestation, earlier []Attestation) error {
	switch {
	case a.Attester != r.Initiator && a.Attester != r.Receiver:
		return fail(ErrAttestation, "11.6", "the attester %s is not a party to the session", quote(a.Attester))
	case slices.ContainsFunc(earlier, func(e Attestation) bool { return e.Attester == a.Attester }):
		return fail(ErrAttestation, "11.6", "%s attests twice", quote(a.Attester))
	case a.SessionID != r.SessionID:
		return fail(ErrAttestation, "11.6", "the attestation is for another session")
	case a.Action != r.Action:
		return fail(ErrAttestation, "11.6", "an attestation of %s does not count for %s", quote(a.Action), quote(r.Action))
	}
	return cmp.Or(a.Outcome.check(), checkAlgorithm(a.Algorithm))
}

func (a Attestation) signedForm() ([]byte, error) {
	return encode("attestation", func(w *canon.Writer) {
		w.Object("")
		w.String("action_type", a.Action)
		w.String("attester_did", string(a.Attester))
		w.String("outcome", string(a.Outcome))
		w.String("session_id", a.SessionID)
		w.SignedTime("timestamp", a.Timestamp)
		w.EndObject()
	})
}

func (a Attestation) write(w *canon.Writer) {
	w.Object("")
	w.String("session_id", a.SessionID)
	w.String("attester_did", string(a.Attester))
	w.String("outcome", string(a.Outcome))
	w.String("action_type", a.Action)
	w.WireTime("timestamp", a.Timestamp)
	w.String("algorithm", cmp.Or(a.Algorithm, canon.Algorithm))
	w.String("signature", a.Signature)
	w.EndObject()
}
