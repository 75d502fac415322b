package market

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

// candidateLife is how long a candidate keeps its place against newer ones.
const candidateLife = 30 * day

// Discover reads the members' peer lists, and then those of the peers that they
// name (section 10.6). A new peer that answers through the address filter
// becomes a candidate, or a member if its vouches pass [Federation.Admit].
// Discover returns the peers that are new or were admitted. The error names the
// members that failed; a stranger's failure is only an [Event].
func (f *Federation) Discover(ctx context.Context) ([]Peer, error) {
	members, err := f.members(ctx)
	if err != nil {
		return nil, err
	}
	lists := make([][]wirePeer, len(members))
	errs := f.each(ctx, members, func(ctx context.Context, i int) error {
		list, err := f.client(members[i]).peers(ctx)
		lists[i] = f.sample(list)
		return err
	})

	var changed []Peer
	type address struct {
		did      pap.DID
		endpoint string
	}
	tried := map[address]bool{}
	for len(lists) > 0 && ctx.Err() == nil {
		heard := slices.Concat(lists...)
		// In a fixed order, one list of dead endpoints could use up every round.
		rand.Shuffle(len(heard), func(i, j int) { heard[i], heard[j] = heard[j], heard[i] })
		var next []Peer
		for _, w := range heard {
			p := Peer{DID: w.DID, Endpoint: trimEndpoint(w.Endpoint), Status: PeerCandidate, Since: f.stamp(), Vouches: w.Signals.Vouches}
			if len(tried) == f.cfg.Limits.Probes || tried[address{p.DID, p.Endpoint}] {
				continue
			}
			switch fresh, err := f.worthProbing(ctx, p); {
			case err != nil:
				return changed, err
			case fresh:
				tried[address{p.DID, p.Endpoint}], next = true, append(next, p)
			}
		}
		lists = make([][]wirePeer, len(next))
		stored := make([]bool, len(next))
		for _, err := range f.each(ctx, next, func(ctx context.Context, i int) error {
			list, err := f.client(next[i]).peers(ctx)
			if err == nil {
				lists[i] = f.sample(list)
				stored[i], err = f.consider(ctx, &next[i])
			}
			return err
		}) {
			if e, ok := errors.AsType[*pap.Error](err); ok && e.Code == pap.ErrUnavailable && !e.Remote {
				errs = append(errs, err)
			}
		}
		for i, p := range next {
			if stored[i] {
				changed = append(changed, p)
			}
		}
	}
	return changed, errors.Join(append(errs, ctx.Err())...)
}

// sample keeps as much of a peer's list as this registry could hold.
func (f *Federation) sample(list []wirePeer) []wirePeer {
	list = slices.DeleteFunc(list, func(w wirePeer) bool {
		return len(w.Endpoint) > maxEndpoint || checkDID(w.DID) != nil || len(w.Signals.Vouches) > maxVouches
	})
	list = slices.Clone(list[:min(len(list), f.cfg.Limits.Peers)])
	for i := range list {
		vouches := &list[i].Signals.Vouches
		*vouches = slices.DeleteFunc(*vouches, func(v Vouch) bool { return len(v.Signature) > 128 || v.check() != nil })
	}
	return list
}

// worthProbing is false for members, suspended peers and unusable entries.
func (f *Federation) worthProbing(ctx context.Context, p Peer) (bool, error) {
	if p.DID == f.did {
		return false, nil
	}
	old, known, err := f.cfg.Store.Peer(ctx, p.DID)
	if err != nil || known && old.Status != PeerCandidate {
		return false, storeError(err)
	}
	if err = f.checkPeer(ctx, p); errors.Is(err, pap.ErrUnavailable) {
		return false, err
	} else if err != nil {
		f.report(Event{Kind: EventRefused, Peer: p.DID, Err: err})
	}
	return err == nil, nil
}

// consider stores a reachable peer, and reports whether that was news.
func (f *Federation) consider(ctx context.Context, p *Peer) (bool, error) {
	// Vouches by strangers are normal in a list from elsewhere.
	p.Vouches = slices.DeleteFunc(slices.Clone(p.Vouches), func(v Vouch) bool {
		_, err := f.checkVouch(ctx, v, p.DID)
		return err != nil
	})
	if len(p.Vouches) >= f.cfg.Vouching.Required && f.Admit(ctx, *p) == nil {
		admitted, _, err := f.cfg.Store.Peer(ctx, p.DID)
		*p = admitted
		return err == nil, storeError(err)
	}
	added, err := f.cfg.Store.AddCandidate(ctx, *p, f.cfg.Limits.Peers, p.Since.Add(-candidateLife))
	if errors.Is(err, pap.ErrLimit) {
		return false, fault.New(pap.ErrLimit, "10.6", "there are already %d candidates", f.cfg.Limits.Peers)
	}
	if added {
		f.report(Event{Kind: EventDiscovered, Peer: p.DID})
	}
	return added, storeError(err)
}
