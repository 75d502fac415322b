package npampshake

import (
	"github.com/agentproto/agentproto/internal/strictcbor"

	wire "github.com/agentproto/agentproto/internal/npampwire"
)

// extensionSignal, in AEADOffer, asks the server for its Settings. The reference
// refuses a hello with an extra TLV, but passes over an unknown suite.
const extensionSignal = 0xfe01

// Settings is the channel advertisement, for which the drafts have no wire form.
// The server's ends SERVER_HELLO, and the client's follows its IdentityKey.
type Settings struct {
	Channels      []uint16 `cbor:"1,keyasint"`
	Compressed    []uint16 `cbor:"2,keyasint,omitempty"`
	MaxMessage    uint64   `cbor:"3,keyasint"`
	Window        uint64   `cbor:"4,keyasint"` // the association's first credit
	ChannelWindow uint64   `cbor:"5,keyasint"` // each channel's
}

func (s *Settings) tlv() wire.TLV {
	value, err := strictcbor.Marshal(s)
	if err != nil {
		panic(err) // integers always encode
	}
	return wire.TLV{Type: wire.TLVSettings, Value: value}
}

func parseSettings(b []byte) (*Settings, error) {
	s := new(Settings)
	if err := strictcbor.UnmarshalDeterministic(b, s); err != nil || s.MaxMessage == 0 || s.Window == 0 || s.ChannelWindow == 0 {
		return nil, wire.Faultf(wire.Malformed, "settings are malformed or incomplete")
	}
	return s, nil
}
