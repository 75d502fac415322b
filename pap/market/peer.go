package market

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

const (
	day  = 24 * time.Hour
	year = 365 * day
)

// A PeerStatus says how a registry knows a peer. It is never taken from the wire.
type PeerStatus string

// Configured and vouched peers are the members: they exchange advertisements.
const (
	PeerConfigured PeerStatus = "configured" // named by the operator
	PeerVouched    PeerStatus = "vouched"    // admitted on vouches; on probation at first
	PeerCandidate  PeerStatus = "candidate"  // heard of and reachable, no more
	PeerSuspended  PeerStatus = "suspended"  // shut out by the operator
)

// A Peer is another registry (section 10.2).
type Peer struct {
	DID pap.DID
	// Endpoint is the URL under which /federation/ lies.
	Endpoint string
	Status   PeerStatus
	// Since is when the peer got its status. A voucher's age counts from it.
	Since time.Time
	// LastSync is zero until a sync succeeds.
	LastSync time.Time
	Vouches  []Vouch
}

func (p Peer) member() bool { return p.Status == PeerConfigured || p.Status == PeerVouched }

func (p Peer) clone() Peer {
	p.Vouches = slices.Clone(p.Vouches)
	return p
}

// A VouchPolicy says what admits a peer (section 10.7.3). A zero field takes
// its default.
type VouchPolicy struct {
	// Required is how many members must vouch, up to 16. Default 3.
	Required int
	// Budget is how many of one member's vouches count in 365 days. Default 3.
	Budget int
	// MinAge is how long a member waits before it may vouch. Default 90 days.
	MinAge time.Duration
	// Probation is how long a vouched peer may not vouch. Default 60 days.
	Probation time.Duration
	// AllowSharedPaths accepts vouchers that one peer all stands behind, by
	// having vouched for them or by being one of them.
	AllowSharedPaths bool
}

func (p VouchPolicy) withDefaults() (VouchPolicy, error) {
	if min(p.Required, p.Budget) < 0 || min(p.MinAge, p.Probation) < 0 || p.Required > maxVouches {
		return p, fault.Config("set no field of FederationConfig.Vouching below zero, and Required to at most %d", maxVouches)
	}
	p.Required, p.Budget = cmp.Or(p.Required, 3), cmp.Or(p.Budget, 3)
	p.MinAge, p.Probation = cmp.Or(p.MinAge, 90*day), cmp.Or(p.Probation, 60*day)
	return p, nil
}

// Peers returns every peer, of any status.
func (f *Federation) Peers(ctx context.Context) ([]Peer, error) {
	peers, err := f.cfg.Store.Peers(ctx)
	return peers, storeError(err)
}

// members returns the peers that are members and are not revoked.
func (f *Federation) members(ctx context.Context) ([]Peer, error) {
	peers, err := f.Peers(ctx)
	if err != nil {
		return nil, err
	}
	var members []Peer
	for _, p := range peers {
		if !p.member() {
			continue
		}
		if err := f.cfg.Registry.checkRevoked(ctx, p.DID); errors.Is(err, pap.ErrUnavailable) {
			return nil, err
		} else if err == nil {
			members = append(members, p)
		}
	}
	return members, nil
}

// member returns the member with a DID, or why it is none.
func (f *Federation) member(ctx context.Context, did pap.DID) (Peer, error) {
	p, ok, err := f.cfg.Store.Peer(ctx, did)
	if err != nil {
		return p, storeError(err)
	}
	if !ok || !p.member() {
		return p, fault.New(pap.ErrUntrusted, "10.7", "%s is not a member of this federation", did)
	}
	return p, f.cfg.Registry.checkRevoked(ctx, did)
}

// AddPeer makes p a member on the operator's word, with no vouch, probation or
// address filter. It reads p.DID, p.Endpoint and p.Since; a zero Since is the
// one that a member already has, or else now.
func (f *Federation) AddPeer(ctx context.Context, p Peer) error {
	if err := f.checkPeer(ctx, p); err != nil {
		return err
	}
	added := Peer{DID: p.DID, Endpoint: p.Endpoint, Status: PeerConfigured, Since: f.stamp()}
	old, _, err := f.cfg.Store.Peer(ctx, p.DID)
	if err != nil {
		return storeError(err)
	}
	if old.member() {
		added.Since, added.LastSync = old.Since, old.LastSync
	}
	if !p.Since.IsZero() {
		added.Since = p.Since.UTC().Truncate(time.Microsecond)
	}
	return storeError(f.cfg.Store.PutPeer(ctx, added))
}

// Suspend shuts a DID out, known or not, until AddPeer or RemovePeer.
func (f *Federation) Suspend(ctx context.Context, did pap.DID) error {
	if err := checkDID(did); err != nil {
		return err
	}
	p, _, err := f.cfg.Store.Peer(ctx, did)
	if err != nil {
		return storeError(err)
	}
	p.DID, p.Status, p.Since = did, PeerSuspended, f.stamp()
	return storeError(f.cfg.Store.PutPeer(ctx, p))
}

// RemovePeer forgets a peer. Discovery may find it again; see Suspend.
func (f *Federation) RemovePeer(ctx context.Context, did pap.DID) error {
	found, err := f.cfg.Store.RemovePeer(ctx, did)
	if err == nil && !found {
		return fault.New(ErrNotFound, "", "%.80q is not a peer", string(did))
	}
	return storeError(err)
}

func (f *Federation) checkPeer(ctx context.Context, p Peer) error {
	if err := checkDID(p.DID); err != nil {
		return err
	}
	if p.DID == f.did {
		return fault.New(ErrPeerExists, "10.2", "a registry is not its own peer")
	}
	if _, err := parseEndpoint("Peer.Endpoint", p.Endpoint, f.cfg.InsecureLoopback); err != nil {
		return err
	}
	return f.cfg.Registry.checkRevoked(ctx, p.DID)
}

// Admit makes p a member, on probation, on two signals (section 10.7.1): each
// of p.Vouches must pass the [VouchPolicy], and p.Endpoint, reached through the
// address filter, must prove that it holds the key of p.DID. A refusal spends
// no vouch.
func (f *Federation) Admit(ctx context.Context, p Peer) error {
	defer f.filtered.CloseIdleConnections()
	err := f.admit(ctx, p)
	if err != nil {
		f.report(Event{Kind: EventRefused, Peer: p.DID, Err: err})
	}
	return err
}

func (f *Federation) admit(ctx context.Context, p Peer) error {
	if err := f.checkPeer(ctx, p); err != nil {
		return err
	}
	if err := f.checkVouches(ctx, p); err != nil {
		return err
	}
	p = Peer{DID: p.DID, Endpoint: p.Endpoint, Status: PeerVouched, Since: f.stamp(), Vouches: p.Vouches}
	if err := f.client(p).prove(ctx, p.DID); err != nil {
		return err
	}
	switch err := f.cfg.Store.AdmitPeer(ctx, p, f.cfg.Limits.Peers, f.cfg.Vouching.Budget, p.Since.Add(-year)); {
	case errors.Is(err, ErrPeerExists):
		return fault.New(ErrPeerExists, "10.2", "%s is already a member, or is suspended", p.DID)
	case errors.Is(err, ErrVouchBudget):
		return fault.New(ErrVouchBudget, "10.7.3", "a voucher has used its %d vouches of the year", f.cfg.Vouching.Budget)
	case errors.Is(err, pap.ErrLimit):
		return fault.New(pap.ErrLimit, "", "the federation is at its limit of %d peers", f.cfg.Limits.Peers)
	case err != nil:
		return storeError(err)
	}
	f.report(Event{Kind: EventAdmitted, Peer: p.DID})
	return nil
}

func (f *Federation) checkVouches(ctx context.Context, p Peer) error {
	policy := f.cfg.Vouching
	if len(p.Vouches) > maxVouches {
		return fault.New(pap.ErrLimit, "", "%d vouches are over the limit of %d", len(p.Vouches), maxVouches)
	}
	behind := map[pap.DID]int{} // how many of the vouchers each peer is, or vouched for
	for i, v := range p.Vouches {
		voucher, err := f.checkVouch(ctx, v, p.DID)
		if err != nil {
			return err
		}
		if slices.ContainsFunc(p.Vouches[:i], func(earlier Vouch) bool { return earlier.Voucher == v.Voucher }) {
			return fault.New(ErrVouch, "10.7.2", "%s vouches twice", v.Voucher)
		}
		behind[voucher.DID]++
		for _, sponsor := range voucher.Vouches {
			behind[sponsor.Voucher]++
		}
	}
	if len(p.Vouches) < policy.Required {
		return fault.New(ErrFewVouches, "10.7.2", "%d members vouch, and %d must", len(p.Vouches), policy.Required)
	}
	for _, n := range behind {
		if n == len(p.Vouches) && policy.Required > 1 && !policy.AllowSharedPaths {
			return fault.New(ErrVouchPaths, "10.7.3", "every voucher's trust runs through the same peer")
		}
	}
	return nil
}

// checkVouch returns the voucher of a vouch that counts for vouchee.
func (f *Federation) checkVouch(ctx context.Context, v Vouch, vouchee pap.DID) (Peer, error) {
	if err := v.Verify(); err != nil {
		return Peer{}, err
	}
	voucher, err := f.member(ctx, v.Voucher)
	now, policy := f.cfg.Now(), f.cfg.Vouching
	switch age := now.Sub(voucher.Since); {
	case err != nil:
	case v.Vouchee != vouchee:
		err = fault.New(ErrVouch, "10.7.2", "the vouch is for %s, not %s", v.Vouchee, vouchee)
	case v.time().After(now.Add(document.ClockSkew)):
		err = fault.New(pap.ErrNotYet, "16.9", "the vouch of %s is dated in the future", v.Voucher)
	case now.Sub(v.time()) > year:
		err = fault.New(pap.ErrExpired, "10.7.3", "the vouch of %s is over a year old", v.Voucher)
	case voucher.Status == PeerVouched && age < policy.Probation:
		err = fault.New(ErrProbation, "10.7.3", "%s is on probation, and cannot vouch", v.Voucher)
	case age < policy.MinAge:
		err = fault.New(ErrVoucherAge, "10.7.3", "%s can vouch from %s", v.Voucher, voucher.Since.Add(policy.MinAge).Format(time.RFC3339))
	}
	return voucher, err
}
