package npampwire

import (
	"encoding/binary"
	"hash/crc32"
)

// Sizes of a frame's parts (section 4.1).
const (
	HeaderSize = 36
	PrefixSize = 21 // what the checksum and the AEAD's associated data cover
	TagSize    = 16
	MaxFrame   = 1 << 24 // header included (draft -02)
	MaxBody    = MaxFrame - HeaderSize - TagSize
)

// Flags of a frame (section 4.3).
const (
	FlagURG = 1 << iota
	FlagENC
	FlagCOMP
	FlagFRAG
)

const (
	magic   = "NPAM"
	version = 2
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Header is the fixed header of section 4.2.
type Header struct {
	Flags   uint8
	Type    uint16
	Channel uint16
	Seq     uint64
	Length  uint32 // of all that follows the header, the tag included
}

// Checksum returns the CRC32C of a header's prefix.
func Checksum(prefix []byte) uint32 { return crc32.Checksum(prefix[:PrefixSize], castagnoli) }

// Append appends the encoded header to b.
func (h Header) Append(b []byte) []byte {
	b = append(b, make([]byte, HeaderSize)...)
	p := b[len(b)-HeaderSize:]
	copy(p, magic)
	p[4] = version<<4 | h.Flags&0x0f
	binary.BigEndian.PutUint16(p[5:], h.Type)
	binary.BigEndian.PutUint16(p[7:], h.Channel)
	binary.BigEndian.PutUint64(p[9:], h.Seq)
	binary.BigEndian.PutUint32(p[17:], h.Length)
	binary.BigEndian.PutUint32(p[PrefixSize:], Checksum(p))
	return b
}

// ParseHeader decodes the header at the start of b.
func ParseHeader(b []byte) (Header, error) {
	if len(b) < HeaderSize {
		return Header{}, Faultf(Malformed, "header has %d of %d bytes", len(b), HeaderSize)
	}
	// The checksum comes before any other field (section 4.2).
	if Checksum(b) != binary.BigEndian.Uint32(b[PrefixSize:]) {
		return Header{}, Faultf(Malformed, "header checksum is wrong")
	}
	h := Header{
		Flags:   b[4] & 0x0f,
		Type:    binary.BigEndian.Uint16(b[5:]),
		Channel: binary.BigEndian.Uint16(b[7:]),
		Seq:     binary.BigEndian.Uint64(b[9:]),
		Length:  binary.BigEndian.Uint32(b[17:]),
	}
	switch {
	case string(b[:4]) != magic:
		return Header{}, Faultf(Malformed, "header magic is not %s", magic)
	case b[4]>>4 != version:
		return Header{}, Faultf(Malformed, "header version is %d, not %d", b[4]>>4, version)
	case [11]byte(b[25:HeaderSize]) != [11]byte{}:
		return Header{}, Faultf(Malformed, "header's reserved octets are not zero")
	case h.Channel == channelForbidden:
		return Header{}, Faultf(Malformed, "channel 0xffff may not appear on the wire")
	case h.Length > MaxFrame-HeaderSize:
		return Header{}, Faultf(TooLarge, "payload of %d bytes makes the frame larger than 16 MiB", h.Length)
	}
	return h, nil
}

// ParseFrame decodes exactly one frame.
func ParseFrame(b []byte) (h Header, payload []byte, err error) {
	if h, err = ParseHeader(b); err != nil {
		return h, nil, err
	}
	payload = b[HeaderSize:]
	if len(payload) != int(h.Length) {
		return h, nil, Faultf(Malformed, "header declares %d bytes of payload, and %d follow", h.Length, len(payload))
	}
	return h, payload, nil
}
