package pap

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"sync"

	"github.com/google/uuid"
)

// maxUnread is how many stream messages may wait for Receive.
const maxUnread = 64

// A StreamMessage is one frame of a conversation (section 13.8.3).
type StreamMessage struct {
	// ID correlates the acknowledgement. Empty: Send makes a UUID. A message
	// with the ID of the one before it is taken for a retry, and delivered once.
	ID string
	// Content is a JSON object.
	Content json.RawMessage
}

// A Stream is one side of a conversation in phase 4. Over a duplex connection
// the receiver pushes; over any other the initiator's Receive polls. Send and
// Receive may be called at the same time.
type Stream struct {
	send    func(context.Context, *Message) error
	receive func(context.Context) (StreamMessage, error)
}

// Send delivers m and waits for its acknowledgement. The receiver acknowledges
// a message when it has queued it, and refuses with [ErrBusy] when 64 are
// unread. The initiator acknowledges one when its Receive returns it.
func (s *Stream) Send(ctx context.Context, m StreamMessage) error {
	if m.ID == "" {
		m.ID = uuid.NewString()
	}
	frame := &Message{Type: TypeStreamingMessage, ID: m.ID, Content: bytes.Clone(m.Content)}
	if err := frame.checkSendable(); err != nil {
		return err
	}
	return s.send(ctx, frame)
}

// Receive returns the peer's next message, or io.EOF once the peer has
// concluded the conversation and every message was read.
func (s *Stream) Receive(ctx context.Context) (StreamMessage, error) { return s.receive(ctx) }

func errConcluded() error { return fail(ErrClosed, "13.8.3", "the conversation has concluded") }

// A monitor is a mutex whose waiters can be cancelled.
type monitor struct {
	mu      sync.Mutex
	changed chan struct{}
}

// update runs f under the lock, and wakes every waiter.
func (m *monitor) update(f func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f()
	m.wake()
}

func (m *monitor) wake() {
	if m.changed != nil {
		close(m.changed)
		m.changed = nil
	}
}

// await runs try under the lock until it reports success, which it may do even
// when ctx is done. A try that changes state calls wake.
func (m *monitor) await(ctx context.Context, try func() bool) error {
	for {
		m.mu.Lock()
		ok := try()
		if m.changed == nil {
			m.changed = make(chan struct{})
		}
		changed := m.changed
		m.mu.Unlock()
		if ok {
			return nil
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
}

// An inbox is a bounded queue of unread stream messages.
type inbox struct {
	monitor
	maxBytes int

	queue  []StreamMessage
	bytes  int
	lastID string
	err    error // what take returns once the queue is empty
}

// put queues m, unless it repeats the message before it.
func (b *inbox) put(m *Message) (fresh bool, err error) {
	b.update(func() {
		switch size := len(m.Content); {
		case b.err != nil:
			err = errConcluded()
		case m.ID == b.lastID:
		case size > b.maxBytes:
			err = fail(ErrLimit, "", "a stream message of %d bytes is over the limit of %d", size, b.maxBytes)
		case len(b.queue) == maxUnread || b.bytes+size > b.maxBytes:
			err = fail(ErrBusy, "", "too many stream messages are unread")
		default:
			b.queue = append(b.queue, StreamMessage{ID: m.ID, Content: m.Content})
			b.bytes, b.lastID, fresh = b.bytes+size, m.ID, true
		}
	})
	return fresh, err
}

func (b *inbox) take(ctx context.Context) (m StreamMessage, err error) {
	waitErr := b.await(ctx, func() bool {
		if len(b.queue) == 0 {
			err = b.err
			return err != nil
		}
		m, b.queue[0] = b.queue[0], StreamMessage{}
		b.queue, b.bytes = b.queue[1:], b.bytes-len(m.Content)
		return true
	})
	if waitErr != nil {
		return m, waitErr
	}
	return m, err
}

// ready reports whether take would return at once.
func (b *inbox) ready() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.queue) > 0 || b.err != nil
}

// finish ends the queue after what it holds. A nil cause is an orderly end.
func (b *inbox) finish(cause error) {
	b.update(func() {
		if b.err == nil {
			if b.err = cause; cause == nil {
				b.err = io.EOF
			}
		}
	})
}
