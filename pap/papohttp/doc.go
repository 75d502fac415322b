// Package papohttp carries PAP's HTTP/JSON transport through Oblivious HTTP
// (section 14.8, RFC 9458 and RFC 9292). The relay sees who is asking and not
// what; the agent sees what is asked and not by whom.
//
// The agent puts a [Gateway] before its paphttp handler, and publishes its
// [Gateway.Service]:
//
//	gateway, err := papohttp.NewGateway(papohttp.GatewayConfig{Handler: handler, Keys: []papohttp.Key{{ID: 1, Private: key}}})
//
// Someone else runs a [Relay] to it:
//
//	relay, err := papohttp.NewRelay(papohttp.RelayConfig{Gateway: "https://agent.example.com/pap/ohttp"})
//
// The initiator goes through that relay:
//
//	client, err := papohttp.NewClient(papohttp.ClientConfig{Relay: relayURL, Gateway: service.Endpoint, KeyConfig: service.OHTTPKeyConfig})
//	tx, err := initiator.Run(ctx, client, request)
//
// This hides an address, and nothing else: the agent still sees the mandate
// chain, and whatever is disclosed.
package papohttp
