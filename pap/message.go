package pap

import (
	"bytes"
	"encoding/json"
	"fmt"
	"log/slog"

	"github.com/agentproto/agentproto/pap/internal/canon"
)

// A MessageType is the "type" member of a message (section 8.1).
type MessageType string

// The message types, in the order of the phases.
const (
	TypeTokenPresentation  MessageType = "TokenPresentation"
	TypeTokenAccepted      MessageType = "TokenAccepted"
	TypeTokenRejected      MessageType = "TokenRejected"
	TypeSessionDIDExchange MessageType = "SessionDidExchange"
	TypeSessionDIDAck      MessageType = "SessionDidAck"
	TypeDisclosureOffer    MessageType = "DisclosureOffer"
	TypeDisclosureAccepted MessageType = "DisclosureAccepted"
	// TypeExecute is the request of phase 4, which has no message in the draft:
	// it is an empty body over HTTP, and a null payload in an envelope.
	TypeExecute          MessageType = "Execute"
	TypeExecutionResult  MessageType = "ExecutionResult"
	TypeStreamingMessage MessageType = "StreamingMessage"
	TypeStreamingAck     MessageType = "StreamingAck"
	TypeReceiptForCoSign MessageType = "ReceiptForCoSign"
	TypeReceiptCoSigned  MessageType = "ReceiptCoSigned"
	TypeSessionClose     MessageType = "SessionClose"
	TypeSessionClosed    MessageType = "SessionClosed"
	TypeError            MessageType = "Error"
)

// A Message is any protocol message. Only transports handle one; Type says
// which fields count. Those marked "extra" are not in the draft, and other
// implementations ignore them. Under fmt and slog it prints its type alone.
type Message struct {
	Type MessageType `json:"type"`

	// TokenPresentation.
	Token  *Token `json:"token"`
	Chain  Chain  `json:"mandate_chain"` // extra
	Object string `json:"object"`        // extra

	// TokenAccepted. SessionID is also in SessionClose.
	SessionID          string          `json:"session_id"`
	ReceiverSessionDID DID             `json:"receiver_session_did"`
	Attestation        json.RawMessage `json:"attestation"`    // section 13.6.4
	ReceiverProof      string          `json:"receiver_proof"` // extra

	// TokenRejected.
	Reason string `json:"reason"`

	// SessionDidExchange.
	InitiatorSessionDID DID `json:"initiator_session_did"`

	// DisclosureOffer. Continuity is also in SessionClosed.
	Disclosures []json.RawMessage `json:"disclosures"`
	Commitment  *Commitment       `json:"commitment"`       // extra
	Input       json.RawMessage   `json:"input"`            // extra
	Payment     string            `json:"payment"`          // extra
	Continuity  json.RawMessage   `json:"continuity_token"` // extra

	// ExecutionResult.
	Result     json.RawMessage `json:"result"`
	Statements []string        `json:"statements"` // extra

	// StreamingMessage. ID is also in StreamingAck and, as an extra, in the
	// Error that refuses a StreamingMessage.
	ID         string          `json:"id"`
	Content    json.RawMessage `json:"content"`
	Unprompted bool            `json:"unprompted"` // extra: a push, not a reply

	// ReceiptForCoSign and ReceiptCoSigned.
	Receipt *Receipt `json:"receipt"`

	// Error. Code is also an extra in TokenRejected.
	Code Code   `json:"code"`
	Text string `json:"message"`
}

// ParseMessage decodes a bare message, and checks that it has the members that
// its type requires.
func ParseMessage(data []byte) (*Message, error) {
	m, err := decode[Message]("message", data)
	if err != nil {
		return nil, err
	}
	if err := m.check(); err != nil {
		return nil, err
	}
	return m, nil
}

// ErrorMessage returns the Error message that tells a peer of err. It holds the
// code, detail and rule of an [Error], and nothing of any other error.
func ErrorMessage(err error) *Message {
	e := typed(ErrExecution, "", err)
	text := e.text()
	if text == "" {
		text = string(e.Code)
	}
	return &Message{Type: TypeError, Code: e.Code, Text: string(bytes.ToValidUTF8([]byte(text), nil))}
}

// MarshalJSON returns the wire form.
func (m Message) MarshalJSON() ([]byte, error) {
	if err := m.check(); err != nil {
		return nil, err
	}
	return encode("message", func(w *canon.Writer) { m.write(w, "") })
}

// Format prints the type alone: the rest may be personal, or a bearer secret.
func (m Message) Format(f fmt.State, _ rune) { fmt.Fprintf(f, "pap.Message(%s)", quote(m.Type)) }

// LogValue returns what Format prints.
func (m Message) LogValue() slog.Value { return slog.StringValue(fmt.Sprint(m)) }

func (m *Message) check() error {
	if m == nil {
		return fail(ErrMalformed, "8.1", "there is no message")
	}
	ok, need := true, ""
	switch m.Type {
	case TypeTokenPresentation:
		ok, need = m.Token != nil, "token"
	case TypeTokenAccepted:
		ok, need = validID(m.SessionID) && m.ReceiverSessionDID != "", "session_id and receiver_session_did"
	case TypeSessionDIDExchange:
		ok, need = m.InitiatorSessionDID != "", "initiator_session_did"
	case TypeDisclosureOffer:
		ok, need = m.Disclosures != nil, "disclosures"
	case TypeExecutionResult:
		ok, need = len(m.Result) > 0, "result"
	case TypeStreamingMessage:
		ok, need = validID(m.ID) && bytes.HasPrefix(bytes.TrimSpace(m.Content), []byte("{")), "id and content object"
	case TypeStreamingAck:
		ok, need = m.ID == "" || validID(m.ID), "id"
	case TypeReceiptForCoSign, TypeReceiptCoSigned:
		ok, need = m.Receipt != nil, "receipt"
	case TypeSessionClose:
		ok, need = m.SessionID != "", "session_id"
	case TypeTokenRejected, TypeSessionDIDAck, TypeDisclosureAccepted, TypeExecute, TypeSessionClosed, TypeError:
	default:
		return fail(ErrMalformed, "8.1", "%s is not a message type", quote(m.Type))
	}
	if !ok {
		return fail(ErrMalformed, "8.1", "%s needs a valid %s", m.Type, need)
	}
	return nil
}

// write puts the type first, then the members in the order of section 8.1, then
// the extras. Envelope signatures depend on this order.
func (m *Message) write(w *canon.Writer, key string) {
	w.Object(key)
	w.String("type", string(m.Type))
	switch m.Type {
	case TypeTokenPresentation:
		m.Token.write(w, "token")
		if len(m.Chain) > 0 {
			w.Array("mandate_chain")
			for _, mandate := range m.Chain {
				mandate.write(w)
			}
			w.EndArray()
		}
		w.OptionalString("object", m.Object)
	case TypeTokenAccepted:
		w.String("session_id", m.SessionID)
		w.String("receiver_session_did", string(m.ReceiverSessionDID))
		w.OptionalValue("attestation", present(m.Attestation))
		w.OptionalString("receiver_proof", m.ReceiverProof)
	case TypeTokenRejected:
		w.String("reason", m.Reason)
		w.OptionalString("code", string(m.Code))
	case TypeSessionDIDExchange:
		w.String("initiator_session_did", string(m.InitiatorSessionDID))
	case TypeDisclosureOffer:
		m.writeDisclosures(w, "disclosures")
		if m.Commitment != nil {
			m.Commitment.write(w, "commitment")
		}
		w.OptionalValue("input", present(m.Input))
		w.OptionalString("payment", m.Payment)
		w.OptionalValue("continuity_token", present(m.Continuity))
	case TypeExecutionResult:
		w.Value("result", m.Result)
		if len(m.Statements) > 0 {
			w.Strings("statements", m.Statements)
		}
	case TypeStreamingMessage:
		w.String("id", m.ID)
		w.Value("content", m.Content)
		if m.Unprompted {
			w.Bool("unprompted", true)
		}
	case TypeStreamingAck:
		w.String("id", m.ID)
	case TypeReceiptForCoSign, TypeReceiptCoSigned:
		m.Receipt.write(w, "receipt")
	case TypeSessionClose:
		w.String("session_id", m.SessionID)
	case TypeSessionClosed:
		w.OptionalValue("continuity_token", present(m.Continuity))
	case TypeError:
		w.String("code", string(m.Code))
		w.String("message", m.Text)
		w.OptionalString("id", m.ID)
	}
	w.EndObject()
}

func (m *Message) writeDisclosures(w *canon.Writer, key string) {
	w.Array(key)
	for _, d := range m.Disclosures {
		w.Value("", d)
	}
	w.EndArray()
}

// checkSendable refuses what could not be encoded, or what no peer would read.
// It leaves room for an envelope.
func (m *Message) checkSendable() error {
	data, err := m.MarshalJSON()
	if err == nil && len(data) > MaxMessageSize-2048 {
		return fail(ErrLimit, "", "%s of %d bytes does not fit a message of %d", m.Type, len(data), MaxMessageSize)
	}
	return err
}

// present returns nil for an optional value that is null.
func present(raw json.RawMessage) json.RawMessage {
	if string(raw) == "null" {
		return nil
	}
	return raw
}
