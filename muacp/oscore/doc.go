// Package oscore protects CoAP messages end to end with OSCORE (RFC 8613). It
// takes and returns messages in their UDP encoding, so it works with any CoAP
// library.
//
// Each end makes a [Context] from the same secret, with the IDs swapped:
//
//	c, err := oscore.NewContext(ctx, oscore.Config{
//		Peer:          "sensor",
//		Material:      oscore.Material{MasterSecret: secret, SenderID: []byte{1}, RecipientID: []byte{2}},
//		Store:         store,
//		AllowFirstUse: provisioning,
//	})
//
//	var ex oscore.Exchange
//	wire, err := c.ProtectRequest(ctx, nil, request, &ex)
//	// Send wire, receive answer.
//	response, err := c.UnprotectResponse(nil, answer, &ex)
//
// A server with many peers uses a [Keyring], which also rotates keys. The
// algorithms are the mandatory ones: AES-CCM-16-64-128 and HKDF SHA-256.
//
// # Restarts
//
// A repeated nonce gives away plaintext, so sequence numbers are reserved in
// the [Store] before they are used, and a secret that the store does not know
// is refused unless [Config.AllowFirstUse] vouches that it is new. A resumed
// context has lost its replay window. It accepts no request until the peer has
// answered an Echo challenge (appendix B.1.2); see [ErrNotFresh].
//
// # Buffers
//
// The protecting and unprotecting methods append to dst, which must not overlap
// the message, and allocate nothing if dst has room.
package oscore
