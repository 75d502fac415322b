package payment

import (
	"context"
	"strings"
	"time"

	"github.com/agentproto/agentproto/pap/internal/vocab"
)

// A Format is the prefix of a payment's evidence (section 13.7.1).
type Format string

// The registered formats. A private one is "pap:payment:", a name and a colon.
const (
	FormatEcash     Format = "ecash:blind:v1:"
	FormatLightning Format = "ln:preimage:v1:"
	FormatZK        Format = "zk:receipt:v1:"
)

// The values of [pap.PaymentProof].Type (section 13.1).
const (
	TypeEcash     = "Ecash"
	TypeLightning = "Lightning"
)

const privatePrefix = "pap:payment:"

// MaxEvidenceSize is the most bytes of evidence, with its prefix.
const MaxEvidenceSize = 16 << 10

func (f Format) valid() bool {
	if f == FormatEcash || f == FormatLightning || f == FormatZK {
		return true
	}
	name, private := strings.CutPrefix(string(f), privatePrefix)
	name, closed := strings.CutSuffix(name, ":")
	return private && closed && vocab.IsTerm("pap:"+name)
}

// split cuts evidence after its third colon, where every valid Format ends.
func split(evidence string) (Format, string) {
	parts := strings.SplitN(evidence, ":", 4)
	if len(parts) < 4 {
		return "", ""
	}
	return Format(strings.TrimSuffix(evidence, parts[3])), parts[3]
}

// formatOf returns the format whose evidence a commitment of this type stands for.
func formatOf(proofType string) Format {
	switch proofType {
	case TypeEcash:
		return FormatEcash
	case TypeLightning:
		return FormatLightning
	}
	return ""
}

// A Backend checks the evidence of one format with its payment network. It is
// told nothing about the payer or the session (section 13.7.3).
type Backend interface {
	// VerifyPayment checks payload, the evidence without its prefix, and spends
	// nothing. It runs twice for a session. Bad evidence is an error that
	// matches [pap.ErrPaymentInvalid]; an error with no code is an outage.
	VerifyPayment(ctx context.Context, payload string) (Payment, error)
}

// A Payment is what a [Backend] found evidence to be worth.
type Payment struct {
	// ID identifies the value, and is the same for all evidence of it. Required.
	ID []byte
	// Commitment is the [pap.PaymentProof].Hash that stands for the evidence,
	// in the formats that have one.
	Commitment string
	// Amount is in the unit of [Config].Prices.
	Amount uint64
	// Expires is when the payment stops being good, after which its record may
	// be dropped. It must never move later. Zero: never.
	Expires time.Time
}
