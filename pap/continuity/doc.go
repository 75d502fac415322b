// Package continuity lets a vendor resume a relationship without keeping any
// state: the principal holds it, encrypted (section 13.3).
//
// The vendor's handler seals its state, and opens it on the next visit:
//
//	result.Continuity, err = sealer.Seal("schema:Order", state)
//	schemaType, state, err := sealer.Open(call.Continuity)
//
// The orchestrator decides how long to keep the token, and presents it later:
//
//	token, err := continuity.Accept(transaction.Continuity, vendor, ttl)
//	request.Continuity, err = token.Present(vendor, time.Now())
//
// Deleting the token ends the relationship. A token is a bearer value, and its
// holder may present an old one or the same one twice, so it suits preferences
// and history, not balances.
package continuity
