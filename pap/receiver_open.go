package pap

import (
	"cmp"
	"context"

	"github.com/google/uuid"

	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/vocab"
)

// present is phase 1. The reply is never nil.
func (r *Receiver) present(ctx context.Context, binding Binding, e *Envelope) (*served, *Envelope, error) {
	ctx, cancel := joined(ctx, r.ctx)
	defer cancel()
	s, reply, err := r.open(ctx, binding, e)
	if err != nil {
		reply, err = r.refuse(e, err)
		return nil, reply, err
	}
	s.report(EventAccepted, nil)
	return s, reply, nil
}

func (r *Receiver) open(ctx context.Context, binding Binding, e *Envelope) (*served, *Envelope, error) {
	s, err := r.admit(ctx, binding, e)
	if err != nil {
		return nil, nil, err
	}
	var reply *Envelope
	err = r.rate.admit(s.token, r.now(), func() (err error) {
		owner := s.token.owner()
		if err := r.reserve(owner); err != nil {
			return err
		}
		if reply, err = s.start(ctx, e); err != nil {
			r.release(owner)
			if s.key != nil {
				s.key.Close()
			}
		}
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	return s, reply, nil
}

// admit runs every check of phase 1 that changes nothing.
func (r *Receiver) admit(ctx context.Context, binding Binding, e *Envelope) (*served, error) {
	m := e.Payload
	if binding != BindingBare {
		if err := checkRecipient(e, r.did); err != nil {
			return nil, err
		}
		if e.Signature != nil {
			if err := e.Verify(e.Sender); err != nil {
				return nil, err
			}
		}
	}
	if m.Object != "" && !vocab.IsTerm(m.Object) {
		return nil, fail(ErrMalformed, "5.4.2", "the object %s is not a type of the form prefix:name", quote(m.Object))
	}
	token, err := r.verifier.checkToken(ctx, r.did, m.Token, m.Chain)
	if err != nil {
		return nil, err
	}
	if token.chain != nil {
		if token.chain.size > r.limits.SessionBytes {
			return nil, fail(ErrLimit, "", "the mandate chain is over %d bytes", r.limits.SessionBytes)
		}
		if err := checkPayable(token.token.Action, token.mandates()); err != nil {
			return nil, err
		}
	}
	action, grant, err := chooseAction(r.cfg.Actions, token, m.Object)
	if err != nil {
		return nil, err
	}
	return &served{
		r: r, id: uuid.NewString(), binding: binding, token: token, action: action,
		turn: make(chan struct{}, 1), phase: phaseToken,
		call: &Call{Issuer: token.token.Issuer, Chain: token.chain, Grant: grant, Object: cmp.Or(action.Object, m.Object)},
		// An initiator that signs phase 1 with its session key is held to that key.
		pinned: e.Signature != nil && !token.involves(e.Sender),
	}, nil
}

// start spends the token and makes s live. The nonce goes first, so that a
// replay never reaches the agent's signer or its TEE.
func (s *served) start(ctx context.Context, e *Envelope) (*Envelope, error) {
	r, nonce := s.r, s.token.token.Nonce
	err := r.verifier.consume(ctx, &s.token.token)
	if err != nil {
		return nil, err
	}
	if s.key, err = NewSessionKey(); err != nil {
		return nil, err
	}
	m := &Message{Type: TypeTokenAccepted, SessionID: s.id, ReceiverSessionDID: s.key.DID()}
	if m.ReceiverProof, err = signAs(r.cfg.Signer, r.did, receiverProof(nonce, m)); err != nil {
		return nil, err
	}
	if r.cfg.Attester != nil {
		if m.Attestation, err = r.cfg.Attester.Attest(ctx, nonce, s.key.DID()); err != nil {
			return nil, typed(ErrAttestation, "the agent could not attest", err)
		}
		if len(present(m.Attestation)) == 0 {
			return nil, fail(ErrAttestation, "5.4.4.1", "the agent could not attest")
		}
		if err := m.checkSendable(); err != nil {
			return nil, wrap(ErrAttestation, "the agent could not attest", err)
		}
	}
	if s.action.Stream != nil {
		s.talk = newConversation(r.limits.SessionBytes)
	}
	s.line.key, s.line.now = s.key, r.now
	s.line.pin(s.id, e.Sender)
	s.line.last, s.line.heard = e.Sequence, true
	reply, err := s.line.seal(m, s.binding != BindingBare)
	if err != nil {
		return nil, err
	}
	return reply, r.add(s)
}

// receiverProof is what an agent signs to own a session DID. The draft leaves
// the receiver unauthenticated.
func receiverProof(nonce string, accepted *Message) func() ([]byte, error) {
	return func() ([]byte, error) {
		return encode("receiver proof", func(w *canon.Writer) {
			w.Object("")
			w.String("nonce", nonce)
			w.String("purpose", "pap-receiver-proof-v1")
			w.String("receiver_session_did", string(accepted.ReceiverSessionDID))
			w.String("session_id", accepted.SessionID)
			w.EndObject()
		})
	}
}

// exchangeDID is phase 2.
func (s *served) exchangeDID(m *Message) (*Message, error) {
	if err := s.phase.expect(phaseToken, m.Type); err != nil {
		return nil, err
	}
	did, err := ParseDID(string(m.InitiatorSessionDID))
	if err != nil {
		return nil, err
	}
	if did == s.key.DID() || did == s.r.did || s.token.chain != nil && did == s.token.owner() {
		return nil, fail(ErrDID, "4.4", "%s is not a fresh session DID", did)
	}
	if s.pinned && did != s.line.peer {
		return nil, fail(ErrEnvelope, "6.3.2", "the session DID is not the one that presented the token")
	}
	s.line.pin(s.id, did)
	s.call.Initiator, s.pinned, s.phase = did, true, phaseDID
	return &Message{Type: TypeSessionDIDAck}, nil
}
