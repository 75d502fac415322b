package npamp

import (
	"context"
	"encoding/binary"
	"io"
	"math/bits"

	wire "github.com/agentproto/agentproto/internal/npampwire"
)

// A fragment starts with its message's size and its own offset, 32 bits each.
const (
	fragmentPrefix = 8
	fragmentSize   = 64 << 10
	minFragment    = 1 << 10
)

// A Message is one unit of a channel's traffic.
type Message struct {
	Channel Channel
	// Type is the frame type, whose meaning the channel's users agree on. Types
	// from 0x0100 are free, but for 0x0100 to 0x0107 and 0xff00 up on Control, and
	// 0x0100 to 0x0104 on Stream. So are a channel's own ranges of table 11. Send
	// reads zero as the channel's first free type from 0x0100.
	Type    uint16
	Payload []byte
	// Urgent puts the channel ahead of all but Control and Immune until this
	// message has left. Under Draft02 the peer is not told.
	Urgent bool
}

// Send queues a message, whole or not at all, and does not keep its payload. It
// waits while the peer's buffer or the channel's queue is full. Messages arrive
// once each, and in order within a channel, unless Receive reports ErrMessageLost.
//
// A nil error does not say that the message has arrived: see [Association.Close].
func (a *Association) Send(ctx context.Context, m Message) error {
	i, err := a.index(m.Channel)
	if err != nil {
		return err
	}
	h := wire.Header{Type: m.Type}
	if h.Type == 0 {
		h.Type = wire.FirstMessageType(uint16(m.Channel))
	}
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case !wire.IsMessageType(uint16(m.Channel), h.Type):
		return errorf(ErrConfig, "type %#04x is reserved on channel %v", h.Type, m.Channel)
	case len(m.Payload) > a.state.MessageSize:
		return errorf(ErrTooLarge, "message of %d bytes is past the peer's limit of %d", len(m.Payload), a.state.MessageSize)
	case !a.permits(m.Channel, h.Type):
		return errorf(ErrReadOnly, "type %#04x on channel %v", h.Type, m.Channel)
	}
	s := &a.sender
	c, body := &s.channels[i], m.Payload
	if m.Urgent {
		h.Flags = wire.FlagURG & a.rules.FlagsAllowed
	}
	if s.compressed&c.bit != 0 {
		d := getDeflater()
		defer d.release()
		if smaller, ok := d.deflate(body); ok {
			body, h.Flags = smaller, h.Flags|wire.FlagCOMP
		}
	}
	frames := 1
	if len(body) > fragmentSize && a.state.Extended && a.rules.FlagsAllowed&wire.FlagFRAG != 0 {
		frames, h.Flags = (len(body)+fragmentSize-1)/fragmentSize, h.Flags|wire.FlagFRAG
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.admit(c, len(body)+frames*(fragmentPrefix+frameCost), true, ctx.Done()) {
		return context.Cause(ctx)
	}
	if s.err != nil {
		return s.err
	}
	s.sealMessage(c, h, body)
	if m.Urgent {
		c.urgent = c.queue.Len()
		s.urgent |= c.bit
	}
	return nil
}

func (s *sender) sealMessage(c *outChannel, h wire.Header, body []byte) {
	c.spent += uint64(len(body))
	if h.Flags&wire.FlagFRAG == 0 {
		c.spent += wire.TagSize
		s.seal(c, h, nil, body)
		return
	}
	var prefix [fragmentPrefix]byte
	binary.BigEndian.PutUint32(prefix[:], uint32(len(body)))
	for offset := 0; offset < len(body); offset += fragmentSize {
		binary.BigEndian.PutUint32(prefix[4:], uint32(offset))
		c.spent += fragmentPrefix + wire.TagSize
		s.seal(c, h, prefix[:], body[offset:min(offset+fragmentSize, len(body))])
	}
}

// Receive returns the next message on any of the given channels, or on any at
// all if none is given.
//
// Messages that arrived before the association ended are still returned. After
// them comes io.EOF if the peer closed cleanly, and otherwise what ended it.
// ErrMessageLost is not final: it stands in the place of frames that someone
// between the agents removed, damaged or delayed. Where their channel is unknown,
// each channel reports it.
func (a *Association) Receive(ctx context.Context, channels ...Channel) (Message, error) {
	return a.ReceiveInto(ctx, nil, channels...)
}

// ReceiveInto is Receive with the payload in buf's memory, if it fits there.
func (a *Association) ReceiveInto(ctx context.Context, buf []byte, channels ...Channel) (Message, error) {
	var wanted channelSet
	for _, ch := range channels {
		i, err := a.index(ch)
		if err != nil {
			return Message{}, err
		}
		wanted |= 1 << i
	}
	if wanted == 0 {
		wanted = ^wanted
	}
	i, rec, payload, err := a.receiver.next(ctx, wanted, buf[:0])
	if err != nil {
		return Message{}, err
	}
	m := Message{Channel: a.state.Channels[i], Type: rec.frameType, Payload: payload, Urgent: rec.flags&wire.FlagURG != 0}
	switch {
	case rec.lost:
		return Message{Channel: m.Channel}, errorf(ErrMessageLost, "frames of channel %v may be missing", m.Channel)
	case rec.flags&wire.FlagCOMP != 0:
		if m.Payload, err = inflate(payload, a.receiver.limits.MessageSize); err != nil {
			a.fail(err)
			return Message{}, err
		}
	}
	return m, nil
}

func (r *receiver) next(ctx context.Context, wanted channelSet, buf []byte) (index int, rec record, payload []byte, err error) {
	arrived := &r.arrived
	if bits.OnesCount64(uint64(wanted)) == 1 {
		arrived = &r.inboxes[bits.TrailingZeros64(uint64(wanted))].arrived
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for {
		switch {
		case ctx.Err() != nil:
			return 0, rec, nil, context.Cause(ctx)
		case r.ready&wanted != 0:
			index = r.rota.next(r.ready&wanted, 0)
			rec, payload = r.pop(index, buf)
			return index, rec, payload, nil
		case r.err != nil && r.err.Code == ErrClosed && r.err.Remote:
			return 0, rec, nil, io.EOF
		case r.err != nil:
			return 0, rec, nil, r.err
		}
		arrived.Wait(&r.mu, ctx.Done())
	}
}
