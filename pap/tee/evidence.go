package tee

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"time"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

// MaxEvidenceSize is the most bytes of JSON in an attestation.
const MaxEvidenceSize = 256 << 10

// evidence is the attestation object of section 13.6.1. Nothing in it is
// authentic until a [Verifier] accepts it.
type evidence struct {
	EnclaveType string    `json:"enclave_type"`
	Measurement string    `json:"measurement"`        // base64url
	Report      string    `json:"attestation_report"` // base64url
	Timestamp   time.Time `json:"timestamp"`
	Nonce       string    `json:"nonce"`
}

// parseEvidence decodes an attestation and checks its form.
func parseEvidence(data []byte) (*evidence, error) {
	e, err := document.Decode[evidence]("attestation", data, MaxEvidenceSize)
	if err != nil {
		return nil, err
	}
	if e.EnclaveType == "" || e.Nonce == "" || e.Timestamp.IsZero() || !isBase64(e.Measurement) || !isBase64(e.Report) {
		return nil, fault.New(pap.ErrMalformed, "13.6.1", "an attestation needs all five members, with measurement and report in base64url")
	}
	return e, nil
}

func isBase64(s string) bool {
	b, err := jose.Decode(s)
	return err == nil && len(b) > 0
}

// ReportData is the value that an enclave has its hardware sign. The draft
// leaves the nonce and the time outside the report, where anyone could change
// them; this hash brings them in, with the session key that the enclave holds.
type ReportData [sha256.Size]byte

func reportData(nonce string, session pap.DID, at time.Time) (ReportData, error) {
	form, err := document.Encode("attestation", func(w *canon.Writer) {
		w.Object("")
		w.String("context", "pap-tee-v1")
		w.String("nonce", nonce)
		w.String("session_did", string(session))
		w.SignedTime("timestamp", at)
		w.EndObject()
	})
	return sha256.Sum256(form), err
}

// A Platform is the enclave's side of one kind of hardware.
type Platform interface {
	// EnclaveType names the platform, such as "sgx" or "sev-snp".
	EnclaveType() string
	// Report returns a signed report that holds data, and the measurement in it.
	Report(ctx context.Context, data ReportData) (report, measurement []byte, err error)
}

// AttesterConfig configures an [Attester].
type AttesterConfig struct {
	// Platform makes the reports. Required.
	Platform Platform
	// Now is the clock. Nil: time.Now.
	Now func() time.Time
}

// An Attester is a [pap.Attester] that makes evidence for each session.
type Attester struct{ cfg AttesterConfig }

// NewAttester returns an Attester, or an error that matches [pap.ErrConfig].
func NewAttester(cfg AttesterConfig) (*Attester, error) {
	if cfg.Platform == nil {
		return nil, fault.Config("set Platform to the enclave's source of reports")
	}
	cfg.Now = document.Clock(cfg.Now)
	return &Attester{cfg}, nil
}

// Attest returns the object of section 13.6.1 that answers nonce for this session key.
func (a *Attester) Attest(ctx context.Context, nonce string, session pap.DID) (json.RawMessage, error) {
	now := a.cfg.Now().Truncate(time.Second)
	data, err := reportData(nonce, session, now)
	if err != nil {
		return nil, err
	}
	report, measurement, err := a.cfg.Platform.Report(ctx, data)
	if err != nil {
		return nil, fault.Wrap(pap.ErrAttestation, "the platform made no report", err)
	}
	return document.Encode("attestation", func(w *canon.Writer) {
		w.Object("")
		w.String("enclave_type", a.cfg.Platform.EnclaveType())
		w.String("measurement", canon.Encode(measurement))
		w.String("attestation_report", canon.Encode(report))
		w.WireTime("timestamp", now)
		w.String("nonce", nonce)
		w.EndObject()
	})
}
