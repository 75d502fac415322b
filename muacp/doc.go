// Package muacp implements the Micro Agent Communication Protocol
// (draft-mallick-muacp-00): agents that PING, TELL, ASK and OBSERVE each other
// in bounded memory.
//
// An [Agent] plays both roles over a [Transport]. Package muacpcoap has the
// real one, CoAP over UDP under OSCORE; [Pipe] joins two agents in memory.
//
//	sensor, err := muacp.NewAgent(muacp.Config{
//		Transport: endpoint,
//		Topics:    []string{"temperature"},
//		OnAsk: func(ctx context.Context, r *muacp.Request) (muacp.Content, error) {
//			return muacp.Marshal(muacp.CBOR, "temperature", 21.5)
//		},
//	})
//
//	answer, err := gateway.Ask(ctx, "sensor", muacp.AtLeastOnce, muacp.Content{Topic: "temperature"})
//
//	sub, err := gateway.Observe(ctx, "sensor", muacp.Filter{Topic: "temperature", Condition: "> 30"})
//	event, err := sub.Next(ctx) // what the sensor passes to Publish
//
// Peers are known by the names under which the transport authenticates them.
// Failures carry a [Code] for errors.Is, and every table has a bound in
// [Limits].
//
// The draft contradicts itself on the header; [Format] describes the two
// readings. Section numbers in this package refer to the draft.
package muacp
