package chat

import (
	"encoding/json"
	"strings"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

// MaxMessageSize is the most bytes of JSON in a message's body: its text, or its signal.
const MaxMessageSize = 64 << 10

const (
	basicMessage = "https://didcomm.org/basicmessage/2.0/message"
	maxIDLen     = 128
	// headerRoom is more than the members outside the body can take.
	headerRoom = 2048
)

// A Message is text, a call signal, or both.
type Message struct {
	// ID is a UUID. Empty: Send makes one. A message with the ID of the one
	// before it is a retry, and is delivered once. A peer's ID may be any text.
	ID   string
	Text string
	// Signal is nil unless the message negotiates a call.
	Signal *Signal

	// From is the session DID of the member who wrote it, on a [Room]'s word.
	// It is empty outside a room. Send ignores it, and Missed.
	From pap.DID
	// Missed counts the messages before this one that a room dropped because
	// this member read too slowly.
	Missed uint64
}

// A SignalType is a step of WebRTC's negotiation.
type SignalType string

// The steps.
const (
	SignalOffer     SignalType = "offer"
	SignalAnswer    SignalType = "answer"
	SignalCandidate SignalType = "candidate"
)

// A Signal is a session description or an ICE candidate (section 13.8.7). Its
// JSON has the members of WebRTC's own objects.
type Signal struct {
	Type SignalType `json:"type"`
	// SDP is that of an offer or an answer.
	SDP string `json:"sdp,omitempty"`
	// Candidate is empty at the end of the candidates. Mid names its media section.
	Candidate string `json:"candidate,omitempty"`
	Mid       string `json:"sdpMid,omitempty"`
}

// contentJSON is the basicmessage of section 13.8.4, with members of our own
// that other readers ignore.
type contentJSON struct {
	Type   string   `json:"type"`
	ID     string   `json:"id"`
	From   pap.DID  `json:"from,omitempty"`
	Missed uint64   `json:"missed,omitzero"`
	Body   bodyJSON `json:"body"`
}

type bodyJSON struct {
	Content *string `json:"content"`
	Signal  *Signal `json:"signal,omitzero"`
}

func (m Message) encode(mode Mode) (json.RawMessage, error) {
	if err := m.check(mode); err != nil {
		return nil, err
	}
	data, err := strictjson.Marshal(contentJSON{basicMessage, m.ID, m.From, m.Missed, bodyJSON{&m.Text, m.Signal}})
	return data, fault.Wrap(pap.ErrMalformed, "chat message", err)
}

func decode(data []byte, mode Mode) (Message, error) {
	c, err := document.Decode[contentJSON]("chat message", data, MaxMessageSize+headerRoom)
	if err != nil {
		return Message{}, err
	}
	if c.Type != basicMessage || c.Body.Content == nil {
		return Message{}, fault.New(pap.ErrMalformed, "13.8.4", "the content is not a basicmessage with body.content")
	}
	m := Message{ID: c.ID, Text: *c.Body.Content, Signal: c.Body.Signal, From: c.From, Missed: c.Missed}
	if err := m.check(mode); err != nil {
		return Message{}, err
	}
	return m, nil
}

// check bounds the body alone, so that a room can always pass on what it took.
func (m Message) check(mode Mode) error {
	if m.ID == "" || len(m.ID) > maxIDLen {
		return fault.New(pap.ErrMalformed, "13.8.4", "a chat message needs an id of up to %d bytes", maxIDLen)
	}
	if m.From != "" {
		if _, err := m.From.PublicKey(); err != nil {
			return fault.Wrap(pap.ErrMalformed, "a chat message's from", err)
		}
	}
	body, err := strictjson.Marshal(bodyJSON{&m.Text, m.Signal})
	if err != nil {
		return fault.Wrap(pap.ErrMalformed, "chat message", err)
	}
	if len(body) > MaxMessageSize {
		return fault.New(pap.ErrLimit, "", "a chat message of %d bytes is over the limit of %d", len(body), MaxMessageSize)
	}
	return m.Signal.check(mode)
}

func (s *Signal) check(mode Mode) error {
	if s == nil {
		return nil
	}
	description := (s.Type == SignalOffer || s.Type == SignalAnswer) && strings.HasPrefix(s.SDP, "v=0") && s.Candidate == ""
	candidate := s.Type == SignalCandidate && s.SDP == "" && !strings.ContainsAny(s.Candidate+s.Mid, "\r\n")
	switch {
	case mode == Text:
		return fault.New(pap.ErrNotPermitted, "13.8.2", "a %s conversation takes no call", mode)
	case !description && !candidate:
		return fault.New(pap.ErrMalformed, "13.8.7", "a signal is an offer or an answer with its SDP, or a candidate on one line")
	case strings.Contains(s.SDP+s.Candidate+s.Mid, "did:key:"):
		return fault.New(pap.ErrDisclosure, "13.8.8", "a signal must not hold a DID")
	}
	// Lines are cut and trimmed as the most lenient SDP parser would.
	for _, line := range strings.FieldsFunc(strings.ToLower(s.SDP), func(r rune) bool { return r == '\r' || r == '\n' }) {
		key, value, _ := strings.Cut(line, "=")
		media, _, _ := strings.Cut(value, " ")
		if strings.TrimSpace(key) == "m" && media != "audio" && (media != "video" || mode != Video) {
			return fault.New(pap.ErrNotPermitted, "13.8.2", "a %s conversation takes no %.32q media", mode, media)
		}
	}
	return nil
}
