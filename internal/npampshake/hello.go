package npampshake

import (
	"encoding/binary"
	"slices"

	wire "github.com/agentproto/agentproto/internal/npampwire"
)

// paddedOffer is the length of draft -00's ProfileOffer.
const paddedOffer = 4

func cleartext(frameType uint16, list []wire.TLV) []byte {
	body := wire.AppendTLVs(nil, list...)
	return append(wire.Header{Type: frameType, Length: uint32(len(body))}.Append(nil), body...)
}

func idList(tlvType uint16, ids ...uint16) wire.TLV {
	t := wire.TLV{Type: tlvType}
	for _, id := range ids {
		t.Value = binary.BigEndian.AppendUint16(t.Value, id)
	}
	return t
}

func parseIDs(b []byte) ([]uint16, error) {
	if len(b) == 0 || len(b)%2 != 0 {
		return nil, wire.Faultf(wire.Malformed, "list of code points has %d bytes", len(b))
	}
	ids := make([]uint16, 0, len(b)/2)
	for pair := range slices.Chunk(b, 2) {
		ids = append(ids, binary.BigEndian.Uint16(pair))
	}
	return ids, nil
}

// keyFor returns our first key that a profile allows among the given schemes.
// Both sides sign with the same scheme.
func (m *Machine) keyFor(profile uint8, schemes []uint16) (Key, bool) {
	for _, key := range m.cfg.Keys {
		if s := key.Public.Scheme; s.Allowed(profile) && slices.Contains(schemes, s.ID(m.res.Revision)) {
			return key, true
		}
	}
	return Key{}, false
}

// selectSuites returns as many common suites as a profile uses, in order of
// preference, or nil: one at Standard, and two in turn above it.
func selectSuites(profile uint8, preferred, offered []uint16) []uint16 {
	want := 2
	if profile == wire.Standard {
		want = 1
	}
	var common []uint16
	for _, suite := range preferred {
		if slices.Contains(offered, suite) && !slices.Contains(common, suite) {
			common = append(common, suite)
		}
	}
	if len(common) < want {
		return nil
	}
	return common[:want]
}
