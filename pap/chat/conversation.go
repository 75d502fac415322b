package chat

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"strings"

	"github.com/google/uuid"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

// A Conversation is one side of a chat. Send and Receive may run at the same time.
type Conversation struct {
	stream    *pap.Stream
	mode      Mode
	initiator bool
}

// Mode returns the media that this side permits.
func (c *Conversation) Mode() Mode { return c.mode }

// Send delivers m and waits for its acknowledgement. [pap.ErrBusy] means that
// the peer has too much unread: m was not taken, and may be sent again.
func (c *Conversation) Send(ctx context.Context, m Message) error {
	if m.ID == "" {
		m.ID = uuid.NewString()
	}
	if id, err := uuid.Parse(m.ID); err != nil || !strings.EqualFold(id.String(), m.ID) {
		return fault.New(pap.ErrMalformed, "13.8.3", "the message's ID %.80q is no UUID", m.ID)
	}
	m.From, m.Missed = "", 0
	return c.send(ctx, m.ID, m)
}

func (c *Conversation) send(ctx context.Context, frameID string, m Message) error {
	content, err := m.encode(c.mode)
	if err != nil {
		return err
	}
	return c.stream.Send(ctx, pap.StreamMessage{ID: frameID, Content: content})
}

// Receive returns the peer's next message, or io.EOF once the conversation has
// concluded. After an error that matches [ErrBadMessage], it may be called again.
func (c *Conversation) Receive(ctx context.Context) (Message, error) {
	frame, err := c.stream.Receive(ctx)
	if err != nil {
		return Message{}, err
	}
	m, err := decode(frame.Content, c.mode)
	if !c.initiator {
		m.From, m.Missed = "", 0 // only a room says these, and a room is a receiver
	}
	return m, fault.Wrap(ErrBadMessage, "the peer's message was dropped", err)
}

// ErrBadMessage is the code for a received message that is malformed, too
// large, or outside the conversation's mode.
const ErrBadMessage pap.Code = "InvalidChatMessage"

// Config configures the action that [NewAction] returns.
type Config struct {
	// Mode is the most that the agent takes; a mandate may permit less. Zero: Text.
	Mode Mode
	// Requires lists the properties that the initiator must disclose.
	Requires []string
	// Handler holds one conversation, which its return concludes. It must
	// return once ctx is done. Required.
	Handler func(ctx context.Context, call *pap.Call, c *Conversation)
}

// NewAction returns the action for [pap.ReceiverConfig].Actions, or an error
// that matches [pap.ErrConfig].
func NewAction(cfg Config) (pap.Action, error) {
	if cfg.Handler == nil {
		return pap.Action{}, fault.Config("set Handler")
	}
	if err := cfg.Mode.check(); err != nil {
		return pap.Action{}, err
	}
	return newAction(cfg, func(context.Context, *pap.Call) error { return nil }), nil
}

// newAction calls admit before the initiator hears that the conversation is
// open. If that succeeds, the handler runs.
func newAction(cfg Config, admit func(context.Context, *pap.Call) error) pap.Action {
	return pap.Action{
		Type: Action, Requires: slices.Clone(cfg.Requires), Conditions: []string{modeCondition},
		Handler: func(ctx context.Context, call *pap.Call) (pap.Result, error) {
			mode, err := cfg.Mode.within(call.Grant.Conditions[modeCondition])
			if err != nil {
				return pap.Result{}, err
			}
			return mode.result(), admit(ctx, call)
		},
		Stream: func(ctx context.Context, call *pap.Call, stream *pap.Stream) {
			mode, _ := cfg.Mode.within(call.Grant.Conditions[modeCondition]) // checked above
			cfg.Handler(ctx, call, &Conversation{stream: stream, mode: mode})
		},
	}
}

// A Session is the initiator's side of a chat.
type Session struct {
	*Conversation
	session *pap.Session
}

// Open runs phases 1 to 4. req.Action may be empty. The conversation's mode is
// the lesser of mode and what the receiver permits, which is Text if it does
// not say. Close the session when done.
func Open(ctx context.Context, initiator *pap.Initiator, t pap.Transport, req pap.Request, mode Mode) (*Session, error) {
	if req.Action = cmp.Or(req.Action, Action); initiator == nil || req.Action != Action {
		return nil, fault.Config("open a chat with an initiator, and with the action %s", Action)
	}
	if err := mode.check(); err != nil {
		return nil, err
	}
	session, err := initiator.Open(ctx, t, req)
	if err != nil {
		return nil, err
	}
	c, err := converse(ctx, session, mode)
	if err != nil {
		session.Close()
		return nil, err
	}
	return &Session{c, session}, nil
}

func converse(ctx context.Context, session *pap.Session, mode Mode) (*Conversation, error) {
	result, err := session.Execute(ctx)
	if err != nil {
		return nil, err
	}
	stream, err := session.Stream()
	if err != nil {
		return nil, err
	}
	offered, err := document.Decode[struct {
		Modes json.RawMessage `json:"pap:modes"`
	}]("conversation", result, pap.MaxMessageSize)
	if err != nil {
		return nil, err
	}
	if offered.Modes == nil {
		mode = Text
	}
	mode, err = mode.within(offered.Modes)
	return &Conversation{stream: stream, mode: mode, initiator: true}, err
}

// Finish concludes the conversation with a co-signed receipt (section 13.8.5).
func (s *Session) Finish(ctx context.Context) (*pap.Transaction, error) {
	return s.session.Finish(ctx, pap.OutcomeFulfilled)
}

// Close ends the session, with no receipt unless Finish came first.
func (s *Session) Close() error { return s.session.Close() }
