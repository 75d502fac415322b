package npamp

import (
	"encoding/binary"
	"slices"

	wire "github.com/agentproto/agentproto/internal/npampwire"
)

// A credit is the receiving side of flow control. Its counts only grow.
type credit struct {
	window                      uint64
	received, consumed, granted uint64
}

func newCredit(window uint64) credit { return credit{window: window, granted: window} }

// consume frees n bytes, and reports whether to announce c.granted: when the
// gain is worth a frame, or is more than the peer has left.
func (c *credit) consume(n uint64) bool {
	c.consumed += n
	gain := c.consumed + c.window - c.granted
	if gain == 0 || gain < c.window/8 && c.received+gain < c.granted {
		return false
	}
	c.granted += gain
	return true
}

// release returns the credit that frames outside Control took. The caller holds r.mu.
func (r *receiver) release(n uint32) {
	if r.a.complete && r.credit.consume(uint64(n)) {
		var body [8]byte
		binary.BigEndian.PutUint64(body[:], r.credit.granted)
		r.a.sender.send(0, wire.TypeFlowUpdate, body[:])
	}
}

// releaseMessage returns the credit that a message took.
func (r *receiver) releaseMessage(index int, cost uint32) {
	if r.buffered -= int(cost); r.stalled {
		r.changed.Broadcast()
	}
	if index > 0 {
		r.release(cost)
	}
	if c := &r.inboxes[index].credit; r.a.state.Extended && c.consume(uint64(cost)) {
		var body [10]byte
		binary.BigEndian.PutUint16(body[:], uint16(r.a.state.Channels[index]))
		binary.BigEndian.PutUint64(body[2:], c.granted)
		r.a.sender.send(0, wire.TypeChannelCredit, body[:])
	}
}

func (r *receiver) handleFlowUpdate(body []byte) error {
	if len(body) != 8 {
		return r.unexpected("FLOW_UPDATE is not 8 bytes long")
	}
	r.a.sender.grant(&r.a.sender.credit, binary.BigEndian.Uint64(body))
	return nil
}

func (r *receiver) handleChannelCredit(body []byte) error {
	if len(body) != 10 {
		return errorf(ErrMalformed, "CHANNEL_CREDIT has %d bytes", len(body))
	}
	i := slices.Index(r.a.state.Channels, Channel(binary.BigEndian.Uint16(body)))
	if i < 0 {
		return r.unexpected("CHANNEL_CREDIT names a channel that is not enabled")
	}
	r.a.sender.grant(&r.a.sender.channels[i].credit, binary.BigEndian.Uint64(body[2:]))
	return nil
}

func (s *sender) grant(credit *uint64, limit uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	*credit = max(*credit, limit)
	s.resume()
}
