package pap

import (
	"context"
	"errors"
	"slices"
	"time"
)

// A VerifiedToken is a token that was accepted, and whose nonce is spent.
type VerifiedToken struct {
	token Token
	chain *VerifiedChain
}

// Token returns the token.
func (t *VerifiedToken) Token() Token { return t.token }

// Chain returns the issuer's authority, or nil for a bare token.
func (t *VerifiedToken) Chain() *VerifiedChain { return t.chain }

// VerifyToken checks a token presented to the agent self (section 6.2.2), and
// consumes its nonce only if all else holds. The chain's leaf must grant the
// action to the token's issuer; the grant's object and conditions are the
// caller's to enforce. With no chain, the issuer must be one of
// Trust.BareTokenIssuers.
func (v *Verifier) VerifyToken(ctx context.Context, self DID, t *Token, c Chain) (*VerifiedToken, error) {
	verified, err := v.checkToken(ctx, self, t, c)
	if err != nil {
		return nil, err
	}
	if err := v.consume(ctx, t); err != nil {
		return nil, err
	}
	return verified, nil
}

// checkToken is VerifyToken less the nonce. It changes nothing.
func (v *Verifier) checkToken(ctx context.Context, self DID, t *Token, c Chain) (*VerifiedToken, error) {
	if err := t.check(); err != nil {
		return nil, err
	}
	if t.Target != self {
		return nil, fail(ErrTarget, "6.2.2", "the token is for %s, not %s", t.Target, self)
	}
	now, skew := v.now(), v.limits.ClockSkew
	if err := checkPeriod("6.2.2", t.IssuedAt, t.ExpiresAt, now, skew); err != nil {
		return nil, within("token", err)
	}
	if t.ExpiresAt.After(now.Add(v.limits.TokenLifetime).Add(skew)) {
		return nil, fail(ErrLimit, "16.3", "the token expires more than %v from now", v.limits.TokenLifetime)
	}
	if len(c) == 0 && !v.bareIssuers[t.Issuer] {
		return nil, fail(ErrNoMandate, "3.1", "the token has no mandate chain, and %s is not trusted without one", t.Issuer)
	}
	if err := verifyAs(t.Issuer, t.Signature, "6.2.2", t.signedForm); err != nil {
		return nil, within("token", err)
	}
	if len(c) == 0 {
		return &VerifiedToken{token: *t}, checkRevoked(ctx, v.trust.Revocations, t.Issuer)
	}
	chain, err := v.VerifyChain(ctx, c)
	if err != nil {
		return nil, err
	}
	leaf := chain.chain.Leaf()
	if leaf.Agent != t.Issuer {
		return nil, fail(ErrIssuer, "3.1", "the token's issuer %s is not the chain's last agent", t.Issuer)
	}
	if !slices.ContainsFunc(leaf.Scope.Actions, func(a ScopeAction) bool { return a.Action == t.Action }) {
		return nil, fail(ErrNotPermitted, "5.4.1", "the mandate does not grant %s", quote(t.Action))
	}
	return &VerifiedToken{token: *t, chain: chain}, nil
}

func (v *Verifier) consume(ctx context.Context, t *Token) error {
	// A second skew covers replicas that purge by a clock ahead of ours.
	keepUntil := t.ExpiresAt.Add(2*v.limits.ClockSkew + time.Second)
	switch err := v.store.ConsumeNonce(ctx, t.Nonce, t.IssuedAt, keepUntil, v.now()); {
	case err == nil:
		return nil
	case errors.Is(err, ErrReplay):
		return errReplay()
	case errors.Is(err, ErrRestart):
		return fail(ErrRestart, "16.3", "the token was issued before this agent started; issue a new one")
	case errors.Is(err, ErrBusy):
		return fail(ErrBusy, "16.3", "the nonce store is full")
	default:
		return wrap(ErrUnavailable, "recording the nonce", err)
	}
}

func errReplay() error { return fail(ErrReplay, "6.2.2", "the token was used before") }

// recheck repeats the checks of a token's authority that time can change.
func (v *Verifier) recheck(ctx context.Context, t *VerifiedToken) error {
	if t.chain == nil {
		return checkRevoked(ctx, v.trust.Revocations, t.token.Issuer)
	}
	return v.checkStanding(ctx, t.chain)
}

// owner is whom a token's sessions are counted against.
func (t *VerifiedToken) owner() DID {
	if t.chain == nil {
		return t.token.Issuer
	}
	return t.chain.Principal()
}

// involves reports whether did issued the token or is a party to its chain.
func (t *VerifiedToken) involves(did DID) bool {
	return did == t.token.Issuer ||
		t.chain != nil && slices.ContainsFunc(t.chain.chain, func(m *Mandate) bool { return m.Issuer == did })
}

// mandates returns the chain, which is empty for a bare token.
func (t *VerifiedToken) mandates() Chain {
	if t.chain == nil {
		return nil
	}
	return t.chain.chain
}
