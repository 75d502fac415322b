package pap

import (
	"cmp"
	"context"
	"time"

	"github.com/google/uuid"
)

// HandleMessage answers one bare message, for a transport with no envelopes.
// sessionID is empty for a token presentation. The reply is never nil: with an
// error it is the TokenRejected or Error message to send.
func (r *Receiver) HandleMessage(ctx context.Context, sessionID string, m *Message) (*Message, error) {
	reply, err := r.handle(ctx, BindingBare, &Envelope{SessionID: sessionID, Payload: m})
	return reply.Payload, err
}

// HandleEnvelope answers one envelope, for a transport of [BindingEnvelope].
// The reply is never nil: with an error it holds the refusal to send. A forged
// or replayed envelope changes nothing, and its refusal is unsigned.
func (r *Receiver) HandleEnvelope(ctx context.Context, e *Envelope) (*Envelope, error) {
	return r.handle(ctx, BindingEnvelope, e)
}

func (r *Receiver) handle(ctx context.Context, binding Binding, e *Envelope) (*Envelope, error) {
	if err := r.enter(); err != nil {
		return r.refuse(e, err)
	}
	defer r.running.Done()
	var err error
	if binding == BindingBare {
		err = e.Payload.check()
	} else {
		err = e.check()
	}
	if err != nil {
		return r.refuse(e, err)
	}
	if e.Payload.Type == TypeTokenPresentation {
		_, reply, err := r.present(ctx, binding, e)
		return reply, err
	}
	s, err := r.find(e.SessionID)
	// A session keeps its binding, or bare messages could bypass its signatures.
	if err != nil || s.binding != binding {
		return r.refuse(e, errNoSession())
	}
	var reply *Envelope
	err = s.handle(ctx, e, func(m *Message, sealed bool) error {
		if !sealed {
			reply = r.unsigned(e, m)
			return nil
		}
		var err error
		reply, err = s.line.seal(m, binding != BindingBare)
		return err
	})
	if reply == nil {
		return r.refuse(e, cmp.Or(err, errNoSession()))
	}
	return reply, err
}

// refuse answers outside any session.
func (r *Receiver) refuse(e *Envelope, err error) (*Envelope, error) {
	r.report(Event{Kind: EventRefused, Err: err})
	m := ErrorMessage(err)
	if e != nil && e.Payload != nil && e.Payload.Type == TypeTokenPresentation {
		m = &Message{Type: TypeTokenRejected, Code: m.Code, Reason: m.Text}
	}
	return r.unsigned(e, m), err
}

// unsigned addresses m back to e's sender, spending no sequence number.
func (r *Receiver) unsigned(e *Envelope, m *Message) *Envelope {
	reply := &Envelope{ID: uuid.NewString(), Sender: r.did, Recipient: r.did, Payload: m, Timestamp: r.now().UTC().Truncate(time.Second)}
	if e != nil && e.Sender.check() == nil {
		reply.Recipient = e.Sender
	}
	if e != nil && validID(e.SessionID) {
		reply.SessionID = e.SessionID
	}
	return reply
}

// A fatal error ends its session, once the peer has been told.
type fatal struct{ error }

// handle runs one message, and gives answer the reply, if there is one, while
// the session key still exists. sealed is false if e was not authentic.
func (s *served) handle(ctx context.Context, e *Envelope, answer func(m *Message, sealed bool) error) error {
	ctx, cancel := joined(ctx, s.ctx)
	defer cancel()
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
	case <-ctx.Done():
		if s.ctx.Err() == nil {
			return wrap(ErrTransport, "waiting for the session", ctx.Err())
		}
	}
	if s.ctx.Err() != nil {
		return errNoSession()
	}
	if err := s.authenticate(e); err != nil {
		s.report(EventRefused, err)
		return cmp.Or(answer(ErrorMessage(err), false), err)
	}

	progress, done := false, s.hold()
	defer func() { done(progress) }()
	reply, err := s.step(ctx, e.Payload)
	if f, ok := err.(fatal); ok { //nolint:errorlint // step returns it unwrapped
		err = f.error
		defer s.end(err)
	} else if s.phase == phaseClosed {
		defer s.end(nil)
	}
	if progress = err == nil; !progress {
		s.report(EventRefused, err)
		reply = ErrorMessage(err)
		if e.Payload.Type == TypeStreamingMessage {
			reply.ID = e.Payload.ID
		}
	}
	if reply == nil {
		return nil
	}
	return cmp.Or(err, answer(reply, true))
}

// authenticate applies section 8.2.2. Until a DID is pinned there is no key to
// demand a signature of, and the session ID is the only credential.
func (s *served) authenticate(e *Envelope) error {
	if s.binding == BindingBare {
		return nil
	}
	if s.pinned {
		return s.line.open(e)
	}
	if e.SessionID != s.id {
		return fail(ErrEnvelope, "8.2.2", "the envelope is for another session")
	}
	if e.Recipient != s.r.did {
		if err := checkRecipient(e, s.key.DID()); err != nil {
			return err
		}
	}
	switch e.Payload.Type {
	case TypeSessionDIDExchange, TypeSessionClose, TypeError:
	default:
		return s.phase.expect(phaseDID, e.Payload.Type)
	}
	if e.Signature != nil {
		if err := e.Verify(e.Sender); err != nil {
			return err
		}
	}
	return s.line.advance(e.Sequence)
}

// step is the receiver's state machine. A reply of nil means that none is due.
func (s *served) step(ctx context.Context, m *Message) (*Message, error) {
	switch m.Type {
	case TypeSessionDIDExchange:
		return s.exchangeDID(m)
	case TypeDisclosureOffer:
		return s.acceptOffer(ctx, m)
	case TypeExecute:
		return s.execute(ctx)
	case TypeStreamingMessage, TypeStreamingAck:
		return s.converse(ctx, m)
	case TypeReceiptForCoSign:
		return s.coSign(ctx, m.Receipt.clone())
	case TypeSessionClose:
		if m.SessionID != s.id {
			return nil, fail(ErrEnvelope, "6.3.6", "SessionClose names another session")
		}
		s.phase = phaseClosed
		return &Message{Type: TypeSessionClosed, Continuity: s.result.Continuity}, nil
	case TypeError:
		s.phase = phaseClosed
		return &Message{Type: TypeSessionClosed}, nil
	case TypeSessionClosed:
		if s.binding == BindingDuplex && s.talk != nil && s.talk.isConcluded() {
			s.phase = phaseClosed
			return nil, nil
		}
	}
	return nil, fail(ErrUnexpected, "8.1", "a session does not take %s from its initiator", m.Type)
}
