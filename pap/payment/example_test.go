package payment_test

import (
	"context"
	"crypto/sha256"
	"fmt"
	"log"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/payment"
)

func Example() {
	ctx := context.Background()
	preimage := [32]byte{1, 2, 3} // what the payer learns by paying the invoice
	paymentHash := sha256.Sum256(preimage[:])

	// The payee asks its own Lightning node what an invoice settled for.
	node := payment.Lightning(func(_ context.Context, hash [32]byte) (uint64, error) {
		return map[[32]byte]uint64{paymentHash: 21}[hash], nil
	})
	verifier, err := payment.NewVerifier(payment.Config{
		Prices:   map[string]uint64{"schema:SearchAction": 20},
		Backends: map[payment.Format]payment.Backend{payment.FormatLightning: node},
	})
	if err != nil {
		log.Fatal(err)
	}

	// A pap.Receiver builds this from the mandate's proof and Request.Payment.
	claim := pap.PaymentClaim{
		Action:   "schema:SearchAction",
		Proof:    payment.LightningProof(paymentHash),
		Evidence: payment.LightningEvidence(preimage),
	}
	fmt.Println(verifier.RedeemPayment(ctx, claim))
	fmt.Println(verifier.RedeemPayment(ctx, claim))
	// Output:
	// <nil>
	// pap: DoubleSpend: the payment was spent before (section 13.7.2)
}
