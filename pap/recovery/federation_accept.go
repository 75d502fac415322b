package recovery

import (
	"cmp"
	"context"
	"errors"
	"net/http"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

func (f *Federation) takeMandate(ctx context.Context, data []byte) error {
	m, err := document.Decode[Mandate](mandateName, data, MaxSize)
	if err != nil {
		return err
	}
	if err := m.Verify(); err != nil {
		return err
	}
	if err := f.admit(ctx, m.Principal); err != nil {
		return err
	}
	if fresh, err := f.set.register(ctx, m); !fresh {
		return err
	}
	return f.spread(routeMandates, m, nil)
}

// takeRevocation has a source if the revocation was fetched from a peer.
func (f *Federation) takeRevocation(ctx context.Context, data []byte, source *peer) error {
	r, err := document.Decode[Revocation](revocationName, data, MaxSize)
	if err != nil {
		return err
	}
	if err := r.Verify(); err != nil {
		return err
	}
	if err := f.admit(ctx, r.OldPrincipal); err != nil {
		return err
	}
	if fresh, err := f.revoke(ctx, r, source); !fresh {
		return err
	}
	return f.spread(routeRevocations, r, source)
}

// admit applies AcceptPrincipal to a principal that has no record here.
func (f *Federation) admit(ctx context.Context, principal pap.DID) error {
	if _, err := f.set.record(ctx, principal); !errors.Is(err, ErrNotFound) {
		return err
	}
	ok, err := f.accept(ctx, principal)
	if err == nil && !ok {
		return fault.New(pap.ErrUntrusted, "13.5.6", "this node keeps no records for %s", principal)
	}
	return fault.Wrap(pap.ErrUnavailable, "deciding on the principal", err)
}

// revoke reports whether r, which has verified, was news. It first registers
// the mandate in the proof, for a node that was away when that went round.
func (f *Federation) revoke(ctx context.Context, r *Revocation, source *peer) (bool, error) {
	return f.set.revoke(ctx, r, func() error {
		if err := f.set.Register(ctx, &r.Proof.Mandate); err != nil {
			return err
		}
		return f.refresh(ctx, r.OldPrincipal, source)
	})
}

// refresh registers the latest mandate that a peer other than source knows, so
// that dismissed notaries cannot act at a node that missed their dismissal. A
// peer that is down must not hold up a revocation, so its failure does not
// count. This node's own does.
func (f *Federation) refresh(ctx context.Context, principal pap.DID, source *peer) error {
	err := f.eachPeer(func(p *peer) error {
		if p == source {
			return nil
		}
		if m, err := f.mandateAt(ctx, p, principal); err == nil && m.Principal == principal {
			if err := f.set.Register(ctx, m); errors.Is(err, pap.ErrUnavailable) {
				return err
			}
		}
		return nil
	})
	return fault.Wrap(pap.ErrUnavailable, "asking the peers for a later mandate", cmp.Or(ctx.Err(), f.checkOpen(), err))
}

// mandateAt returns, unverified, the mandate that p has for the principal, or
// the one under which p revoked it.
func (f *Federation) mandateAt(ctx context.Context, p *peer, principal pap.DID) (*Mandate, error) {
	body, err := f.call(ctx, http.MethodGet, p.url+routeRecords+"/"+string(principal), nil, MaxSize)
	if err != nil {
		return nil, err
	}
	if r, err := ParseRevocation(body); err == nil {
		return &r.Proof.Mandate, nil
	}
	return ParseMandate(body)
}
