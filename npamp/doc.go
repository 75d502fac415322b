// Package npamp implements N-PAMP, a transport on which two agents
// authenticate each other, agree on post-quantum keys, and exchange messages
// on independent channels.
//
// Each side has an [Identity], and pins the other's key:
//
//	id, err := npamp.GenerateIdentity() // or ParseIdentity
//	ep, err := npamp.NewEndpoint(npamp.Config{Identity: id, TrustedKeys: peerKeys})
//
// Package npampnet then listens and dials, over QUIC and TCP:
//
//	a, err := npampnet.Dial(ctx, "npamp://agent.example:7400", ep, npampnet.Config{})
//	defer a.Close()
//	err = a.Send(ctx, npamp.Message{Channel: npamp.ChannelWorkflow, Payload: task})
//	reply, err := a.Receive(ctx, npamp.ChannelWorkflow)
//
// An [Association] also carries streams that are each a [net.Conn], so that
// net/http runs over it unchanged: see [Association.Listener] and
// [Association.DialContext].
//
// This package opens no socket. It runs over any [Transport], and [Pipe] is one
// for tests. Section numbers in comments are those of draft-bubblefish-npamp-00.
package npamp
