package chat_test

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"log"
	"strings"
	"time"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/chat"
)

func Example() {
	ctx := context.Background()
	action := must(chat.NewAction(chat.Config{Handler: func(ctx context.Context, _ *pap.Call, c *chat.Conversation) {
		for {
			m, err := c.Receive(ctx)
			if err != nil || c.Send(ctx, chat.Message{Text: strings.ToUpper(m.Text)}) != nil {
				return
			}
		}
	}}))
	initiator, receiver := parties(action)
	defer receiver.Close()

	// A Receiver is a transport in one process; a papws.Client reaches another.
	session := must(chat.Open(ctx, initiator, receiver, pap.Request{Target: receiver.DID()}, chat.Text))
	defer session.Close()
	if err := session.Send(ctx, chat.Message{Text: "hello"}); err != nil {
		log.Print(err)
	}
	fmt.Println(must(session.Receive(ctx)).Text)
	fmt.Println(must(session.Finish(ctx)).Receipt.Receipt().Executed)
	// Output:
	// HELLO
	// schema:Conversation
}

func ExampleRoom() {
	ctx := context.Background()
	room := must(chat.NewRoom(chat.RoomConfig{}))
	initiator, receiver := parties(room.Action())
	defer receiver.Close()

	var members []*chat.Session
	for range 3 {
		session := must(chat.Open(ctx, initiator, receiver, pap.Request{Target: receiver.DID()}, chat.Text))
		defer session.Close()
		members = append(members, session)
	}
	if err := members[0].Send(ctx, chat.Message{Text: "hello, all"}); err != nil {
		log.Print(err)
	}
	for _, other := range members[1:] {
		fmt.Println(must(other.Receive(ctx)).Text)
	}
	// Output:
	// hello, all
	// hello, all
}

// parties returns an orchestrator whose mandate permits text chat, and an agent that offers action.
func parties(action pap.Action) (*pap.Initiator, *pap.Receiver) {
	_, principal, _ := ed25519.GenerateKey(nil)
	_, orchestrator, _ := ed25519.GenerateKey(nil)
	_, agent, _ := ed25519.GenerateKey(nil)
	chain := must(pap.Issue(principal, pap.Terms{
		Agent: must(pap.DIDOf(orchestrator.Public())),
		Scope: pap.Scope{Actions: []pap.ScopeAction{chat.Grant(chat.Text)}},
		TTL:   time.Now().Add(time.Hour),
	}))
	trust := pap.Trust{Principals: []pap.DID{must(pap.DIDOf(principal.Public()))}}
	return must(pap.NewInitiator(pap.InitiatorConfig{Signer: orchestrator, Chain: chain})),
		must(pap.NewReceiver(pap.ReceiverConfig{Signer: agent, Trust: trust, Actions: []pap.Action{action}}))
}

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}
