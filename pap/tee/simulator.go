package tee

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"slices"

	"github.com/agentproto/agentproto/internal/redacted"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

type hidden = redacted.Value

const simulatorType = "software"

const simulatorContext = "pap-tee-simulator-v1\x00"

// SimulatorConfig configures a [Simulator].
type SimulatorConfig struct {
	// Signer is the Ed25519 key that stands in for the hardware's. Required.
	Signer crypto.Signer
	// Measurement is the build that the simulator claims to run. Required.
	Measurement []byte
}

// A Simulator is a [Platform] with no enclave behind it, for tests. It proves
// nothing about the host, and must not be deployed (section 13.6.4).
type Simulator struct {
	hidden
	cfg *SimulatorConfig
	did pap.DID
}

// NewSimulator returns a Simulator, or an error that matches [pap.ErrConfig].
func NewSimulator(cfg SimulatorConfig) (*Simulator, error) {
	did, err := document.SignerDID(cfg.Signer)
	if err != nil {
		return nil, err
	}
	if len(cfg.Measurement) == 0 {
		return nil, fault.Config("set Measurement to the hash of the simulated build")
	}
	cfg.Measurement = bytes.Clone(cfg.Measurement)
	return &Simulator{cfg: &cfg, did: did}, nil
}

// DID returns the name to list in [VerifierConfig].InsecureSimulators.
func (s *Simulator) DID() pap.DID { return s.did }

// EnclaveType returns "software".
func (*Simulator) EnclaveType() string { return simulatorType }

// Report returns an Ed25519 signature, then the data and measurement that it covers.
func (s *Simulator) Report(_ context.Context, data ReportData) (report, measurement []byte, err error) {
	body := slices.Concat(data[:], s.cfg.Measurement)
	sig, err := s.cfg.Signer.Sign(rand.Reader, append([]byte(simulatorContext), body...), crypto.Hash(0))
	if err != nil {
		return nil, nil, fault.Wrap(pap.ErrSigner, "signing a simulated report", err)
	}
	return append(sig, body...), bytes.Clone(s.cfg.Measurement), nil
}

// simulatorKeys verifies the reports of the simulators that it lists.
type simulatorKeys []pap.DID

func (keys simulatorKeys) VerifyReport(_ context.Context, report []byte) (measurement []byte, data ReportData, err error) {
	if len(report) <= ed25519.SignatureSize+len(data) {
		return nil, data, errors.New("the simulated report is too short")
	}
	sig, body := canon.Encode(report[:ed25519.SignatureSize]), report[ed25519.SignatureSize:]
	signed := append([]byte(simulatorContext), body...)
	if !slices.ContainsFunc(keys, func(did pap.DID) bool { return did.Verify(signed, sig) == nil }) {
		return nil, data, errors.New("no listed simulator signed the report")
	}
	return body[len(data):], ReportData(body), nil
}
