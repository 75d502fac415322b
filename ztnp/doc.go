// Package ztnp implements the Zero-Trust Negotiation Protocol
// (draft-miller-ztnp-00). One end of a connection challenges the other for a signed
// statement of its security posture, judges that by a local policy, and issues a
// short-lived Permit that is valid on that connection alone.
//
// Most programs make a [Requester] or a [Prover] here, and hand it to package
// ztnphttp or ztnpmcp. On any other connection that exports keying material:
//
//	// The resource trusts an Issuer's keys, and has a policy.
//	keys, err := ztnp.ParseKeySet(keysJSON)
//	policy, err := ztnp.ParsePolicy(policyJSON)
//	requester, err := ztnp.NewRequester(ztnp.RequesterConfig{
//		ID: "https://api.example", Issuers: []ztnp.KeySource{keys}, Policy: policy,
//	})
//	channel, err := ztnp.NewChannel(conn)
//	n, err := ztnp.NewResource(ztnp.Config{Requester: requester}, channel)
//	err = n.Run(ctx, conn)
//	err = requester.Authorize(ctx, n.Permit(), ztnp.Operation{Action: "read"})
//
//	// The caller has a key, and the assertion that it got when it enrolled.
//	prover, err := ztnp.NewProver(ztnp.ProverConfig{
//		Signer: key, Credentials: []ztnp.Credential{{Assertion: assertion}},
//	})
//	channel, err := ztnp.NewChannel(conn)
//	n, err := ztnp.NewCaller(ztnp.Config{Prover: prover}, channel)
//	err = n.Run(ctx, conn)
//
// For a *tls.Conn, give [NewChannel] a pointer to its ConnectionState.
//
// An [Issuer] enrolls subjects and signs their assertions. Tokens are JWS or
// COSE_Sign1, under EdDSA, ES256 or ML-DSA.
//
// A refusal is an [*Error] that lists every reason; errors.Is matches each [Code].
// Section numbers refer to the draft. The package opens no socket or file.
package ztnp
