package pap

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// A link is the initiator's end of a Conn. It has one request in flight at a time.
type link struct {
	conn    Conn
	binding Binding
	line    line

	ctx    context.Context // done on close; ends what is in flight
	cancel context.CancelFunc

	turn   chan struct{} // held from a request to its reply; guards heard
	heard  int           // replies accepted
	sendMu sync.Mutex    // keeps envelopes in the order they were sealed

	inbox      inbox
	streaming  atomic.Bool
	concluding atomic.Bool // Finish has begun

	// A duplex link in streaming mode has a reader, which passes replies here.
	replies    chan *Message
	stopReader context.CancelFunc
	readerDone chan struct{}
	readErr    error // set before readerDone closes
}

func newLink(conn Conn, key *SessionKey, target DID, now func() time.Time) *link {
	l := &link{
		conn: conn, binding: conn.Binding(), line: line{key: key, now: now, peer: target},
		turn: make(chan struct{}, 1), inbox: inbox{maxBytes: 4 * MaxMessageSize},
	}
	l.ctx, l.cancel = context.WithCancel(context.Background())
	return l
}

// exchange sends m and returns the reply, which must be of type want.
func (l *link) exchange(ctx context.Context, m *Message, want MessageType) (*Message, error) {
	reply, err := l.request(ctx, m)
	if err != nil {
		return nil, err
	}
	if reply.Type != want {
		return nil, errUnexpectedReply(m, reply)
	}
	return reply, nil
}

func errUnexpectedReply(m, reply *Message) error {
	return fail(ErrUnexpected, "6.3", "the receiver answered %s with %s", m.Type, reply.Type)
}

// request sends m and returns the reply. A refusal is an error.
func (l *link) request(ctx context.Context, m *Message) (*Message, error) {
	ctx, cancel := joined(ctx, l.ctx)
	defer cancel()
	reply, err := l.roundTrip(ctx, m)
	if err != nil && l.ctx.Err() != nil {
		return nil, errSessionClosed()
	}
	return reply, err
}

func (l *link) roundTrip(ctx context.Context, m *Message) (*Message, error) {
	select {
	case l.turn <- struct{}{}:
		defer func() { <-l.turn }()
	case <-ctx.Done():
	}
	if err := ctx.Err(); err != nil {
		return nil, wrap(ErrTransport, "before "+string(m.Type), err)
	}
	// A poll that waited behind the receipt would be out of phase.
	if l.concluding.Load() && (m.Type == TypeStreamingMessage || m.Type == TypeStreamingAck) {
		return nil, errConcluded()
	}
	if err := l.send(ctx, m); err != nil {
		return nil, err
	}
	var reply *Message
	var err error
	if l.replies != nil {
		reply, err = l.awaitReply(ctx, m)
	} else {
		reply, err = l.receive(ctx)
	}
	if err != nil {
		return nil, err
	}
	if reply.Type == TypeError || reply.Type == TypeTokenRejected {
		return nil, remoteError(reply)
	}
	return reply, nil
}

func (l *link) send(ctx context.Context, m *Message) error {
	l.sendMu.Lock()
	defer l.sendMu.Unlock()
	e, err := l.line.seal(m, l.binding != BindingBare)
	if err != nil {
		return err
	}
	if err := l.conn.Send(ctx, e); err != nil {
		return transportError("sending "+string(m.Type), err)
	}
	return nil
}

// transportError keeps an *Error as it is, a peer's included.
func transportError(detail string, err error) error {
	if e, ok := err.(*Error); ok { //nolint:errorlint // a wrapped one has lost its context
		return e
	}
	return wrap(ErrTransport, detail, err)
}

// receive returns the next authentic message. Its callers never overlap.
func (l *link) receive(ctx context.Context) (*Message, error) {
	e, err := l.conn.Receive(ctx)
	if err != nil {
		return nil, transportError("receiving", err)
	}
	if e == nil {
		return nil, fail(ErrTransport, "", "the transport returned no envelope")
	}
	m := e.Payload
	if err := m.check(); err != nil {
		return nil, err
	}
	if l.heard == 0 && m.Type == TypeTokenAccepted {
		if _, err := ParseDID(string(m.ReceiverSessionDID)); err != nil {
			return nil, err
		}
		l.line.pin(m.SessionID, m.ReceiverSessionDID)
	}
	if l.binding != BindingBare {
		if err := l.authenticate(e); err != nil {
			return nil, err
		}
	}
	l.heard++
	return m, nil
}

// authenticate applies section 8.2.2. Only the replies of phases 1 and 2 may be
// unsigned, and those carry nothing that is taken on trust.
func (l *link) authenticate(e *Envelope) error {
	refusal := e.Payload.Type == TypeError || e.Payload.Type == TypeTokenRejected
	early := l.heard == 0 && e.Payload.Type == TypeTokenAccepted || l.heard == 1 && e.Payload.Type == TypeSessionDIDAck
	switch {
	case refusal && (l.heard == 0 || l.heard == 1 && e.Signature == nil):
		return nil
	case refusal && e.Signature == nil:
		// Text only: nobody may act on a code that anyone could have chosen.
		return fail(ErrUnsigned, "8.2.1", "the refusal may not be the receiver's: %s", remoteError(e.Payload).Error())
	case early && e.Signature == nil:
		if err := checkRecipient(e, l.line.key.DID()); err != nil {
			return err
		}
		return l.line.advance(e.Sequence)
	}
	return l.line.open(e)
}

// close ends what is in flight, tries to deliver last if it is not nil, and
// discards the key.
func (l *link) close(last *Message) {
	l.cancel()
	if last != nil {
		ctx, cancel := context.WithTimeout(context.Background(), goodbyeTimeout)
		_, _ = l.roundTrip(ctx, last) // the receiver's timeout covers a failure
		cancel()
	}
	l.conn.Close()
	l.turn <- struct{}{}
	if l.replies != nil {
		l.stopReader()
		<-l.readerDone
	}
	l.line.key.Close()
	<-l.turn
	if l.concluding.Load() {
		l.inbox.finish(nil)
	}
	l.inbox.finish(errSessionClosed())
}
