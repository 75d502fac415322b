package chat

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/agentproto/agentproto/internal/expiry"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

// Over HTTP/JSON and OHTTP a member names its session DID without proving the
// key, so a room keeps each one for nameLife after its member has left.
const (
	nameLife = 24 * time.Hour
	maxNames = 1 << 18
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
	// Admit is shown each call that the receiver accepted, with those
	// properties and the session DID, and may refuse it. Nil: all join.
	Admit  func(ctx context.Context, call *pap.Call) error
	Limits Limits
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
	names   *expiry.Map[pap.DID, struct{}]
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
	return &Room{cfg: cfg, members: map[pap.DID]*member{}, names: expiry.NewMap[pap.DID, struct{}](maxNames)}, nil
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
func (r *Room) join(ctx context.Context, call *pap.Call) error {
	if r.cfg.Admit != nil {
		if err := r.cfg.Admit(ctx, call); err != nil {
			return fault.Keep(pap.ErrNotPermitted, "the room refused the member", err)
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.members) >= r.cfg.Limits.Members {
		return fault.New(pap.ErrBusy, "13.8.6", "the room is at its limit of %d members", r.cfg.Limits.Members)
	}
	now := time.Now()
	if _, taken := r.names.Get(call.Initiator, now); taken || r.members[call.Initiator] != nil {
		return fault.New(pap.ErrDID, "6.3.6", "the session DID is or was that of another member")
	}
	if r.names.Put(call.Initiator, struct{}{}, now.Add(nameLife), now) != nil {
		return fault.New(pap.ErrBusy, "13.8.6", "the room is at its limit of %d joins a day", maxNames)
	}
	m := &member{did: call.Initiator, wake: make(chan struct{}, 1), removed: make(chan struct{})}
	m.remove = sync.OnceFunc(func() { close(m.removed) })
	r.members[m.did] = m
	return nil
}

func (r *Room) leave(m *member) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.members, m.did)
	now := time.Now()
	_ = r.names.Put(m.did, struct{}{}, now.Add(nameLife), now) // fails only for a stay of over a day, in a full table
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
