// Package coap reads and writes CoAP messages in the UDP framing of RFC 7252,
// section 3. It allocates nothing: a parsed message points into its datagram.
package coap

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// Type is the message type.
type Type uint8

// Message types (section 4).
const (
	Confirmable Type = iota
	NonConfirmable
	Acknowledgement
	Reset
)

// Code is a method or a response code.
type Code uint8

// Methods and response codes (section 12.1, RFC 7959 and RFC 8132).
const (
	Empty Code = 0
	GET   Code = 1
	POST  Code = 2
	FETCH Code = 5

	Changed  Code = 2<<5 | 4
	Content  Code = 2<<5 | 5
	Continue Code = 2<<5 | 31

	BadRequest        Code = 4 << 5
	Unauthorized      Code = 4<<5 | 1
	BadOption         Code = 4<<5 | 2
	Forbidden         Code = 4<<5 | 3
	NotFound          Code = 4<<5 | 4
	MethodNotAllowed  Code = 4<<5 | 5
	NotAcceptable     Code = 4<<5 | 6
	Incomplete        Code = 4<<5 | 8
	TooLarge          Code = 4<<5 | 13
	UnsupportedFormat Code = 4<<5 | 15
	TooManyRequests   Code = 4<<5 | 29

	InternalError        Code = 5 << 5
	Unavailable          Code = 5<<5 | 3
	ProxyingNotSupported Code = 5<<5 | 5
)

// IsRequest reports whether c is a method.
func (c Code) IsRequest() bool { return c != Empty && c>>5 == 0 }

// IsResponse reports whether c is in one of the three response classes.
func (c Code) IsResponse() bool { return c>>5 == 2 || c>>5 == 4 || c>>5 == 5 }

// IsSuccess reports whether c is in class 2.
func (c Code) IsSuccess() bool { return c>>5 == 2 }

func (c Code) String() string { return fmt.Sprintf("%d.%02d", uint8(c>>5), uint8(c&31)) }

const (
	// HeaderSize is the size of the fixed header, and of an empty message.
	HeaderSize = 4
	// MaxToken is the longest token.
	MaxToken = 8

	version       = 1
	payloadMarker = 0xFF
)

// Format errors.
var (
	ErrHeader  = errors.New("CoAP header is short or has an unknown version")
	ErrToken   = errors.New("CoAP token is too long or cut short")
	ErrEmpty   = errors.New("empty CoAP message has content")
	ErrOption  = errors.New("CoAP option is malformed")
	ErrPayload = errors.New("CoAP payload marker has no payload after it")
)

// Header is what precedes the options.
type Header struct {
	Type  Type
	Code  Code
	ID    uint16
	Token []byte
}

// Append appends the encoded header to dst.
func (h Header) Append(dst []byte) []byte {
	dst = append(dst, version<<6|byte(h.Type)<<4|byte(len(h.Token)), byte(h.Code), byte(h.ID>>8), byte(h.ID))
	return append(dst, h.Token...)
}

// Message is a parsed message.
type Message struct {
	Header
	Options Options
	Payload []byte
}

// Parse parses one datagram. With any error but ErrHeader, the type, code and
// ID of the result are set, so that the message can be rejected.
func Parse(data []byte) (Message, error) {
	var m Message
	if len(data) < HeaderSize || data[0]>>6 != version {
		return m, ErrHeader
	}
	m.Type, m.Code, m.ID = Type(data[0]>>4&3), Code(data[1]), binary.BigEndian.Uint16(data[2:])
	n := int(data[0] & 15)
	if n > MaxToken || HeaderSize+n > len(data) {
		return m, ErrToken
	}
	if m.Code == Empty && len(data) > HeaderSize {
		return m, ErrEmpty
	}
	m.Token = data[HeaderSize : HeaderSize+n]
	var err error
	m.Options, m.Payload, err = ParseBody(data[HeaderSize+n:])
	return m, err
}

// ParseBody splits what follows a token into options and payload.
func ParseBody(body []byte) (Options, []byte, error) {
	c := Cursor{rest: body}
	for len(c.rest) > 0 && c.rest[0] != payloadMarker {
		if !c.Next() {
			return nil, nil, ErrOption
		}
	}
	options := Options(body[:len(body)-len(c.rest)])
	switch len(c.rest) {
	case 0:
		return options, nil, nil
	case 1:
		return nil, nil, ErrPayload
	}
	return options, c.rest[1:], nil
}

// AppendPayload appends the payload and its marker, or nothing if it is empty.
func AppendPayload(dst, payload []byte) []byte {
	if len(payload) == 0 {
		return dst
	}
	return append(append(dst, payloadMarker), payload...)
}

// Restamp changes the type and ID of an encoded message. OSCORE protects
// neither.
func Restamp(msg []byte, t Type, id uint16) {
	msg[0] = msg[0]&^0x30 | byte(t)<<4
	binary.BigEndian.PutUint16(msg[2:], id)
}
