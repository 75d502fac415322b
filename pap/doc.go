// Package pap implements the Principal Agent Protocol (draft-baur-pap-00): a
// person delegates bounded authority to agents, which disclose only what the
// mandate allows and end each transaction with a co-signed receipt.
//
// The principal issues a mandate:
//
//	chain, err := pap.Issue(principalKey, pap.Terms{
//		Agent: orchestratorDID,
//		Scope: pap.Scope{Actions: []pap.ScopeAction{{Action: "schema:SearchAction"}}},
//		TTL:   time.Now().Add(time.Hour),
//	})
//
// The receiving agent says whom it trusts and what it does:
//
//	receiver, err := pap.NewReceiver(pap.ReceiverConfig{
//		Signer:  agentKey,
//		Trust:   pap.Trust{Principals: []pap.DID{principalDID}},
//		Actions: []pap.Action{{Type: "schema:SearchAction", Handler: search}},
//	})
//
// The orchestrator runs the six phases over a [Transport]:
//
//	initiator, err := pap.NewInitiator(pap.InitiatorConfig{Signer: orchestratorKey, Chain: chain})
//	tx, err := initiator.Run(ctx, transport, pap.Request{Target: agentDID, Action: "schema:SearchAction"})
//
// Package paphttp has the default transport, and package market finds agents.
// This package opens no socket or file. Long-term keys are Ed25519
// [crypto.Signer]s, so they may live in hardware.
//
// Every failure is an [*Error] that names the rule broken, and matches one of
// the [Code] constants under [errors.Is]. Section numbers are the draft's.
package pap
