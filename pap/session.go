package pap

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// goodbyeTimeout bounds the attempt to tell a receiver of an early close.
const goodbyeTimeout = 2 * time.Second

// A Session is the initiator's side of one session, after phase 3. Call Execute
// and then Finish; Close ends it at any point. It is safe for concurrent use,
// and prints as a placeholder.
type Session struct {
	hidden
	i      *Initiator
	link   *link
	target DID
	action string
	phase  atomic.Int32

	// Set by the handshake.
	id        string
	peer      DID
	retention Retention

	mu      sync.Mutex // one step at a time
	receipt Receipt    // filled in as the phases pass
	result  json.RawMessage

	closeOnce sync.Once
}

func connect(ctx context.Context, i *Initiator, t Transport, p *plan) (*Session, error) {
	key, err := NewSessionKey()
	if err != nil {
		return nil, err
	}
	conn, err := t.Connect(ctx, key)
	if err != nil {
		key.Close()
		return nil, typed(ErrTransport, "connecting", err)
	}
	token := p.presentation.Token
	return &Session{i: i, target: token.Target, action: token.Action, link: newLink(conn, key, token.Target, i.now)}, nil
}

// State returns the session's state.
func (s *Session) State() State { return s.current().state() }

// Retention says how any no_retention term stands.
func (s *Session) Retention() Retention { return s.retention }

func (s *Session) current() phase { return phase(s.phase.Load()) }

// reach records progress, unless Close came first.
func (s *Session) reach(p phase) { s.phase.CompareAndSwap(int32(p-1), int32(p)) }

func (s *Session) expect(want phase, step MessageType) error {
	if s.current() == phaseClosed {
		return errSessionClosed()
	}
	return s.current().expect(want, step)
}

func errSessionClosed() error { return fail(ErrClosed, "6.1", "the session is closed") }

func (s *Session) report(kind EventKind, err error) {
	s.i.report(Event{Kind: kind, Session: s.link.line.key.DID(), Action: s.action, Err: err})
}

func (s *Session) handshake(ctx context.Context, p *plan) error {
	accepted, err := s.link.exchange(ctx, p.presentation, TypeTokenAccepted)
	if err != nil {
		return err
	}
	s.id, s.peer = accepted.SessionID, accepted.ReceiverSessionDID
	s.reach(phaseToken)
	s.report(EventAccepted, nil)
	if s.retention, err = s.i.checkReceiver(ctx, p, accepted); err != nil {
		return err
	}

	self := s.link.line.key.DID()
	if _, err := s.link.exchange(ctx, &Message{Type: TypeSessionDIDExchange, InitiatorSessionDID: self}, TypeSessionDIDAck); err != nil {
		return err
	}
	s.reach(phaseDID)
	if _, err := s.link.exchange(ctx, p.offer, TypeDisclosureAccepted); err != nil {
		return err
	}
	s.reach(phaseDisclosure)
	s.receipt = Receipt{
		SessionID: s.id, Action: s.action, Initiator: self, Receiver: s.peer,
		DisclosedByInitiator: p.refs, PaymentCommitment: p.paymentCommitment,
	}
	return nil
}

// checkReceiver decides whether the receiver may be told anything.
func (i *Initiator) checkReceiver(ctx context.Context, p *plan, accepted *Message) (Retention, error) {
	token := p.presentation.Token
	if accepted.ReceiverProof == "" && !i.cfg.InsecureSkipReceiverProof {
		return "", fail(ErrUntrusted, "", "the receiver did not prove that it is %s (see InsecureSkipReceiverProof)", token.Target)
	}
	if accepted.ReceiverProof != "" {
		if err := verifyAs(token.Target, accepted.ReceiverProof, "", receiverProof(token.Nonce, accepted)); err != nil {
			return "", within("receiver proof", err)
		}
	}
	evidence := present(accepted.Attestation)
	attested := evidence != nil && i.cfg.Attestation != nil
	if attested {
		if err := i.cfg.Attestation.VerifyAttestation(ctx, evidence, token.Nonce, accepted.ReceiverSessionDID); err != nil {
			return "", typed(ErrAttestation, "the receiver's TEE evidence", err)
		}
	}
	return retentionOf(p.noRetention, attested, i.cfg.AllowContractualRetention)
}

// Execute runs phase 4, if the mandate still stands, and returns the result. A
// result of type schema:Conversation opens the [Session.Stream]. A failure
// closes the session.
func (s *Session) Execute(ctx context.Context) (_ json.RawMessage, err error) {
	defer markInitiated(&err)
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.expect(phaseDisclosure, TypeExecute); err != nil {
		return nil, err
	}
	if err := s.i.checkStanding(ctx, s.target); err != nil {
		return nil, s.abandon(err)
	}
	reply, err := s.link.exchange(ctx, &Message{Type: TypeExecute}, TypeExecutionResult)
	if err != nil {
		return nil, s.abandon(err)
	}
	typ := resultType(reply.Result)
	s.result, s.receipt.DisclosedByReceiver = reply.Result, reply.Statements
	s.receipt.Executed, s.receipt.Returned = describeExecution(s.action), describeResult(typ)
	if typ == conversationType {
		s.receipt.Executed = conversationType // section 13.8.5
		s.link.startStreaming()
	}
	s.reach(phaseExecution)
	s.report(EventExecuted, nil)
	return bytes.Clone(reply.Result), nil
}

// Stream returns the conversation that Execute opened. Finish concludes it.
func (s *Session) Stream() (_ *Stream, err error) {
	defer markInitiated(&err)
	if err := s.expect(phaseExecution, TypeStreamingMessage); err != nil {
		return nil, err
	}
	if !s.link.streaming.Load() {
		return nil, fail(ErrState, "13.8.3", "the result was not a %s", conversationType)
	}
	return &Stream{send: s.link.sendFrame, receive: s.link.receiveFrame}, nil
}

// Finish runs phases 5 and 6, attesting outcome, and closes the session. If
// they fail, it returns the Transaction so far with the error.
func (s *Session) Finish(ctx context.Context, outcome Outcome) (_ *Transaction, err error) {
	defer markInitiated(&err)
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := cmp.Or(s.expect(phaseExecution, TypeReceiptForCoSign), outcome.check()); err != nil {
		return nil, err
	}
	s.link.concluding.Store(true)
	tx := &Transaction{Result: s.result, Retention: s.retention}
	if tx.Receipt, err = s.exchangeReceipt(ctx, outcome); err != nil {
		return tx, s.abandon(err)
	}
	s.reach(phaseReceipt)
	s.report(EventReceipt, nil)
	closed, err := s.link.exchange(ctx, &Message{Type: TypeSessionClose, SessionID: s.id}, TypeSessionClosed)
	if err == nil {
		tx.Continuity = present(closed.Continuity)
	}
	s.shut(false, err)
	return tx, err
}

func (s *Session) exchangeReceipt(ctx context.Context, outcome Outcome) (*VerifiedReceipt, error) {
	key, now := s.link.line.key, s.i.now()
	mine := s.receipt.clone()
	mine.Timestamp = now.UTC().Truncate(time.Second)
	if err := cmp.Or(mine.Sign(key, s.i.cfg.Form), mine.Attest(key, outcome, now)); err != nil {
		return nil, err
	}
	reply, err := s.link.exchange(ctx, &Message{Type: TypeReceiptForCoSign, Receipt: mine}, TypeReceiptCoSigned)
	if err != nil {
		return nil, err
	}
	// Our own signature verifies only over what we signed, so this also shows
	// that the receiver changed nothing.
	theirs := reply.Receipt.clone()
	if theirs.Initiator != mine.Initiator {
		return nil, fail(ErrReceipt, "11.3", "the receiver returned another session's receipt")
	}
	if !slices.ContainsFunc(theirs.Attestations, func(a Attestation) bool { return a.Attester == mine.Initiator }) {
		theirs.Attestations = append(theirs.Attestations, mine.Attestations...)
	}
	return theirs.Verify()
}

// Close ends the session and discards its key. Before Finish it is an early
// termination, which the receiver is told of if it answers within two seconds.
func (s *Session) Close() error {
	s.shut(true, nil)
	return nil
}

func (s *Session) abandon(err error) error {
	s.shut(true, err)
	return err
}

func (s *Session) shut(goodbye bool, cause error) {
	s.closeOnce.Do(func() {
		opened := phase(s.phase.Swap(int32(phaseClosed))) >= phaseToken
		var last *Message
		if goodbye && opened {
			last = &Message{Type: TypeSessionClose, SessionID: s.id}
		}
		s.link.close(last)
		if opened {
			s.report(EventEnded, cause)
		}
	})
}
