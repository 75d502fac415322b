package pap

import (
	"context"
	"errors"
	"sync"
	"time"
)

const (
	// connTimeout bounds the wait for a connection's first envelope, and each write.
	connTimeout = 10 * time.Second
	// maxRefusals is how many envelopes in a row a connection may have refused.
	maxRefusals = 16
)

// Serve runs one session on a duplex connection, and closes it (section
// 14.7.1). It returns nil if a party closed the session, and otherwise why it
// ended. The session ends with the connection, and with ctx.
func (r *Receiver) Serve(ctx context.Context, conn Conn) error {
	defer conn.Close()
	if conn.Binding() != BindingDuplex {
		return fail(ErrConfig, "", "Serve needs a connection of BindingDuplex")
	}
	if err := r.enter(); err != nil {
		return err
	}
	defer r.running.Done()
	ctx, cancel := joined(ctx, r.ctx)
	defer cancel()

	s, err := r.serveToken(ctx, conn)
	if err != nil {
		return err
	}
	ctx, stop := joined(ctx, s.ctx)
	defer stop()
	d := &duplex{s: s, conn: conn}
	var pushing sync.WaitGroup
	if s.talk != nil {
		pushing.Go(func() { d.push(ctx) })
	}
	s.end(d.read(ctx))
	pushing.Wait()
	// A session that a party closed was cancelled with no cause.
	if cause := context.Cause(s.ctx); cause != context.Canceled { //nolint:errorlint // a wrapped one is a cause
		return cause
	}
	return nil
}

func (r *Receiver) serveToken(ctx context.Context, conn Conn) (*served, error) {
	first, cancel := context.WithTimeout(ctx, connTimeout)
	e, err := conn.Receive(first)
	cancel()
	if err != nil {
		return nil, typed(ErrTransport, "waiting for a token", err)
	}
	if err = e.check(); err == nil && e.Payload.Type != TypeTokenPresentation {
		err = fail(ErrUnexpected, "6.3", "a session starts with TokenPresentation, not %s", e.Payload.Type)
	}
	var s *served
	var reply *Envelope
	if err != nil {
		reply, _ = r.refuse(e, err)
	} else {
		s, reply, err = r.present(ctx, BindingDuplex, e)
	}
	if sendErr := sendWithin(ctx, conn, reply); err == nil && sendErr != nil {
		s.end(sendErr)
		return nil, sendErr
	}
	return s, err
}

func sendWithin(ctx context.Context, conn Conn, e *Envelope) error {
	ctx, cancel := context.WithTimeout(ctx, connTimeout)
	defer cancel()
	if err := conn.Send(ctx, e); err != nil {
		return typed(ErrTransport, "sending", err)
	}
	return nil
}

// A duplex is a session on its connection. Whoever holds the session's turn
// may write, which keeps envelopes in order.
type duplex struct {
	s    *served
	conn Conn
}

func (d *duplex) write(ctx context.Context, m *Message) error {
	e, err := d.s.line.seal(m, true)
	if err != nil {
		return err
	}
	return sendWithin(ctx, d.conn, e)
}

// read answers envelopes until the session or the connection ends.
func (d *duplex) read(ctx context.Context) error {
	for refusals := 0; ; {
		e, err := d.conn.Receive(ctx)
		if err == nil {
			err = e.check()
		}
		if err != nil {
			return typed(ErrTransport, "receiving", err)
		}
		if _, err := d.s.r.find(d.s.id); err != nil {
			return err
		}
		var sendErr error
		err = d.s.handle(ctx, e, func(m *Message, sealed bool) error {
			if sealed {
				sendErr = d.write(ctx, m)
			} else {
				sendErr = sendWithin(ctx, d.conn, d.s.r.unsigned(e, m))
			}
			return sendErr
		})
		switch {
		case sendErr != nil:
			return sendErr
		case d.s.ctx.Err() != nil:
			return err
		case err == nil || errors.Is(err, ErrBusy):
			refusals = 0
		default:
			if refusals++; refusals == maxRefusals {
				return err
			}
		}
	}
}

// push sends the conversation's messages, and then its conclusion.
func (d *duplex) push(ctx context.Context) {
	s := d.s
	for last := (*outgoing)(nil); ; {
		out, err := s.talk.next(ctx, last)
		if err != nil {
			return
		}
		m := &Message{Type: TypeSessionClose, SessionID: s.id}
		if out != nil {
			m = &Message{Type: TypeStreamingMessage, ID: out.frame.ID, Content: out.frame.Content, Unprompted: true}
		}
		select {
		case s.turn <- struct{}{}:
		case <-ctx.Done():
			return
		}
		// After the receipt, the initiator is closing the session by itself.
		if s.phase == phaseExecution {
			if err = s.recheckIfDue(ctx); err == nil {
				err = d.write(ctx, m)
			} else {
				if f, ok := errors.AsType[fatal](err); ok {
					err = f.error
				}
				_ = d.write(ctx, ErrorMessage(err)) // the session ends either way
			}
		}
		<-s.turn
		if err != nil {
			s.end(err)
		}
		if last = out; err != nil || out == nil {
			return
		}
	}
}
