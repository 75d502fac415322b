package pap

import (
	"context"
	"sync"
	"time"
)

// A served is the receiver's side of one session.
type served struct {
	r       *Receiver
	id      string
	binding Binding
	key     *SessionKey
	line    line
	token   *VerifiedToken
	action  *Action
	talk    *conversation // nil unless the action streams

	ctx     context.Context // done, with the cause, when the session ends
	cancel  context.CancelCauseFunc
	endOnce sync.Once

	// turn admits one message at a time, and guards the fields below it.
	turn           chan struct{}
	phase          phase
	pinned         bool // envelopes must be signed by line.peer
	call           *Call
	payment        PaymentClaim
	disclosed      []string // references; nil if the disclosures were opaque
	disclosureHash [32]byte
	result         Result // without its Value
	returned       string
	checked        time.Time // when the token's authority was last checked

	// Guarded by r.mu.
	deadline time.Time
	lastSeen time.Time
	busy     int // reasons why silence is not idleness
	timer    *time.Timer
}

// reserve takes a place in the table for one of owner's sessions.
func (r *Receiver) reserve(owner DID) error {
	err := r.tryReserve(owner)
	if err != nil {
		// Timers free places too, but do not follow an injected clock.
		r.sweep()
		err = r.tryReserve(owner)
	}
	return err
}

func (r *Receiver) tryReserve(owner DID) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.held >= r.limits.Sessions {
		return fail(ErrBusy, "16.5", "the agent is at its limit of %d sessions", r.limits.Sessions)
	}
	if r.heldBy[owner] >= r.limits.SessionsPerPrincipal {
		return fail(ErrBusy, "16.5", "the principal is at its limit of %d sessions", r.limits.SessionsPerPrincipal)
	}
	r.held++
	r.heldBy[owner]++
	return nil
}

func (r *Receiver) release(owner DID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.held--
	if r.heldBy[owner]--; r.heldBy[owner] == 0 {
		delete(r.heldBy, owner)
	}
}

func (r *Receiver) sweep() {
	now := r.now()
	var due []*served
	r.mu.Lock()
	for _, s := range r.sessions {
		if s.left(now) < 0 {
			due = append(due, s)
		}
	}
	r.mu.Unlock()
	for _, s := range due {
		s.end(errSessionExpired())
	}
}

// add makes s live, in the place reserved for it.
func (r *Receiver) add(s *served) error {
	now := r.now()
	s.checked, s.lastSeen, s.deadline = now, now, now.Add(r.limits.SessionLifetime)
	if leaf := s.token.mandates().Leaf(); leaf != nil && leaf.TTL.Before(s.deadline) {
		s.deadline = leaf.TTL.Add(r.limits.ClockSkew)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return errReceiverClosed()
	}
	s.ctx, s.cancel = context.WithCancelCause(context.Background())
	s.timer = time.AfterFunc(s.left(now), s.onTimer)
	r.sessions[s.id], r.byDID[s.key.DID()] = s, s
	return nil
}

func (r *Receiver) find(id string) (*served, error) {
	now := r.now()
	r.mu.Lock()
	s, ok := r.sessions[id]
	expired := ok && s.left(now) < 0
	r.mu.Unlock()
	if expired {
		s.end(errSessionExpired())
	}
	if !ok || expired {
		return nil, errNoSession()
	}
	return s, nil
}

func errNoSession() error {
	return fail(ErrSession, "6.1", "there is no such session, or it has ended")
}

func errSessionExpired() error { return fail(ErrExpired, "", "the session timed out") }

// left returns how long s may live if nothing happens. The caller holds r.mu.
func (s *served) left(now time.Time) time.Duration {
	idle := s.r.limits.SessionIdle
	if s.busy == 0 {
		idle -= now.Sub(s.lastSeen)
	}
	return min(idle, s.deadline.Sub(now))
}

func (s *served) onTimer() {
	now := s.r.now()
	s.r.mu.Lock()
	left := s.left(now)
	if left > 0 && s.r.sessions[s.id] == s {
		s.timer.Reset(max(left, 10*time.Millisecond))
	}
	s.r.mu.Unlock()
	if left <= 0 {
		s.end(errSessionExpired())
	}
}

// hold keeps s from idling out until the function returned is called. That
// restarts the idle period if told of progress, which a refusal is not.
func (s *served) hold() func(progress bool) {
	s.r.mu.Lock()
	s.busy++
	s.r.mu.Unlock()
	return func(progress bool) {
		now := s.r.now()
		s.r.mu.Lock()
		defer s.r.mu.Unlock()
		s.busy--
		if progress {
			s.lastSeen = now
		}
	}
}

// end is the one way out of a session. cause is nil if a party closed it.
func (s *served) end(cause error) {
	s.endOnce.Do(func() {
		r := s.r
		r.mu.Lock()
		delete(r.sessions, s.id)
		delete(r.byDID, s.key.DID())
		s.timer.Stop()
		r.mu.Unlock()
		r.release(s.token.owner())
		s.key.Close()
		if s.talk != nil {
			s.talk.finish(cause)
		}
		s.cancel(cause)
		s.report(EventEnded, cause)
	})
}

func (s *served) report(kind EventKind, err error) {
	s.r.report(Event{Kind: kind, Session: s.key.DID(), Action: s.action.Type, Err: err})
}
