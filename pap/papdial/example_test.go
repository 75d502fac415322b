package papdial_test

import (
	"context"
	"fmt"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/diddoc"
	"github.com/agentproto/agentproto/pap/papdial"
)

func Example() {
	const agent pap.DID = "did:key:z6MkhaXgBZDvotDkL5257faiztiGiC2QtKLGpbnnEGta2doK"
	dialer := must(papdial.NewDialer(papdial.Config{Documents: diddoc.Static{agent: {ID: agent, Services: []diddoc.Service{
		{ID: "#pap", Type: diddoc.TypeHTTP, Endpoint: "https://agent.example.com"},
		{ID: "#pap-ws", Type: diddoc.TypeWebSocket, Endpoint: "wss://agent.example.com/pap/ws"},
	}}}}))

	// A route is the transport for Initiator.Run. Choosing it connects to nothing.
	route := must(dialer.Resolve(context.Background(), agent))
	fmt.Println(route.Type(), route.URL())
	// Output: PAPWebSocket wss://agent.example.com/pap/ws
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
