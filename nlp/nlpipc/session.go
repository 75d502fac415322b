package nlpipc

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/agentproto/agentproto/nlp"
)

const (
	// maxHandshakeBytes bounds what an unknown peer can make us hold.
	maxHandshakeBytes = 64 << 10
	// maxPipelined is how many requests one connection may have under way
	// before it is no longer read.
	maxPipelined = 256
	// lastWords is how long a closing connection has to take what is left to send.
	lastWords = 10 * time.Second
)

var (
	errIdle        = errors.New("nlpipc: the connection was idle")
	errNoHandshake = errors.New("nlpipc: no handshake came in time")
	errSlowReader  = errors.New("nlpipc: the peer does not read its replies")
)

// A session is the provider's end of one connection. One goroutine reads lines
// and another writes them, so that a stream which cannot be interrupted, such
// as a terminal, holds up nothing else.
type session struct {
	Config
	in     io.ReadCloser
	out    io.WriteCloser
	peer   nlp.Peer
	socket bool

	// link ends when the connection does, with the reason as its cause.
	link   context.Context
	hangUp context.CancelCauseFunc
	// The reader fetches one line for each size limit that is sent on want.
	want   chan int
	lines  chan line
	writes chan write
}

type line struct {
	data []byte
	err  error
}

type write struct {
	data []byte
	done chan struct{}
}

func newSession(cfg Config, in io.ReadCloser, out io.WriteCloser) *session {
	s := &session{Config: cfg, in: in, out: out, want: make(chan int, 1), lines: make(chan line), writes: make(chan write)}
	s.peer.SessionID = "sess_" + uuid.NewString()
	s.link, s.hangUp = context.WithCancelCause(context.Background())
	context.AfterFunc(s.link, s.closeStreams)
	go s.readLines()
	go s.writeLines()
	return s
}

func (s *session) closeStreams() {
	_ = s.out.Close()
	_ = s.in.Close()
}

func (s *session) readLines() {
	reader := lineReader{r: bufio.NewReader(s.in), partial: s.Limits.MessageTimeout, stalled: func() {
		s.Logger.Info("nlpipc: partial message discarded", "session_id", s.peer.SessionID, "after", s.Limits.MessageTimeout)
		s.refuse(nil, nlp.Errorf(nlp.ErrMalformed, "a message was not finished, with its line end, within %v", s.Limits.MessageTimeout))
		s.hangUp(errPartial)
	}}
	for {
		select {
		case limit := <-s.want:
			data, err := reader.next(limit)
			if errors.Is(err, errPartial) {
				return
			}
			select {
			case s.lines <- line{data, err}:
			case <-s.link.Done():
			}
		case <-s.link.Done():
			return
		}
	}
}

func (s *session) writeLines() {
	for {
		select {
		case w := <-s.writes:
			timer := time.AfterFunc(s.Limits.MessageTimeout, func() { s.hangUp(errSlowReader) })
			if _, err := s.out.Write(w.data); err != nil {
				s.hangUp(err)
			}
			timer.Stop()
			close(w.done)
		case <-s.link.Done():
			return
		}
	}
}

// send returns when m has been written, or the connection has ended.
func (s *session) send(m *nlp.Message) {
	data, err := m.Encode()
	if err != nil {
		s.Logger.Error("nlpipc: cannot encode a message", "type", m.Type(), "err", err)
		if m.Type() != nlp.TypeError {
			return
		}
		data, _ = s.Server.Refuse(&nlp.Message{ID: m.CorrelationID}, nlp.ErrInternal).Encode()
	}
	w := write{append(data, '\n'), make(chan struct{})}
	select {
	case s.writes <- w:
	case <-s.link.Done():
	}
	select {
	case <-w.done:
	case <-s.link.Done():
	}
}

func (s *session) refuse(request *nlp.Message, err error) { s.send(s.Server.Refuse(request, err)) }

// run calls f, and gives the connection a last few seconds once ctx has ended.
func (s *session) run(ctx context.Context, f func() error) error {
	defer s.hangUp(errClosed())
	defer context.AfterFunc(ctx, func() {
		pause(s.link, lastWords)
		s.hangUp(errClosed())
	})()
	return f()
}

func (s *session) runStdio(ctx context.Context, credential nlp.Credential) error {
	s.peer.Credential = credential
	return s.run(ctx, func() error {
		caller, err := s.Server.Authenticate(ctx, s.peer)
		if err != nil {
			s.refuse(nil, err)
			return err
		}
		return s.converse(ctx, caller, nil)
	})
}

func (s *session) runSocket(ctx context.Context, agents *tally) error {
	s.socket = true
	return s.run(ctx, func() error {
		m, caller, err := s.readHandshake(ctx)
		if err == nil {
			key := string(caller.Role) + " " + caller.ID
			if agents.enter(key) {
				defer agents.leave(key)
				return s.converse(ctx, caller, m)
			}
			err = nlp.Errorf(nlp.ErrUnavailable, "this agent already has %d connections", agents.most).With("retry_after_seconds", 1)
		}
		if isRefusal(err) {
			s.refuse(m, err)
		}
		return err
	})
}

func (s *session) readHandshake(ctx context.Context) (*nlp.Message, *nlp.Caller, error) {
	timer := time.NewTimer(s.Limits.HandshakeTimeout)
	defer timer.Stop()
	s.want <- maxHandshakeBytes
	var l line
	select {
	case l = <-s.lines:
	case <-timer.C:
		return nil, nil, errNoHandshake
	case <-ctx.Done():
		return nil, nil, context.Cause(ctx)
	case <-s.link.Done():
		return nil, nil, context.Cause(s.link)
	}
	m, err := s.parse(l, maxHandshakeBytes)
	if err != nil {
		return m, nil, err
	}
	handshake, ok := m.Payload.(*nlp.Handshake)
	if !ok {
		return m, nil, nlp.Errorf(nlp.ErrInvalidAgent, "the first message must be a handshake")
	}
	s.peer.Credential, s.peer.Agent = handshake.Credential, handshake.AgentRef
	admission, err := s.Server.Admit(ctx, s.peer, nlp.TypeHandshake)
	return m, admission.Caller, err
}

// isRefusal reports whether err is one to tell the peer.
func isRefusal(err error) bool {
	e, ok := errors.AsType[*nlp.Error](err)
	return ok && e.Code != nlp.ErrClosed
}

// parse returns an *nlp.Error for a bad message, and any other error if the input has ended.
func (s *session) parse(l line, limit int) (*nlp.Message, error) {
	switch {
	case errors.Is(l.err, errLineTooLong):
		code := nlp.ErrMalformed // §2.3
		if s.socket {
			code = nlp.ErrTooLarge // §11.6
		}
		return nil, nlp.Errorf(code, "the message is larger than %d bytes", limit).With("max_message_size_bytes", limit)
	case errors.Is(l.err, errCutShort):
		return nil, nlp.Errorf(nlp.ErrMalformed, "the last message has no line end, and was not carried out")
	case l.err != nil:
		return nil, l.err
	}
	return nlp.ParseMessage(l.data)
}

// converse answers the handshake, if there is one, and then every request.
func (s *session) converse(ctx context.Context, caller *nlp.Caller, handshake *nlp.Message) error {
	var forwarder sync.WaitGroup
	defer forwarder.Wait()
	subscription, unsubscribe := context.WithCancel(ctx)
	defer unsubscribe()
	// Subscribing first means that no rotation after the handshake is missed.
	notices, err := s.Server.Subscribe(subscription, caller)
	if err != nil {
		s.Logger.Info("nlpipc: no notices on this connection", "session_id", s.peer.SessionID, "err", err)
	}
	if handshake != nil {
		ack := s.Server.Serve(ctx, caller, handshake)
		if s.send(ack); ack.Err() != nil {
			return ack.Err()
		}
	}
	forwarder.Go(func() { s.forward(subscription, notices) })
	return s.serveRequests(ctx)
}

func (s *session) forward(ctx context.Context, notices <-chan *nlp.RotationNotification) {
	for {
		select {
		case notice, ok := <-notices:
			if !ok {
				return
			}
			if _, err := s.Server.Authenticate(ctx, s.peer); err == nil {
				s.send(nlp.NewMessage(notice, s.Now()))
			}
		case <-ctx.Done():
			return
		}
	}
}

func (s *session) serveRequests(ctx context.Context) error {
	running, finished := 0, make(chan struct{})
	defer func() {
		for ; running > 0; running-- {
			<-finished
		}
	}()
	idle := time.NewTimer(s.Limits.IdleTimeout)
	defer idle.Stop()
	for asked := false; ; {
		if !asked && running < maxPipelined {
			s.want <- nlp.MaxMessageBytes
			asked = true
		}
		if idle.Stop(); running == 0 && s.socket {
			idle.Reset(s.Limits.IdleTimeout)
		}
		select {
		case l := <-s.lines:
			asked = false
			m, err := s.parse(l, nlp.MaxMessageBytes)
			if err != nil && !isRefusal(err) {
				if errors.Is(err, io.EOF) {
					return nil
				}
				return fmt.Errorf("nlpipc: %w", err)
			}
			running++
			go func() {
				s.send(s.answer(ctx, m, err))
				finished <- struct{}{}
			}()
		case <-finished:
			running--
		case <-idle.C:
			return errIdle
		case <-ctx.Done():
			return nil
		case <-s.link.Done():
			return context.Cause(s.link)
		}
	}
}

// answer returns the reply to a message, or to the error that came in its place.
func (s *session) answer(ctx context.Context, m *nlp.Message, parseErr error) *nlp.Message {
	var t nlp.MessageType
	if parseErr == nil {
		t = m.Type()
	}
	admission, err := s.Server.Admit(ctx, s.peer, t)
	switch {
	case err != nil:
		return s.Server.Refuse(m, err)
	case parseErr != nil:
		return s.Server.Refuse(m, parseErr)
	case t == nlp.TypeHandshake:
		return s.Server.Refuse(m, nlp.Errorf(nlp.ErrUnknownMessageType, "a handshake is only the first message on a socket"))
	}
	return s.Server.Serve(ctx, admission.Caller, m)
}
