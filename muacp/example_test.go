package muacp_test

import (
	"context"
	"fmt"
	"log"

	"github.com/agentproto/agentproto/muacp"
)

func Example() {
	left, right := muacp.Pipe("gateway", "sensor")
	sensor, err := muacp.NewAgent(muacp.Config{
		Transport: right,
		OnAsk: func(_ context.Context, r *muacp.Request) (muacp.Content, error) {
			return muacp.Marshal(muacp.CBOR, r.Topic, 21.5)
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	gateway, err := muacp.NewAgent(muacp.Config{Transport: left})
	if err != nil {
		log.Fatal(err)
	}

	answer, err := gateway.Ask(context.Background(), "sensor", muacp.AtLeastOnce, muacp.Content{Topic: "temperature"})
	if err != nil {
		log.Fatal(err)
	}
	var celsius float64
	err = muacp.Unmarshal(answer, &celsius)
	fmt.Println(celsius, err)
	gateway.Close()
	sensor.Close()
	// Output: 21.5 <nil>
}

func ExampleAgent_Observe() {
	ctx := context.Background()
	left, right := muacp.Pipe("gateway", "sensor")
	sensor, err := muacp.NewAgent(muacp.Config{Transport: right, Topics: []string{"temperature"}})
	if err != nil {
		log.Fatal(err)
	}
	gateway, err := muacp.NewAgent(muacp.Config{Transport: left})
	if err != nil {
		log.Fatal(err)
	}

	sub, err := gateway.Observe(ctx, "sensor", muacp.Filter{Topic: "temperature", Condition: "> 30", QoS: muacp.AtLeastOnce})
	if err != nil {
		log.Fatal(err)
	}
	for _, celsius := range []string{"29.5", "30.5"} {
		if _, err := sensor.Publish(muacp.Content{Topic: "temperature", Payload: []byte(celsius)}); err != nil {
			log.Fatal(err)
		}
	}
	event, err := sub.Next(ctx)
	fmt.Println(string(event.Payload), err)
	gateway.Close()
	sensor.Close()
	// Output: 30.5 <nil>
}

func ExampleParseMessage() {
	m, err := muacp.ParseMessage([]byte("\x10\x02\x10\x02\x60\x00\x00\x06\x20\x04temp"))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(m.Verb, m.QoS, m.Content().Topic, m.Validate(true))
	// Output: ASK AT_LEAST_ONCE temp <nil>
}
