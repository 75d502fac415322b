package muacp

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/agentproto/agentproto/muacp/internal/condition"
	"github.com/agentproto/agentproto/muacp/internal/fsm"
)

// terms is what an OBSERVE asks for, besides its topic.
type terms struct {
	condition []byte
	seconds   uint32      // 0 leaves the lifetime to the publisher
	refreshes *subscriber // as of its arrival; nil for a new subscription
}

// subscriber is a peer's subscription to one of our topics. Agent.mu guards the
// fields that change.
type subscriber struct {
	key    fsm.Key
	topic  string
	ctx    context.Context // ends with the subscription
	cancel context.CancelFunc

	fsm.Subscription
	qos       QoS
	match     matcher // nil matches everything
	queue     []*Content
	timer     *time.Timer
	numbers   series
	cancelled bool // by the peer
}

type matcher func(Content, *condition.Document) bool

func errNoSubscription() error { return errorf(ErrForbidden, "no such subscription") }

func (a *Agent) offers(topic string) bool {
	return slices.ContainsFunc(a.cfg.Topics, func(entry string) bool {
		prefix, wild := strings.CutSuffix(entry, "*")
		return entry == topic || wild && strings.HasPrefix(topic, prefix)
	})
}

func (a *Agent) parseCondition(topic string, text []byte) (matcher, error) {
	if len(text) == 0 {
		return nil, nil
	}
	if a.cfg.ParseCondition != nil {
		test, err := a.cfg.ParseCondition(topic, text)
		if err != nil || test == nil {
			return nil, &Error{Code: ErrUnsupportedTLV, Detail: "the condition is not understood", Err: err}
		}
		return func(c Content, _ *condition.Document) bool { return test(c) }, nil
	}
	parsed, err := condition.Parse(string(text))
	if err != nil {
		return nil, &Error{Code: ErrUnsupportedTLV, Detail: err.Error()}
	}
	return func(_ Content, d *condition.Document) bool { return parsed.Match(d) }, nil
}

// subscribe creates or refreshes a subscription, and returns the TELL that
// acknowledges it (section 4.4.2).
func (a *Agent) subscribe(o origin, topic string, t *terms) (Message, error) {
	if !a.offers(topic) {
		err := errorf(ErrForbidden, "topic %q is not published", topic)
		a.revoke(o, err)
		return Message{}, err
	}
	match, err := a.parseCondition(topic, t.condition)
	if err != nil {
		a.revoke(o, err)
		return Message{}, err
	}
	lifetime := a.cfg.Limits.Lifetime
	if t.seconds != 0 {
		lifetime = min(lifetime, time.Duration(t.seconds)*time.Second)
	}

	a.mu.Lock()
	if t.refreshes != nil && t.refreshes.cancelled { // while Authorize ran
		a.mu.Unlock()
		return Message{}, errNoSubscription()
	}
	s, created, err := a.findSubscriber(fsm.Key{Peer: o.peer, ID: uint64(o.correlation)}, topic)
	if err == nil {
		s.qos, s.match = o.qos, match
		s.Observe(a.now(), lifetime)
		s.timer.Reset(lifetime)
	}
	a.mu.Unlock()
	if err != nil {
		a.revoke(o, err)
		return Message{}, err
	}
	if created {
		a.emit(Event{Kind: EventSubscribed, Peer: o.peer, Topic: topic})
	}
	return Content{Topic: topic}.message(Tell, o.qos, lifetimeTLV(lifetime))
}

func lifetimeTLV(d time.Duration) TLV {
	return numberTLV(TLVLifetime, uint32((d+time.Second-1)/time.Second))
}

// findSubscriber returns the subscriber under key, made if need be. It needs a.mu.
func (a *Agent) findSubscriber(key fsm.Key, topic string) (s *subscriber, created bool, err error) {
	if a.closed {
		return nil, false, &Error{Code: ErrClosed}
	}
	if entry := a.subscribers.Get(key); entry != nil {
		if (*entry).topic != topic {
			return nil, false, errorf(ErrMalformed, "correlation ID %d is in use for another topic", key.ID) // section 6.4
		}
		return *entry, false, nil
	}
	entry := a.subscribers.Add(key)
	if entry == nil {
		return nil, false, errorf(ErrResourceExhausted, "too many subscriptions")
	}
	s = &subscriber{key: key, topic: topic}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.timer = time.AfterFunc(a.cfg.Limits.Lifetime, func() { a.expire(s) })
	if a.topics[topic] == nil {
		a.topics[topic] = make(map[*subscriber]struct{})
	}
	*entry, a.topics[topic][s] = s, struct{}{}
	return s, true, nil
}

// unsubscribe deletes all state of s, and reports whether there was any. It
// needs a.mu.
func (a *Agent) unsubscribe(s *subscriber) bool {
	if !s.Terminate() {
		return false
	}
	s.cancel()
	s.timer.Stop()
	s.queue = nil
	*a.subscribers.Get(s.key) = nil
	a.subscribers.Remove(s.key)
	if delete(a.topics[s.topic], s); len(a.topics[s.topic]) == 0 {
		delete(a.topics, s.topic)
	}
	return true
}

func (s *subscriber) ended(cause error) Event {
	return Event{Kind: EventUnsubscribed, Peer: s.key.Peer, Topic: s.topic, Err: cause}
}

// cancelSubscriber acts on CANCEL_SUBSCRIPTION. The key names the authenticated
// sender, so nobody can cancel for another (section 9.6). It needs a.mu.
func (a *Agent) cancelSubscriber(key fsm.Key) (outcome, error) {
	entry := a.subscribers.Get(key)
	if entry == nil {
		return outcome{}, errNoSubscription()
	}
	s := *entry
	s.cancelled = a.unsubscribe(s)
	return outcome{reply: Message{Verb: Tell, TLVs: []TLV{{Type: TLVCancel}}}, event: s.ended(nil)}, nil
}

// subscriberOf returns the subscription that an OBSERVE names, or nil. It needs
// a.mu.
func (a *Agent) subscriberOf(o origin) *subscriber {
	if entry := a.subscribers.Get(fsm.Key{Peer: o.peer, ID: uint64(o.correlation)}); entry != nil {
		return *entry
	}
	return nil
}

// revoke ends the subscription, if any, whose refresh was refused.
func (a *Agent) revoke(o origin, cause error) {
	a.mu.Lock()
	s := a.subscriberOf(o)
	if s != nil {
		a.unsubscribe(s)
	}
	a.mu.Unlock()
	if s != nil {
		a.emit(s.ended(cause))
	}
}

func (a *Agent) expire(s *subscriber) {
	if !a.enter() {
		return
	}
	defer a.running.Done()
	a.mu.Lock()
	ended := !s.Active(a.now()) && a.unsubscribe(s)
	a.mu.Unlock()
	if ended {
		a.dismiss(s, errorf(ErrTimeout, "the subscription expired"))
	}
}

// dismiss reports that we have ended s, and tries once to tell the peer
// (section 6.4).
func (a *Agent) dismiss(s *subscriber, cause error) {
	a.emit(s.ended(cause))
	m := errorMessage(cause)
	m.Correlation, m.TLVs = uint16(s.key.ID), append(m.TLVs, lifetimeTLV(0), TLV{Type: TLVCancel})
	ctx, cancel := context.WithTimeout(a.life, a.cfg.Limits.Timeout)
	defer cancel()
	_, _ = a.request(ctx, s.key.Peer, new(fsm.Ask), &s.numbers, &m, 0) // failing that, its next refresh finds out
}
