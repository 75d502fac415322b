package npamp

import (
	"sync"
	"time"
)

// timers holds an association's timers, so that none outlives it.
type timers struct {
	mu      sync.Mutex
	all     []*time.Timer
	stopped bool
}

// after calls f after d, and again after each d for as long as it returns true.
func (t *timers) after(d time.Duration, f func() (again bool)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.stopped {
		return
	}
	i := len(t.all)
	t.all = append(t.all, time.AfterFunc(d, func() {
		again := f()
		t.mu.Lock()
		defer t.mu.Unlock()
		if again && !t.stopped {
			t.all[i].Reset(d)
		}
	}))
}

func (t *timers) stop() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.stopped = true
	for _, timer := range t.all {
		timer.Stop()
	}
}

func (a *Association) hangUpAfter(d time.Duration, cause *Error) {
	a.timers.after(d, func() bool {
		a.hangUp(cause)
		return false
	})
}

func (a *Association) startTimers() {
	cfg := &a.endpoint.cfg
	every := func(set, usual time.Duration, f func()) {
		if set == 0 && a.complete {
			set = usual
		}
		if set > 0 {
			a.timers.after(set, func() bool { f(); return true })
		}
	}
	every(a.sender.bounds.KeyAge, 0, a.sender.updateAllKeys)
	every(cfg.Rotation.Ratchet, 10*time.Minute, a.ratchetOnTimer)
	every(cfg.Rotation.Rekey, time.Hour, a.rekeyOnTimer)
	silent := 0
	every(cfg.KeepAlive, 30*time.Second, func() {
		if silent++; a.receiver.alive() {
			silent = 0
		}
		switch {
		case silent > 2:
			a.hangUp(&Error{Code: ErrIdleTimeout})
		case silent > 0:
			a.sendPing()
		}
	})
}
