package npamp

import (
	wire "github.com/agentproto/agentproto/internal/npampwire"
)

// A Frame is one frame as it lies on the wire (section 4), for tools that
// inspect traffic. An [Association] needs none.
type Frame struct {
	Channel  Channel
	Type     uint16
	Sequence uint64

	Urgent, Encrypted, Compressed, Fragment bool

	// Payload is all that follows the header. If Encrypted, it ends with the tag.
	Payload []byte
}

// ParseFrame decodes exactly one frame, whose Payload aliases b. It checks all
// that can be checked without keys.
func ParseFrame(b []byte) (Frame, error) {
	h, payload, err := wire.ParseFrame(b)
	switch {
	case err != nil:
		return Frame{}, typed(err)
	case h.Type == 0:
		return Frame{}, errorf(ErrMalformed, "frame type 0 is reserved")
	case h.Flags&wire.FlagENC != 0 && len(payload) < wire.TagSize:
		return Frame{}, errorf(ErrMalformed, "encrypted payload is shorter than its tag")
	}
	return Frame{
		Channel: Channel(h.Channel), Type: h.Type, Sequence: h.Seq, Payload: payload,
		Urgent: h.Flags&wire.FlagURG != 0, Encrypted: h.Flags&wire.FlagENC != 0,
		Compressed: h.Flags&wire.FlagCOMP != 0, Fragment: h.Flags&wire.FlagFRAG != 0,
	}, nil
}

// TypeName returns the name of f's type, such as "PING", or "" if the type is
// the application's.
func (f Frame) TypeName() string { return wire.TypeName(uint16(f.Channel), f.Type) }

// A TLV is an extension of section 4.4.
type TLV struct {
	Type  uint16
	Value []byte
}

// ParseTLVs decodes a payload that consists of TLVs, as a hello's does, by the
// rules of a revision. The values alias b.
func ParseTLVs(b []byte, revision Revision) ([]TLV, error) {
	rules, err := revision.rules()
	if err != nil {
		return nil, err
	}
	parsed, err := rules.ParseTLVs(b)
	if err != nil {
		return nil, typed(err)
	}
	list := make([]TLV, len(parsed))
	for i, t := range parsed {
		list[i] = TLV(t)
	}
	return list, nil
}
