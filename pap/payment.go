package pap

import (
	"bytes"
	"context"
	"strings"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/pap/internal/canon"
)

// payAction is the action whose receipt must hold a commitment (section 13.2.1).
const payAction = "schema:PayAction"

// A PaymentProof is a mandate's commitment to a payment. The draft has two
// spellings: set Type and Hash (section 13.1), or Text (section 13.7.1).
type PaymentProof struct {
	Type string // "Lightning" or "Ecash"
	Hash string // SHA-256 in unpadded base64url
	Text string // a string with a format prefix, such as "ecash:blind:v1:"
}

// A PaymentClaim is what an initiator offers in payment for one session. It
// prints as a placeholder.
type PaymentClaim struct {
	hidden
	Action   string
	Proof    *PaymentProof // the one nearest the chain's leaf; nil if none
	Evidence string        // [Request].Payment: the coin or preimage, a bearer secret
}

// A PaymentVerifier lets a [Receiver] charge for sessions (section 13.7.2). It
// is asked about every session, and returns nil for an action that is free.
type PaymentVerifier interface {
	// CheckPayment runs in phase 3, and changes nothing.
	CheckPayment(ctx context.Context, claim PaymentClaim) error
	// RedeemPayment runs just before the handler, so a session that fails
	// earlier spends nothing. It succeeds once for a payment.
	RedeemPayment(ctx context.Context, claim PaymentClaim) error
}

// Commitment returns what stands for p in a receipt: Hash, or the SHA-256 of
// Text, which must not appear there (section 13.7.3). It is empty for nil.
func (p *PaymentProof) Commitment() string {
	switch {
	case p == nil:
		return ""
	case p.Text != "":
		return canon.Hash([]byte(p.Text))
	}
	return p.Hash
}

// MarshalJSON returns the object or the string.
func (p PaymentProof) MarshalJSON() ([]byte, error) {
	return encode("payment proof", func(w *canon.Writer) { p.write(w, "") })
}

// UnmarshalJSON reads the object or the string.
func (p *PaymentProof) UnmarshalJSON(data []byte) error {
	*p = PaymentProof{}
	if bytes.HasPrefix(bytes.TrimSpace(data), []byte(`"`)) {
		return strictjson.Unmarshal(data, &p.Text)
	}
	var v struct {
		Type string `json:"type"`
		Hash string `json:"hash"`
	}
	err := strictjson.Unmarshal(data, &v)
	p.Type, p.Hash = v.Type, v.Hash
	return err
}

// check leaves the choice of formats to the PaymentVerifier.
func (p *PaymentProof) check() error {
	switch {
	case p == nil:
	case p.Text != "":
		if p.Type != "" || p.Hash != "" || !strings.Contains(p.Text, ":") {
			return fail(ErrMalformed, "13.7.1", "a payment proof string needs a format prefix, and no type or hash")
		}
	case p.Type == "" || !canon.IsHash(p.Hash):
		return fail(ErrMalformed, "13.2", "a payment proof needs a type and a base64url SHA-256 hash")
	}
	return nil
}

func (p *PaymentProof) write(w *canon.Writer, key string) {
	switch {
	case p == nil:
		w.Null(key)
	case p.Text != "":
		w.String(key, p.Text)
	default:
		w.Object(key)
		w.String("hash", p.Hash)
		w.String("type", p.Type)
		w.EndObject()
	}
}

// checkPayable refuses a payment action whose receipt could hold no commitment.
func checkPayable(action string, c Chain) error {
	if action == payAction && c.paymentProof() == nil {
		return fail(ErrPaymentRequired, "13.2.1", "%s needs a payment proof in the mandate", payAction)
	}
	return nil
}
