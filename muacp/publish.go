package muacp

import (
	"errors"
	"time"

	"github.com/agentproto/agentproto/muacp/internal/condition"
	"github.com/agentproto/agentproto/muacp/internal/fsm"
)

const (
	// unconfirmedWait is how long a notification that is not retransmitted
	// holds back the next, if it gets no reply (section 5.7).
	unconfirmedWait = time.Second
	// busyWait is the first pause after a subscriber says that it is full.
	busyWait, maxBusyWait = 50 * time.Millisecond, 5 * time.Second
)

// Publish queues c for each subscriber of c.Topic whose condition it meets, and
// returns how many those are. It does not block. A subscriber gets its
// notifications in order, one at a time.
//
// If a subscriber's backlog is full, its oldest notification makes room. An
// [AtLeastOnce] subscriber misses c instead, and Publish, having queued c for
// the others, returns [ErrResourceExhausted].
func (a *Agent) Publish(c Content) (int, error) {
	if !a.offers(c.Topic) {
		return 0, errorf(ErrConfig, "add %q to Config.Topics to publish it", c.Topic)
	}
	m, err := c.message(Tell, FireAndForget, lifetimeTLV(a.cfg.Limits.Lifetime))
	if err == nil {
		_, err = a.cfg.Format.Append(nil, &m)
	}
	if err != nil {
		return 0, err
	}
	c = c.clone()
	targets := a.matching(c)

	var queued int
	var missed []string
	var dropped []Event
	a.mu.Lock()
	if a.closed {
		a.mu.Unlock()
		return 0, &Error{Code: ErrClosed}
	}
	now := a.now()
	for _, s := range targets {
		switch full := len(s.queue) >= a.cfg.Limits.Backlog; {
		case !s.Active(now):
			continue
		case full && s.qos == AtLeastOnce:
			missed = append(missed, s.key.Peer)
			continue
		case full:
			shift(&s.queue)
			dropped = append(dropped, Event{Kind: EventDropped, Peer: s.key.Peer, Topic: s.topic, Err: errBacklog()})
		}
		s.queue = append(s.queue, &c)
		queued++
		if s.Trigger(now) {
			a.running.Go(func() { a.drain(s) })
		}
	}
	a.mu.Unlock()
	for _, e := range dropped {
		a.emit(e)
	}
	if len(missed) > 0 {
		return queued, errorf(ErrResourceExhausted, "the backlog of %d subscribers is full, among them %q", len(missed), missed[0])
	}
	return queued, nil
}

func errBacklog() error { return errorf(ErrResourceExhausted, "the backlog is full") }

// shift removes the first of a queue, and lets go of its memory.
func shift(queue *[]*Content) *Content {
	q := *queue
	first := q[0]
	if q[0], *queue = nil, q[1:]; len(q) == 1 {
		*queue = nil
	}
	return first
}

// matching evaluates the conditions, which may be the application's, without a.mu.
func (a *Agent) matching(c Content) []*subscriber {
	type candidate struct {
		*subscriber
		test matcher
	}
	a.mu.Lock()
	candidates := make([]candidate, 0, len(a.topics[c.Topic]))
	for s := range a.topics[c.Topic] {
		candidates = append(candidates, candidate{s, s.match})
	}
	a.mu.Unlock()

	document := condition.Document{Payload: c.Payload}
	switch c.Type {
	case JSON:
		document.Encoding = condition.JSON
	case CBOR:
		document.Encoding = condition.CBOR
	}
	var matched []*subscriber
	for _, s := range candidates {
		if s.test == nil || s.test(c, &document) {
			matched = append(matched, s.subscriber)
		}
	}
	return matched
}

// drain is the NOTIFY state: it runs while s has a backlog.
func (a *Agent) drain(s *subscriber) {
	for {
		a.mu.Lock()
		if len(s.queue) == 0 {
			s.Drained()
			a.mu.Unlock()
			return
		}
		c, pause := shift(&s.queue), s.Pace(a.now(), a.cfg.Limits.NotifyInterval)
		a.mu.Unlock()

		err := a.notify(s, c, pause)
		if err == nil {
			continue
		}
		a.mu.Lock()
		ended := a.unsubscribe(s)
		a.mu.Unlock()
		if ended && isRemote(err) {
			a.emit(s.ended(err))
		} else if ended {
			a.dismiss(s, err)
		}
		return
	}
}

// notify sends one notification. An error ends the subscription.
func (a *Agent) notify(s *subscriber, c *Content, pause time.Duration) error {
	for busy := busyWait; ; pause, busy = busy, min(2*busy, maxBusyWait) {
		if err := a.sleep(s.ctx, pause); err != nil {
			return err
		}
		a.mu.Lock()
		qos, left := s.qos, s.Remaining(a.now())
		a.mu.Unlock()
		if left == 0 {
			return errorf(ErrTimeout, "the subscription expired")
		}
		m, err := c.message(Tell, qos, lifetimeTLV(left))
		if err != nil {
			return err
		}
		m.Correlation = uint16(s.key.ID)
		wait := a.cfg.Limits.Timeout
		if qos != AtLeastOnce {
			wait = min(wait, unconfirmedWait)
		}
		_, err = a.request(s.ctx, s.key.Peer, new(fsm.Ask), &s.numbers, &m, wait)
		exhausted := errors.Is(err, ErrResourceExhausted)
		switch {
		case qos != AtLeastOnce && (exhausted || errors.Is(err, ErrTimeout)):
			a.emit(Event{Kind: EventDropped, Peer: s.key.Peer, Topic: s.topic, Err: err})
			return nil
		case !exhausted || !isRemote(err):
			return err
		case busy == busyWait:
			// The subscriber is full or the message too large. Knowing its
			// limits, the next round tells which.
			if _, err := a.Discover(s.ctx, s.key.Peer); err != nil {
				return err
			}
		}
	}
}
