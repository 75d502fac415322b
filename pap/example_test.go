package pap_test

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/agentproto/agentproto/pap"
)

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

func newIdentity() (ed25519.PrivateKey, pap.DID) {
	public, private, err := ed25519.GenerateKey(nil)
	return private, must(pap.DIDOf(must(public, err)))
}

// An orchestrator books a flight in Alice's name, and keeps her email to itself.
func Example() {
	aliceKey, alice := newIdentity()
	orchestratorKey, orchestrator := newIdentity()
	airlineKey, airline := newIdentity()

	chain := must(pap.Issue(aliceKey, pap.Terms{
		Agent:         orchestrator,
		Scope:         pap.Scope{Actions: []pap.ScopeAction{{Action: "schema:ReserveAction"}}},
		DisclosureSet: pap.DisclosureSet{Entries: []pap.DisclosureEntry{{Type: "schema:Person", Permitted: []string{"schema:name"}}}},
		TTL:           time.Now().Add(time.Hour),
	}))

	receiver := must(pap.NewReceiver(pap.ReceiverConfig{
		Signer: airlineKey,
		Trust:  pap.Trust{Principals: []pap.DID{alice}},
		Actions: []pap.Action{{Type: "schema:ReserveAction", Handler: func(_ context.Context, call *pap.Call) (pap.Result, error) {
			fmt.Println("booking for", call.Claims.Text("name"))
			return pap.Result{Value: []byte(`{"@type":"FlightReservation"}`)}, nil
		}}},
	}))
	defer receiver.Close()

	initiator := must(pap.NewInitiator(pap.InitiatorConfig{
		Signer: orchestratorKey,
		Chain:  chain,
		Claims: must(pap.ParseClaims([]byte(`{"name": "Alice", "email": "alice@example.com"}`))),
	}))
	// In one process the Receiver is its own transport; see paphttp for a network.
	request := pap.Request{Target: airline, Action: "schema:ReserveAction", Disclose: []string{"name"}}
	tx := must(initiator.Run(context.Background(), receiver, request))
	fmt.Println(tx.Receipt.Receipt().DisclosedByInitiator)

	request.Disclose = []string{"email"}
	_, err := initiator.Run(context.Background(), receiver, request)
	fmt.Println(err)
	// Output:
	// booking for Alice
	// [schema:Person.schema:name]
	// pap: DisclosureNotPermitted: the mandate does not permit disclosing "schema:Person.schema:email" (section 16.7)
}

func ExampleChain_Delegate() {
	aliceKey, _ := newIdentity()
	orchestratorKey, orchestrator := newIdentity()
	_, planner := newIdentity()
	search := pap.Scope{Actions: []pap.ScopeAction{{Action: "schema:SearchAction"}}}
	chain := must(pap.Issue(aliceKey, pap.Terms{Agent: orchestrator, Scope: search, TTL: time.Now().Add(4 * time.Hour)}))

	terms := pap.Terms{Agent: planner, Scope: search, TTL: time.Now().Add(time.Hour)}
	fmt.Println(len(must(chain.Delegate(orchestratorKey, terms))), "mandates")

	terms.Scope = pap.Scope{Actions: []pap.ScopeAction{{Action: "schema:PayAction"}}}
	_, err := chain.Delegate(orchestratorKey, terms)
	if e, ok := errors.AsType[*pap.Error](err); ok {
		fmt.Println(string(e.Code), "breaks", e.Rule)
	}
	// Output:
	// 2 mandates
	// DelegationExceedsScope breaks 5.5 R1
}

func ExampleVerifier_VerifyChain() {
	aliceKey, alice := newIdentity()
	_, orchestrator := newIdentity()
	chain := must(pap.Issue(aliceKey, pap.Terms{Agent: orchestrator, TTL: time.Now().Add(time.Hour)}))

	verifier := must(pap.NewVerifier(pap.VerifierConfig{Trust: pap.Trust{Principals: []pap.DID{alice}}}))
	verified := must(verifier.VerifyChain(context.Background(), chain))
	fmt.Println(verified.Leaf().Agent == orchestrator)

	chain.Leaf().TTL = time.Now().Add(48 * time.Hour)
	_, err := verifier.VerifyChain(context.Background(), chain)
	fmt.Println(errors.Is(err, pap.ErrSignature))
	// Output:
	// true
	// true
}
