// Package ecash implements PAP's blind-signed coins (section 13.1.4), with
// RSABSSA-SHA384-PSS-Deterministic of RFC 9474.
//
//	request, err := ecash.NewRequest(mint.PublicKey()) // payer
//	answer, err := mint.Sign(request.Blinded())        // mint, once it has been paid
//	coin, err := request.Unblind(answer)               // payer
//	// Put coin.Proof() in the mandate and coin.Evidence() in pap.Request.Payment.
//
// The mint never sees the coin that it signs, so it cannot link a redemption
// to a purchase. For the same reason a coin has no amount inside: each mint key
// stands for one [Denomination].
//
// A [Payee] verifies and redeems coins, alone or as the backend of a
// [payment.Verifier].
package ecash
