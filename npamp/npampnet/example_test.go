package npampnet_test

import (
	"context"
	"fmt"

	"github.com/agentproto/agentproto/npamp"
	"github.com/agentproto/agentproto/npamp/npampnet"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func Example() {
	ctx := context.Background()
	alice, bob := must(npamp.GenerateIdentity()), must(npamp.GenerateIdentity())

	server := must(npamp.NewEndpoint(npamp.Config{Identity: bob, TrustedKeys: alice.KeyIDs()}))
	l := must(npampnet.Listen("127.0.0.1:0", server, npampnet.Config{}))
	defer l.Close()

	client := must(npamp.NewEndpoint(npamp.Config{Identity: alice, TrustedKeys: bob.KeyIDs(), Profile: npamp.Sovereign}))
	out := must(npampnet.Dial(ctx, l.Addr().String(), client, npampnet.Config{}))
	defer out.Close()
	if err := out.Send(ctx, npamp.Message{Channel: npamp.ChannelMemory, Payload: []byte("remember this")}); err != nil {
		panic(err)
	}

	in := must(l.Accept(ctx))
	defer in.Close()
	fmt.Printf("%v: %s\n", in.State().Profile, must(in.Receive(ctx)).Payload)
	// Output: Sovereign: remember this
}
