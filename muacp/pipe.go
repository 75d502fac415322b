package muacp

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"
)

// Pipe returns two transports that are joined in memory and lose nothing. The
// first belongs to the agent named a, and reaches the one named b.
func Pipe(a, b string) (Transport, Transport) {
	x, y := &pipeEnd{name: a, done: make(chan struct{})}, &pipeEnd{name: b, done: make(chan struct{})}
	x.other, y.other = y, x
	return x, y
}

type pipeEnd struct {
	name  string
	other *pipeEnd
	done  chan struct{}

	mu         sync.Mutex
	receiver   Receiver // zero unless running
	closed     bool
	delivering sync.WaitGroup
}

func (p *pipeEnd) Start(r Receiver) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case p.closed:
		return &Error{Code: ErrClosed}
	case p.receiver.Deliver != nil:
		return errorf(ErrConfig, "give each agent a Transport of its own")
	}
	p.receiver = r
	return nil
}

func (p *pipeEnd) Close() error {
	p.mu.Lock()
	if !p.closed {
		p.closed, p.receiver = true, Receiver{}
		close(p.done)
	}
	p.mu.Unlock()
	p.delivering.Wait()
	return nil
}

// visit calls f with the receiver of the other end.
func (p *pipeEnd) visit(peer string, f func(Receiver)) error {
	select {
	case <-p.done:
		return &Error{Code: ErrClosed}
	default:
	}
	o := p.other
	o.mu.Lock()
	r := o.receiver
	if peer != o.name || r.Deliver == nil {
		o.mu.Unlock()
		return errorf(ErrUnreachable, "no agent %q is on this pipe", peer)
	}
	o.delivering.Add(1)
	o.mu.Unlock()
	defer o.delivering.Done()
	f(r)
	return nil
}

func (p *pipeEnd) Discover(_ context.Context, peer string, _ time.Duration) (document []byte, err error) {
	err = p.visit(peer, func(r Receiver) { document = slices.Clone(r.Capabilities) })
	return document, err
}

func (p *pipeEnd) RoundTrip(ctx context.Context, dst []byte, out Outbound) ([]byte, error) {
	replies := make(pipeReplier, 1)
	in := Inbound{Peer: p.name, Message: out.Message, Replier: replies}
	if out.Plain {
		in.Peer = ""
	}
	if err := p.visit(out.Peer, func(r Receiver) { r.Deliver(in) }); err != nil || out.Wait == 0 {
		return dst, err
	}
	timer := time.NewTimer(out.Wait)
	defer timer.Stop()
	select {
	case reply := <-replies:
		p.mu.Lock()
		defer p.mu.Unlock()
		if limit := p.receiver.MaxMessage; limit > 0 && len(reply) > limit {
			return dst, errorf(ErrResourceExhausted, "the reply has %d bytes, over the limit of %d", len(reply), limit)
		}
		return append(dst, reply...), nil
	case <-timer.C:
		return dst, &Error{Code: ErrTimeout, Err: fmt.Errorf("no reply from %q", out.Peer)}
	case <-ctx.Done():
		return dst, contextError(ctx)
	case <-p.done:
		return dst, &Error{Code: ErrClosed}
	}
}

type pipeReplier chan []byte

func (r pipeReplier) Reply(msg []byte) { r <- slices.Clone(msg) }
func (r pipeReplier) Drop()            {}
