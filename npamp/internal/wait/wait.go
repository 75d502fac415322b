// Package wait provides waits that can be cancelled and do not allocate.
package wait

import (
	"slices"
	"sync"
	"time"
)

// A Signal is a condition variable. The zero value is ready, and one mutex of
// the caller's guards every call.
type Signal struct {
	waiting, spare []chan struct{}
}

// Wait unlocks mu until Broadcast is called or cancel is closed, and reports
// whether it was the former.
func (s *Signal) Wait(mu *sync.Mutex, cancel <-chan struct{}) (woken bool) {
	var wake chan struct{}
	if n := len(s.spare); n > 0 {
		wake, s.spare = s.spare[n-1], s.spare[:n-1]
	} else {
		wake = make(chan struct{}, 1)
	}
	s.waiting = append(s.waiting, wake)
	mu.Unlock()
	if cancel == nil {
		<-wake
		woken = true
	} else {
		select {
		case <-wake:
			woken = true
		case <-cancel:
		}
	}
	mu.Lock()
	if !woken {
		if i := slices.Index(s.waiting, wake); i >= 0 {
			s.waiting = slices.Delete(s.waiting, i, i+1)
		} else {
			<-wake
		}
	}
	s.spare = append(s.spare, wake)
	return woken
}

// Broadcast wakes every waiter.
func (s *Signal) Broadcast() {
	for _, wake := range s.waiting {
		wake <- struct{}{}
	}
	s.waiting = s.waiting[:0]
}

// An Alarm is a deadline that can be moved. The zero value is not set. It is
// safe for concurrent use.
type Alarm struct {
	mu      sync.Mutex
	done    chan struct{}
	timer   *time.Timer
	setting uint64 // tells a timer that fires late from the current one
	rung    bool
}

// Done returns a channel that is closed when the alarm rings, and whether it has.
func (a *Alarm) Done() (done <-chan struct{}, rung bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.done == nil {
		a.done = make(chan struct{})
	}
	return a.done, a.rung
}

// Set moves the deadline. The zero time removes it.
func (a *Alarm) Set(t time.Time) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.timer != nil {
		a.timer.Stop()
	}
	a.setting++
	left := time.Until(t)
	if !t.IsZero() && left <= 0 {
		a.ring()
		return
	}
	if a.rung {
		a.done, a.rung = nil, false
	}
	if t.IsZero() {
		return
	}
	setting := a.setting
	a.timer = time.AfterFunc(left, func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		if a.setting == setting {
			a.ring()
		}
	})
}

// Ring moves the deadline to the past.
func (a *Alarm) Ring() { a.Set(time.Unix(1, 0)) }

func (a *Alarm) ring() {
	if a.done == nil {
		a.done = make(chan struct{})
	}
	if !a.rung {
		close(a.done)
		a.rung = true
	}
}
