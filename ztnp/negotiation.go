package ztnp

import (
	"context"
	"time"
)

// Config gives one end of a connection its roles, and the roles give the mode:
//
//	caller      resource    mode
//	Requester   Prover      PA-R
//	Prover      Requester   PA-C
//	both        both        Mutual
type Config struct {
	// Requester, if set, demands an assertion from the other end.
	Requester *Requester
	// Prover, if set, presents one when challenged.
	Prover *Prover
	// Peer is who the other end must be. A caller with a Requester must set it. For
	// a resource, the zero Peer is any subject that passes the policy.
	Peer Peer
}

// A Negotiation is one end of the exchange of section 7, as a state machine that
// does no I/O. Carry its messages with [Negotiation.Step], or over a stream with
// [Negotiation.Run]. Once it is done, its other methods are safe for concurrent use.
//
// The caller speaks first, and each of its messages gets one reply. The resource
// proves itself first, so a caller shows nothing to one that fails its policy.
type Negotiation struct {
	hidden

	cfg     Config
	channel Channel
	caller  bool

	state     state
	challenge Challenge // the caller's, while it awaits the proof

	permit   *VerifiedPermit // what we issued
	received string          // what the peer issued
	id       string          // its permit_id, if it calls for proofs of possession
	popKey   signingKey
	renewAt  time.Time
}

type state int

const (
	stateStart state = iota
	stateAwaitDiscovery
	stateAwaitProof
	stateAwaitTurn // the caller has sent its decision
	stateAwaitDecision
	stateDone
	stateFailed
)

// NewCaller returns the end that opened ch, and will make the requests.
func NewCaller(cfg Config, ch Channel) (*Negotiation, error) {
	if cfg.Requester != nil && cfg.Peer == (Peer{}) {
		return nil, errorf(ErrConfig, "set Config.Peer to the resource that you mean to call")
	}
	return newNegotiation(cfg, ch, true)
}

// NewResource returns the end that serves requests on ch. It keeps nothing between
// messages that it needs, so a request-response transport may make one per message.
func NewResource(cfg Config, ch Channel) (*Negotiation, error) { return newNegotiation(cfg, ch, false) }

func newNegotiation(cfg Config, ch Channel, caller bool) (*Negotiation, error) {
	if cfg.Requester == nil && cfg.Prover == nil {
		return nil, errorf(ErrConfig, "set a Requester, a Prover, or both")
	}
	if e := ch.check(); e != nil {
		return nil, e
	}
	return &Negotiation{cfg: cfg, channel: ch, caller: caller}, nil
}

// Step takes the peer's message, and returns ours. If that is not the zero
// Message, send it, even with an error: it is then the DENY. An error, which is
// an *Error, ends the negotiation.
//
// A caller starts with the zero Message. Given that as the first reply, it
// concludes that the peer does not speak ZTNP, and applies its adoption posture.
func (n *Negotiation) Step(ctx context.Context, in Message) (Message, error) {
	if n.state >= stateDone {
		return Message{}, errorf(ErrClosed, "the negotiation is over")
	}
	step := n.stepResource
	if n.caller {
		step = n.stepCaller
	}
	out, e := step(ctx, in)
	if e == nil {
		return out, nil
	}
	// After its DENY or its last message, the peer is no longer listening.
	peerDone := in.Type == MessageDeny || n.caller && (in.Type == "" || in.Type == MessageDone || n.state == stateAwaitDecision && in.Type == MessagePermit)
	n.state, n.permit, n.received = stateFailed, nil, ""
	if peerDone {
		return Message{}, e
	}
	return deny(e, ""), e
}

// Done reports whether the negotiation has succeeded, and the session may go on.
func (n *Negotiation) Done() bool { return n.state == stateDone }

// Permit returns the Permit that this end issued, for [Requester.Authorize]. It is
// nil until Done, without a Requester, and after a failure under monitor-only.
func (n *Negotiation) Permit() *VerifiedPermit {
	if !n.Done() {
		return nil
	}
	return n.permit
}

// Fresh reports whether the negotiation is Done, and its Permits have enough life
// left for another request. Once it is false, negotiate again.
func (n *Negotiation) Fresh() bool { return n.Done() && n.now().Before(n.renewAt) }

func (n *Negotiation) now() time.Time {
	if n.cfg.Requester != nil {
		return n.cfg.Requester.now()
	}
	return n.cfg.Prover.now()
}

// renewWithin notes a Permit's life by our own clock, which the peer's need not match.
func (n *Negotiation) renewWithin(life time.Duration) {
	// The second makes up for the rounding of iat.
	if at := n.now().Add(life - life/10 - time.Second); n.renewAt.IsZero() || at.Before(n.renewAt) {
		n.renewAt = at
	}
}

func (n *Negotiation) finish() {
	if n.state = stateDone; n.renewAt.IsZero() {
		n.renewWithin(defaultPermitLifetime)
	}
}

// ours is the leg on which this end presents, and theirs the one on which the peer does.
func (n *Negotiation) ours() leg   { return n.leg(n.caller) }
func (n *Negotiation) theirs() leg { return n.leg(!n.caller) }

func (n *Negotiation) leg(callerPresents bool) leg {
	if callerPresents {
		return leg{n.channel, ModeCaller, n.cfg.Peer}
	}
	return leg{n.channel, ModeResource, n.cfg.Peer}
}

// answer returns the PROOF for c, which has no assertion if there is no Prover.
func (n *Negotiation) answer(ctx context.Context, c *Challenge) (Message, *Error) {
	if e := c.check(); e != nil {
		return Message{}, e
	}
	if r := n.cfg.Requester; r != nil {
		// Where either end may call, the direction in ctx is not enough.
		if _, mine := r.issued(c.Nonce, n.ours()); mine && !n.channel.unbound() {
			return Message{}, errorf(ErrBindingFailed, "the challenge is our own, sent back")
		}
	}
	if n.caller {
		var err error
		if n.popKey, err = newSigningKey(ephemeralKey()); err != nil {
			return Message{}, unavailable("making a key", err)
		}
	}
	var proof Proof
	if n.cfg.Prover != nil {
		var e *Error
		if proof, e = n.cfg.Prover.prove(ctx, n.ours(), c, n.popKey.kid); e != nil {
			return Message{}, e
		}
	}
	proof.Nonce, proof.Meta.Thumbprint = c.Nonce, n.popKey.kid
	return encode(MessageProof, proof), nil
}

// judge returns the PERMIT for p, or the DENY that monitor-only sends and goes on from.
func (n *Negotiation) judge(ctx context.Context, c *Challenge, p *Proof) (Message, *Error) {
	r := n.cfg.Requester
	permit, e := r.decide(ctx, n.theirs(), c, p)
	switch {
	case e == nil:
		n.permit = permit.VerifiedPermit
		n.renewWithin(permit.Expires.Sub(permit.IssuedAt))
		return encode(MessagePermit, grant{permit.text}), nil
	case r.adoption == AdoptionMonitorOnly:
		return deny(e, r.adoption), nil
	}
	return Message{}, e
}
