// Package muacpcoap carries µACP over CoAP on UDP (RFC 7252), under OSCORE
// (RFC 8613). An [Endpoint] is the transport of one muacp.Agent, and is both
// client and server on one socket.
//
// With EDHOC, each end needs its own key and the credentials of its peers. Keys
// are agreed on first use:
//
//	endpoint, err := muacpcoap.Listen("192.0.2.1:5683", muacpcoap.Config{
//		EDHOC:     party,
//		Addresses: map[string]netip.AddrPort{"sensor": sensorAddress},
//	})
//	agent, err := muacp.NewAgent(muacp.Config{Transport: endpoint})
//	defer agent.Close()
//
// With a fixed secret, add it to an oscore.Keyring and set [Config.Keys].
//
// A message larger than a block is sent in several (RFC 7959), each protected by
// itself. A datagram that fails OSCORE gets no reply and changes nothing. Errors
// are those of package muacp.
package muacpcoap
