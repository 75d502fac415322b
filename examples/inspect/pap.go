package main

import (
	"context"
	"flag"
	"fmt"
	"time"

	"github.com/agentproto/agentproto/pap"
)

// papReport is a verified chain, with what its leaf amounts to.
type papReport struct {
	Principal   pap.DID        `json:"principal"`
	Agent       pap.DID        `json:"agent"`
	State       pap.DecayState `json:"state"`
	Disclosable []string       `json:"may_disclose"`
	Mandates    pap.Chain      `json:"mandates"`
}

func papChainKind(flags *flag.FlagSet) decoder {
	principal := flags.String("principal", "", "the `DID` that the chain must start from (required)")
	loose := flags.Bool("loose", false, "apply only the draft's rules, which let a child drop conditions and disclose more")
	return func(text []byte, now time.Time) (any, error) {
		did, err := pap.ParseDID(*principal)
		if err != nil {
			return nil, fmt.Errorf("%w: set -principal to the did:key that you trust: %w", errUsage, err)
		}
		verifier, err := pap.NewVerifier(pap.VerifierConfig{
			Trust: pap.Trust{Principals: []pap.DID{did}, AllowLooseDelegation: *loose},
			Now:   func() time.Time { return now },
		})
		if err != nil {
			return nil, err
		}
		chain, err := pap.ParseChain(text)
		if err != nil {
			return nil, err
		}
		verified, err := verifier.VerifyChain(context.Background(), chain)
		if err != nil {
			return nil, err
		}
		leaf := verified.Leaf()
		return papReport{did, leaf.Agent, pap.DecayPolicy{}.State(leaf, now), leaf.DisclosureSet.Properties(), verified.Chain()}, nil
	}
}
