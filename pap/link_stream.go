package pap

import (
	"context"
	"errors"
	"time"
)

// minPollGap paces polls to a receiver that answers them without waiting.
const minPollGap = 50 * time.Millisecond

func (l *link) startStreaming() {
	l.turn <- struct{}{}
	defer func() { <-l.turn }()
	if l.binding == BindingDuplex && l.ctx.Err() == nil {
		// The reader outlives l.ctx, to hear the answer to an early close.
		var ctx context.Context
		ctx, l.stopReader = context.WithCancel(context.Background())
		l.replies, l.readerDone = make(chan *Message, maxUnread), make(chan struct{})
		go func() {
			defer close(l.readerDone)
			l.readErr = l.read(ctx)
			if !l.concluding.Load() && l.ctx.Err() == nil {
				l.inbox.finish(l.readErr)
			}
		}()
	}
	l.streaming.Store(true)
}

// read sorts what a duplex receiver sends into pushes and replies.
func (l *link) read(ctx context.Context) error {
	for {
		m, err := l.receive(ctx)
		if err != nil {
			return err
		}
		switch m.Type {
		case TypeSessionClose:
			l.inbox.finish(nil)
			continue
		case TypeStreamingMessage:
			fresh, err := l.inbox.put(m)
			if err != nil && !errors.Is(err, ErrClosed) {
				return err
			}
			// No Receive will acknowledge a retry of a message that was read.
			if !fresh && !l.inbox.ready() {
				l.acknowledge(ctx, m.ID)
			}
			if m.Unprompted {
				continue
			}
		case TypeError:
			if m.ID == "" {
				l.inbox.finish(remoteError(m))
			}
		}
		select {
		case l.replies <- m:
		default: // nobody asked for this many
		}
	}
}

// awaitReply skips the answers to stream messages whose senders gave up.
func (l *link) awaitReply(ctx context.Context, request *Message) (*Message, error) {
	for {
		var m *Message
		select {
		case m = <-l.replies:
		case <-ctx.Done():
			return nil, wrap(ErrTransport, "awaiting the answer to "+string(request.Type), ctx.Err())
		case <-l.readerDone:
			if len(l.replies) == 0 {
				return nil, l.readErr
			}
			m = <-l.replies
		}
		stale := m.ID != "" && m.ID != request.ID
		if m.Type == TypeStreamingMessage {
			stale = request.Type != TypeStreamingMessage
		}
		if !stale {
			return m, nil
		}
	}
}

// sendFrame takes an acknowledgement or a message in reply (section 13.8.3).
func (l *link) sendFrame(ctx context.Context, frame *Message) (err error) {
	defer markInitiated(&err)
	reply, err := l.request(ctx, frame)
	switch {
	case err != nil:
		return err
	case reply.Type == TypeStreamingAck && reply.ID == frame.ID:
		return nil
	case reply.Type != TypeStreamingMessage:
		return errUnexpectedReply(frame, reply)
	case l.binding != BindingDuplex:
		_, err = l.inbox.put(reply)
	}
	return err
}

func (l *link) receiveFrame(ctx context.Context) (_ StreamMessage, err error) {
	defer markInitiated(&err)
	for l.binding != BindingDuplex && !l.inbox.ready() {
		if err := l.poll(ctx); err != nil {
			if l.concluding.Load() {
				break // close finishes the inbox
			}
			return StreamMessage{}, err
		}
	}
	m, err := l.inbox.take(ctx)
	if err == nil {
		l.acknowledge(ctx, m.ID)
	}
	return m, err
}

// acknowledge is best effort: the message is the caller's whatever happens. A
// polled receiver offers it again, and a duplex connection that fails is over.
func (l *link) acknowledge(ctx context.Context, id string) {
	ack := &Message{Type: TypeStreamingAck, ID: id}
	if l.binding != BindingDuplex {
		_, _ = l.request(ctx, ack)
		return
	}
	ctx, cancel := context.WithTimeout(l.ctx, connTimeout)
	defer cancel()
	_ = l.send(ctx, ack)
}

func (l *link) poll(ctx context.Context) error {
	gap := time.NewTimer(minPollGap)
	defer gap.Stop()
	poll := &Message{Type: TypeStreamingAck}
	reply, err := l.request(ctx, poll)
	if err != nil {
		return err
	}
	switch reply.Type {
	case TypeSessionClose:
		l.inbox.finish(nil)
		return nil
	case TypeStreamingMessage:
		if fresh, err := l.inbox.put(reply); fresh || err != nil {
			return err
		}
		l.acknowledge(ctx, reply.ID)
	case TypeStreamingAck:
	default:
		return errUnexpectedReply(poll, reply)
	}
	select {
	case <-gap.C:
	case <-ctx.Done():
	}
	return nil
}
