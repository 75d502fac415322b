package nlp

import (
	"reflect"
	"regexp"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/google/uuid"
)

const (
	// Version is the version of the protocol that this package speaks.
	Version = "1.0"
	// MediaType is the content type of a message (§3.2).
	MediaType = "application/nl-protocol+json"
	// MaxMessageBytes is the size of the largest encoded message (§3.1).
	MaxMessageBytes = 1 << 20

	maxIDLength = 128
)

// A Message is the envelope of §3.3 with its payload.
type Message struct {
	Version string
	// ID is 1 to 128 visible ASCII characters, and unique to the message.
	ID        string
	Timestamp Time
	// CorrelationID is, in a reply, the ID of the request. On the wire it is a
	// member of the payload (§3.5).
	CorrelationID string
	Payload       Payload
}

// NewMessage puts p in an envelope with a new random ID.
func NewMessage(p Payload, now time.Time) *Message {
	return &Message{Version: Version, ID: "msg_" + uuid.NewString(), Timestamp: NewTime(now), Payload: p}
}

// Type returns the type of the payload, or "" if there is none.
func (m *Message) Type() MessageType {
	if isNil(m.Payload) {
		return ""
	}
	return m.Payload.MessageType()
}

// Err returns the error that a reply holds, standing alone or inside an
// action's response. It is nil or an [*Error].
func (m *Message) Err() error {
	switch p := m.Payload.(type) {
	case *Error:
		return p
	case *ActionResponse:
		return p.Err()
	case *FederatedResponse:
		return p.Err()
	}
	return nil
}

func isNil(p Payload) bool {
	v := reflect.ValueOf(p)
	return p == nil || v.Kind() == reflect.Pointer && v.IsNil()
}

type envelope struct {
	Version   string         `json:"nl_version"`
	Type      MessageType    `json:"message_type"`
	ID        string         `json:"message_id"`
	Timestamp Time           `json:"timestamp"`
	Payload   jsontext.Value `json:"payload"`
}

// ParseMessage decodes a message of any version 1.x, and checks that it has the
// members that its type requires. Unknown members are ignored. It does not look
// at the clock: a [Server] does. The error is an [*Error].
//
// If the fault lies beyond a readable message ID, the error comes with a
// Message that has that ID and no payload, so that a refusal can be addressed.
func ParseMessage(data []byte) (*Message, error) {
	if len(data) > MaxMessageBytes {
		return nil, tooLarge()
	}
	var e envelope
	if err := unmarshal(data, &e); err != nil {
		return identify(data), malformed(err)
	}
	m := &Message{Version: e.Version, ID: e.ID, Timestamp: e.Timestamp}
	if err := m.validateEnvelope(); err != nil {
		return identify(data), err
	}
	if e.Type == "" {
		return m, missing("message_type")
	}
	p, err := parsePayload(e.Type, e.Payload)
	if err != nil {
		return m, err
	}
	// In a request, correlation_id is the payload's own: an audit query filters by it.
	if e.Type.Reply() == "" {
		var c correlation
		if err := unmarshal(e.Payload, &c); err != nil {
			return m, malformed(err)
		}
		m.CorrelationID = c.ID
	}
	m.Payload = p
	return m, nil
}

// identify returns a Message with just the ID of data, if it has a valid one.
func identify(data []byte) *Message {
	var e struct {
		ID string `json:"message_id"`
	}
	if unmarshal(data, &e) != nil || !validID(e.ID) {
		return nil
	}
	return &Message{ID: e.ID}
}

type correlation struct {
	ID string `json:"correlation_id"`
}

type errorPayload struct {
	Error *Error `json:"error"`
}

func parsePayload(t MessageType, data []byte) (Payload, error) {
	k, ok := messageKinds[t]
	switch {
	case !ok:
		return nil, Errorf(ErrUnknownMessageType, "unknown message type %s", quote(string(t), 64))
	case !isObject(data):
		return nil, Errorf(ErrMalformed, "payload must be a JSON object")
	}
	p := k.new()
	var err error
	if e, ok := p.(*Error); ok {
		err = unmarshal(data, &errorPayload{e})
	} else {
		err = unmarshal(data, &p)
	}
	if err != nil {
		return nil, malformed(err)
	}
	if err := p.validate(); err != nil {
		return nil, err
	}
	return p, nil
}

// Encode returns the message as it goes on the wire: one line of JSON with no
// line end, and with the value of any [Credential]. It refuses a message that
// [ParseMessage] would.
func (m *Message) Encode() ([]byte, error) {
	if err := m.validateEnvelope(); err != nil {
		return nil, err
	}
	if isNil(m.Payload) {
		return nil, missing("payload")
	}
	if err := m.Payload.validate(); err != nil {
		return nil, err
	}
	data, err := m.marshal(revealCredentials)
	if err != nil {
		return nil, malformed(err)
	}
	if len(data) > MaxMessageBytes {
		return nil, tooLarge()
	}
	return data, nil
}

// MarshalJSON returns the message for display, with a placeholder for any
// [Credential]. To send a message, use [Message.Encode].
func (m Message) MarshalJSON() ([]byte, error) { return m.marshal(json.JoinOptions()) }

// UnmarshalJSON reads a message as [ParseMessage] does.
func (m *Message) UnmarshalJSON(data []byte) error {
	parsed, err := ParseMessage(data)
	if err == nil {
		*m = *parsed
	}
	return err
}

func (m *Message) marshal(opts json.Options) ([]byte, error) {
	var payload []byte
	var err error
	if e, ok := m.Payload.(*Error); ok {
		payload, err = marshal(errorPayload{e})
	} else {
		payload, err = json.Marshal(m.Payload, json.Deterministic(true), opts)
	}
	if err != nil {
		return nil, err
	}
	if t := m.Type(); m.CorrelationID != "" && t != "" && t.Reply() == "" {
		head, err := marshal(correlation{m.CorrelationID})
		if err != nil {
			return nil, err
		}
		// Every reply's payload has a member for the comma to stand before.
		head[len(head)-1] = ','
		payload = append(head, payload[1:]...)
	}
	return marshal(envelope{m.Version, m.Type(), m.ID, m.Timestamp, payload})
}

// Minor versions are backward compatible (§5.2).
var compatibleVersion = regexp.MustCompile(`^1\.(0|[1-9][0-9]{0,3})$`)

func (m *Message) validateEnvelope() error {
	switch {
	case m.Version == "":
		return missing("nl_version")
	case m.Version != Version && !compatibleVersion.MatchString(m.Version):
		return versionMismatch(m.Version)
	case !validID(m.ID):
		return Errorf(ErrMalformed, "message_id must be 1 to %d visible ASCII characters", maxIDLength)
	case m.Timestamp.IsZero():
		return missing("timestamp")
	}
	return nil
}

func validID(id string) bool {
	return id != "" && len(id) <= maxIDLength && !strings.ContainsFunc(id, func(r rune) bool { return r <= ' ' || r > '~' })
}

func versionMismatch(got string) *Error {
	return Errorf(ErrVersionMismatch, "version %s is not supported", quote(got, 16)).With("supported_versions", []string{Version})
}

func tooLarge() *Error {
	return Errorf(ErrTooLarge, "the message is larger than %d bytes", MaxMessageBytes).With("max_message_size_bytes", MaxMessageBytes)
}
