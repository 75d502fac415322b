package muacp

import (
	"encoding/binary"
	"fmt"
)

// Format is a layout of the header. The draft's text and examples disagree, so
// there are two. Both ends must be set to the same one: it is never guessed.
type Format uint8

const (
	// FormatCompact has 8 bytes: sequence 16 bits, correlation 16, QoS 2,
	// verb 2, flags 4, reserved 8, and the size of the TLV region 16. It is
	// this package's reading of section 3.2.
	FormatCompact Format = iota

	// FormatExamples has the 10 bytes that section 11 and appendix B print:
	// sequence, correlation, QoS in the top bits of byte 4, verb in the high
	// nibble of byte 5, flags in the low nibble of byte 6, and three reserved
	// bytes.
	//
	// Nothing marks the end of the TLVs. They go on while the next byte is a
	// higher type than the last, and either is one that this package names, or
	// is below 0x80 and starts a TLV that fits. A message that this rule would
	// misread cannot be encoded.
	FormatExamples
)

func (f Format) String() string {
	if f > FormatExamples {
		return fmt.Sprintf("Format(%d)", uint8(f))
	}
	return [...]string{"compact", "examples"}[f]
}

func (f Format) headerSize() int {
	if f == FormatExamples {
		return 10
	}
	return 8
}

func (f Format) check() error {
	if f > FormatExamples {
		return errorf(ErrConfig, "set the format to FormatCompact or FormatExamples")
	}
	return nil
}

// ParseMessage decodes a message in [FormatCompact]. The result points into
// data.
func ParseMessage(data []byte) (*Message, error) {
	m := new(Message)
	if err := FormatCompact.Decode(m, data); err != nil {
		return nil, err
	}
	return m, nil
}

// Decode reads data into m, which then points into it. It reuses m.TLVs, and
// allocates nothing if that has room. If data holds a whole header, the IDs are
// set even on failure. See also [Message.Validate].
func (f Format) Decode(m *Message, data []byte) error {
	if err := f.check(); err != nil {
		return err
	}
	*m = Message{TLVs: m.TLVs[:0]}
	if len(data) < f.headerSize() {
		return errorf(ErrMalformed, "%d bytes, but the header has %d", len(data), f.headerSize())
	}
	m.Sequence, m.Correlation = binary.BigEndian.Uint16(data), binary.BigEndian.Uint16(data[2:])
	m.QoS = QoS(data[4] >> 6)
	body := data[f.headerSize():]
	var region int
	if f == FormatExamples {
		m.Verb, m.Flags, region = Verb(data[5]>>4), data[6]&15, impliedRegion(body)
	} else {
		m.Verb, m.Flags, region = Verb(data[4]>>4&3), data[4]&15, int(binary.BigEndian.Uint16(data[6:]))
	}
	if err := m.checkFrame(region, len(body)-region); err != nil {
		return err
	}
	if region > len(body) {
		return errorf(ErrMalformed, "the TLVs need %d bytes, but %d follow the header", region, len(body))
	}
	if region < len(body) {
		m.Payload = body[region:len(body):len(body)]
	}
	return m.decodeTLVs(body[:region])
}

func (m *Message) checkFrame(region, payload int) error {
	switch {
	case m.Verb > Observe:
		return errorf(ErrUnsupportedVerb, "verb %d", uint8(m.Verb))
	case m.QoS > AtMostOnce:
		return errorf(ErrMalformed, "QoS %d is reserved", uint8(m.QoS))
	case m.Flags > 15:
		return errorf(ErrMalformed, "flags 0x%02X do not fit four bits", m.Flags)
	case region > MaxTLVRegion:
		return errorf(ErrMalformed, "%d bytes of TLVs, over the limit of %d", region, MaxTLVRegion)
	case payload > MaxPayload:
		return errorf(ErrResourceExhausted, "%d bytes of payload, over the limit of %d", payload, MaxPayload)
	}
	return nil
}

func (m *Message) decodeTLVs(region []byte) error {
	for last := -1; len(region) > 0; {
		t := TLVType(region[0])
		if len(region) < 2 || 2+int(region[1]) > len(region) {
			return errorf(ErrMalformed, "TLV %v is cut short", t)
		}
		if int(t) <= last {
			return errOrder(t)
		}
		end := 2 + int(region[1])
		m.TLVs = append(m.TLVs, TLV{t, region[2:end:end]})
		last, region = int(t), region[end:]
	}
	return nil
}

func errOrder(t TLVType) error { return errorf(ErrMalformed, "TLV %v is repeated or out of order", t) }

// impliedRegion returns the size of the TLV region under the rule of
// FormatExamples. It is past the end of body if a known TLV is cut short.
func impliedRegion(body []byte) int {
	n := 0
	for last := -1; n < len(body) && int(body[n]) > last; {
		t, end := TLVType(body[n]), n+2
		if end <= len(body) {
			end += int(body[n+1])
		}
		if !t.known() && (t >= 0x80 || end > len(body)) {
			break
		}
		last, n = int(t), end
	}
	return n
}

func (m *Message) regionSize() int {
	n := 0
	for _, tlv := range m.TLVs {
		n += 2 + len(tlv.Value)
	}
	return n
}

// Append appends the encoding of m to dst, and allocates nothing if dst has
// room. On failure it returns dst as it was.
func (f Format) Append(dst []byte, m *Message) ([]byte, error) {
	if err := f.check(); err != nil {
		return dst, err
	}
	region := m.regionSize()
	if err := m.checkFrame(region, len(m.Payload)); err != nil {
		return dst, err
	}
	out := binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(dst, m.Sequence), m.Correlation)
	if f == FormatExamples {
		out = append(out, byte(m.QoS)<<6, byte(m.Verb)<<4, m.Flags, 0, 0, 0)
	} else {
		out = append(out, byte(m.QoS)<<6|byte(m.Verb)<<4|m.Flags, 0, byte(region>>8), byte(region))
	}
	body := len(out)
	for i, tlv := range m.TLVs {
		if len(tlv.Value) > MaxTLVValue {
			return dst, errorf(ErrMalformed, "TLV %v has %d bytes, over the limit of %d", tlv.Type, len(tlv.Value), MaxTLVValue)
		}
		if i > 0 && tlv.Type <= m.TLVs[i-1].Type {
			return dst, errOrder(tlv.Type)
		}
		out = append(append(out, byte(tlv.Type), byte(len(tlv.Value))), tlv.Value...)
	}
	out = append(out, m.Payload...)
	if f == FormatExamples && impliedRegion(out[body:]) != region {
		return dst, errorf(ErrMalformed, "FormatExamples cannot tell these TLVs from this payload")
	}
	return out, nil
}
