package chat

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/agentproto/agentproto/internal/ratelimit"
	"github.com/agentproto/agentproto/pap"
)

// A member is one session in a room, and the messages that wait for it.
type member struct {
	did     pap.DID
	wake    chan struct{} // holds a token while the queue may have messages
	removed chan struct{}
	remove  func()

	// Guarded by the room's mu.
	queue  []*Message
	missed uint64
}

// serve runs until the member leaves or is removed.
func (r *Room) serve(ctx context.Context, call *pap.Call, c *Conversation) {
	m := r.member(call.Initiator)
	r.report(EventJoined, m, nil)
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	running.Go(func() { r.deliver(ctx, m, c) })
	running.Go(func() {
		defer m.remove()
		r.listen(ctx, m, c)
	})
	<-m.removed
	cancel()
	running.Wait()
	r.leave(m)
	r.report(EventLeft, m, nil)
}

// listen passes on all that was acknowledged, even after the member has left,
// unless it was removed.
func (r *Room) listen(ctx context.Context, from *member, c *Conversation) {
	rate := ratelimit.New[struct{}](r.cfg.Limits.MessagesPerMinute, time.Minute, 1)
	for {
		message, err := c.Receive(ctx)
		if errors.Is(err, ErrBadMessage) {
			r.report(EventRefused, from, err)
		} else if err != nil || !r.fanOut(from, message) {
			return
		}
		for ctx.Err() == nil {
			d := rate.Allow(struct{}{}, time.Now())
			if d.Allowed {
				break
			}
			select {
			case <-time.After(d.Reset):
			case <-ctx.Done():
			}
		}
	}
}

// fanOut reports false if from was removed.
func (r *Room) fanOut(from *member, message Message) bool {
	select {
	case <-from.removed:
		return false
	default:
	}
	message.From = from.did
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, m := range r.members {
		if m == from {
			continue
		}
		if len(m.queue) == r.cfg.Limits.Backlog {
			m.queue[0], m.queue = nil, m.queue[1:]
			m.missed++
		}
		m.queue = append(m.queue, &message)
		select {
		case m.wake <- struct{}{}:
		default:
		}
	}
	return true
}

func (r *Room) deliver(ctx context.Context, to *member, c *Conversation) {
	for {
		message, ok := r.next(to, c.mode)
		if !ok {
			select {
			case <-to.wake:
				continue
			case <-ctx.Done():
				return
			}
		}
		// The frame gets an ID of the room's own: with the writer's, one member
		// could make another's message pass for a retry.
		if c.send(ctx, "", message) != nil {
			return
		}
	}
}

// next takes the member's oldest message, passing over calls that its mode does not permit.
func (r *Room) next(m *member, mode Mode) (Message, bool) {
	for {
		r.mu.Lock()
		if len(m.queue) == 0 {
			r.mu.Unlock()
			return Message{}, false
		}
		message := *m.queue[0]
		m.queue[0], m.queue = nil, m.queue[1:]
		message.Missed, m.missed = m.missed, 0
		r.mu.Unlock()
		if message.Signal.check(mode) != nil {
			message.Signal = nil
			if message.Text == "" && message.Missed == 0 {
				continue
			}
		}
		return message, true
	}
}
