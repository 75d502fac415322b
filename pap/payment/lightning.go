package payment

import (
	"context"
	"crypto/sha256"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

// LightningProof returns the commitment to the BOLT-11 invoice with this
// payment hash (section 13.1.1). It can go in a mandate before the invoice is paid.
func LightningProof(paymentHash [sha256.Size]byte) *pap.PaymentProof {
	return &pap.PaymentProof{Type: TypeLightning, Hash: canon.Hash(paymentHash[:])}
}

// LightningEvidence returns the [pap.Request].Payment for a paid invoice.
func LightningEvidence(preimage [32]byte) string {
	return string(FormatLightning) + canon.Encode(preimage[:])
}

// Lightning is the [Backend] for [FormatLightning]. The function asks the
// payee's own node about the invoice with this payment hash, and returns the
// amount that was settled: zero if it is unknown or unpaid.
type Lightning func(ctx context.Context, paymentHash [sha256.Size]byte) (settled uint64, err error)

// VerifyPayment implements [Backend].
func (lookup Lightning) VerifyPayment(ctx context.Context, payload string) (Payment, error) {
	if lookup == nil {
		return Payment{}, fault.Config("set the Lightning backend to a function that looks up an invoice")
	}
	var preimage [32]byte
	if !canon.Decode(preimage[:], payload) {
		return Payment{}, fault.New(pap.ErrPaymentInvalid, "13.2", "the preimage is not 32 bytes of base64url")
	}
	hash := sha256.Sum256(preimage[:])
	settled, err := lookup(ctx, hash)
	if err != nil {
		return Payment{}, err
	}
	if settled == 0 {
		return Payment{}, fault.New(pap.ErrPaymentInvalid, "13.2", "no settled invoice has this preimage")
	}
	return Payment{ID: hash[:], Commitment: LightningProof(hash).Hash, Amount: settled}, nil
}
