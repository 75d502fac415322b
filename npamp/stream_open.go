package npamp

import (
	"context"
	"net"
	"unicode/utf8"

	wire "github.com/agentproto/agentproto/internal/npampwire"
)

const maxHint = 1 << 10

// Content describes a stream's data. It is advice from the opener, and no guarantee.
type Content struct {
	// Type is 0 for opaque data, 1 token text, 2 audio, 3 video, 4 a file, 5 CBOR
	// and 6 octets. Values from 0x80 are for private use.
	Type uint8
	// Hint is UTF-8 text of at most 1 KiB, such as a file's name.
	Hint string
}

// OpenStream opens a stream of opaque data, and waits for the peer's association
// to take it on. Past Limits.Streams it returns ErrLimit, and past the peer's
// limit a *StreamError.
func (a *Association) OpenStream(ctx context.Context) (*Stream, error) {
	return a.OpenContentStream(ctx, Content{})
}

// OpenContentStream is OpenStream for data of a stated kind.
func (a *Association) OpenContentStream(ctx context.Context, content Content) (*Stream, error) {
	if _, err := a.index(ChannelStream); err != nil {
		return nil, err
	}
	switch {
	case ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case len(content.Hint) > maxHint || !utf8.ValidString(content.Hint):
		return nil, errorf(ErrConfig, "Content.Hint must be UTF-8 of at most %d bytes", maxHint)
	case !a.permits(ChannelStream, wire.TypeStreamOpen):
		return nil, errorf(ErrReadOnly, "streams are not allowed")
	}
	r := &a.receiver
	t := &r.streams
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.err != nil:
		return nil, r.err
	case t.count[t.parity] >= r.limits.Streams:
		return nil, errorf(ErrLimit, "%d streams are open", r.limits.Streams)
	}
	s := r.addStream(t.nextID[t.parity], content)
	t.nextID[t.parity] += 2
	var err error
	for !s.answered {
		switch {
		case s.readErr != nil:
			err = s.readErr
		case r.err != nil:
			err = r.err
		case s.readable.Wait(&r.mu, ctx.Done()):
			continue
		default:
			err = context.Cause(ctx)
		}
		r.reset(s, ResetNoError)
		r.closeStream(s)
		return nil, err
	}
	return s, nil
}

// AcceptStream returns the next stream that the peer has opened. Until then,
// streams wait, and count against Limits.Streams.
func (a *Association) AcceptStream(ctx context.Context) (*Stream, error) {
	if _, err := a.index(ChannelStream); err != nil {
		return nil, err
	}
	r := &a.receiver
	t := &r.streams
	r.mu.Lock()
	defer r.mu.Unlock()
	for {
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		t.refusing = false
		switch {
		case len(t.backlog) > 0:
			s := t.backlog[0]
			t.backlog[0], t.backlog = nil, t.backlog[1:]
			return s, nil
		case r.err != nil:
			return nil, r.err
		}
		t.arrived.Wait(&r.mu, ctx.Done())
	}
}

// DialContext is OpenStream in the shape of http.Transport's field of that name.
// It ignores the network and the address.
func (a *Association) DialContext(ctx context.Context, _, _ string) (net.Conn, error) {
	s, err := a.OpenStream(ctx)
	if err != nil {
		return nil, err
	}
	return s, nil
}

// Listener is AcceptStream as a net.Listener, whose connections are each a
// *Stream. Closing it leaves the association open, and refuses the peer's
// streams until someone accepts again.
func (a *Association) Listener() net.Listener {
	a.receiver.mu.Lock()
	defer a.receiver.mu.Unlock()
	a.receiver.streams.refusing = false
	l := &listener{a: a}
	l.ctx, l.cancel = context.WithCancelCause(context.Background())
	return l
}

type listener struct {
	a      *Association
	ctx    context.Context
	cancel context.CancelCauseFunc
}

func (l *listener) Addr() net.Addr { return l.a.LocalAddr() }

func (l *listener) Accept() (net.Conn, error) {
	s, err := l.a.AcceptStream(l.ctx)
	if err != nil {
		return nil, err
	}
	return s, nil
}

func (l *listener) Close() error {
	r := &l.a.receiver
	r.mu.Lock()
	defer r.mu.Unlock()
	if l.ctx.Err() != nil {
		return nil
	}
	l.cancel(&Error{Code: ErrClosed, Detail: "the listener is closed"})
	for _, s := range r.streams.backlog {
		r.reset(s, ResetResourceExhausted)
		r.closeStream(s)
	}
	r.streams.backlog, r.streams.refusing = nil, true
	return nil
}
