package tee_test

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"fmt"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/tee"
)

func Example() {
	ctx := context.Background()
	measurement := sha256.Sum256([]byte("the enclave's binary"))

	// The receiver's ReceiverConfig.Attester. In production the platform is hardware.
	_, key, _ := ed25519.GenerateKey(nil)
	simulator := must(tee.NewSimulator(tee.SimulatorConfig{Signer: key, Measurement: measurement[:]}))
	attester := must(tee.NewAttester(tee.AttesterConfig{Platform: simulator}))

	// The initiator's InitiatorConfig.Attestation.
	verifier := must(tee.NewVerifier(tee.VerifierConfig{
		InsecureSimulators: []pap.DID{simulator.DID()},
		Measurements:       []string{base64.RawURLEncoding.EncodeToString(measurement[:])},
	}))

	// Phase 1 does this, with the token's nonce and the receiver's session DID.
	session := must(pap.NewSessionKey()).DID()
	evidence := must(attester.Attest(ctx, "nonce-1", session))
	fmt.Println(verifier.VerifyAttestation(ctx, evidence, "nonce-1", session))
	fmt.Println(verifier.VerifyAttestation(ctx, evidence, "nonce-2", session))
	// Output:
	// <nil>
	// pap: InvalidAttestation: the nonce is not this session's (section 13.6.2)
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
