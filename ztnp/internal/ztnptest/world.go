// Package ztnptest sets up the parties that ZTNP's tests need.
package ztnptest

import (
	"crypto"
	"crypto/ed25519"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/ztnp"
)

// Identifiers from the draft's examples.
const (
	IssuerID    = "https://issuer-x.example"
	RequesterID = "agent:requester-corp/orchestrator"
	NIST        = "https://doi.org/10.6028/NIST.AI.100-1"
	ISO         = "https://www.iso.org/standard/81230.html"
)

// PolicyC1 is the policy of appendix C.1.
const PolicyC1 = `{
  "require": {
    "framework_id": "https://doi.org/10.6028/NIST.AI.100-1",
    "tier_min": 3,
    "issuers_allowed": ["https://issuer-x.example", "https://issuer-y.example"],
    "freshness_seconds": 86400,
    "flags": {
      "critical_open": false,
      "incident_open": false
    }
  }
}`

// Start is when every World begins: the iat of appendix C.2.
const Start = 1745500800

// A World is an Issuer, and a clock that moves only when told.
type World struct {
	TB        testing.TB
	Issuer    *ztnp.Issuer
	IssuerKey crypto.Signer

	elapsed atomic.Int64
	mu      sync.Mutex
	events  []ztnp.Event
}

// New returns a World whose Issuer has the given changes.
func New(tb testing.TB, changes ...func(*ztnp.IssuerConfig)) *World {
	tb.Helper()
	w := &World{TB: tb}
	cfg := apply(ztnp.IssuerConfig{ID: IssuerID, Signer: NewKey(tb), Now: w.Now, OnEvent: w.record}, changes)
	var err error
	w.Issuer, err = ztnp.NewIssuer(cfg)
	require.NoError(tb, err)
	w.IssuerKey = cfg.Signer
	return w
}

func apply[T any](v T, changes []func(*T)) T {
	for _, change := range changes {
		if change != nil {
			change(&v)
		}
	}
	return v
}

// Now returns the World's time. A benchmark's is the real one, which costs more to read.
func (w *World) Now() time.Time {
	if _, benchmark := w.TB.(*testing.B); benchmark {
		return time.Now()
	}
	return time.Unix(Start, w.elapsed.Load())
}

// Advance moves the clock.
func (w *World) Advance(d time.Duration) { w.elapsed.Add(int64(d)) }

func (w *World) record(e ztnp.Event) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.events = append(w.events, e)
}

// Events returns those of a kind that the Issuer and the Requesters have reported.
func (w *World) Events(kind ztnp.EventKind) []ztnp.Event {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(w.events), func(e ztnp.Event) bool { return e.Kind != kind })
}

// NewKey returns an Ed25519 key.
func NewKey(tb testing.TB) ed25519.PrivateKey {
	_, key, err := ed25519.GenerateKey(nil)
	require.NoError(tb, err)
	return key
}

// Target is the scope.target of Posture.
const Target = "https://localhost"

// Posture returns one that passes PolicyC1.
func Posture() ztnp.Posture {
	return ztnp.Posture{
		Framework: NIST, Tier: 3, Scope: ztnp.Scope{Kind: "agent", Target: Target}, AssessmentMethod: "automated_scan",
		Flags: map[string]bool{"critical_open": false, "incident_open": false},
	}
}

// Tier changes an Assessment's tier.
func Tier(tier int) func(*ztnp.Assessment) {
	return func(a *ztnp.Assessment) { a.Posture.Tier = tier }
}

// Enroll provisions key with Posture and the given changes, and returns its assertion.
func (w *World) Enroll(key crypto.Signer, changes ...func(*ztnp.Assessment)) string {
	w.TB.Helper()
	text, err := w.Issuer.Provision(w.TB.Context(), key.Public(), apply(ztnp.Assessment{Posture: Posture()}, changes))
	require.NoError(w.TB, err)
	return text
}

// ProverOf returns the Prover that holds key and the credentials.
func (w *World) ProverOf(key crypto.Signer, credentials ...ztnp.Credential) *ztnp.Prover {
	w.TB.Helper()
	p, err := ztnp.NewProver(ztnp.ProverConfig{Signer: key, Credentials: credentials, Now: w.Now})
	require.NoError(w.TB, err)
	return p
}

// Prover enrolls a new subject, which keeps the one assertion.
func (w *World) Prover(changes ...func(*ztnp.Assessment)) *ztnp.Prover {
	w.TB.Helper()
	key := NewKey(w.TB)
	return w.ProverOf(key, ztnp.Credential{Assertion: w.Enroll(key, changes...)})
}

// Requester returns one that trusts the Issuer under PolicyC1, with the given changes.
func (w *World) Requester(changes ...func(*ztnp.RequesterConfig)) *ztnp.Requester {
	w.TB.Helper()
	policy, err := ztnp.ParsePolicy([]byte(PolicyC1))
	require.NoError(w.TB, err)
	r, err := ztnp.NewRequester(apply(ztnp.RequesterConfig{
		ID: RequesterID, Issuers: []ztnp.KeySource{w.Issuer}, Policy: policy, Now: w.Now, OnEvent: w.record,
	}, changes))
	require.NoError(w.TB, err)
	return r
}

// Hardened makes a Requester demand proof of possession.
func Hardened(cfg *ztnp.RequesterConfig) { cfg.RequirePossession = true }

// Adopt sets a Requester's adoption posture.
func Adopt(a ztnp.Adoption) func(*ztnp.RequesterConfig) {
	return func(cfg *ztnp.RequesterConfig) { cfg.Adoption = a }
}

// Constrain sets the constraints of a Requester's Permits.
func Constrain(c ztnp.Constraints) func(*ztnp.RequesterConfig) {
	return func(cfg *ztnp.RequesterConfig) { cfg.Policy.(*ztnp.Rules).Constraints = c }
}

// Refused checks that err is an *Error with exactly these reasons, in any order.
func Refused(tb testing.TB, err error, want ...ztnp.Code) {
	tb.Helper()
	_ = Refusal(tb, err, want...)
}

// Refusal is Refused, and returns the *Error.
func Refusal(tb testing.TB, err error, want ...ztnp.Code) *ztnp.Error {
	tb.Helper()
	e, ok := errors.AsType[*ztnp.Error](err)
	require.True(tb, ok, "want %v, got %v", want, err)
	var got []ztnp.Code
	for _, r := range e.Reasons() {
		got = append(got, r.Code)
	}
	require.ElementsMatch(tb, want, got, "%v", err)
	return e
}
