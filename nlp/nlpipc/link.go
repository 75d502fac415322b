package nlpipc

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/agentproto/agentproto/nlp"
)

// maxPending bounds the requests that a provider has left unanswered.
const maxPending = 4096

// A link is the client's end of one connection. It matches replies to requests.
type link struct {
	// ctx ends when the connection does, with the reason as its cause.
	ctx    context.Context
	fail   context.CancelCauseFunc
	writes chan []byte
	notify func(*nlp.RotationNotification)

	mu sync.Mutex
	// pending keeps a request whose caller has given up, so that its late
	// reply is not taken for another's.
	pending map[string]chan *nlp.Message
}

func newLink(in io.ReadCloser, out io.WriteCloser, notify func(*nlp.RotationNotification)) *link {
	l := &link{writes: make(chan []byte), notify: notify, pending: make(map[string]chan *nlp.Message)}
	l.ctx, l.fail = context.WithCancelCause(context.Background())
	context.AfterFunc(l.ctx, func() {
		_ = out.Close()
		_ = in.Close()
	})
	go func() { l.fail(l.read(in)) }()
	go l.write(out)
	return l
}

func (l *link) write(out io.Writer) {
	for {
		select {
		case data := <-l.writes:
			if _, err := out.Write(data); err != nil {
				// The provider may have said why it left: let the reader find out.
				pause(l.ctx, lastWords/10)
				l.fail(fmt.Errorf("nlpipc: %w", err))
			}
		case <-l.ctx.Done():
			return
		}
	}
}

func (l *link) read(in io.Reader) error {
	reader := lineReader{r: bufio.NewReader(in), partial: defaultMessageTimeout, stalled: func() { l.fail(errPartial) }}
	for {
		data, err := reader.next(nlp.MaxMessageBytes)
		if errors.Is(err, errLineTooLong) {
			return nlp.Errorf(nlp.ErrTooLarge, "the provider sent more than %d bytes in one message", nlp.MaxMessageBytes)
		}
		if err != nil {
			return fmt.Errorf("nlpipc: the connection ended: %w", err)
		}
		m, err := nlp.ParseMessage(data)
		if errors.Is(err, nlp.ErrUnknownMessageType) {
			continue // a notice of a later version
		}
		if err != nil {
			return err
		}
		if notice, ok := m.Payload.(*nlp.RotationNotification); ok {
			l.notify(notice)
		} else if err := l.deliver(m); err != nil {
			return err
		}
	}
}

func (l *link) deliver(reply *nlp.Message) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	id := reply.CorrelationID
	if id == "" {
		// correlation_id is optional (§3.5), but only one request can do without.
		if len(l.pending) != 1 {
			if e, ok := reply.Payload.(*nlp.Error); ok {
				return e
			}
			return nlp.Errorf(nlp.ErrMalformed, "a reply has no correlation_id, and %d requests await one", len(l.pending))
		}
		for id = range l.pending {
			break
		}
	}
	if waiting, ok := l.pending[id]; ok {
		delete(l.pending, id)
		waiting <- reply
	}
	return nil
}

func (l *link) roundTrip(ctx context.Context, m *nlp.Message) (*nlp.Message, error) {
	data, err := m.Encode()
	if err != nil {
		return nil, err
	}
	data = append(data, '\n')
	replies := make(chan *nlp.Message, 1)
	l.mu.Lock()
	if len(l.pending) >= maxPending {
		l.mu.Unlock()
		return nil, nlp.Errorf(nlp.ErrUnavailable, "%d requests are unanswered", maxPending)
	}
	l.pending[m.ID] = replies
	l.mu.Unlock()

	for writes := l.writes; ; writes = nil {
		select {
		case writes <- data:
		case reply := <-replies:
			return reply, nil
		case <-l.ctx.Done():
			if len(replies) > 0 {
				return <-replies, nil
			}
			return nil, context.Cause(l.ctx)
		case <-ctx.Done():
			if writes != nil {
				l.mu.Lock()
				delete(l.pending, m.ID)
				l.mu.Unlock()
			}
			return nil, context.Cause(ctx)
		}
	}
}
