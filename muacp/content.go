package muacp

import (
	"cmp"
	"slices"

	"github.com/agentproto/agentproto/internal/strictcbor"
	"github.com/agentproto/agentproto/internal/strictjson"
)

// ContentType is the encoding of a payload, as a CoAP Content-Format number.
// Zero is text or opaque bytes, and takes no room on the wire.
type ContentType uint16

// The content types that are checked on sending and on receipt.
const (
	JSON ContentType = 50
	CBOR ContentType = 60
)

// Content is what applications exchange: a question, an answer or an event.
type Content struct {
	// Topic names what the content is about, in up to 255 bytes of UTF-8.
	Topic   string
	Type    ContentType
	Payload []byte
	// Extensions are TLVs of types that this package does not name, in any
	// order.
	Extensions []TLV
}

// Marshal returns v as content of type [CBOR] or [JSON].
func Marshal[T any](t ContentType, topic string, v T) (Content, error) {
	c := Content{Topic: topic, Type: t}
	var err error
	switch t {
	case CBOR:
		c.Payload, err = strictcbor.Marshal(v)
	case JSON:
		c.Payload, err = strictjson.Marshal(v)
	default:
		return Content{}, errNotStructured(t)
	}
	if err != nil {
		return Content{}, &Error{Code: ErrMalformed, Detail: "the value cannot be encoded", Err: err}
	}
	return c, nil
}

// Unmarshal decodes content of type [CBOR] or [JSON] into v. Names match by
// exact case, and a repeated name is an error.
func Unmarshal[T any](c Content, v *T) error {
	var err error
	switch c.Type {
	case CBOR:
		err = strictcbor.Unmarshal(c.Payload, v)
	case JSON:
		err = strictjson.Unmarshal(c.Payload, v)
	default:
		return errNotStructured(c.Type)
	}
	if err != nil {
		return &Error{Code: ErrMalformed, Detail: "the payload does not have the expected form", Err: err}
	}
	return nil
}

func errNotStructured(t ContentType) error {
	return errorf(ErrMalformed, "content type %d is neither CBOR nor JSON", t)
}

// anyItem accepts a well-formed CBOR item without copying it.
type anyItem struct{}

func (*anyItem) UnmarshalCBOR([]byte) error { return nil }

func checkPayload(t ContentType, payload []byte) error {
	switch t {
	case CBOR:
		if err := strictcbor.Unmarshal(payload, new(anyItem)); err != nil {
			return &Error{Code: ErrMalformed, Detail: "the payload is not one CBOR item", Err: err}
		}
	case JSON:
		if err := strictjson.Check(payload); err != nil {
			return &Error{Code: ErrMalformed, Detail: "the payload is not one JSON value", Err: err}
		}
	}
	return nil
}

// body returns the payload and its type. CBOR_PAYLOAD marks a payload as CBOR
// (section 3.4) or, if there is none, holds the item (section 11.3).
func (m *Message) body() (ContentType, []byte) {
	item, marked := m.TLV(TLVCBORPayload)
	switch {
	case !marked:
		return ContentType(m.number(TLVContentType)), m.Payload
	case len(m.Payload) == 0:
		return CBOR, item
	}
	return CBOR, m.Payload
}

// Content returns the application's part of m, which shares its memory.
func (m *Message) Content() Content {
	topic, _ := m.TLV(TLVTopic)
	c := Content{Topic: string(topic)}
	c.Type, c.Payload = m.body()
	for _, tlv := range m.TLVs {
		if !tlv.Type.known() {
			c.Extensions = append(c.Extensions, tlv)
		}
	}
	return c
}

func (c Content) clone() Content {
	c.Payload, c.Extensions = slices.Clone(c.Payload), slices.Clone(c.Extensions)
	for i := range c.Extensions {
		c.Extensions[i].Value = slices.Clone(c.Extensions[i].Value)
	}
	return c
}

// message returns a valid message that carries c and the given TLVs.
func (c Content) message(verb Verb, qos QoS, tlvs ...TLV) (Message, error) {
	m := Message{Verb: verb, QoS: qos, Payload: c.Payload, TLVs: tlvs}
	if c.Type != 0 {
		m.TLVs = append(m.TLVs, numberTLV(TLVContentType, uint32(c.Type)))
	}
	if c.Topic != "" {
		m.TLVs = append(m.TLVs, TLV{TLVTopic, []byte(c.Topic)})
	}
	for _, tlv := range c.Extensions {
		if tlv.Type.known() {
			return m, errorf(ErrMalformed, "TLV %v cannot be an extension", tlv.Type)
		}
		m.TLVs = append(m.TLVs, tlv)
	}
	slices.SortFunc(m.TLVs, func(a, b TLV) int { return cmp.Compare(a.Type, b.Type) })
	if err := m.checkFrame(m.regionSize(), len(m.Payload)); err != nil {
		return m, err
	}
	return m, m.Validate(true)
}
