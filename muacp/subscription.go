package muacp

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/agentproto/agentproto/muacp/internal/fsm"
)

// Filter says what to observe.
type Filter struct {
	Topic string
	// Condition selects notifications; empty selects all. Unless the publisher
	// has set [Config.ParseCondition], it compares fields of a CBOR or JSON
	// payload with literals, as in
	//
	//	celsius >= 30 && room.name == "lab" || alarm == true
	//
	// With no field, as in "> 30", the whole payload is compared.
	Condition string
	// QoS is that of the OBSERVE and of the notifications.
	QoS QoS
	// Lifetime is how long the subscription outlives its last refresh. It is
	// rounded up to seconds, and the publisher may shorten it. Zero means
	// [Limits.Lifetime].
	Lifetime time.Duration
}

// Subscription is a subscription held at a peer. The agent refreshes it until it
// is cancelled or a refresh fails. It is safe for concurrent use.
type Subscription struct {
	agent   *Agent
	key     fsm.Key
	topic   string
	observe Message       // the OBSERVE, less its sequence ID
	ready   chan struct{} // signals that queue may hold something
	life    context.Context
	end     context.CancelCauseFunc

	// Agent.mu guards the rest.
	queue   []*Content
	numbers series
	timer   *time.Timer
	expires time.Duration
	latest  uint16 // the sequence ID of the newest notification
	ordered bool   // latest is set
}

// Observe subscribes to a peer's topic. ctx bounds only this call.
func (a *Agent) Observe(ctx context.Context, peer string, f Filter) (*Subscription, error) {
	if f.Lifetime = cmp.Or(f.Lifetime, a.cfg.Limits.Lifetime); f.Lifetime < 0 || f.Lifetime > maxLifetime {
		return nil, errorf(ErrConfig, "set Filter.Lifetime from 0 to %v", maxLifetime)
	}
	tlvs := []TLV{lifetimeTLV(f.Lifetime)}
	if f.Condition != "" {
		tlvs = append(tlvs, TLV{TLVCondition, []byte(f.Condition)})
	}
	m, err := Content{Topic: f.Topic}.message(Observe, f.QoS, tlvs...)
	if err != nil {
		return nil, err
	}
	s := &Subscription{agent: a, topic: f.Topic, observe: m, ready: make(chan struct{}, 1)}
	p, err := a.watch(peer, s)
	if err != nil {
		return nil, err
	}
	err = s.renew(ctx)
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.conclude(p, err); err != nil {
		s.finish(err)
		return nil, err
	}
	return s, nil
}

// watch enters s in the table, ahead of its first notification.
func (a *Agent) watch(name string, s *Subscription) (*peer, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	p, err := a.peer(name, a.now())
	if err != nil {
		return nil, err
	}
	s.key = a.newConversation(p, s.observe.QoS)
	entry := a.observing.Add(s.key)
	if entry == nil {
		return nil, errorf(ErrResourceExhausted, "too many subscriptions; see Limits.Subscriptions and PerPeer")
	}
	*entry, s.observe.Correlation = s, uint16(s.key.ID)
	s.life, s.end = context.WithCancelCause(context.Background())
	return p, nil
}

// Next returns the next notification. Once the subscription has ended and the
// queue is empty it returns [ErrClosed], which wraps the failure if there was one.
func (s *Subscription) Next(ctx context.Context) (Content, error) {
	for {
		s.agent.mu.Lock()
		if len(s.queue) > 0 {
			c := shift(&s.queue)
			if len(s.queue) > 0 {
				s.signal()
			}
			s.agent.mu.Unlock()
			return *c, nil
		}
		ended := context.Cause(s.life)
		s.agent.mu.Unlock()
		if ended != nil {
			return Content{}, ended
		}
		select {
		case <-s.ready:
		case <-s.life.Done():
		case <-ctx.Done():
			return Content{}, contextError(ctx)
		}
	}
}

// Cancel ends the subscription at once, and tells the publisher. If that fails,
// the publisher's side ends with its next notification or its lifetime.
func (s *Subscription) Cancel(ctx context.Context) error {
	a := s.agent
	a.mu.Lock()
	ended := s.finish(&Error{Code: ErrClosed, Detail: "the subscription was cancelled"})
	a.mu.Unlock()
	if !ended {
		return nil
	}
	m := Message{Verb: Observe, QoS: AtLeastOnce, Correlation: s.observe.Correlation, TLVs: []TLV{{Type: TLVCancel}}}
	_, err := a.request(ctx, s.key.Peer, new(fsm.Ask), &s.numbers, &m, a.cfg.Limits.Timeout)
	if isRemote(err) && errors.Is(err, ErrForbidden) {
		return nil // it had already ended there
	}
	return err
}

// finish ends s, and reports whether it was live. It needs Agent.mu.
func (s *Subscription) finish(cause error) bool {
	if s.life.Err() != nil {
		return false
	}
	if !errors.Is(cause, ErrClosed) {
		cause = &Error{Code: ErrClosed, Detail: "the subscription has ended", Err: cause}
	}
	s.end(cause)
	if s.timer != nil {
		s.timer.Stop()
	}
	*s.agent.observing.Get(s.key) = nil
	s.agent.observing.Remove(s.key)
	return true
}

func (s *Subscription) signal() {
	select {
	case s.ready <- struct{}{}:
	default:
	}
}

// owns tells a TELL of this subscription from one whose sender happened to pick
// the same correlation ID.
func (s *Subscription) owns(m *Message) bool {
	topic, ok := m.TLV(TLVTopic)
	return !ok || string(topic) == s.topic
}

// reorderWindow is how far a notification can trail a newer one and still pass
// the transport's replay window.
const reorderWindow = 1024

// receive acts on a TELL of the subscription. It needs Agent.mu.
func (s *Subscription) receive(m *Message) (outcome, error) {
	if err := m.Err(); err != nil {
		s.finish(err)
		return outcome{}, nil
	}
	if m.has(TLVCancel) {
		s.finish(&Error{Code: ErrClosed, Remote: true})
		return outcome{}, nil
	}
	var next outcome
	dropped := func(err error) Event { return Event{Kind: EventDropped, Peer: s.key.Peer, Topic: s.topic, Err: err} }
	if m.QoS != AtLeastOnce && s.ordered && s.latest-m.Sequence < reorderWindow {
		return outcome{event: dropped(errorf(ErrTimeout, "a newer notification came first"))}, nil // section 9.4
	}
	if len(s.queue) >= s.agent.cfg.Limits.Backlog {
		if m.QoS == AtLeastOnce {
			return next, errBacklog() // the publisher will offer it again
		}
		shift(&s.queue)
		next.event = dropped(errBacklog())
	}
	c := m.Content().clone()
	c.Topic = s.topic
	s.queue, s.latest, s.ordered = append(s.queue, &c), m.Sequence, true
	s.signal()
	return next, nil
}
