package pap

import (
	"crypto"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"log/slog"
	"time"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/pap/internal/canon"
)

// An Envelope routes, orders and signs a message (section 8.2). The signature
// covers SessionID, Sequence and Payload.
type Envelope struct {
	ID        string
	SessionID string // empty in a token presentation and its rejection
	Sender    DID
	Recipient DID
	Sequence  uint64
	Payload   *Message
	Timestamp time.Time
	Signature []byte // nil if unsigned
}

// ParseEnvelope decodes an envelope and checks its form, not its signature.
func ParseEnvelope(data []byte) (*Envelope, error) {
	wire, err := decode[struct {
		ID        string          `json:"id"`
		SessionID string          `json:"session_id"`
		Sender    DID             `json:"sender"`
		Recipient DID             `json:"recipient"`
		Sequence  *uint64         `json:"sequence"`
		Payload   json.RawMessage `json:"payload"`
		Timestamp time.Time       `json:"timestamp"`
		Signature json.RawMessage `json:"signature"`
	}]("envelope", data)
	if err != nil {
		return nil, err
	}
	if wire.Sequence == nil || wire.Payload == nil {
		return nil, fail(ErrMalformed, "8.2", "an envelope needs sequence and payload")
	}
	e := &Envelope{
		ID: wire.ID, SessionID: wire.SessionID, Sender: wire.Sender, Recipient: wire.Recipient,
		Sequence: *wire.Sequence, Payload: &Message{Type: TypeExecute}, Timestamp: wire.Timestamp,
	}
	if present(wire.Payload) != nil {
		if e.Payload, err = ParseMessage(wire.Payload); err != nil {
			return nil, err
		}
	}
	if e.Signature, err = parseSignature(present(wire.Signature)); err != nil {
		return nil, err
	}
	if err := e.check(); err != nil {
		return nil, err
	}
	return e, nil
}

// parseSignature reads the draft's "Bytes": the reference's array of numbers,
// or base64url as everywhere else.
func parseSignature(raw json.RawMessage) ([]byte, error) {
	if raw == nil {
		return nil, nil
	}
	sig := make([]byte, ed25519.SignatureSize)
	var text string
	if strictjson.Unmarshal(raw, &text) == nil && canon.Decode(sig, text) {
		return sig, nil
	}
	type octet uint8 // a named type decodes from a number
	var octets [ed25519.SignatureSize]octet
	if strictjson.Unmarshal(raw, &octets) != nil {
		return nil, fail(ErrMalformed, "8.2", "an envelope's signature is 64 bytes, as an array or base64url")
	}
	for i, o := range octets {
		sig[i] = byte(o)
	}
	return sig, nil
}

// UnmarshalJSON is [ParseEnvelope].
func (e *Envelope) UnmarshalJSON(data []byte) error {
	parsed, err := ParseEnvelope(data)
	if err == nil {
		*e = *parsed
	}
	return err
}

// MarshalJSON returns the wire form.
func (e Envelope) MarshalJSON() ([]byte, error) {
	if err := e.check(); err != nil {
		return nil, err
	}
	return encode("envelope", func(w *canon.Writer) {
		w.Object("")
		w.String("id", e.ID)
		w.String("session_id", e.SessionID)
		w.String("sender", string(e.Sender))
		w.String("recipient", string(e.Recipient))
		w.Uint("sequence", e.Sequence)
		e.writePayload(w, "payload")
		w.WireTime("timestamp", e.Timestamp)
		if e.Signature != nil {
			w.Array("signature")
			for _, b := range e.Signature {
				w.Uint("", uint64(b))
			}
			w.EndArray()
		}
		w.EndObject()
	})
}

// Format prints the sequence number and the message type alone.
func (e Envelope) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "pap.Envelope(%d, %v)", e.Sequence, e.Payload)
}

// LogValue returns what Format prints.
func (e Envelope) LogValue() slog.Value { return slog.StringValue(fmt.Sprint(e)) }

// Sign signs e with its sender's session key (section 8.2.1).
func (e *Envelope) Sign(sender crypto.Signer) error {
	text, err := signAs(sender, e.Sender, e.digest)
	if err != nil {
		return err
	}
	e.Signature = make([]byte, ed25519.SignatureSize)
	canon.Decode(e.Signature, text)
	return nil
}

// Verify checks that sender sent and signed e. A session also checks the
// recipient and the sequence (section 8.2.2).
func (e *Envelope) Verify(sender DID) error {
	if e.Sender != sender {
		return fail(ErrEnvelope, "8.2.2", "the sender is %s, not %s", quote(e.Sender), quote(sender))
	}
	if err := verifyAs(sender, canon.Encode(e.Signature), "8.2.2", e.digest); err != nil {
		return within("envelope", err)
	}
	return nil
}

func (e *Envelope) check() error {
	switch {
	case e == nil:
		return fail(ErrMalformed, "8.2", "there is no envelope")
	case !validID(e.ID) || e.SessionID != "" && !validID(e.SessionID):
		return fail(ErrMalformed, "8.2", "an envelope's id and session_id are up to %d letters, digits, '-' or '_'", maxIDLen)
	case e.Sender == "" || e.Recipient == "" || e.Timestamp.IsZero():
		return fail(ErrMalformed, "8.2", "an envelope needs sender, recipient and timestamp")
	case len(e.Sender) > didLen || len(e.Recipient) > didLen:
		return fail(ErrMalformed, "8.2", "an envelope's sender and recipient are did:key identifiers")
	}
	return e.Payload.check()
}

func (e *Envelope) writePayload(w *canon.Writer, key string) {
	if e.Payload.Type == TypeExecute {
		w.Null(key)
		return
	}
	e.Payload.write(w, key)
}

func (e *Envelope) digest() ([]byte, error) {
	if err := e.Payload.check(); err != nil {
		return nil, err
	}
	payload, err := encode("envelope", func(w *canon.Writer) { e.writePayload(w, "") })
	if err != nil {
		return nil, err
	}
	h := sha256.New()
	h.Write(binary.BigEndian.AppendUint64([]byte(e.SessionID), e.Sequence))
	h.Write(payload)
	return h.Sum(nil), nil
}
