package ztnp

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/agentproto/agentproto/internal/strictjson"
)

// Mode says who presents an assertion (section 7.5).
type Mode string

// The binding modes.
const (
	ModeResource Mode = "PA-R"
	ModeCaller   Mode = "PA-C"
	ModeMutual   Mode = "Mutual"
)

// MessageType names a message of section 7.
type MessageType string

// The message types.
const (
	MessageDiscover         MessageType = "DISCOVER"
	MessageDiscoverResponse MessageType = "DISCOVER_RESPONSE"
	MessageChallenge        MessageType = "CHALLENGE"
	MessageProof            MessageType = "PROOF"
	MessagePermit           MessageType = "PERMIT"
	MessageDeny             MessageType = "DENY"
	// MessageDone acknowledges a decision when the resource asks nothing in turn.
	// It is not in the draft.
	MessageDone MessageType = "DONE"
)

// Message is one message of a negotiation. The zero Message is no message.
type Message struct {
	Type MessageType     `json:"type"`
	Body json.RawMessage `json:"body,omitzero"` // a JSON object with the fields of section 7
}

// The bodies that are not Challenge and Proof.
type (
	discover struct {
		Mode Mode `json:"mode,omitempty"`
	}
	discovery struct {
		Version    string   `json:"ztnp_version"`
		Subject    string   `json:"sub"`
		Issuers    []string `json:"issuers"`
		Frameworks []string `json:"frameworks"`
		Modes      []Mode   `json:"modes"`
		Features   []string `json:"features,omitempty"`
		// Challenge answers a DISCOVER for mode PA-C, which saves a round trip.
		Challenge *Challenge `json:"challenge,omitzero"`
	}
	grant struct {
		Permit string `json:"permit"`
	}
	denial struct {
		Reasons      []Reason `json:"reasons"`
		Improvements []string `json:"required_improvements,omitempty"`
		// Adoption is monitor-only if the session goes on regardless.
		Adoption Adoption `json:"adoption_posture,omitempty"`
	}
)

func encode[B any](t MessageType, body B) Message {
	data, err := strictjson.Marshal(body)
	if err != nil { // a user's text is not UTF-8
		return Message{MessageDeny, []byte(`{"reasons":[{"code":"` + string(ErrUnavailable) + `"}]}`)}
	}
	return Message{t, data}
}

func decode[B any](m Message, body *B) *Error {
	if len(m.Body) > MaxMessageSize {
		return errorf(ErrMalformed, "the message is %d bytes long, and the limit is %d", len(m.Body), MaxMessageSize)
	}
	if len(m.Body) == 0 {
		return nil
	}
	if err := strictjson.Unmarshal(m.Body, body); err != nil {
		return malformed(ErrMalformed, printable(string(m.Type)), err)
	}
	return nil
}

// Deny returns the DENY that tells a peer of err. Of an *Error it carries the
// reasons and advice, and never the local cause.
func Deny(err error) Message { return deny(refusal("the request", err), "") }

func deny(e *Error, adoption Adoption) Message {
	return encode(MessageDeny, denial{e.Reasons(), e.RequiredImprovements, adoption})
}

// Err returns the *Error that a DENY carries, and nil for any other message.
func (m Message) Err() error {
	if m.Type != MessageDeny {
		return nil
	}
	e, _ := m.denial()
	return e
}

// denial decodes a DENY, and reports whether the session goes on regardless.
func (m Message) denial() (e *Error, goesOn bool) {
	var d denial
	if e := decode(m, &d); e != nil {
		return e, false
	}
	if len(d.Reasons) == 0 || d.Reasons[0].Code == "" {
		return malformed(ErrMalformed, "DENY", errors.New("it gives no reason")), false
	}
	return &Error{
		Code: d.Reasons[0].Code, Detail: d.Reasons[0].Message, More: d.Reasons[1:min(len(d.Reasons), maxReasons)],
		RequiredImprovements: d.Improvements[:min(len(d.Improvements), maxReasons)], Remote: true,
	}, d.Adoption == AdoptionMonitorOnly
}

func unexpected(m Message) *Error {
	return malformed(ErrMalformed, "negotiation", fmt.Errorf("a message of type %.32q is out of place", m.Type))
}
