package muacp

import (
	"context"
	"errors"
	"time"

	"github.com/agentproto/agentproto/muacp/internal/fsm"
)

// Ask sends a question and returns the peer's answer. If the peer answers with
// an error, that is a remote [*Error].
func (a *Agent) Ask(ctx context.Context, peer string, qos QoS, question Content) (Content, error) {
	m, err := question.message(Ask, qos)
	if err != nil {
		return Content{}, err
	}
	reply, err := a.converse(ctx, peer, &m, a.cfg.Limits.Timeout)
	if err != nil {
		return Content{}, err
	}
	return reply.Content(), nil
}

// Tell sends content that needs no answer. With [FireAndForget] it returns once
// the message is sent. With the other levels it waits until the peer has handled
// it, and returns the peer's error if there is one.
func (a *Agent) Tell(ctx context.Context, peer string, qos QoS, c Content) error {
	m, err := c.message(Tell, qos)
	if err != nil {
		return err
	}
	if len(m.Payload) == 0 && len(m.TLVs) == 0 {
		return errorf(ErrMalformed, "a TELL needs a payload, a topic or an extension") // section 4.2.1
	}
	wait := a.cfg.Limits.Timeout
	if qos == FireAndForget {
		wait = 0
	}
	_, err = a.converse(ctx, peer, &m, wait)
	return err
}

// Ping sends one protected PING, and returns the round-trip time. That includes
// the key exchange, if one is due.
func (a *Agent) Ping(ctx context.Context, peer string) (time.Duration, error) {
	return a.ping(ctx, peer, false)
}

// PingPlain is [Agent.Ping] without protection (section 4.1). It needs no keys,
// and proves nothing about who answered.
func (a *Agent) PingPlain(ctx context.Context, peer string) (time.Duration, error) {
	return a.ping(ctx, peer, true)
}

func (a *Agent) ping(ctx context.Context, name string, plain bool) (time.Duration, error) {
	a.mu.Lock()
	p, err := a.peer(name, a.now())
	if err != nil {
		a.mu.Unlock()
		return 0, err
	}
	key := a.newConversation(p, FireAndForget)
	probe := a.probing.Add(key)
	if probe == nil {
		a.mu.Unlock()
		return 0, errorf(ErrResourceExhausted, "too many PINGs await a reply")
	}
	probe.Send(a.now())
	m := Message{Verb: Ping, Sequence: p.nextSequence(), Correlation: uint16(key.ID)}
	a.mu.Unlock()

	_, err = a.attempt(ctx, &m, Outbound{Peer: name, Plain: plain, Wait: a.cfg.Limits.Timeout})

	a.mu.Lock()
	defer a.mu.Unlock()
	elapsed, _ := probe.Complete(a.now())
	a.probing.Remove(key)
	if a.conclude(p, err); err != nil {
		return 0, err
	}
	return elapsed, nil
}

// converse sends m in a new conversation, and returns the reply.
func (a *Agent) converse(ctx context.Context, name string, m *Message, wait time.Duration) (Message, error) {
	a.mu.Lock()
	p, err := a.peer(name, a.now())
	if err != nil {
		a.mu.Unlock()
		return Message{}, err
	}
	key := a.newConversation(p, m.QoS)
	c := a.asking.Add(key)
	a.mu.Unlock()
	if c == nil {
		return Message{}, errorf(ErrResourceExhausted, "too many requests await a reply; see Limits.Conversations and PerPeer")
	}
	m.Correlation = uint16(key.ID)
	reply, err := a.request(ctx, name, c, nil, m, wait)
	a.mu.Lock()
	defer a.mu.Unlock()
	a.asking.Remove(key)
	a.conclude(p, err)
	return reply, err
}

// conclude keeps a name that leads nowhere from holding an entry. It needs a.mu.
func (a *Agent) conclude(p *peer, err error) {
	if err == nil {
		p.heard = true
	} else if !p.heard && a.peers[p.name] == p && errors.Is(err, ErrUnreachable) {
		delete(a.peers, p.name)
	}
}

// request drives c until m, whose correlation ID is set, has its reply.
func (a *Agent) request(ctx context.Context, name string, c *fsm.Ask, numbers *series, m *Message, wait time.Duration) (Message, error) {
	p, err := a.begin(ctx, name, c, numbers, m)
	if err != nil {
		return Message{}, err
	}
	out := Outbound{Peer: name, Confirm: m.QoS == AtLeastOnce, Wait: wait}
	reply, err := a.attempt(ctx, m, out)
	for err != nil && errors.Is(err, ErrTimeout) && !isRemote(err) && ctx.Err() == nil {
		a.mu.Lock()
		left := c.Timeout(a.now(), p.serial)
		a.mu.Unlock()
		if left == 0 {
			break
		}
		bounded, cancel := context.WithTimeout(ctx, left)
		reply, err = a.attempt(bounded, m, out)
		cancel()
	}
	c.Complete()
	return reply, err
}

// begin holds m to the peer's published limits, then numbers it and starts c.
func (a *Agent) begin(ctx context.Context, name string, c *fsm.Ask, numbers *series, m *Message) (*peer, error) {
	for {
		a.mu.Lock()
		now := a.now()
		p, err := a.peer(name, now)
		if err != nil {
			a.mu.Unlock()
			return nil, err
		}
		limits := p.limits(now)
		unknown := limits == nil && len(m.Payload) > smallPayload
		var delay time.Duration
		if err = limits.admits(m); err == nil && limits != nil && limits.Rate > 0 {
			if delay = p.shaping.Delay(now, limits.Rate); delay == 0 {
				p.shaping.Allow(now, limits.Rate)
			}
		}
		if err == nil && !unknown && delay == 0 {
			resends := 0
			if m.QoS == AtLeastOnce {
				resends = a.cfg.Limits.Attempts - 1
			}
			if m.QoS != FireAndForget {
				p.serial++
			}
			m.Sequence = numbers.next(p)
			c.Send(now, resends, p.serial)
			a.mu.Unlock()
			return p, nil
		}
		a.mu.Unlock()
		if unknown {
			_, err = a.Discover(ctx, name)
		} else if err == nil {
			err = a.sleep(ctx, delay)
		}
		if err != nil {
			return nil, err
		}
	}
}

// attempt hands m to the transport once. The reply owns its memory.
func (a *Agent) attempt(ctx context.Context, m *Message, out Outbound) (reply Message, err error) {
	if ctx.Err() != nil {
		return reply, contextError(ctx)
	}
	buf := a.buffer()
	defer a.buffers.Put(buf)
	if *buf, err = a.cfg.Format.Append(*buf, m); err != nil {
		return reply, err
	}
	out.Message = *buf
	data, err := a.cfg.Transport.RoundTrip(ctx, nil, out)
	if err != nil || len(data) == 0 && m.Verb == Tell {
		return reply, err
	}
	if err := a.cfg.Format.Decode(&reply, data); err != nil {
		return Message{}, badReply(err)
	}
	if reply.Verb != Tell || reply.Correlation != m.Correlation {
		return Message{}, errorf(ErrMalformed, "the reply is not a TELL of this conversation")
	}
	if out.Plain {
		return Message{}, nil // nothing in it can be believed
	}
	if err := reply.Validate(true); err != nil {
		return Message{}, badReply(err)
	}
	if err := reply.Err(); err != nil {
		return Message{}, err
	}
	return reply, a.cfg.Limits.fits(&reply)
}

func badReply(err error) error {
	code, _ := forPeer(err)
	return &Error{Code: code, Detail: "the reply is invalid", Err: err}
}
