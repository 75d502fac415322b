// Package recovery replaces a principal's lost key with the consent of M of N
// notaries, and revokes the old one across a federation (section 13.5).
//
//	// While the key is safe:
//	mandate, err := recovery.NewMandate(principal, 2, notaries, time.Now())
//	err = set.Register(ctx, mandate)
//
//	// Once it is lost:
//	request, err := recovery.NewRequest(mandate, newDID, time.Now())
//	approval, err := recovery.Approve(notary, mandate, request, time.Now()) // each notary
//	proof, err := recovery.NewProof(mandate, request, approvals)
//	revocation, err := recovery.NewRevocation(newKey, proof, time.Now())
//	err = set.Revoke(ctx, revocation)
//
// A [NotarySet] is a [pap.Revocations]: give it to receivers, initiators and
// registries, and the old DID fails their checks. A [Federation] carries
// mandates and revocations between notary sets.
//
// A revocation carries its whole recovery proof. The draft sends only the
// proof's hash, signed by the new key, with which any key could revoke any DID.
package recovery
