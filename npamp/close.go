package npamp

import (
	"context"
	"errors"
	"io"
	"slices"
	"time"

	wire "github.com/agentproto/agentproto/internal/npampwire"
)

// lingerTime is how long a last frame that gets no answer has to arrive.
const lingerTime = 2 * time.Second

// Close delivers all that was sent, and then ends the association and its
// goroutines, within Limits.CloseTimeout. What the peer sent before it learned
// of the close can still be received.
//
// Close returns nil if either side closed cleanly, and otherwise what ended the
// association. Nil confirms that the peer has every message only if the peer is
// known to answer (see State.Extended) and had not closed too, which Err reports
// as Remote. With a peer that may not answer, it means that all was written.
func (a *Association) Close() error {
	s := &a.sender
	s.mu.Lock()
	first := s.err == nil
	if first {
		s.refuse(&Error{Code: ErrClosed})
		a.hangUpAfter(a.endpoint.cfg.Limits.CloseTimeout, &Error{Code: ErrCloseIncomplete})
		for (s.paused() || s.owesStreamEnd()) && !s.finished { // frames that wait go first
			s.changed.Wait(&s.mu, nil)
		}
		if !s.finished {
			s.closeSent = true
			s.finish(wire.TypeClose, nil, !a.complete)
		}
	}
	s.mu.Unlock()
	if first && !a.complete {
		if <-s.flushed; s.writeErr == nil {
			a.hangUpAfter(min(lingerTime, a.endpoint.cfg.Limits.CloseTimeout/2), &Error{Code: ErrClosed})
		}
	}
	<-a.done
	return a.failure()
}

// owesStreamEnd reports whether the end of a stream still awaits credit.
func (s *sender) owesStreamEnd() bool {
	return slices.ContainsFunc(s.deferred, func(f deferredFrame) bool {
		return f.channel.id == ChannelStream && f.frameType == wire.TypeStreamClose
	})
}

var errAborted = errors.New("aborted")

// Abort ends the association at once, without a word to the peer. Messages not
// yet written are lost, so Close then returns ErrClosed. It does not wait: see Done.
func (a *Association) Abort() {
	err := &Error{Code: ErrClosed, Err: errAborted}
	a.receiver.mu.Lock()
	defer a.receiver.mu.Unlock()
	a.end(err)
	a.hangUp(err)
}

// Done is closed once the association has ended, its keys are wiped, and its
// goroutines are gone.
func (a *Association) Done() <-chan struct{} { return a.done }

// Err returns nil while the association lives, and then the *Error that ended
// it, which is ErrClosed after a clean close.
func (a *Association) Err() error {
	a.receiver.mu.Lock()
	defer a.receiver.mu.Unlock()
	if a.receiver.err == nil {
		return nil
	}
	return a.receiver.err
}

func (a *Association) failure() error {
	if err := a.Err(); typed(err).Code != ErrClosed || errors.Is(err, errAborted) {
		return err
	}
	return nil
}

// end stops all traffic for the application. The caller holds receiver.mu.
func (a *Association) end(err *Error) {
	r, s := &a.receiver, &a.sender
	if r.err != nil {
		return
	}
	r.err = err
	r.wakeAll()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.refuse(err)
	for _, stream := range r.streams.byID {
		stream.readable.Broadcast()
		stream.writable.Broadcast()
	}
}

// fail ends the association for a fault, and tells the peer which.
func (a *Association) fail(cause error) {
	err := typed(cause)
	r, s := &a.receiver, &a.sender
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.err != nil {
		return
	}
	a.end(err)
	s.mu.Lock()
	defer s.mu.Unlock()
	if err.Remote || s.finished {
		a.hangUp(err)
		return
	}
	code, detail := err.alert()
	s.finishAtOnce(wire.AppendError(nil, code, detail))
	a.hangUpAfter(lingerTime, err)
}

// finish seals the last frame, behind all others. The caller holds s.mu.
func (s *sender) finish(frameType uint16, body []byte, halfClose bool) {
	s.sealBoundary(frameType, body)
	s.finished, s.halfClose = true, halfClose
	s.changed.Broadcast()
}

// finishAtOnce seals an ERROR in place of what waits outside Control.
func (s *sender) finishAtOnce(body []byte) {
	for i := range s.channels[1:] {
		s.channels[1+i].queue.Reset()
	}
	s.ready &= 1
	s.seal(s.control(), wire.Header{Type: wire.TypeError}, body, nil)
	s.finished, s.halfClose = true, true
	s.changed.Broadcast()
}

func (r *receiver) handleClose(body []byte) error {
	a, s := r.a, &r.a.sender
	if len(body) > 0 && a.rules.Strict {
		return errorf(ErrUnexpectedMessage, "CLOSE has a payload")
	}
	a.end(&Error{Code: ErrClosed, Remote: true})
	s.mu.Lock()
	defer s.mu.Unlock()
	switch { // if both sides close at once, each answers the other
	case s.halfClose:
	case r.incomplete && a.state.Extended: // CLOSE_ACK would confirm delivery
		s.finish(wire.TypeError, wire.AppendError(nil, uint8(ErrCloseIncomplete), "frames were removed on the way"), true)
	default:
		s.finish(wire.TypeCloseAck, nil, true)
	}
	// The closer hangs up, because only it knows that the answer has arrived.
	a.hangUpAfter(a.endpoint.cfg.Limits.CloseTimeout, r.err)
	return nil
}

func (r *receiver) handleCloseAck(body []byte) error {
	s := &r.a.sender
	s.mu.Lock()
	solicited := s.closeSent
	s.mu.Unlock()
	if !solicited || len(body) > 0 && r.a.rules.Strict {
		return r.unexpected("CLOSE_ACK answers no CLOSE, or has a payload")
	}
	r.a.end(&Error{Code: ErrClosed})
	r.a.hangUp(r.err)
	return nil
}

// run reads the transport until it ends, and then takes the association down.
func (a *Association) run(frames *frameReader) {
	r, s := &a.receiver, &a.sender
	err := typed(a.read(frames))
	if err.Code != ErrTransport {
		a.fail(err)
		_, _ = io.Copy(io.Discard, a.transport) // hanging up first could destroy the ERROR
	}
	s.mu.Lock()
	lastFrameQueued, closing := s.halfClose, s.closeSent
	s.mu.Unlock()
	if lastFrameQueued { // a peer that has half-closed still reads
		if <-s.flushed; closing && !a.complete && s.writeErr == nil {
			err = &Error{Code: ErrClosed}
		}
	}
	a.hangUp(err)
	if cause, ok := errors.AsType[*Error](context.Cause(a.ctx)); ok {
		err = cause
	}
	r.mu.Lock()
	a.end(err)
	r.rekey.abandon()
	r.mu.Unlock()

	s.wipe()
	a.timers.stop()
	a.workers.Wait()
	a.opener.wipe()
	a.emit(EventClosed, a.failure())
	close(a.done)
}
