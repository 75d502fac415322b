package npamp

import (
	"bytes"
	"encoding/binary"
	"math"
	"sync"

	crypt "github.com/agentproto/agentproto/internal/npampcrypto"
	shake "github.com/agentproto/agentproto/internal/npampshake"
	wire "github.com/agentproto/agentproto/internal/npampwire"
	"github.com/agentproto/agentproto/npamp/internal/buffer"
	"github.com/agentproto/agentproto/npamp/internal/wait"
)

const (
	// maxQueued is how much a channel holds unwritten before its senders wait.
	maxQueued = 256 << 10
	// maxBacklog bounds the protocol's own frames to a peer that does not read.
	maxBacklog = 2 << 20
	// draft02Window is the credit that draft -02 grants before any FLOW_UPDATE.
	draft02Window = 1 << 20
	// frameCost is the credit that a frame takes beyond its body: its tag, and
	// the KEY_UPDATE that may fall due before it.
	frameCost = wire.TagSize + 12 + wire.TagSize
)

// A sender seals frames into its channels' queues, which writers drain. Frames
// are sealed in the order of their sequence numbers, under mu.
type sender struct {
	a          *Association
	bounds     Rotation
	compressed channelSet

	mu       sync.Mutex
	root     *crypt.Root
	channels []outChannel
	stats    Stats

	ready, urgent channelSet   // channels with frames queued, and with urgent ones
	rota          rota         // whose frames go next on the transport
	ahead         buffer.Queue // frames that a boundary has put before all others
	work          wait.Signal  // wakes the transport's writer

	// These count the frames outside Control, and their payload.
	frames, spent, credit uint64
	deferred              []deferredFrame
	deferredBytes         int

	confirmed   uint64 // the last generation that the peer has acknowledged
	unconfirmed uint64 // acknowledgements of generations still due
	changed     wait.Signal

	err       *Error // refuses the application's frames
	closeSent bool
	finished  bool // the last frame is sealed
	halfClose bool // and nothing can follow it, not even CLOSE_ACK

	flushed  chan struct{} // closed when the transport's writer ends
	writeErr error         // why, if early; read it after flushed
}

type outChannel struct {
	id  Channel
	bit channelSet

	epoch      crypt.Epoch
	seq, bytes uint64 // within the epoch
	unacked    uint64 // key updates
	topEpoch   uint64 // the highest announced, in any generation

	queue   buffer.Queue
	urgent  int // bytes of queue up to the end of its last urgent frame
	backlog int // at most this much of queue is the protocol's own
	hasLane bool
	work    wait.Signal // wakes the lane's writer

	spent, credit uint64 // by messages

	waiting int           // senders in admit
	turn    chan struct{} // held by the first of them
	room    wait.Signal   // wakes it
}

// A deferredFrame is a frame of the protocol's own that awaits credit or the ratchet.
type deferredFrame struct {
	channel   *outChannel
	frameType uint16
	body      []byte
}

func (s *sender) init(a *Association, root *crypt.Root, peer *shake.Settings, compressed channelSet) {
	s.a, s.root, s.compressed = a, root, compressed
	s.bounds = a.endpoint.cfg.Rotation.within(keyBounds[a.state.Profile])
	s.rota, s.flushed = newRota(a.state.Channels), make(chan struct{})
	s.credit = math.MaxUint64
	channelCredit := s.credit
	if peer != nil {
		s.credit, channelCredit = peer.Window, peer.ChannelWindow
	} else if a.rules.Strict {
		s.credit = draft02Window
	}
	s.channels = make([]outChannel, len(a.state.Channels))
	for i, id := range a.state.Channels {
		s.channels[i] = outChannel{id: id, bit: 1 << i, credit: channelCredit}
	}
}

func (s *sender) control() *outChannel { return &s.channels[0] }

// paused reports that lanes await the peer's word that it has our new generation.
// Without it, their frames could overtake the ratchet.
func (s *sender) paused() bool { return s.a.lanes != nil && s.confirmed < s.root.Generation }

// affords reports whether frames of this cost may be sealed now.
func (s *sender) affords(c *outChannel, cost int) bool {
	return c.id == ChannelControl || !s.paused() && uint64(cost) <= s.credit-s.spent
}

func (s *sender) hasRoom(c *outChannel, cost int, message bool) bool {
	return c.queue.Len() < maxQueued && s.ahead.Len() < maxQueued && (!message || c.spent < c.credit) &&
		s.affords(c, cost) && (len(s.deferred) == 0 || c.id == ChannelControl)
}

// admit waits, first come first served, until c has room for the application's
// frames or s.err is set. It returns false if cancelled. The caller holds s.mu.
func (s *sender) admit(c *outChannel, cost int, message bool, cancel <-chan struct{}) bool {
	if s.err != nil || c.waiting == 0 && s.hasRoom(c, cost, message) {
		return true
	}
	if c.turn == nil {
		c.turn = make(chan struct{}, 1)
	}
	c.waiting++
	defer func() { c.waiting-- }()
	s.mu.Unlock()
	select {
	case c.turn <- struct{}{}:
		s.mu.Lock()
	case <-cancel:
		s.mu.Lock()
		return false
	}
	defer func() { <-c.turn }()
	for s.err == nil && !s.hasRoom(c, cost, message) {
		if !c.room.Wait(&s.mu, cancel) {
			return false
		}
	}
	return true
}

// post sends a frame of the protocol's own, without waiting. The caller holds s.mu.
func (s *sender) post(c *outChannel, frameType uint16, body []byte) {
	size := wire.HeaderSize + len(body) + wire.TagSize
	switch {
	case s.finished:
	case s.backlog(c) > maxBacklog:
		s.a.hangUp(errorf(ErrLimit, "the peer asks for answers and does not read them"))
	case c.id != ChannelControl && (len(s.deferred) > 0 || !s.affords(c, len(body)+frameCost)):
		s.deferred = append(s.deferred, deferredFrame{c, frameType, bytes.Clone(body)})
		s.deferredBytes += size
	default:
		c.backlog += size
		s.sealOwn(c, frameType, body)
	}
}

func (s *sender) backlog(c *outChannel) int {
	c.backlog = min(c.backlog, c.queue.Len()+s.ahead.Len())
	return c.backlog + s.deferredBytes
}

// send is post for a caller without s.mu, on the channel at position i.
func (s *sender) send(i int, frameType uint16, body []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.post(&s.channels[i], frameType, body)
}

// resume follows a gain of credit, or the end of a pause.
func (s *sender) resume() {
	for !s.finished && len(s.deferred) > 0 {
		f := s.deferred[0]
		if !s.affords(f.channel, len(f.body)+frameCost) {
			break
		}
		size := wire.HeaderSize + len(f.body) + wire.TagSize
		s.deferred, s.deferredBytes, f.channel.backlog = s.deferred[1:], s.deferredBytes-size, f.channel.backlog+size
		s.sealOwn(f.channel, f.frameType, f.body)
	}
	s.changed.Broadcast()
	s.wakeSenders()
}

func (s *sender) wakeSenders() {
	for i := range s.channels {
		s.channels[i].room.Broadcast()
	}
}

func (s *sender) sealOwn(c *outChannel, frameType uint16, body []byte) {
	if frameType == wire.TypeKeyUpdate {
		s.updateKey(c)
	} else {
		s.seal(c, wire.Header{Type: frameType}, body, nil)
	}
}

// seal queues one frame, after a key update if one is due. head is copied, so
// it may lie on the stack.
func (s *sender) seal(c *outChannel, h wire.Header, head, body []byte) {
	if c.seq+2 > s.bounds.KeyFrames || c.seq > 0 && c.bytes+uint64(len(head)+len(body)) > s.bounds.KeyBytes {
		s.updateKey(c)
	}
	s.enqueue(c, h, head, body)
}

func (s *sender) updateKey(c *outChannel) {
	next := c.epoch.Number + 1
	s.enqueue(c, wire.Header{Type: wire.TypeKeyUpdate}, counter(wire.TLVKeyUpdate, next), nil)
	c.startEpoch(next)
	c.unacked, c.topEpoch = c.unacked+1, max(c.topEpoch, next)
	s.stats.KeyUpdatesSent++
}

func (c *outChannel) startEpoch(number uint64) {
	c.epoch.Reset(number)
	c.seq, c.bytes = 0, 0
}

func counter(tlvType uint16, n uint64) []byte {
	return wire.AppendTLVs(nil, wire.CounterTLV(tlvType, n))
}

func (s *sender) enqueue(c *outChannel, h wire.Header, head, body []byte) {
	if !c.epoch.Derived() {
		if err := c.epoch.Derive(s.root, uint16(c.id)); err != nil {
			s.a.hangUp(&Error{Code: ErrUnavailable, Err: err})
			return
		}
	}
	n := len(head) + len(body)
	size := wire.HeaderSize + n + wire.TagSize
	h.Channel, h.Seq = uint16(c.id), c.seq
	c.queue.Commit(c.epoch.Key(c.seq).Seal(c.queue.Room(size), h, head, body))
	c.seq, c.bytes = c.seq+1, c.bytes+uint64(n)
	if c.id != ChannelControl {
		s.frames, s.spent = s.frames+1, s.spent+uint64(n+wire.TagSize)
	}
	s.stats.FramesSent++
	s.stats.BytesSent += uint64(size)
	s.wakeWriter(c)
}

// sealBoundary seals a frame of Control that no earlier frame may follow, and
// no later one precede.
func (s *sender) sealBoundary(frameType uint16, body []byte) {
	c := s.control()
	s.putAhead()
	before := c.queue.Len()
	if s.a.state.Extended {
		s.seal(c, wire.Header{Type: wire.TypeFence}, binary.BigEndian.AppendUint64(nil, s.frames), nil)
	}
	s.seal(c, wire.Header{Type: frameType}, body, nil)
	c.backlog += c.queue.Len() - before
	s.putAhead()
}

// refuse ends the application's sending.
func (s *sender) refuse(err *Error) {
	if s.err == nil {
		s.err = err
	}
	s.wakeSenders()
	s.changed.Broadcast()
}

// wipe erases the keys, and ends the writers.
func (s *sender) wipe() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.finished, s.halfClose, s.ready, s.deferred = true, true, 0, nil
	s.root.Wipe()
	s.ahead.Reset()
	for i := range s.channels {
		c := &s.channels[i]
		c.epoch.Reset(0)
		c.queue.Reset()
		c.work.Broadcast()
	}
	s.work.Broadcast()
	s.changed.Broadcast()
}
