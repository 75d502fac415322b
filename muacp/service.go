package muacp

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"time"

	"github.com/agentproto/agentproto/muacp/internal/fsm"
)

// idleWorkers is how many goroutines wait for requests, with their stacks grown.
const idleWorkers = 4

// service is a request in the hands of the application. Its entry is freed when
// the handler returns, even if the peer was answered before, so the table also
// bounds goroutines. Agent.mu guards it; its worker reads key, origin, request,
// terms and ctx without.
type service struct {
	fsm.Ask
	key      fsm.Key
	origin   origin
	request  *Request
	terms    *terms // of an OBSERVE
	waiting  waiting
	ctx      context.Context
	cancel   context.CancelCauseFunc
	deadline time.Duration
	timer    *time.Timer // made once for the entry
}

// waiting holds the exchanges of a request and of its first few copies.
type waiting struct {
	repliers [4]Replier
	n        int
}

func (s *service) join(r Replier) bool {
	w := &s.waiting
	if s.State != fsm.ServeReq || w.n == len(w.repliers) {
		return false
	}
	w.repliers[w.n] = r
	w.n++
	return true
}

// serviceKey lets several TELLs of one conversation be handled at once.
func serviceKey(peer string, m *Message) fsm.Key {
	id := uint64(m.Correlation)
	if m.Verb != Ask {
		id |= uint64(m.Verb)<<32 | uint64(m.Sequence)<<16
	}
	return fsm.Key{Peer: peer, ID: id}
}

// startService gives a request an entry. It needs a.mu.
func (a *Agent) startService(o origin, m *Message, r Replier) (outcome, error) {
	key := serviceKey(o.peer, m)
	if other := a.serving.Get(key); other != nil {
		err := errorf(ErrMalformed, "correlation ID %d is in use", m.Correlation) // section 6.4
		return outcome{displaced: a.abort(other, err)}, err
	}
	s := a.serving.Add(key)
	if s == nil {
		return outcome{}, errorf(ErrResourceExhausted, "too many conversations")
	}
	s.Serve()
	s.key, s.origin, s.waiting = key, o, waiting{}
	s.join(r)
	s.request = &Request{Peer: o.peer, Verb: m.Verb, QoS: m.QoS, Content: m.Content().clone()}
	if m.Verb == Observe {
		condition, _ := m.TLV(TLVCondition)
		s.terms = &terms{condition: slices.Clone(condition), seconds: m.number(TLVLifetime), refreshes: a.subscriberOf(o)}
	}
	s.ctx, s.cancel = context.WithCancelCause(context.Background())
	limit := a.cfg.Limits.HandlerTimeout
	if s.deadline = a.now() + limit; s.timer == nil {
		s.timer = time.AfterFunc(limit, func() { a.overdue(s) })
	} else {
		s.timer.Reset(limit)
	}
	a.running.Add(1)
	return outcome{service: s}, nil
}

// abort ends a conversation whose handler still runs. It needs a.mu, and returns
// what to call without it.
func (a *Agent) abort(s *service, cause error) func() {
	if !s.Complete() {
		return func() {}
	}
	s.cancel(cause)
	o, w := s.origin, s.waiting
	encoded, err := a.encodeReply(nil, o, Message{}, cause)
	return func() { a.send(o, encoded, err, w.repliers[:w.n]...) }
}

func (a *Agent) overdue(s *service) {
	if !a.enter() {
		return
	}
	defer a.running.Done()
	a.mu.Lock()
	if a.now() < s.deadline { // the entry has been reused
		a.mu.Unlock()
		return
	}
	answer := a.abort(s, &Error{Code: ErrTimeout, Detail: "the handler took too long", Err: context.DeadlineExceeded})
	a.mu.Unlock()
	answer()
}

// dispatch runs s on an idle worker or a new one. Either way it takes over the
// count that startService added to a.running.
func (a *Agent) dispatch(s *service) {
	select {
	case a.work <- s:
		a.running.Done()
	default:
		go a.worker(s)
	}
}

func (a *Agent) worker(s *service) {
	defer a.running.Done()
	for {
		a.run(s)
		if a.idle.Add(1) > idleWorkers {
			a.idle.Add(-1)
			return
		}
		select {
		case s = <-a.work:
			a.idle.Add(-1)
		case <-a.life.Done():
			return
		}
	}
}

var errHandlerExited = errors.New("the handler ended its goroutine")

func (a *Agent) run(s *service) {
	reply, err := Message{}, errHandlerExited
	defer func() {
		if v := recover(); v != nil {
			err = fmt.Errorf("the handler panicked: %v\n%s", v, debug.Stack())
		}
		a.finish(s, reply, err)
	}()
	reply, err = a.handle(s)
}

func (a *Agent) handle(s *service) (Message, error) {
	r := s.request
	if err := a.authorize(s.ctx, r); err != nil {
		if s.terms != nil {
			a.revoke(s.origin, err)
		}
		return Message{}, err
	}
	switch {
	case s.ctx.Err() != nil: // the peer has been told that the request failed
		return Message{}, context.Cause(s.ctx)
	case s.terms != nil:
		return a.subscribe(s.origin, r.Topic, s.terms)
	case r.Verb == Tell:
		return Message{}, a.cfg.OnTell(s.ctx, r)
	}
	answer, err := a.cfg.OnAsk(s.ctx, r)
	if err != nil {
		return Message{}, err
	}
	reply, err := answer.message(Tell, s.origin.qos)
	if err != nil {
		return Message{}, &Error{Code: ErrInternal, Err: err}
	}
	if len(reply.Payload) == 0 && len(reply.TLVs) == 0 {
		reply.TLVs = []TLV{versionTLV()} // a TELL is never empty (section 4.2.1)
	}
	return reply, nil
}

func (a *Agent) authorize(ctx context.Context, r *Request) error {
	if a.cfg.Authorize == nil {
		return nil
	}
	err := a.cfg.Authorize(ctx, r)
	if _, coded := errors.AsType[Code](err); err != nil && !coded {
		return &Error{Code: ErrForbidden, Err: err}
	}
	return err
}

// finish frees the entry of s, and answers unless abort has.
func (a *Agent) finish(s *service, reply Message, err error) {
	buf := a.buffer()
	defer a.buffers.Put(buf)
	a.mu.Lock()
	s.timer.Stop()
	s.cancel(nil)
	o, w := s.origin, s.waiting
	first := s.Complete()
	if first {
		*buf, err = a.encodeReply(*buf, o, reply, err)
	}
	s.request, s.terms, s.waiting = nil, nil, waiting{}
	a.serving.Remove(s.key)
	a.mu.Unlock()
	if first {
		a.send(o, *buf, err, w.repliers[:w.n]...)
	}
}
