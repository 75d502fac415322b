package pap

import (
	"context"
	"sync"
)

// A Transport reaches one receiving agent. paphttp and the other transport
// packages provide one; so does a [Receiver], for use in one process.
type Transport interface {
	// Connect returns the connection of one session. key is the initiator's
	// session key, for a transport that encrypts; it lasts as long as the Conn.
	Connect(ctx context.Context, key *SessionKey) (Conn, error)
}

// A Binding says what a [Conn] carries.
type Binding int

const (
	// BindingEnvelope carries signed envelopes: one reply to each request.
	BindingEnvelope Binding = iota
	// BindingDuplex carries signed envelopes, and either side may send at any time.
	BindingDuplex
	// BindingBare carries messages with no envelope, one reply to each request,
	// and relies on TLS (section 14.2). Send uses only Payload and SessionID;
	// Receive fills in only Payload.
	BindingBare
)

// A Conn carries the envelopes of one session. On [BindingDuplex], one Send,
// one Receive and Close may run at once. Otherwise each Send that succeeds is
// followed by one Receive, and only Close may overlap them.
type Conn interface {
	Binding() Binding
	Send(ctx context.Context, e *Envelope) error
	Receive(ctx context.Context) (*Envelope, error)
	// Close is idempotent, and on BindingDuplex it ends a blocked Send or Receive.
	Close() error
}

// Pipe returns the two ends of a duplex connection in memory, for tests.
// Envelopes cross it as JSON. Closing either end closes both.
func Pipe() (Conn, Conn) {
	ab, ba, done := make(chan []byte, 16), make(chan []byte, 16), make(chan struct{})
	shut := sync.OnceFunc(func() { close(done) })
	return &pipe{out: ab, in: ba, done: done, shut: shut}, &pipe{out: ba, in: ab, done: done, shut: shut}
}

type pipe struct {
	out, in chan []byte
	done    chan struct{}
	shut    func()
}

func (*pipe) Binding() Binding { return BindingDuplex }

func (p *pipe) Send(ctx context.Context, e *Envelope) error {
	data, err := e.MarshalJSON()
	if err != nil {
		return err
	}
	select {
	case <-p.done:
		return errPipeClosed()
	default:
	}
	select {
	case p.out <- data:
		return nil
	case <-p.done:
		return errPipeClosed()
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Receive delivers what was sent before a Close.
func (p *pipe) Receive(ctx context.Context) (*Envelope, error) {
	select {
	case data := <-p.in:
		return ParseEnvelope(data)
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-p.done:
	}
	select {
	case data := <-p.in:
		return ParseEnvelope(data)
	default:
		return nil, errPipeClosed()
	}
}

func (p *pipe) Close() error {
	p.shut()
	return nil
}

func errPipeClosed() error { return fail(ErrClosed, "", "the pipe is closed") }

// Connect implements [Transport] over a [Pipe], for an initiator in the same process.
func (r *Receiver) Connect(context.Context, *SessionKey) (Conn, error) {
	if err := r.enter(); err != nil {
		return nil, err
	}
	near, far := Pipe()
	go func() {
		defer r.running.Done()
		_ = r.Serve(context.Background(), far) // the initiator is told through the pipe
	}()
	return near, nil
}
