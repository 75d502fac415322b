// Package payment lets a PAP receiver charge for its actions (sections 13.1,
// 13.2 and 13.7).
//
//	payments, err := payment.NewVerifier(payment.Config{
//		Prices:   map[string]uint64{"schema:SearchAction": 5},
//		Backends: map[payment.Format]payment.Backend{payment.FormatEcash: payee},
//	})
//	// Set pap.ReceiverConfig.Payments to payments.
//
// The payer's mandate holds only a commitment ([pap.PaymentProof]). The coin or
// preimage behind it, the evidence, travels once in [pap.Request].Payment. A
// [Verifier] has a [Backend] check the evidence, ties it to the commitment,
// compares its amount with the price, and spends it in a [Store].
//
// Package ecash has the backend for blind-signed coins, and [Lightning] is the
// one for invoices.
package payment
