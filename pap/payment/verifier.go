package payment

import (
	"context"
	"maps"
	"time"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/spent"
	"github.com/agentproto/agentproto/pap/internal/vocab"
)

// payAction needs a verified payment even without a price, or its receipt
// would hold a commitment that nobody had checked (section 13.2.1).
const payAction = "schema:PayAction"

// Config configures a [Verifier].
type Config struct {
	// Prices is the least amount for each action, such as
	// "schema:SearchAction". An action that is not listed is free, except
	// schema:PayAction; one listed at zero takes any payment. No change is given.
	Prices map[string]uint64
	// Backends are the accepted formats. Required.
	Backends map[Format]Backend
	// Store records spent payments. Nil: a new [MemoryStore].
	Store Store
	// Now is the clock. Nil: time.Now.
	Now func() time.Time
}

// A Verifier is a [pap.PaymentVerifier] that applies section 13.7.2. It is safe
// for concurrent use.
type Verifier struct{ cfg Config }

// NewVerifier returns a Verifier, or an error that matches [pap.ErrConfig].
func NewVerifier(cfg Config) (*Verifier, error) {
	if len(cfg.Backends) == 0 {
		return nil, fault.Config("set Backends to the payment formats that are accepted")
	}
	for format, backend := range cfg.Backends {
		if !format.valid() || backend == nil {
			return nil, fault.Config("Backends[%q] needs a backend, and a registered format or %q", format, privatePrefix+"name:")
		}
	}
	for action := range cfg.Prices {
		if !vocab.IsTerm(action) {
			return nil, fault.Config("Prices names %q, which is no action type such as schema:SearchAction", action)
		}
	}
	cfg.Prices, cfg.Backends, cfg.Now = maps.Clone(cfg.Prices), maps.Clone(cfg.Backends), document.Clock(cfg.Now)
	if cfg.Store == nil {
		cfg.Store = NewMemoryStore()
	}
	return &Verifier{cfg}, nil
}

// CheckPayment reports why RedeemPayment would fail, and spends nothing.
func (v *Verifier) CheckPayment(ctx context.Context, claim pap.PaymentClaim) error {
	if v.free(claim.Action) {
		return nil
	}
	key, _, err := v.verify(ctx, claim)
	if err != nil {
		return err
	}
	return spent.Refusal(v.cfg.Store.Spent(ctx, key, v.cfg.Now()))
}

// RedeemPayment verifies and spends a payment. It succeeds once for each, and
// from then on returns [pap.ErrDoubleSpend].
func (v *Verifier) RedeemPayment(ctx context.Context, claim pap.PaymentClaim) error {
	if v.free(claim.Action) {
		return nil
	}
	key, keepUntil, err := v.verify(ctx, claim)
	if err != nil {
		return err
	}
	first, err := v.cfg.Store.Spend(ctx, key, keepUntil, v.cfg.Now())
	return spent.Refusal(!first, err)
}

func (v *Verifier) free(action string) bool {
	_, priced := v.cfg.Prices[action]
	return !priced && action != payAction
}

// verify returns the payment's key, and until when to keep it. No error quotes
// the evidence, which is a bearer secret.
func (v *Verifier) verify(ctx context.Context, claim pap.PaymentClaim) (key Key, keepUntil time.Time, err error) {
	format, payload, err := v.evidence(claim)
	if err != nil {
		return key, keepUntil, err
	}
	p, err := v.cfg.Backends[format].VerifyPayment(ctx, payload)
	switch price := v.cfg.Prices[claim.Action]; {
	case err != nil:
		err = fault.Keep(pap.ErrUnavailable, "payment backend", err)
	case len(p.ID) == 0:
		err = fault.New(pap.ErrUnavailable, "", "the payment backend returned no ID")
	case claim.Proof.Text == "" && p.Commitment != claim.Proof.Hash:
		err = fault.New(pap.ErrPaymentInvalid, "13.2", "the evidence is not what the mandate commits to")
	case !p.Expires.IsZero() && !v.cfg.Now().Before(p.Expires):
		err = fault.New(pap.ErrPaymentInvalid, "13.7.2", "the payment has expired")
	case p.Amount < price:
		err = fault.New(pap.ErrPaymentInsufficient, "13.7.2", "the payment is worth %d, and the price is %d", p.Amount, price)
	}
	return spent.Key(string(format), p.ID), spent.KeepUntil(p.Expires), err
}

// evidence returns the claim's evidence in a format that has a backend. A proof
// string (section 13.7.1) is its own evidence.
func (v *Verifier) evidence(claim pap.PaymentClaim) (Format, string, error) {
	proof, evidence := claim.Proof, claim.Evidence
	if proof == nil {
		return "", "", fault.New(pap.ErrPaymentRequired, "13.2", "the mandate has no payment proof")
	}
	want := formatOf(proof.Type)
	if proof.Text != "" {
		if evidence != "" && evidence != proof.Text {
			return "", "", fault.New(pap.ErrPaymentInvalid, "13.7.2", "the evidence differs from the mandate's proof")
		}
		evidence = proof.Text
		want, _ = split(evidence)
	}
	format, payload := split(evidence)
	switch {
	case len(evidence) > MaxEvidenceSize:
		return "", "", fault.New(pap.ErrLimit, "", "payment evidence is over the limit of %d bytes", MaxEvidenceSize)
	case v.cfg.Backends[want] == nil:
		return "", "", fault.New(pap.ErrPaymentFormatUnsupported, "13.7.2", "the proof's format is not accepted here")
	case proof.Text == "" && !canon.IsHash(proof.Hash):
		return "", "", fault.New(pap.ErrPaymentInvalid, "13.2", "the commitment is no base64url SHA-256 hash")
	case evidence == "":
		return "", "", fault.New(pap.ErrPaymentRequired, "13.2", "no evidence came with the commitment")
	case format != want:
		return "", "", fault.New(pap.ErrPaymentInvalid, "13.2", "a %s commitment needs evidence that starts %s", proof.Type, want)
	}
	return format, payload, nil
}
