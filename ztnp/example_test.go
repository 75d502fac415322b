package ztnp_test

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"time"

	"github.com/agentproto/agentproto/ztnp"
)

// The examples use must, which panics on an error, to stay short.

// All three phases: enrollment, negotiation in mode PA-C, and validation.
func Example() {
	ctx := context.Background()
	const framework = "https://doi.org/10.6028/NIST.AI.100-1"
	_, issuerKey, _ := ed25519.GenerateKey(nil)
	_, agentKey, _ := ed25519.GenerateKey(nil)

	issuer := must(ztnp.NewIssuer(ztnp.IssuerConfig{ID: "https://issuer.example", Signer: issuerKey}))
	assertion := must(issuer.Provision(ctx, agentKey.Public(), ztnp.Assessment{
		Subject: "agent:reporter",
		Posture: ztnp.Posture{Framework: framework, Tier: 3, Scope: ztnp.Scope{Kind: "agent", Target: "reporter-1"}},
	}))

	prover := must(ztnp.NewProver(ztnp.ProverConfig{Signer: agentKey, Credentials: []ztnp.Credential{{Assertion: assertion}}}))
	requester := must(ztnp.NewRequester(ztnp.RequesterConfig{
		ID:      "https://api.example",
		Issuers: []ztnp.KeySource{issuer.KeySet()},
		Policy:  &ztnp.Rules{Framework: framework, TierMin: 2, Constraints: ztnp.Constraints{Actions: []string{"read"}}},
	}))

	client, server := ztnp.Pipe()
	caller := must(ztnp.NewCaller(ztnp.Config{Prover: prover}, must(ztnp.NewChannel(client))))
	resource := must(ztnp.NewResource(ztnp.Config{Requester: requester}, must(ztnp.NewChannel(server))))
	called := make(chan error)
	go func() { called <- caller.Run(ctx, client) }()
	if err := errors.Join(resource.Run(ctx, server), <-called); err != nil {
		panic(err)
	}

	permit := resource.Permit()
	fmt.Println(permit.Subject, "has tier", permit.Tier)
	fmt.Println(requester.Authorize(ctx, permit, ztnp.Operation{Action: "read"}))
	fmt.Println(requester.Authorize(ctx, permit, ztnp.Operation{Action: "delete"}))
	// Output:
	// agent:reporter has tier 3
	// <nil>
	// ztnp: PERMIT_SCOPE_VIOLATION: the Permit does not cover the action "delete"
}

func ExampleParsePolicy() {
	_, err := ztnp.ParsePolicy([]byte(`{"require": {"tier_min": 3}}`))
	fmt.Println(errors.Is(err, ztnp.ErrPolicyIncomplete))
	fmt.Println(err)
	// Output:
	// true
	// ztnp: POLICY_INCOMPLETE: tier_min needs framework_id or issuers_allowed
}

func ExampleIssuer_Enroll() {
	_, issuerKey, _ := ed25519.GenerateKey(nil)
	_, agentKey, _ := ed25519.GenerateKey(nil)
	issuer := must(ztnp.NewIssuer(ztnp.IssuerConfig{
		ID: "https://issuer.example", Signer: issuerKey, AllowSelfEnrollment: true, SelfFramework: "urn:example:baseline:1",
	}))

	application := must(ztnp.Application{Mode: ztnp.EnrollSelf, Kind: "agent"}.Sign(agentKey, issuer.ID(), time.Now()))
	assertion := must(ztnp.ParseAssertion(must(issuer.Enroll(context.Background(), application, "account-7"))))
	fmt.Println(assertion.Enrollment, assertion.Tier)
	// Output: self 1
}

func ExampleConstraints_Redact() {
	c := ztnp.Constraints{Redaction: []string{"salary"}}
	fmt.Printf("%s\n", must(c.Redact([]byte(`{"id":7,"salary":5200}`))))
	// Output: {"id":7,"salary":"[redacted]"}
}
