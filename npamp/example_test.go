package npamp_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"slices"

	"github.com/agentproto/agentproto/npamp"
)

// connect returns two agents that have authenticated each other in memory.
func connect(ctx context.Context) (client, server *npamp.Association) {
	alice, bob := must(npamp.GenerateIdentity()), must(npamp.GenerateIdentity())
	dialer := must(npamp.NewEndpoint(npamp.Config{Identity: alice, TrustedKeys: bob.KeyIDs()}))
	listener := must(npamp.NewEndpoint(npamp.Config{Identity: bob, TrustedKeys: alice.KeyIDs()}))

	near, far := npamp.Pipe()
	accepted := make(chan *npamp.Association)
	go func() { accepted <- must(listener.Server(ctx, far)) }()
	return must(dialer.Client(ctx, near)), <-accepted
}

func Example() {
	ctx := context.Background()
	client, server := connect(ctx)
	defer client.Close()

	if err := client.Send(ctx, npamp.Message{Channel: npamp.ChannelWorkflow, Payload: []byte("book a table")}); err != nil {
		log.Print(err)
		return
	}
	m := must(server.Receive(ctx))
	fmt.Printf("%v, under %s: %s\n", m.Channel, server.State().KEM, m.Payload)
	// Output: Workflow, under X25519MLKEM768: book a table
}

func ExampleAssociation_Listener() {
	client, server := connect(context.Background())
	defer client.Close()

	go func() { // ends with the association
		_ = http.Serve(server.Listener(), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			fmt.Fprintln(w, "served", r.URL.Path, "over N-PAMP")
		}))
	}()
	web := &http.Client{Transport: &http.Transport{DialContext: client.DialContext}}
	resp, err := web.Get("http://peer/tools")
	if err != nil {
		log.Print(err)
		return
	}
	defer resp.Body.Close()
	must(io.Copy(os.Stdout, resp.Body))
	// Output: served /tools over N-PAMP
}

func ExampleAssociation_OpenStream() {
	ctx := context.Background()
	client, server := connect(ctx)
	defer client.Close()

	out := must(client.OpenStream(ctx))
	fmt.Fprintln(out, "token by token")
	out.Close()

	in := must(server.AcceptStream(ctx))
	defer in.Close()
	must(io.Copy(os.Stdout, in))
	// Output: token by token
}

func ExampleParseIdentity() {
	id := must(npamp.GenerateIdentity())
	secretFile := must(id.MarshalPEM()) // stays with this agent
	var pinFile []byte                  // goes to its peers
	for _, key := range id.KeyIDs() {
		pinFile = fmt.Appendln(pinFile, key)
	}

	loaded := must(npamp.ParseIdentity(secretFile))
	pins := must(npamp.ParseKeyIDs(pinFile))
	fmt.Println(loaded, slices.Equal(loaded.KeyIDs(), pins))
	// Output: [redacted] true
}
