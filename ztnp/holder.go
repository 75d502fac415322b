package ztnp

import (
	"context"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/ztnp/internal/token"
)

// accept takes the peer's decision on our assertion. A Permit's signature is for
// its Requester to check; its holder checks that it is for this channel (section 8.2).
func (n *Negotiation) accept(ctx context.Context, in Message) *Error {
	if in.Type == MessageDeny {
		e, goesOn := in.denial()
		if n.cfg.Prover != nil {
			n.cfg.Prover.heed(e)
		}
		if goesOn {
			n.report(ctx, Event{Kind: EventMonitored, Adoption: AdoptionMonitorOnly, Err: e})
			return nil
		}
		n.report(ctx, Event{Kind: EventDenied, Err: e})
		return e
	}
	if in.Type != MessagePermit {
		return unexpected(in)
	}
	var g grant
	if e := decode(in, &g); e != nil {
		return e
	}
	var w permitClaims
	if _, e := parsePermit(g.Permit, maxTokenSize, &w); e != nil {
		return e
	}
	if e := n.channel.admits(w.Binding); e != nil {
		return e
	}
	if jkt := unpad(w.Cnf.Thumbprint); jkt != "" {
		if jkt != n.popKey.kid {
			return errorf(ErrPossessionInvalid, "the Permit's cnf names a key that is not ours")
		}
		n.id = w.ID
	}
	n.received = g.Permit
	n.renewWithin(w.end().Sub(fromUnix(w.IssuedAt)))
	n.report(ctx, Event{Kind: EventPermitReceived, ID: w.ID, Adoption: w.Claims.Adoption, Rationale: w.Binding.Rationale})
	return nil
}

func (n *Negotiation) report(ctx context.Context, e Event) {
	if n.cfg.Prover != nil {
		n.cfg.Prover.emit(ctx, e)
	}
}

// Present returns what one request must carry: the Permit that the peer issued,
// if any, and a new proof of possession if that Permit calls for one. method and
// url name the request as the peer will see it.
func (n *Negotiation) Present(method, url string) (Presentation, error) {
	if !n.Done() {
		return Presentation{}, errorf(ErrPermitMissing, "the negotiation has not succeeded")
	}
	p := Presentation{Permit: n.received, Method: method, URL: url}
	if n.id == "" {
		return p, nil
	}
	claims := possessionClaims{newProofClaims(n.now()), method, url, n.id}
	var err error
	if p.Proof, err = token.SignJWS(n.popKey.Signer, token.Possession, jose.Header{JWK: new(n.popKey.Public().JWK())}, claims); err != nil {
		return Presentation{}, malformed(ErrMalformed, "the request's method or URL", err)
	}
	return p, nil
}
