package ztnp

import (
	"context"
	"slices"
)

// stepResource takes the caller's messages in any order. Order carries no trust:
// with a Requester, only a judged PROOF finishes the negotiation.
func (n *Negotiation) stepResource(ctx context.Context, in Message) (Message, *Error) {
	switch in.Type {
	case MessageDiscover:
		return n.onDiscover(in)
	case MessageChallenge:
		var c Challenge
		if e := decode(in, &c); e != nil {
			return Message{}, e
		}
		return n.answer(ctx, &c)
	case MessagePermit, MessageDeny:
		return n.onDecision(ctx, in)
	case MessageProof:
		if n.cfg.Requester != nil {
			return n.onCallerProof(ctx, in)
		}
	}
	return Message{}, unexpected(in)
}

func (n *Negotiation) onDiscover(in Message) (Message, *Error) {
	var hint discover
	if e := decode(in, &hint); e != nil {
		return Message{}, e
	}
	d := n.cfg.discovery()
	switch {
	case hint.Mode != ModeCaller:
	case n.cfg.Requester == nil:
		n.finish()
	default:
		d.Challenge = new(n.cfg.Requester.newChallenge(n.theirs(), ModeCaller))
	}
	return encode(MessageDiscoverResponse, d), nil
}

// Discovery returns the DISCOVER_RESPONSE of a resource with these roles (section
// 7.1), for publishing outside a negotiation.
func (c Config) Discovery() Message { return encode(MessageDiscoverResponse, c.discovery()) }

func (c Config) discovery() discovery {
	d := discovery{Version: Version, Modes: []Mode{ModeResource}}
	if r := c.Requester; r != nil {
		d.Subject, d.Modes = r.id, []Mode{ModeCaller}
		if r.requirePossession {
			d.Features = []string{"pop"}
		}
	}
	if c.Prover == nil {
		return d
	}
	if c.Requester != nil {
		d.Modes = append(d.Modes, ModeMutual)
	}
	d.Subject = c.Prover.credentials[0].held.Load().Subject
	for _, cred := range c.Prover.credentials {
		held := cred.held.Load()
		d.Issuers, d.Frameworks = append(d.Issuers, held.Issuer), append(d.Frameworks, held.frameworks()...)
	}
	slices.Sort(d.Issuers)
	slices.Sort(d.Frameworks)
	d.Issuers, d.Frameworks = slices.Compact(d.Issuers), slices.Compact(d.Frameworks)
	return d
}

func (n *Negotiation) onDecision(ctx context.Context, in Message) (Message, *Error) {
	if e := n.accept(ctx, in); e != nil {
		return Message{}, e
	}
	if r := n.cfg.Requester; r != nil {
		return encode(MessageChallenge, r.newChallenge(n.theirs(), ModeMutual)), nil
	}
	n.finish()
	return encode(MessageDone, struct{}{}), nil
}

func (n *Negotiation) onCallerProof(ctx context.Context, in Message) (Message, *Error) {
	var proof Proof
	if e := decode(in, &proof); e != nil {
		return Message{}, e
	}
	c := n.cfg.Requester.challenge(proof.Nonce, n.theirs(), ModeCaller)
	out, e := n.judge(ctx, &c, &proof)
	n.finish()
	return out, e
}
