package didcomm

import (
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

const (
	typePlain = "application/didcomm-plain+json"
	// The draft has two namespaces: that of section 14.11.2, which is written,
	// and that of section 14.9.1.
	namespace      = "https://pap.baur.dev/proto/1.0/"
	otherNamespace = "https://pap.dev/protocol/1.0/"
)

type plaintextJSON struct {
	ID          string          `json:"id"`
	Typ         string          `json:"typ"`
	Type        string          `json:"type"`
	From        pap.DID         `json:"from"`
	To          []pap.DID       `json:"to"`
	Thread      string          `json:"thid,omitempty"`
	Created     int64           `json:"created_time"`
	Expires     *int64          `json:"expires_time,omitzero"`
	ReturnRoute string          `json:"return_route,omitempty"`
	Body        json.RawMessage `json:"body"`
}

// Plaintext returns e as a plaintext message (section 14.11.2).
func Plaintext(e *pap.Envelope) ([]byte, error) { return plaintext(e, "") }

func plaintext(e *pap.Envelope, returnRoute string) ([]byte, error) {
	if e == nil {
		return nil, fault.New(pap.ErrMalformed, "8.2", "there is no envelope")
	}
	body, err := e.MarshalJSON()
	if err != nil {
		return nil, err
	}
	// Written by hand, so that the envelope travels byte for byte.
	head, err := document.Encode("DIDComm message", func(w *canon.Writer) {
		w.Object("")
		w.String("id", e.ID)
		w.String("typ", typePlain)
		w.String("type", namespace+slug(e.Payload.Type))
		w.String("from", string(e.Sender))
		w.Strings("to", []string{string(e.Recipient)})
		w.Uint("created_time", uint64(max(e.Timestamp.Unix(), 0)))
		w.OptionalString("return_route", returnRoute)
	})
	if err != nil {
		return nil, err
	}
	return slices.Concat(head, []byte(`,"body":`), body, []byte("}")), nil
}

// slug returns a message type in kebab case.
func slug(t pap.MessageType) string {
	var b []byte
	for i, c := range []byte(t) {
		if c <= 'Z' && i > 0 {
			b = append(b, '-')
		}
		b = append(b, c|0x20)
	}
	return string(b)
}

// namesType accepts either namespace, and the reference's "cosign" for "co-sign".
func namesType(uri string, t pap.MessageType) bool {
	name, ok := strings.CutPrefix(uri, namespace)
	if !ok {
		name, ok = strings.CutPrefix(uri, otherNamespace)
	}
	return ok && strings.Replace(name, "cosign", "co-sign", 1) == slug(t)
}

// readPlaintext fills in m, and holds the DIDComm headers to the envelope.
func (m *Message) readPlaintext(data []byte) error {
	p, err := document.Decode[plaintextJSON]("DIDComm plaintext", data, MaxMessageSize)
	if err != nil {
		return err
	}
	if p.ID == "" || p.Body == nil || p.Typ != "" && p.Typ != typePlain && "application/"+p.Typ != typePlain {
		return fault.New(pap.ErrMalformed, "14.11.2", "a plaintext message needs an id and a body, and no other typ than %s", typePlain)
	}
	if m.Envelope, m.Bare, err = p.envelope(); err != nil {
		return err
	}
	switch e := m.Envelope; {
	case !namesType(p.Type, e.Payload.Type):
		return fault.New(pap.ErrMalformed, "14.11.2", "the type %.120q is not that of %s", p.Type, e.Payload.Type)
	case p.From != "" && p.From != e.Sender, p.To != nil && !slices.Contains(p.To, e.Recipient):
		return fault.New(pap.ErrEnvelope, "14.9.1", "from and to are not the envelope's sender and recipient")
	}
	if p.Expires != nil {
		m.Expires = unixTime(*p.Expires)
	}
	return nil
}

// envelope reads either body. One with a type is the message of section 14.9.1.
func (p *plaintextJSON) envelope() (e *pap.Envelope, bare bool, err error) {
	var probe struct {
		Type string `json:"type"`
	}
	if strictjson.Unmarshal(p.Body, &probe) != nil || probe.Type == "" {
		e, err = pap.ParseEnvelope(p.Body)
		return e, false, err
	}
	payload, err := pap.ParseMessage(p.Body)
	if err != nil {
		return nil, true, err
	}
	if p.From == "" || len(p.To) != 1 {
		return nil, true, fault.New(pap.ErrMalformed, "14.9.1", "a message with no envelope needs from, and one DID in to")
	}
	return &pap.Envelope{ID: p.ID, SessionID: p.Thread, Sender: p.From, Recipient: p.To[0], Payload: payload, Timestamp: unixTime(p.Created)}, true, nil
}

// unixTime clamps to the years 1970 to 9999, past which a time.Time overflows
// or cannot be written.
func unixTime(seconds int64) time.Time { return time.Unix(min(max(seconds, 0), 253402300799), 0).UTC() }
