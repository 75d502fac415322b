package muacp

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/agentproto/agentproto/muacp/internal/fsm"
)

// renew sends the OBSERVE, and sets the next one for half the granted lifetime.
func (s *Subscription) renew(ctx context.Context) error {
	a, m := s.agent, s.observe
	a.mu.Lock()
	s.ordered = false // a publisher that has restarted numbers afresh
	wait := a.cfg.Limits.Timeout
	if s.timer != nil && m.QoS != AtLeastOnce {
		wait = max(time.Millisecond, min(wait, (s.expires-a.now())/3)) // leave time to try again
	}
	a.mu.Unlock()

	reply, err := a.request(ctx, s.key.Peer, new(fsm.Ask), &s.numbers, &m, wait)
	if err != nil {
		return err
	}
	asked := m.number(TLVLifetime)
	lifetime := time.Duration(min(asked, cmp.Or(reply.number(TLVLifetime), asked))) * time.Second

	a.mu.Lock()
	defer a.mu.Unlock()
	if s.life.Err() != nil {
		return context.Cause(s.life)
	}
	if s.expires = a.now() + lifetime; s.timer == nil {
		s.timer = time.AfterFunc(lifetime/2, s.refresh)
	} else {
		s.timer.Reset(lifetime / 2)
	}
	return nil
}

// refresh renews until it succeeds, is refused, or the lifetime is over.
func (s *Subscription) refresh() {
	a := s.agent
	if !a.enter() {
		return
	}
	defer a.running.Done()
	a.mu.Lock()
	left := s.expires - a.now()
	a.mu.Unlock()
	ctx, cancel := context.WithTimeout(s.life, left)
	defer cancel()
	err := s.renew(ctx)
	for errors.Is(err, ErrTimeout) || errors.Is(err, ErrResourceExhausted) || errors.Is(err, ErrUnreachable) {
		if a.sleep(ctx, left/8) != nil {
			break
		}
		again := s.renew(ctx)
		if again != nil && ctx.Err() != nil {
			break // the earlier failure says more than the deadline
		}
		err = again
	}
	if err != nil {
		a.mu.Lock()
		defer a.mu.Unlock()
		s.finish(err)
	}
}
