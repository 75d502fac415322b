package pap

import (
	"cmp"
	"crypto"
	"slices"
	"time"

	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/vocab"
)

// maxDescription bounds a receipt's two descriptions, in bytes.
const maxDescription = 256

// A Receipt records a session by the kinds of thing exchanged, never their
// values (section 11). Its lists admit only references such as
// "schema:Person.schema:name": anything else fails to parse, sign or verify.
type Receipt struct {
	SessionID            string    `json:"session_id"`
	Action               string    `json:"action"`
	Initiator            DID       `json:"initiating_agent_did"` // a session DID
	Receiver             DID       `json:"receiving_agent_did"`  // a session DID
	DisclosedByInitiator []string  `json:"disclosed_by_initiator"`
	DisclosedByReceiver  []string  `json:"disclosed_by_receiver"`
	Executed             string    `json:"executed"`
	Returned             string    `json:"returned"`
	PaymentCommitment    string    `json:"payment_proof_commitment"` // section 13.2.1
	DisclosureHash       string    `json:"disclosure_hash"`          // in [FormReference] only
	Timestamp            time.Time `json:"timestamp"`
	// Signatures are the initiator's and then the receiver's.
	Signatures []string `json:"signatures"`
	// Attestations are signed by themselves, not by Signatures.
	Attestations []Attestation `json:"attestations"`
}

// A Form is a choice of the members that a receipt's signatures cover.
// Verification accepts either.
type Form int

const (
	// FormDraft signs the nine members of section 11.2, and the payment
	// commitment if there is one.
	FormDraft Form = iota
	// FormReference also signs payment_proof_commitment and disclosure_hash,
	// null when absent. It is the only form that pap-protocol 0.8.3 verifies.
	FormReference
)

// ParseReceipt decodes a receipt and checks its form, not its signatures.
func ParseReceipt(data []byte) (*Receipt, error) { return parseFile("receipt", data, (*Receipt).check) }

// MarshalJSON returns the wire form.
func (r Receipt) MarshalJSON() ([]byte, error) {
	return encode("receipt", func(w *canon.Writer) { r.write(w, "") })
}

// Sign adds the first signature, with the initiator's session key.
func (r *Receipt) Sign(initiator crypto.Signer, form Form) error {
	if err := r.checkSigned(0); err != nil {
		return err
	}
	if form != FormReference && r.DisclosureHash != "" {
		return fail(ErrReceipt, "11.2", "only FormReference can sign a disclosure_hash")
	}
	return r.addSignature(initiator, r.Initiator, form)
}

// CoSign verifies the initiator's signature, and adds the receiver's in the
// same form (section 11.3).
func (r *Receipt) CoSign(receiver crypto.Signer) error {
	if err := r.checkSigned(1); err != nil {
		return err
	}
	form, err := r.verifyInitiator()
	if err != nil {
		return err
	}
	return r.addSignature(receiver, r.Receiver, form)
}

// A VerifiedReceipt is a receipt that both of its session DIDs signed.
type VerifiedReceipt struct{ receipt *Receipt }

// Verify checks both signatures (section 11.4) and any attestations. Session
// DIDs are anonymous, so it shows that the two agreed, not who they were.
func (r *Receipt) Verify() (*VerifiedReceipt, error) {
	if err := r.checkSigned(2); err != nil {
		return nil, err
	}
	form, err := r.verifyInitiator()
	if err != nil {
		return nil, err
	}
	if err := verifyAs(r.Receiver, r.Signatures[1], "11.4", r.signedForm(form)); err != nil {
		return nil, within("receipt", err)
	}
	if err := r.verifyAttestations(); err != nil {
		return nil, err
	}
	return &VerifiedReceipt{r.clone()}, nil
}

// Receipt returns a copy of the receipt.
func (v *VerifiedReceipt) Receipt() *Receipt { return v.receipt.clone() }

// MarshalJSON returns the receipt's wire form, which [ParseReceipt] reads.
func (v *VerifiedReceipt) MarshalJSON() ([]byte, error) { return v.receipt.MarshalJSON() }

// Bilateral reports whether both parties attested (section 11.6).
func (v *VerifiedReceipt) Bilateral() bool { return len(v.receipt.Attestations) == 2 }

// CheckPayment checks that the receipt commits to proof (section 13.2.1).
func (v *VerifiedReceipt) CheckPayment(proof *PaymentProof) error {
	if got := v.receipt.PaymentCommitment; got == "" || got != proof.Commitment() {
		return fail(ErrReceipt, "13.2.1", "the receipt does not commit to this payment proof")
	}
	return nil
}

func (r *Receipt) addSignature(signer crypto.Signer, as DID, form Form) error {
	sig, err := signAs(signer, as, r.signedForm(form))
	if err != nil {
		return err
	}
	r.Signatures = append(slices.Clip(r.Signatures), sig)
	return nil
}

// verifyInitiator finds the form that the initiator signed. The draft's form
// counts only if it leaves no member that is present unsigned.
func (r *Receipt) verifyInitiator() (Form, error) {
	if r.DisclosureHash == "" && verifyAs(r.Initiator, r.Signatures[0], "", r.signedForm(FormDraft)) == nil {
		return FormDraft, nil
	}
	if err := verifyAs(r.Initiator, r.Signatures[0], "11.4", r.signedForm(FormReference)); err != nil {
		return 0, within("receipt", err)
	}
	return FormReference, nil
}

func (r *Receipt) checkSigned(want int) error {
	if err := r.check(); err != nil {
		return err
	}
	if got := len(r.Signatures); got < want {
		return fail(ErrUnsigned, "11.4", "the receipt has %d of %d signatures", got, want)
	} else if got > want {
		return fail(ErrReceipt, "11.4", "the receipt has %d signatures, not %d", got, want)
	}
	return nil
}

func (r *Receipt) check() error {
	switch {
	case r == nil:
		return fail(ErrMalformed, "11.1", "there is no receipt")
	case !validID(r.SessionID) || r.Action == "" || r.Timestamp.IsZero():
		return fail(ErrMalformed, "11.1", "a receipt needs session_id, action and timestamp")
	case !vocab.IsTerm(r.Action):
		return fail(ErrReceipt, "11.5", "a receipt's action is not a type of the form prefix:name")
	case len(r.DisclosedByInitiator) > maxItems || len(r.DisclosedByReceiver) > maxItems:
		return fail(ErrLimit, "", "a receipt lists more than %d references", maxItems)
	case len(r.Executed) > maxDescription || len(r.Returned) > maxDescription:
		return fail(ErrReceipt, "11.5", "a receipt's description is over %d bytes", maxDescription)
	case r.Initiator == r.Receiver:
		return fail(ErrReceipt, "11.1", "a receipt needs two different session DIDs")
	case r.PaymentCommitment == "" && r.Action == payAction:
		return fail(ErrReceipt, "13.2.1", "a receipt for %s needs a payment_proof_commitment", payAction)
	case r.PaymentCommitment != "" && !canon.IsHash(r.PaymentCommitment):
		return fail(ErrReceipt, "13.7.3", "payment_proof_commitment is not a SHA-256 hash")
	case r.DisclosureHash != "" && !validID(r.DisclosureHash):
		return fail(ErrReceipt, "11.5", "disclosure_hash is not a hash")
	}
	return cmp.Or(r.Initiator.check(), r.Receiver.check(),
		checkReferences("disclosed_by_initiator", r.DisclosedByInitiator),
		checkReferences("disclosed_by_receiver", r.DisclosedByReceiver))
}

// checkReferences does not quote an offending entry, which may be personal.
func checkReferences(list string, refs []string) error {
	if i := slices.IndexFunc(refs, func(ref string) bool { return !vocab.IsReference(ref) }); i >= 0 {
		return fail(ErrReceipt, "11.5", "entry %d of %s is not a reference of the form prefix:name", i, list)
	}
	return nil
}

func (r *Receipt) clone() *Receipt {
	c := *r
	c.DisclosedByInitiator, c.DisclosedByReceiver = slices.Clone(r.DisclosedByInitiator), slices.Clone(r.DisclosedByReceiver)
	c.Signatures, c.Attestations = slices.Clone(r.Signatures), slices.Clone(r.Attestations)
	return &c
}

func (r *Receipt) signedForm(form Form) func() ([]byte, error) {
	return func() ([]byte, error) {
		return encode("receipt", func(w *canon.Writer) {
			w.Object("")
			w.String("action", r.Action)
			w.Strings("disclosed_by_initiator", r.DisclosedByInitiator)
			w.Strings("disclosed_by_receiver", r.DisclosedByReceiver)
			if form == FormReference {
				w.StringOrNull("disclosure_hash", r.DisclosureHash)
			}
			w.String("executed", r.Executed)
			w.String("initiating_agent_did", string(r.Initiator))
			if form == FormReference || r.PaymentCommitment != "" {
				w.StringOrNull("payment_proof_commitment", r.PaymentCommitment)
			}
			w.String("receiving_agent_did", string(r.Receiver))
			w.String("returned", r.Returned)
			w.String("session_id", r.SessionID)
			w.SignedTime("timestamp", r.Timestamp)
			w.EndObject()
		})
	}
}

func (r *Receipt) write(w *canon.Writer, key string) {
	w.Object(key)
	w.String("session_id", r.SessionID)
	w.String("action", r.Action)
	w.String("initiating_agent_did", string(r.Initiator))
	w.String("receiving_agent_did", string(r.Receiver))
	w.Strings("disclosed_by_initiator", r.DisclosedByInitiator)
	w.Strings("disclosed_by_receiver", r.DisclosedByReceiver)
	w.String("executed", r.Executed)
	w.String("returned", r.Returned)
	w.OptionalString("payment_proof_commitment", r.PaymentCommitment)
	w.OptionalString("disclosure_hash", r.DisclosureHash)
	w.WireTime("timestamp", r.Timestamp)
	w.Strings("signatures", r.Signatures)
	if len(r.Attestations) > 0 {
		w.Array("attestations")
		for _, a := range r.Attestations {
			a.write(w)
		}
		w.EndArray()
	}
	w.EndObject()
}
