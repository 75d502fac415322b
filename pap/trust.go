package pap

import (
	"cmp"
	"context"
	"slices"
)

// Trust says whose authority a [Verifier] or a [Receiver] honours. At least one
// of Principals, AcceptPrincipal and BareTokenIssuers must be set.
type Trust struct {
	// Principals are the roots whose chains are accepted.
	Principals []DID
	// AcceptPrincipal decides on any other root, once its chain has verified.
	// Nil refuses them.
	AcceptPrincipal func(ctx context.Context, principal DID) (bool, error)
	// BareTokenIssuers may present tokens with no chain, as the reference
	// implementation does. No mandate then bounds the action or the disclosures.
	BareTokenIssuers []DID
	// ClaimIssuers may sign disclosed claims, besides the token's issuer and
	// the parties to its chain.
	ClaimIssuers []DID
	// Revocations is asked about every DID in a chain and a token, each time.
	// Nil: nobody is revoked.
	Revocations Revocations
	// Suspended is asked about the hash of every mandate in a chain, each time.
	// Nil: only a mandate's own decay state and TTL count.
	Suspended func(ctx context.Context, mandateHash string) (bool, error)
	// AllowLooseDelegation applies only the draft's rules, under which a child
	// may drop its parent's conditions and widen its disclosure set.
	AllowLooseDelegation bool
}

// Revocations knows which DIDs were revoked (section 13.5.5). It is safe for
// concurrent use. Its error denies the request.
type Revocations interface {
	Revoked(ctx context.Context, did DID) (bool, error)
}

func (t Trust) check() error {
	if len(t.Principals) == 0 && t.AcceptPrincipal == nil && len(t.BareTokenIssuers) == 0 {
		return fail(ErrConfig, "", "nobody is trusted: set Trust.Principals, Trust.AcceptPrincipal or Trust.BareTokenIssuers")
	}
	for _, did := range slices.Concat(t.Principals, t.BareTokenIssuers, t.ClaimIssuers) {
		if _, err := ParseDID(string(did)); err != nil {
			return wrap(ErrConfig, "set each DID in Trust to a did:key", err)
		}
	}
	return nil
}

func didSet(dids []DID) map[DID]bool {
	set := make(map[DID]bool, len(dids))
	for _, did := range dids {
		set[did] = true
	}
	return set
}

func checkRevoked(ctx context.Context, r Revocations, did DID) error {
	if r == nil {
		return nil
	}
	revoked, err := r.Revoked(ctx, did)
	if err != nil {
		return wrap(ErrUnavailable, "checking for revocation", err)
	}
	if revoked {
		return fail(ErrRevoked, "13.5.5", "%s is revoked", did)
	}
	return nil
}

// checkStanding runs the checks whose answers change after a chain verifies.
func (v *Verifier) checkStanding(ctx context.Context, c *VerifiedChain) error {
	now := v.now()
	for i, m := range c.chain {
		if err := m.checkLive(now, v.limits.ClockSkew); err != nil {
			return atMandate(i, err)
		}
	}
	if err := checkRevoked(ctx, v.trust.Revocations, c.Principal()); err != nil {
		return err
	}
	for i, m := range c.chain {
		if err := cmp.Or(checkRevoked(ctx, v.trust.Revocations, m.Agent), v.checkSuspended(ctx, c.hashes[i])); err != nil {
			return atMandate(i, err)
		}
	}
	return nil
}

func (v *Verifier) checkSuspended(ctx context.Context, hash string) error {
	if v.trust.Suspended == nil {
		return nil
	}
	suspended, err := v.trust.Suspended(ctx, hash)
	if err != nil {
		return wrap(ErrUnavailable, "checking for suspension", err)
	}
	if suspended {
		return fail(ErrSuspended, "5.7", "the mandate is suspended")
	}
	return nil
}
