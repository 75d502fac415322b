package pap

import (
	"sync"
	"time"

	"github.com/google/uuid"
)

// A line is one party's envelope state in a session: the pinned DIDs, and a
// counter for each direction. It is safe for concurrent use.
type line struct {
	key *SessionKey
	now func() time.Time

	mu        sync.Mutex
	sessionID string
	peer      DID
	sent      uint64
	last      uint64 // the highest sequence number accepted
	heard     bool   // whether last counts
}

func (l *line) pin(sessionID string, peer DID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.sessionID, l.peer = sessionID, peer
}

// seal wraps m for the peer. Envelopes must leave in the order they were sealed.
func (l *line) seal(m *Message, sign bool) (*Envelope, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	e := &Envelope{
		ID: uuid.NewString(), SessionID: l.sessionID, Sender: l.key.DID(), Recipient: l.peer,
		Sequence: l.sent, Payload: m, Timestamp: l.now().UTC().Truncate(time.Second),
	}
	if sign {
		if err := e.Sign(l.key); err != nil {
			return nil, err
		}
	}
	l.sent++
	return e, nil
}

// open applies section 8.2.2 with the signature required. A refusal changes nothing.
func (l *line) open(e *Envelope) error {
	l.mu.Lock()
	sessionID, peer := l.sessionID, l.peer
	l.mu.Unlock()
	if e.SessionID != sessionID {
		return fail(ErrEnvelope, "8.2.2", "the envelope is for another session")
	}
	if err := checkRecipient(e, l.key.DID()); err != nil {
		return err
	}
	if err := e.Verify(peer); err != nil {
		return err
	}
	return l.advance(e.Sequence)
}

func (l *line) advance(sequence uint64) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.heard && sequence <= l.last {
		return fail(ErrSequence, "8.2.2", "sequence %d is not after %d", sequence, l.last)
	}
	l.last, l.heard = sequence, true
	return nil
}

func checkRecipient(e *Envelope, self DID) error {
	if e.Recipient != self {
		return fail(ErrEnvelope, "8.2.2", "the recipient is %s, not %s", quote(e.Recipient), self)
	}
	return nil
}
