package npamp

import (
	"encoding/binary"
	"slices"

	wire "github.com/agentproto/agentproto/internal/npampwire"
	"github.com/agentproto/agentproto/npamp/internal/buffer"
	"github.com/agentproto/agentproto/npamp/internal/wait"
)

// An inbox holds one channel's messages, each as a record and its payload.
type inbox struct {
	queue    buffer.Queue
	arrived  wait.Signal
	credit   credit
	lastLost bool // the last record queued reports a loss

	partial   buffer.Queue // the fragments so far
	unwhole   record       // of their message; its cost is 0 between messages
	discarded bool         // fragments are passed over until a message starts
}

// A record is smaller than a frame's tag, so credit bounds memory even for
// empty messages.
type record struct {
	size, cost uint32
	frameType  uint16
	flags      uint8
	lost       bool
}

const recordSize = 12

func (r *receiver) push(index int, rec record) {
	var b [recordSize]byte
	binary.LittleEndian.PutUint32(b[0:], rec.size)
	binary.LittleEndian.PutUint32(b[4:], rec.cost)
	binary.LittleEndian.PutUint16(b[8:], rec.frameType)
	if b[10] = rec.flags; rec.lost {
		b[11] = 1
	}
	in := &r.inboxes[index]
	if in.queue.Len() == 0 && rec.flags&wire.FlagFRAG == 0 { // so that a lone message lies in one chunk
		in.queue.Room(min(recordSize+int(rec.size), buffer.Large))
	}
	in.queue.Write(b[:])
	in.lastLost = rec.lost
	r.ready |= 1 << index
	in.arrived.Broadcast()
	r.arrived.Broadcast()
}

// pop takes the first message of an inbox, and appends its payload to buf.
func (r *receiver) pop(index int, buf []byte) (record, []byte) {
	in := &r.inboxes[index]
	var b [recordSize]byte
	in.queue.Read(b[:])
	rec := record{binary.LittleEndian.Uint32(b[0:]), binary.LittleEndian.Uint32(b[4:]), binary.LittleEndian.Uint16(b[8:]), b[10], b[11] == 1}
	buf = slices.Grow(buf, int(rec.size))[:rec.size]
	in.queue.Read(buf)
	if in.queue.Len() == 0 {
		r.ready &^= 1 << index
		in.lastLost = false
	}
	r.releaseMessage(index, rec.cost)
	return rec, buf
}

func (r *receiver) handleMessage(f *opened) error {
	in := &r.inboxes[f.index]
	// A message may start with any credit left, or one larger than the window
	// could never be sent.
	continues := f.Flags&wire.FlagFRAG != 0 && len(f.body) > fragmentPrefix && binary.BigEndian.Uint32(f.body[4:]) > 0
	if r.a.state.Extended && !continues && in.credit.received >= in.credit.granted {
		return errorf(ErrFlowControl, "the credit of channel %v is exceeded", Channel(f.Channel))
	}
	in.credit.received += uint64(f.Length)
	r.buffered += int(f.Length)
	switch {
	case f.Flags&wire.FlagFRAG != 0:
		return r.handleFragment(f)
	case len(f.body) > r.limits.MessageSize:
		return errorf(ErrTooLarge, "message of %d bytes is past Limits.MessageSize", len(f.body))
	case in.unwhole.cost > 0 && f.skipped >= 0:
		return errorf(ErrMalformed, "a message interrupts the fragments of another")
	}
	in.discarded = in.discarded && f.skipped < 0
	r.push(f.index, record{size: uint32(len(f.body)), cost: f.Length, frameType: f.Type, flags: f.Flags})
	in.queue.Write(f.body)
	if r.a.state.Extended || r.buffered <= r.limits.ReceiveBuffer {
		return nil
	}
	// A peer that heeds no credit is slowed by the transport instead.
	r.stalled = true
	defer func() { r.stalled = false }()
	return r.await(r.a.ctx, func() bool { return r.buffered <= r.limits.ReceiveBuffer })
}

func (r *receiver) handleFragment(f *opened) error {
	if len(f.body) <= fragmentPrefix {
		return errorf(ErrMalformed, "fragment is empty")
	}
	in := &r.inboxes[f.index]
	size, offset, data := binary.BigEndian.Uint32(f.body), binary.BigEndian.Uint32(f.body[4:]), f.body[fragmentPrefix:]
	if uint64(size) > uint64(r.limits.MessageSize) {
		return errorf(ErrTooLarge, "message of %d bytes is past Limits.MessageSize", size)
	}
	if f.skipped < 0 || in.discarded && offset > 0 { // its message has been reported lost
		r.releaseMessage(f.index, f.Length)
		return nil
	}
	rec := record{size: size, cost: in.unwhole.cost, frameType: f.Type, flags: f.Flags}
	end := in.partial.Len() + len(data)
	switch {
	case uint64(offset) != uint64(in.partial.Len()) || end > int(size) || offset > 0 && rec != in.unwhole:
		return errorf(ErrMalformed, "fragment does not continue its message")
	case end < int(size) && len(data) < minFragment:
		return errorf(ErrMalformed, "fragment is shorter than %d bytes, and not the last", minFragment)
	}
	rec.cost += f.Length
	in.partial.Write(data)
	if in.unwhole, in.discarded = rec, false; end == int(size) {
		r.push(f.index, rec)
		in.queue.Move(&in.partial)
		in.unwhole = record{}
	}
	return nil
}
