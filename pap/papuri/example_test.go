package papuri_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/diddoc"
	"github.com/agentproto/agentproto/pap/papuri"
)

func Example() {
	const arxiv pap.DID = "did:key:z6MkhaXgBZDvotDkL5257faiztiGiC2QtKLGpbnnEGta2doK"
	resolver, err := papuri.NewResolver(papuri.Config{
		Documents: diddoc.Static{arxiv: {ID: arxiv}},
		Catalog:   []papuri.Entry{{Name: "arxiv", Agent: arxiv, Capabilities: []string{"schema:SearchAction"}}},
	})
	if err != nil {
		log.Fatal(err)
	}
	target, err := resolver.Resolve(context.Background(), "pap://arxiv/SearchAction?query=quantum%20computing")
	if err != nil {
		log.Fatal(err)
	}
	request := target.Request()
	fmt.Println(request.Target == arxiv, request.Action, string(request.Input))

	_, err = resolver.Resolve(context.Background(), "pap+https://api.example.com/agents/bookings/BuyAction")
	fmt.Println(errors.Is(err, papuri.ErrRecapture))
	// Output:
	// true schema:SearchAction {"query":"quantum computing"}
	// true
}

func ExampleLinks() {
	result := []byte(`{"next": "pap://arxiv/ReadAction?name=2401.00001", "help": "pap://settings/keys"}`)
	links, err := papuri.Links(result, "did:key:z6MkhaXgBZDvotDkL5257faiztiGiC2QtKLGpbnnEGta2doK")
	if err != nil {
		log.Fatal(err)
	}
	for _, link := range links {
		fmt.Println(link.Text) // on a click, pass link to Resolver.Follow
	}
	// Output: pap://arxiv/ReadAction?name=2401.00001
}
