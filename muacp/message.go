package muacp

import (
	"fmt"
	"unicode/utf8"
)

// Limits of the wire format (section 3.1).
const (
	MaxTLVValue  = 255
	MaxTLVRegion = 1024
	MaxPayload   = 65535
)

// Version is the protocol version that this package speaks.
const Version = 0

// Verb is the operation of a message.
type Verb uint8

// The verbs of section 7.3.
const (
	Ping Verb = iota
	Tell
	Ask
	Observe
)

func (v Verb) String() string {
	if v > Observe {
		return fmt.Sprintf("Verb(%d)", uint8(v))
	}
	return [...]string{"PING", "TELL", "ASK", "OBSERVE"}[v]
}

// QoS is how hard a sender tries to deliver a message.
type QoS uint8

// The levels of section 7.2.
const (
	// FireAndForget sends once, and the receiver keeps no record.
	FireAndForget QoS = iota
	// AtLeastOnce retransmits until the peer answers. An [Agent] recognises the
	// copies, and runs its handler for the first only.
	AtLeastOnce
	// AtMostOnce sends once, and the receiver suppresses copies.
	AtMostOnce
)

func (q QoS) String() string {
	if q > AtMostOnce {
		return fmt.Sprintf("QoS(%d)", uint8(q))
	}
	return [...]string{"FIRE_AND_FORGET", "AT_LEAST_ONCE", "AT_MOST_ONCE"}[q]
}

// TLVType identifies a TLV. Types 128 to 253 are free for applications.
type TLVType uint8

// The TLV types of section 7.1, and one of this package.
const (
	TLVRawOctets   TLVType = 0x00
	TLVVersion     TLVType = 0x01
	TLVContentType TLVType = 0x02
	TLVCBORPayload TLVType = 0x03
	TLVTopic       TLVType = 0x20
	TLVCondition   TLVType = 0x21
	TLVErrorCode   TLVType = 0x22
	// TLVLifetime is a subscription's lifetime in seconds, in one to four
	// bytes. The draft has no way to state one, so it is a vendor type.
	TLVLifetime TLVType = 0xFE
	TLVCancel   TLVType = 0xFF
)

var tlvNames = [256]string{
	TLVRawOctets: "RAW_OCTETS", TLVVersion: "VERSION", TLVContentType: "CONTENT_TYPE",
	TLVCBORPayload: "CBOR_PAYLOAD", TLVTopic: "TOPIC", TLVCondition: "CONDITION",
	TLVErrorCode: "ERROR_CODE", TLVLifetime: "LIFETIME", TLVCancel: "CANCEL_SUBSCRIPTION",
}

func (t TLVType) known() bool { return tlvNames[t] != "" }

func (t TLVType) String() string {
	if t.known() {
		return tlvNames[t]
	}
	return fmt.Sprintf("0x%02X", uint8(t))
}

// TLV is one item of metadata.
type TLV struct {
	Type  TLVType
	Value []byte
}

// Message is one µACP message. An [Agent] builds and reads messages itself;
// this type is for tools and tests.
type Message struct {
	Sequence, Correlation uint16
	QoS                   QoS
	Verb                  Verb
	// Flags holds four bits, none of which has a meaning yet.
	Flags uint8
	// TLVs are in strictly increasing order of type.
	TLVs    []TLV
	Payload []byte
}

// TLV returns the value of the TLV of type t.
func (m *Message) TLV(t TLVType) ([]byte, bool) {
	for _, tlv := range m.TLVs {
		if tlv.Type == t {
			return tlv.Value, true
		}
	}
	return nil, false
}

func (m *Message) has(t TLVType) bool {
	_, ok := m.TLV(t)
	return ok
}

// number returns the value of an integer TLV, or 0.
func (m *Message) number(t TLVType) uint32 {
	value, _ := m.TLV(t)
	var n uint32
	for _, b := range value {
		n = n<<8 | uint32(b)
	}
	return n
}

func numberTLV(t TLVType, n uint32) TLV {
	value := []byte{byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)}
	for len(value) > 1 && value[0] == 0 {
		value = value[1:]
	}
	return TLV{t, value}
}

// Err returns the error that a TELL carries as a remote [*Error], or nil.
func (m *Message) Err() error {
	code := m.number(TLVErrorCode)
	if m.Verb != Tell || code == 0 || code > 0xFFFF {
		return nil
	}
	return &Error{Code: Code(code), Detail: shorten(string(m.Payload)), Remote: true}
}

// Validate checks what decoding does not: the values of the known TLVs, the
// version, the rules of the verb, and that a CBOR or JSON payload is one
// well-formed item. protected says whether the message travels under OSCORE,
// which every verb but PING requires.
func (m *Message) Validate(protected bool) error {
	switch {
	case protected && m.has(TLVRawOctets):
		return errorf(ErrMalformed, "RAW_OCTETS in a protected message")
	case !protected && m.Verb != Ping:
		return errorf(ErrForbidden, "%v must be protected", m.Verb)
	case m.Verb == Ping && len(m.Payload) > 0:
		return errorf(ErrMalformed, "PING has a payload")
	}
	if err := m.checkVersion(); err != nil || m.Verb == Ping {
		return err // a PING's other TLVs are ignored (section 4.1.2)
	}
	for _, tlv := range m.TLVs {
		if !tlv.wellFormed() {
			return errorf(ErrMalformed, "TLV %v has an invalid value", tlv.Type)
		}
	}
	switch {
	case m.Verb != Tell && m.has(TLVErrorCode), m.Verb == Ask && m.has(TLVCancel):
		return errorf(ErrMalformed, "a TLV conflicts with %v", m.Verb)
	case m.has(TLVCBORPayload) && m.has(TLVContentType) && m.number(TLVContentType) != uint32(CBOR):
		return errorf(ErrMalformed, "CBOR_PAYLOAD conflicts with CONTENT_TYPE")
	}
	return checkPayload(m.body())
}

func (m *Message) checkVersion() error {
	versions, ok := m.TLV(TLVVersion)
	if !ok {
		return nil
	}
	if len(versions) == 0 {
		return errorf(ErrMalformed, "VERSION is empty")
	}
	for _, v := range versions {
		if v == Version {
			return nil
		}
	}
	return errorf(ErrVersionMismatch, "only version %d is supported", Version)
}

func (t TLV) wellFormed() bool {
	switch n := len(t.Value); t.Type {
	case TLVContentType, TLVErrorCode:
		return n == 1 || n == 2
	case TLVLifetime:
		return n >= 1 && n <= 4
	case TLVTopic:
		return utf8.Valid(t.Value)
	case TLVCancel:
		return n == 0
	}
	return true
}
