package tee

import (
	"cmp"
	"context"
	"encoding/json"
	"maps"
	"slices"
	"time"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

// defaultMaxAge is the age past which an attestation is stale (section 13.6.2).
const defaultMaxAge = 60 * time.Second

// A ReportVerifier checks the reports of one platform.
type ReportVerifier interface {
	// VerifyReport checks report against the platform's root of trust, and
	// returns the measurement and the report data that the hardware signed.
	// It should refuse an enclave in debug mode.
	VerifyReport(ctx context.Context, report []byte) (measurement []byte, data ReportData, err error)
}

// VerifierConfig configures a [Verifier].
type VerifierConfig struct {
	// Platforms are the accepted hardware, by enclave type.
	Platforms map[string]ReportVerifier
	// InsecureSimulators are the DIDs of [Simulator] keys to accept as if they
	// were hardware. For tests only. Zero: none.
	InsecureSimulators []pap.DID
	// Measurements are the accepted enclave builds, in unpadded base64url. Required.
	Measurements []string
	// MaxAge is the oldest attestation accepted. Zero: 60 s.
	MaxAge time.Duration
	// Now is the clock. Nil: time.Now.
	Now func() time.Time
}

// A Verifier is a [pap.AttestationVerifier]. It is safe for concurrent use.
type Verifier struct{ cfg VerifierConfig }

// NewVerifier returns a Verifier, or an error that matches [pap.ErrConfig].
func NewVerifier(cfg VerifierConfig) (*Verifier, error) {
	if len(cfg.Platforms) == 0 && len(cfg.InsecureSimulators) == 0 {
		return nil, fault.Config("set Platforms to a verifier for each accepted enclave type")
	}
	if len(cfg.Measurements) == 0 || slices.ContainsFunc(cfg.Measurements, func(m string) bool { return !isBase64(m) }) {
		return nil, fault.Config("set Measurements to the accepted enclave builds, in unpadded base64url")
	}
	if cfg.MaxAge < 0 {
		return nil, fault.Config("MaxAge is negative")
	}
	for name, platform := range cfg.Platforms {
		if platform == nil || name == simulatorType {
			return nil, fault.Config("Platforms[%q] is no hardware verifier; a simulator goes in InsecureSimulators", name)
		}
	}
	for _, did := range cfg.InsecureSimulators {
		if _, err := did.PublicKey(); err != nil {
			return nil, fault.Wrap(pap.ErrConfig, "InsecureSimulators", err)
		}
	}
	platforms := map[string]ReportVerifier{}
	maps.Copy(platforms, cfg.Platforms)
	if len(cfg.InsecureSimulators) > 0 {
		platforms[simulatorType] = simulatorKeys(slices.Clone(cfg.InsecureSimulators))
	}
	cfg.Platforms, cfg.Measurements = platforms, slices.Clone(cfg.Measurements)
	cfg.MaxAge, cfg.Now = cmp.Or(cfg.MaxAge, defaultMaxAge), document.Clock(cfg.Now)
	return &Verifier{cfg}, nil
}

// VerifyAttestation applies the four checks of section 13.6.2 to evidence for
// the challenge nonce and the receiver's session DID. Every refusal matches
// [pap.ErrAttestation].
func (v *Verifier) VerifyAttestation(ctx context.Context, data json.RawMessage, nonce string, session pap.DID) error {
	e, err := parseEvidence(data)
	if err != nil {
		return fault.Wrap(pap.ErrAttestation, "unreadable evidence", err)
	}
	platform, now := v.cfg.Platforms[e.EnclaveType], v.cfg.Now()
	switch {
	case platform == nil:
		return refuse("enclave type %.80q is not accepted", e.EnclaveType)
	case !slices.Contains(v.cfg.Measurements, e.Measurement):
		return refuse("measurement %.80q is not accepted", e.Measurement)
	case e.Nonce != nonce:
		return refuse("the nonce is not this session's")
	case now.Sub(e.Timestamp) > v.cfg.MaxAge:
		return refuse("the evidence is older than %v", v.cfg.MaxAge)
	case e.Timestamp.Sub(now) > document.ClockSkew:
		return refuse("the evidence is dated in the future")
	}
	return checkReport(ctx, platform, e, session)
}

// checkReport holds the evidence's unsigned members to what the hardware signed.
func checkReport(ctx context.Context, platform ReportVerifier, e *evidence, session pap.DID) error {
	report, decodeErr := jose.Decode(e.Report)
	want, err := reportData(e.Nonce, session, e.Timestamp)
	if err := cmp.Or(decodeErr, err); err != nil {
		return fault.Wrap(pap.ErrAttestation, "unreadable evidence", err)
	}
	measurement, data, err := platform.VerifyReport(ctx, report)
	switch {
	case err != nil:
		return fault.Wrap(pap.ErrAttestation, "the report is not genuine", err)
	case canon.Encode(measurement) != e.Measurement:
		return refuse("the report is of another measurement")
	case data != want:
		return refuse("the report is for another nonce, time or session")
	}
	return nil
}

func refuse(format string, args ...any) error {
	return fault.New(pap.ErrAttestation, "13.6.2", format, args...)
}
