package muacp

import (
	"hash/maphash"
	"time"

	"github.com/agentproto/agentproto/muacp/internal/fsm"
)

// origin is what a reply needs to know of its request.
type origin struct {
	peer        string
	correlation uint16
	qos         QoS
	versioned   bool // it listed versions, so the reply names the one chosen
	// fingerprint covers the peer, both IDs and the content. It is 0 for a
	// request that is not remembered.
	fingerprint uint64
}

// deliver is the event loop of section 8.1, from validation on.
func (a *Agent) deliver(in Inbound) {
	var m Message
	err := a.cfg.Format.Decode(&m, in.Message)
	switch {
	case len(in.Message) < a.cfg.Format.headerSize():
		a.drop(in, err)
		return
	case in.Truncated:
		err = errorf(ErrResourceExhausted, "no room for the message")
	case err == nil:
		if err = a.cfg.Limits.fits(&m); err == nil {
			err = m.Validate(in.Peer != "")
		}
	}
	o := origin{peer: in.Peer, correlation: m.Correlation, versioned: m.has(TLVVersion)}
	if m.QoS <= AtMostOnce {
		o.qos = m.QoS
	}
	switch {
	case err != nil && in.Peer == "":
		a.drop(in, err)
	case err != nil:
		a.respond(o, Message{}, err, in.Replier)
	case m.Verb == Ping:
		a.pong(in, o)
	default:
		a.accept(in, o, &m)
	}
}

func (a *Agent) drop(in Inbound, err error) {
	a.emit(Event{Kind: EventDropped, Peer: in.Peer, Err: err})
	in.Replier.Drop()
}

// pong answers a PING with no more than a header, and keeps nothing of it.
func (a *Agent) pong(in Inbound, o origin) {
	a.mu.Lock()
	now := a.now()
	p, err := &a.stranger, error(nil)
	if in.Peer != "" {
		p, err = a.peer(in.Peer, now)
	}
	if err == nil {
		err = allowed(&p.pings, now, a.cfg.Limits.PingRate)
	}
	a.mu.Unlock()
	if err != nil {
		a.drop(in, err)
		return
	}
	o.versioned = o.versioned && in.Peer != ""
	a.respond(o, Message{Verb: Tell}, nil, in.Replier)
}

// accept acts once on a valid, authenticated ASK, TELL or OBSERVE.
func (a *Agent) accept(in Inbound, o origin, m *Message) {
	if m.QoS != FireAndForget {
		o.fingerprint = (maphash.Bytes(a.seed, in.Message) ^ maphash.Comparable(a.seed, fsm.Key{Peer: in.Peer})) | 1
	}
	a.mu.Lock()
	now := a.now()
	p, err := a.peer(in.Peer, now)
	if err == nil && o.fingerprint != 0 && p.seen.Has(o.fingerprint) {
		a.repeat(in, o, m, now)
		return
	}
	var next outcome
	if err == nil {
		p.heard = true
		next, err = a.admit(p, o, m, in.Replier, now)
	}
	if err != nil {
		o.fingerprint = 0 // not acted on, so a copy may try again
	} else if o.fingerprint != 0 {
		p.seen.Add(o.fingerprint, now)
		a.remembered++
	}
	a.mu.Unlock()

	if next.event.Kind != "" {
		a.emit(next.event)
	}
	if next.displaced != nil {
		next.displaced()
	}
	if next.service != nil {
		a.dispatch(next.service)
	} else {
		a.respond(o, next.reply, err, in.Replier)
	}
}

// outcome is what is left to do for a request once a.mu is released.
type outcome struct {
	service   *service // to be run; if nil, send reply
	reply     Message
	event     Event
	displaced func() // answers a conversation that the request collided with
}

// admit applies the limits, and routes a new request. It needs a.mu.
func (a *Agent) admit(p *peer, o origin, m *Message, r Replier, now time.Duration) (outcome, error) {
	if err := allowed(&p.requests, now, a.cfg.Limits.Rate); err != nil {
		return outcome{}, err
	}
	if a.age(p, now); o.fingerprint != 0 && a.remembered >= a.cfg.Limits.Remembered {
		return outcome{}, errorf(ErrResourceExhausted, "too many recent requests")
	}
	key := fsm.Key{Peer: p.name, ID: uint64(m.Correlation)}
	if m.Verb == Tell {
		if s := a.observing.Get(key); s != nil && (*s).owns(m) {
			return (*s).receive(m)
		}
	}
	switch {
	case m.has(TLVCancel):
		return a.cancelSubscriber(key)
	case m.Verb == Tell && m.has(TLVLifetime):
		return outcome{}, errNoSubscription()
	case m.number(TLVErrorCode) != 0: // of no conversation, and an error is never answered with one
		return outcome{event: Event{Kind: EventDropped, Peer: p.name, Err: m.Err()}}, nil
	case m.Verb == Ask && a.cfg.OnAsk == nil, m.Verb == Tell && a.cfg.OnTell == nil, m.Verb == Observe && len(a.cfg.Topics) == 0:
		return outcome{}, errorf(ErrUnsupportedVerb, "%v is not served", m.Verb)
	}
	return a.startService(o, m, r)
}

// repeat answers a copy of a request. It is called with a.mu, and releases it.
func (a *Agent) repeat(in Inbound, o origin, m *Message, now time.Duration) {
	s := a.serving.Get(serviceKey(in.Peer, m))
	running := s != nil && s.origin.fingerprint == o.fingerprint
	joined := running && s.join(in.Replier)
	reply, kept := a.replies.Get(nil, o.fingerprint, now)
	a.mu.Unlock()

	a.emit(Event{Kind: EventDuplicate, Peer: in.Peer})
	switch {
	case joined:
	case kept:
		in.Replier.Reply(reply)
	case running:
		in.Replier.Drop()
	default:
		o.fingerprint = 0
		a.respond(o, Message{}, errorf(ErrTimeout, "the request was received before, and its reply is no longer held"), in.Replier)
	}
}
