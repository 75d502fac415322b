package pap

import (
	"cmp"
	"crypto"
	"slices"
	"time"
)

// A DecayState is a mandate's place in its life cycle (section 5.7). The member
// is not signed, so a verifier lets it take authority away and never give any.
type DecayState string

// The decay states.
const (
	DecayActive    DecayState = "Active"
	DecayDegraded  DecayState = "Degraded"  // near its TTL: renew it
	DecayReadOnly  DecayState = "ReadOnly"  // expired: no execution
	DecaySuspended DecayState = "Suspended" // final: issue a new mandate
)

// A DecayPolicy holds the two periods that the draft leaves to implementations.
type DecayPolicy struct {
	// Window is how long before its TTL a mandate is Degraded. Zero: 15 minutes.
	Window time.Duration
	// SuspendAfter is how long after its TTL it is Suspended. Zero: 24 hours.
	SuspendAfter time.Duration
}

// State computes m's state at now (section 5.7.2). A mandate marked ReadOnly or
// Suspended never returns to an earlier state but by [Chain.Renew].
func (p DecayPolicy) State(m *Mandate, now time.Time) DecayState {
	switch left := m.TTL.Sub(now); {
	case m.DecayState == DecaySuspended, left < -cmp.Or(p.SuspendAfter, 24*time.Hour):
		return DecaySuspended
	case m.DecayState == DecayReadOnly, left < 0:
		return DecayReadOnly
	case left <= cmp.Or(p.Window, 15*time.Minute):
		return DecayDegraded
	}
	return DecayActive
}

// Decay moves m one step along Active, Degraded, ReadOnly, Suspended. Any other
// move is an [ErrDecay] (section 5.7.1); the way back is [Chain.Renew].
func (m *Mandate) Decay(to DecayState) error {
	if from := m.DecayState.rank(); from < 0 || to.rank() != from+1 {
		return fail(ErrDecay, "5.7.1", "a mandate cannot go from %s to %s", quote(m.DecayState), quote(to))
	}
	m.DecayState = to
	return nil
}

// Renew returns c with its leaf reissued by its issuer, Active until ttl. The
// leaf must be Degraded or ReadOnly at now. The new leaf has a new hash, so
// mandates delegated from the old one must be delegated again.
func (c Chain) Renew(issuer crypto.Signer, ttl, now time.Time, p DecayPolicy) (Chain, error) {
	if err := c.checkEach((*Mandate).checkMembers); err != nil {
		return nil, err
	}
	m := c.Leaf()
	if state := p.State(m, now); state != DecayDegraded && state != DecayReadOnly {
		return nil, fail(ErrDecay, "5.7.1", "a mandate that is %s cannot be renewed", state)
	}
	did, err := signerDID(issuer)
	if err != nil {
		return nil, err
	}
	if did != m.Issuer {
		return nil, fail(ErrIssuer, "5.7.1", "only the issuer %s can renew the mandate", quote(m.Issuer))
	}
	t := Terms{Agent: m.Agent, Scope: m.Scope, DisclosureSet: m.DisclosureSet, TTL: ttl, IssuedAt: now, PaymentProof: m.PaymentProof}
	if len(c) > 1 {
		return c[:len(c)-1].Delegate(issuer, t)
	}
	if err := checkRoot(m); err != nil {
		return nil, err
	}
	return Issue(issuer, t)
}

func (s DecayState) rank() int {
	return slices.Index([]DecayState{DecayActive, DecayDegraded, DecayReadOnly, DecaySuspended}, s)
}

func (s DecayState) valid() bool { return s.rank() >= 0 }

// checkState refuses a mandate that is marked as permitting no execution.
func (m *Mandate) checkState() error {
	switch m.DecayState {
	case DecayReadOnly:
		return fail(ErrExpired, "5.7", "the mandate is marked ReadOnly")
	case DecaySuspended:
		return fail(ErrSuspended, "5.7", "the mandate is marked Suspended")
	}
	return nil
}

// checkLive refuses a mandate that permits no execution at now.
func (m *Mandate) checkLive(now time.Time, skew time.Duration) error {
	return cmp.Or(m.checkState(), checkPeriod("5.7", m.IssuedAt, m.TTL, now, skew))
}

func checkPeriod(rule string, issued, expires, now time.Time, skew time.Duration) error {
	if now.Add(-skew).After(expires) {
		return fail(ErrExpired, rule, "expired at %s", stamp(expires))
	}
	if now.Add(skew).Before(issued) {
		return fail(ErrNotYet, "16.9", "issued at %s, which is in the future", stamp(issued))
	}
	return nil
}
