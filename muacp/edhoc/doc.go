// Package edhoc implements the EDHOC key exchange (RFC 9528). It takes and
// returns messages, so it works over any transport; package muacpcoap runs it
// over CoAP.
//
// Each end makes a [Party] from its own key and the credentials of its peers:
//
//	me, err := edhoc.NewIdentity("gateway", key)
//	party, err := edhoc.NewParty(edhoc.Config{
//		Identities: []edhoc.Identity{me},
//		Peers:      map[string]*edhoc.Credential{"sensor": sensorCredential},
//	})
//
//	initiator, message1, err := party.Initiate(ctx, "sensor", []byte{1})
//	// The sensor calls Respond with message1, and sends message2.
//	session, message3, err := initiator.Finish(message2)
//	// The sensor calls Finish with message3.
//	material := session.OSCORE()
//
// # Keys
//
// A key's type selects the cipher suite, and how its holder authenticates:
//
//	ed25519.PrivateKey        suite 0, signature
//	*ecdh.PrivateKey, X25519  suite 0, static Diffie-Hellman
//	*ecdsa.PrivateKey, P-256  suite 2, signature
//	*ecdh.PrivateKey, P-256   suite 2, static Diffie-Hellman
//
// Any crypto.Signer or ecdh.KeyExchanger with such a public key will do. The two
// ends need the same suite, and may authenticate differently.
// [Config.LongMACs] selects suites 1 and 3.
//
// Trust is by pinning: a peer is whoever proves the key of a credential in
// [Config.Peers]. No certificate chain or expiry date is checked. External
// authorization data is never sent; what is received is authenticated and then
// ignored, or refused if it is critical.
package edhoc
