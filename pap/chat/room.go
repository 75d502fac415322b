package chat

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/agentproto/agentproto/internal/ratelimit"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

// Limits bound what members can make a [Room] hold. A zero field takes its default.
type Limits struct {
	// Members is how many may be present. Default 256.
	Members int
	// Backlog is how many messages may wait for one member. Past it the oldest
	// is dropped, and counted in [Message].Missed. Default 256.
	Backlog int
	// MessagesPerMinute is how fast the room reads from one member. A faster
	// one's messages wait, and then its Send gets [pap.ErrBusy]. Default 600.
	MessagesPerMinute int
}

// RoomConfig configures a [Room].
type RoomConfig struct {
	// Mode is the most that the room carries. Zero: Text.
	Mode Mode
	// Requires lists the properties that a member must disclose to the room.
	Requires []string
	Limits   Limits
	// Logger is optional.
	Logger *slog.Logger
	// OnEvent is optional. It must not block.
	OnEvent func(Event)
}

// An EventKind says what an [Event] reports.
type EventKind string

// The kinds of event.
const (
	EventJoined  EventKind = "joined"
	EventLeft    EventKind = "left"
	EventRefused EventKind = "refused" // a member's message was not passed on; see Err
)

// An Event is something that happened in a room. It holds no message.
type Event struct {
	Kind   EventKind
	Member pap.DID // the member's session DID
	Err    error
}

// A Room passes each member's messages to all the others, in one order (section
// 13.8.6). Each member has its own queue, so a slow one stalls nobody. The room
// reads what it passes on. It is safe for concurrent use, and ends with its receiver.
//
// The receiver's [pap.Trust] decides who may join. For the draft's invitations,
// list the owner in BareTokenIssuers and give each member a [pap.NewToken].
type Room struct {
	cfg RoomConfig

	mu      sync.Mutex
	members map[pap.DID]*member
}

type member struct {
	did     pap.DID
	wake    chan struct{} // holds a token while the queue may have messages
	removed chan struct{}
	remove  func()

	// Guarded by the room's mu.
	queue  []*Message
	missed uint64
}

// NewRoom returns a Room, or an error that matches [pap.ErrConfig].
func NewRoom(cfg RoomConfig) (*Room, error) {
	l := cfg.Limits
	if min(l.Members, l.Backlog, l.MessagesPerMinute) < 0 {
		return nil, fault.Config("set each of Limits to a positive value, or to zero for its default")
	}
	if err := cfg.Mode.check(); err != nil {
		return nil, err
	}
	cfg.Limits = Limits{cmp.Or(l.Members, 256), cmp.Or(l.Backlog, 256), cmp.Or(l.MessagesPerMinute, 600)}
	cfg.Requires = slices.Clone(cfg.Requires)
	return &Room{cfg: cfg, members: map[pap.DID]*member{}}, nil
}

// Action returns the action for the [pap.ReceiverConfig] of the room's DID.
func (r *Room) Action() pap.Action {
	return newAction(Config{Mode: r.cfg.Mode, Requires: r.cfg.Requires, Handler: r.serve}, r.join)
}

// Members returns the session DIDs of those present, sorted.
func (r *Room) Members() []pap.DID {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Sorted(maps.Keys(r.members))
}

// Remove concludes a member's conversation, and reports whether it was present.
func (r *Room) Remove(did pap.DID) bool {
	m := r.member(did)
	if m != nil {
		m.remove()
	}
	return m != nil
}

func (r *Room) member(did pap.DID) *member {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.members[did]
}

// join runs before the member hears that it is in, so it misses nothing said after.
func (r *Room) join(call *pap.Call) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.members) >= r.cfg.Limits.Members {
		return fault.New(pap.ErrBusy, "13.8.6", "the room is at its limit of %d members", r.cfg.Limits.Members)
	}
	if r.members[call.Initiator] != nil {
		return fault.New(pap.ErrDID, "6.3.6", "the session DID is that of another member")
	}
	m := &member{did: call.Initiator, wake: make(chan struct{}, 1), removed: make(chan struct{})}
	m.remove = sync.OnceFunc(func() { close(m.removed) })
	r.members[m.did] = m
	return nil
}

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
	r.mu.Lock()
	delete(r.members, m.did)
	r.mu.Unlock()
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

func (r *Room) report(kind EventKind, m *member, err error) {
	if r.cfg.OnEvent != nil {
		r.cfg.OnEvent(Event{kind, m.did, err})
	}
	if r.cfg.Logger == nil {
		return
	}
	if err != nil {
		r.cfg.Logger.Warn("chat: "+string(kind), slog.String("member", string(m.did)), slog.String("error", err.Error()))
	} else {
		r.cfg.Logger.Debug("chat: "+string(kind), slog.String("member", string(m.did)))
	}
}
