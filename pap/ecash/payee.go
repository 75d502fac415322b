package ecash

import (
	"cmp"
	"context"
	"crypto/rsa"
	"slices"
	"time"

	"github.com/agentproto/agentproto/internal/papblind"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/spent"
	"github.com/agentproto/agentproto/pap/payment"
)

// MaxDenominations bounds the keys of a payee, which tries each in turn.
const MaxDenominations = 64

// A Denomination says what the coins of one mint key are worth.
type Denomination struct {
	Key   *rsa.PublicKey
	Value uint64
	// Expires ends the key's coins, and lets their records be dropped. Never
	// move it later: spent coins would be good again. Zero: never.
	Expires time.Time
}

// PayeeConfig configures a [Payee].
type PayeeConfig struct {
	// Denominations are the trusted mint keys. Required.
	Denominations []Denomination
	// Store records the coins that [Payee.Redeem] spends. If a
	// [payment.Verifier] takes the same coins, give both the same one.
	// Nil: a new [payment.MemoryStore].
	Store payment.Store
	// Now is the clock. Nil: time.Now.
	Now func() time.Time
}

// A Payee accepts coins. It is the [payment.Backend] for
// [payment.FormatEcash], and is safe for concurrent use.
type Payee struct{ cfg PayeeConfig }

// NewPayee returns a Payee, or an error that matches [pap.ErrConfig].
func NewPayee(cfg PayeeConfig) (*Payee, error) {
	if n := len(cfg.Denominations); n == 0 || n > MaxDenominations {
		return nil, fault.Config("set Denominations to between 1 and %d mint keys", MaxDenominations)
	}
	for i, d := range cfg.Denominations {
		if err := checkKey(d.Key); err != nil {
			return nil, err
		}
		sameKey := func(other Denomination) bool { return other.Key.N.Cmp(d.Key.N) == 0 }
		if d.Value == 0 || slices.ContainsFunc(cfg.Denominations[:i], sameKey) {
			return nil, fault.Config("Denominations[%d] needs a Value, and a key of its own", i)
		}
	}
	cfg.Denominations, cfg.Now = slices.Clone(cfg.Denominations), document.Clock(cfg.Now)
	if cfg.Store == nil {
		cfg.Store = payment.NewMemoryStore()
	}
	return &Payee{cfg}, nil
}

// Verify returns the denomination of a genuine, unexpired coin. It does not
// tell whether the coin was spent.
func (p *Payee) Verify(t *Token) (Denomination, error) {
	for _, d := range p.cfg.Denominations {
		if t.empty() || papblind.Verify(d.Key, t.coin.serial[:], t.coin.signature) != nil {
			continue
		}
		if !d.Expires.IsZero() && !p.cfg.Now().Before(d.Expires) {
			return Denomination{}, fault.New(pap.ErrPaymentInvalid, "13.1.4", "the coin's mint key has expired")
		}
		return d, nil
	}
	return Denomination{}, fault.New(pap.ErrPaymentInvalid, "13.1.4", "no trusted mint signed the coin")
}

// Redeem verifies and spends a coin. Once it has succeeded, any token with the
// same serial gets [pap.ErrDoubleSpend], whatever its signature. A coin that
// does not verify spends nothing.
func (p *Payee) Redeem(ctx context.Context, t *Token) (Denomination, error) {
	d, invalid := p.Verify(t)
	if t.empty() {
		return d, invalid
	}
	key := spent.Key(string(payment.FormatEcash), t.coin.serial[:])
	if invalid != nil {
		return d, cmp.Or(spent.Refusal(p.cfg.Store.Spent(ctx, key, p.cfg.Now())), invalid)
	}
	first, err := p.cfg.Store.Spend(ctx, key, spent.KeepUntil(d.Expires), p.cfg.Now())
	if err := spent.Refusal(!first, err); err != nil {
		return Denomination{}, err
	}
	return d, nil
}

// VerifyPayment implements [payment.Backend].
func (p *Payee) VerifyPayment(_ context.Context, payload string) (payment.Payment, error) {
	t, err := parsePayload(payload)
	if err != nil {
		return payment.Payment{}, err
	}
	d, err := p.Verify(t)
	if err != nil {
		return payment.Payment{}, err
	}
	return payment.Payment{ID: t.coin.serial[:], Commitment: t.Proof().Hash, Amount: d.Value, Expires: d.Expires}, nil
}
