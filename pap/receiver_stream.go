package pap

import (
	"context"
	"time"
)

const (
	// pollWait is how long a poll waits for a message. The initiator cannot
	// send meanwhile, so it is short.
	pollWait = 250 * time.Millisecond
	// recheckEvery is how soon a conversation notices that its authority lapsed.
	recheckEvery = 5 * time.Second
)

// A conversation is the receiver's side of streaming mode. The inbox's monitor
// guards all of it. One outgoing message is in flight at a time.
type conversation struct {
	inbox
	started   bool
	concluded bool // Action.Stream returned
	pending   *outgoing
}

type outgoing struct {
	frame *Message
	acked bool
}

func newConversation(maxBytes int) *conversation {
	return &conversation{inbox: inbox{maxBytes: maxBytes}}
}

func (c *conversation) status() (started, concluded bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.started, c.concluded
}

func (c *conversation) isConcluded() bool {
	_, concluded := c.status()
	return concluded
}

func (c *conversation) send(ctx context.Context, frame *Message) error {
	out := &outgoing{frame: frame}
	over := func() bool { return c.err != nil || c.concluded }
	err := c.await(ctx, func() bool {
		if c.pending == nil && !over() && ctx.Err() == nil {
			c.pending = out
			c.wake()
		}
		return c.pending == out || over()
	})
	if err == nil {
		err = c.await(ctx, func() bool { return out.acked || over() })
	}
	c.update(func() {
		if c.pending == out {
			c.pending = nil
		}
		if out.acked {
			err = nil
		} else if err == nil {
			err = errConcluded()
		}
	})
	return err
}

func (c *conversation) acknowledge(id string) {
	c.update(func() {
		if c.pending != nil && c.pending.frame.ID == id {
			c.pending.acked, c.pending = true, nil
		}
	})
}

// next waits for something to tell the initiator, other than skip: a message,
// or, as nil, that the conversation has concluded.
func (c *conversation) next(ctx context.Context, skip *outgoing) (out *outgoing, err error) {
	err = c.await(ctx, func() bool {
		if out = c.pending; c.concluded {
			out = nil
		}
		return c.concluded || out != nil && out != skip
	})
	return out, err
}

// startConversation runs Action.Stream. The caller is counted in r.running.
func (s *served) startConversation(call *Call) {
	s.talk.update(func() { s.talk.started = true })
	done := func(bool) {}
	if s.binding == BindingDuplex {
		done = s.hold()
	}
	s.r.running.Go(func() {
		var err error
		defer func() {
			done(true)
			if err != nil {
				s.end(wrap(ErrExecution, "the conversation failed", err))
			}
			s.talk.update(func() { s.talk.concluded = true })
		}()
		defer recoverInto(&err)
		s.action.Stream(s.ctx, call, &Stream{send: s.talk.send, receive: s.talk.take})
	})
}

// converse takes a message, an acknowledgement, or a poll, which is an
// acknowledgement of nothing.
func (s *served) converse(ctx context.Context, m *Message) (*Message, error) {
	isAck := m.Type == TypeStreamingAck
	var started, concluded bool
	if s.talk != nil {
		started, concluded = s.talk.status()
	}
	if !started {
		return nil, fail(ErrState, "13.8.3", "the session is not in streaming mode")
	}
	if isAck && s.binding == BindingDuplex {
		s.talk.acknowledge(m.ID)
		return nil, nil
	}
	if err := s.phase.expect(phaseExecution, m.Type); err != nil {
		return nil, err
	}
	if err := s.recheckIfDue(ctx); err != nil {
		return nil, err
	}
	switch {
	case isAck && m.ID == "":
		return s.poll(ctx), nil
	case isAck:
		s.talk.acknowledge(m.ID)
	case concluded:
		return nil, errConcluded()
	default:
		if _, err := s.talk.put(m); err != nil {
			return nil, err
		}
	}
	return &Message{Type: TypeStreamingAck, ID: m.ID}, nil
}

func (s *served) recheckIfDue(ctx context.Context) error {
	if s.r.now().Sub(s.checked) < recheckEvery {
		return nil
	}
	return s.recheck(ctx)
}

// poll offers the pending message again until it is acknowledged, so a lost
// reply loses nothing.
func (s *served) poll(ctx context.Context) *Message {
	ctx, cancel := context.WithTimeout(ctx, pollWait)
	defer cancel()
	switch out, err := s.talk.next(ctx, nil); {
	case err != nil:
		return &Message{Type: TypeStreamingAck}
	case out == nil:
		return &Message{Type: TypeSessionClose, SessionID: s.id}
	default:
		return out.frame
	}
}
