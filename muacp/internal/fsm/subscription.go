package fsm

import "time"

// Subscription is the publisher's machine of section 8.4.
type Subscription struct {
	State   State
	expires time.Duration
	next    time.Duration // the earliest time of the next notification
}

// Active reports whether the subscription has begun, and has neither been
// terminated nor expired.
func (s *Subscription) Active(now time.Duration) bool {
	return (s.State == Subscribed || s.State == Notify) && now < s.expires
}

// Remaining returns the time to expiry.
func (s *Subscription) Remaining(now time.Duration) time.Duration { return max(0, s.expires-now) }

// Observe creates or refreshes the subscription.
func (s *Subscription) Observe(now, lifetime time.Duration) {
	if s.State == Idle {
		s.State = Subscribed
	}
	s.expires = now + lifetime
}

// Trigger is an event that meets the condition. It reports whether the caller
// must start notifying; if not, that is under way or the subscription is over.
func (s *Subscription) Trigger(now time.Duration) bool {
	if s.State != Subscribed || !s.Active(now) {
		return false
	}
	s.State = Notify
	return true
}

// Pace books the next notification, at least interval after the last, and
// returns how long to hold it back.
func (s *Subscription) Pace(now, interval time.Duration) time.Duration {
	wait := max(0, s.next-now)
	s.next = now + wait + interval
	return wait
}

// Drained says that nothing is left to notify.
func (s *Subscription) Drained() {
	if s.State == Notify {
		s.State = Subscribed
	}
}

// Terminate is a cancellation, an expiry or a failure. It reports whether that
// ended the subscription, which happens once.
func (s *Subscription) Terminate() bool {
	if s.State != Subscribed && s.State != Notify {
		return false
	}
	s.State = Terminated
	return true
}
