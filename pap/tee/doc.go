// Package tee checks that a PAP receiver runs in a trusted execution
// environment (section 13.6), which no_retention disclosures require.
//
//	verifier, err := tee.NewVerifier(tee.VerifierConfig{
//		Platforms:    map[string]tee.ReportVerifier{"sev-snp": yourVerifier},
//		Measurements: []string{expectedMeasurement},
//	})
//	// Set pap.InitiatorConfig.Attestation to verifier.
//
// On the other side, an [Attester] over a [Platform] is the
// [pap.ReceiverConfig].Attester.
//
// No hardware platform or verifier is included: implement [Platform] and
// [ReportVerifier] with the vendor's library. The [Simulator] is for tests, and
// a [Verifier] accepts it only under InsecureSimulators.
//
// An attestation is evidence about code. It grants nothing: the mandate is
// checked as it is without one (section 13.6.3).
package tee
