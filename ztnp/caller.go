package ztnp

import "context"

func (n *Negotiation) stepCaller(ctx context.Context, in Message) (Message, *Error) {
	switch n.state {
	case stateStart:
		if in.Type != "" {
			return Message{}, unexpected(in)
		}
		return n.open(), nil
	case stateAwaitDiscovery:
		return n.onDiscovery(ctx, in)
	case stateAwaitProof:
		return n.onResourceProof(ctx, in)
	case stateAwaitTurn:
		return n.onTurn(ctx, in)
	}
	if e := n.accept(ctx, in); e != nil {
		return Message{}, e
	}
	n.finish()
	return Message{}, nil
}

func (n *Negotiation) open() Message {
	if n.cfg.Requester == nil {
		n.state = stateAwaitDiscovery
		return encode(MessageDiscover, discover{ModeCaller})
	}
	mode := ModeResource
	if n.cfg.Prover != nil {
		mode = ModeMutual
	}
	n.state, n.challenge = stateAwaitProof, n.cfg.Requester.newChallenge(n.theirs(), mode)
	return encode(MessageChallenge, n.challenge)
}

func (n *Negotiation) onDiscovery(ctx context.Context, in Message) (Message, *Error) {
	var d discovery
	switch in.Type {
	case "":
	case MessageDiscoverResponse:
		if e := decode(in, &d); e != nil {
			return Message{}, e
		}
		if !supportedVersion(d.Version) {
			return Message{}, errorf(ErrMalformed, "ztnp_version is %.32q, and only major version 0 is supported", d.Version)
		}
	default:
		return Message{}, refusedOrUnexpected(in)
	}
	if d.Challenge == nil { // the resource asks nothing of its callers
		n.finish()
		return Message{}, nil
	}
	n.state = stateAwaitDecision
	return n.answer(ctx, d.Challenge)
}

func (n *Negotiation) onResourceProof(ctx context.Context, in Message) (Message, *Error) {
	var proof Proof
	switch {
	case in.Type == "":
	case in.Type == MessageProof:
		if e := decode(in, &proof); e != nil {
			return Message{}, e
		}
	case in.Type == MessageDeny && n.cfg.Requester.adoption != AdoptionRequired:
		// The resource cannot prove itself, which this posture tolerates.
	default:
		return Message{}, refusedOrUnexpected(in)
	}
	out, e := n.judge(ctx, &n.challenge, &proof)
	if e == nil && in.Type == "" {
		n.finish()
		return Message{}, nil
	}
	n.state = stateAwaitTurn
	return out, e
}

func (n *Negotiation) onTurn(ctx context.Context, in Message) (Message, *Error) {
	switch in.Type {
	case MessageDone:
		n.finish()
		return Message{}, nil
	case MessageChallenge:
		var c Challenge
		if e := decode(in, &c); e != nil {
			return Message{}, e
		}
		n.state = stateAwaitDecision
		return n.answer(ctx, &c)
	}
	return Message{}, refusedOrUnexpected(in)
}

func refusedOrUnexpected(in Message) *Error {
	if in.Type != MessageDeny {
		return unexpected(in)
	}
	e, _ := in.denial()
	return e
}
