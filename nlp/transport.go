package nlp

import (
	"context"
	"sync"
)

// A Transport carries a [Client]'s messages to a provider, and presents the
// client's credential in its own way. It is safe for concurrent use.
//
// A Transport that receives notices also has the method
//
//	Notices() <-chan *RotationNotification
type Transport interface {
	// RoundTrip sends a request and returns its reply, which may be of
	// [TypeError]. An error of its own means that no usable reply came. The
	// Client tries again, unless that error is an [*Error] or matches
	// [ErrClosed] or [ErrConfig].
	RoundTrip(ctx context.Context, request *Message) (*Message, error)
	// Close ends the calls under way, and every goroutine. It is idempotent.
	Close() error
}

// Pipe returns a Transport to a Server in the same process, which takes its
// user to be peer. Every message is encoded and parsed, as on a wire. A request
// whose context ends is cancelled in the Handler too.
func Pipe(server *Server, peer Peer) Transport {
	p := &pipe{server: server, peer: peer}
	p.ctx, p.cancel = context.WithCancel(context.Background())
	return p
}

type pipe struct {
	server *Server
	peer   Peer
	ctx    context.Context
	cancel context.CancelFunc

	subscribe sync.Once
	notices   <-chan *RotationNotification
}

func (p *pipe) RoundTrip(ctx context.Context, request *Message) (*Message, error) {
	if p.ctx.Err() != nil {
		return nil, errClosed()
	}
	if p.server == nil {
		return nil, configError("Pipe needs a Server")
	}
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(p.ctx, func() { cancel(errClosed()) })()

	request, err := overWire(request)
	if err != nil {
		return nil, err
	}
	var reply *Message
	if admission, err := p.server.Admit(ctx, p.peer, request.Type()); err != nil {
		reply = p.server.Refuse(request, err)
	} else {
		reply = p.server.Serve(ctx, admission.Caller, request)
	}
	if ctx.Err() != nil && reply.Err() != nil {
		return nil, context.Cause(ctx)
	}
	return overWire(reply)
}

func overWire(m *Message) (*Message, error) {
	data, err := m.Encode()
	if err != nil {
		return nil, err
	}
	return ParseMessage(data)
}

// Notices subscribes on its first call. The channel is closed at once if the
// peer may not subscribe.
func (p *pipe) Notices() <-chan *RotationNotification {
	p.subscribe.Do(func() {
		if p.server == nil {
			return
		}
		caller, err := p.server.Authenticate(p.ctx, p.peer)
		if err == nil {
			p.notices, err = p.server.Subscribe(p.ctx, caller)
		}
		if err != nil {
			closed := make(chan *RotationNotification)
			close(closed)
			p.notices = closed
		}
	})
	return p.notices
}

func (p *pipe) Close() error {
	p.cancel()
	return nil
}
