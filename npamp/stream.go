package npamp

import (
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"time"

	wire "github.com/agentproto/agentproto/internal/npampwire"
	"github.com/agentproto/agentproto/npamp/internal/buffer"
	"github.com/agentproto/agentproto/npamp/internal/wait"
)

// maxStreamData is the most data in one frame, and so a stream's turn.
const maxStreamData = 32 << 10

// ResetCode says why a stream was reset.
type ResetCode uint64

// The codes of the stream companion, section 8.
const (
	ResetNoError ResetCode = iota // cancelled, or closed with data unread
	ResetIDInvalid
	ResetFlowControl
	ResetState
	ResetInitialWindow
	ResetContentType
	ResetResourceExhausted
)

// StreamError reports that a stream was reset. The association lives on.
type StreamError struct {
	Code   ResetCode
	Remote bool // the peer reset it
}

func (e *StreamError) Error() string {
	reasons := []string{"cancelled", "invalid ID", "flow control", "state error", "invalid window", "unsupported content type", "resources exhausted"}
	reason, by := fmt.Sprint("code ", uint64(e.Code)), ""
	if e.Code < ResetCode(len(reasons)) {
		reason = reasons[e.Code]
	}
	if e.Remote {
		by = " by the peer"
	}
	return "npamp: stream reset" + by + ": " + reason
}

// A Stream is a two-way byte stream within an association, with its own flow
// control. It is a [net.Conn], and must be closed like one.
type Stream struct {
	a       *Association
	id      uint64
	content Content

	readDeadline, writeDeadline wait.Alarm
	writing                     sync.Mutex // keeps each Write whole

	// Guarded by receiver.mu.
	data     buffer.Queue
	credit   credit
	answered bool  // both sides have sent STREAM_OPEN
	ended    bool  // the peer has sent all its data
	readErr  error // follows the data, if the stream did not end
	closed   bool
	readable wait.Signal

	// Guarded by sender.mu.
	sent, limit uint64
	writeErr    error
	writable    wait.Signal
}

var _ net.Conn = (*Stream)(nil)

var errStreamClosed = &Error{Code: ErrClosed, Detail: "the stream is closed"}

// Read returns io.EOF after the peer's Close or CloseWrite. Data that arrived
// before a reset, or before the association ended, is still returned.
func (s *Stream) Read(p []byte) (int, error) {
	r := &s.a.receiver
	r.mu.Lock()
	defer r.mu.Unlock()
	for {
		deadline, passed := s.readDeadline.Done()
		switch {
		case s.closed:
			return 0, errStreamClosed
		case passed:
			return 0, os.ErrDeadlineExceeded
		case s.data.Len() > 0 || len(p) == 0:
			n := s.data.Read(p)
			r.consumeStream(s, n)
			return n, nil
		case s.ended:
			return 0, io.EOF
		case s.readErr != nil:
			return 0, s.readErr
		case r.err != nil:
			return 0, r.err
		}
		s.readable.Wait(&r.mu, deadline)
	}
}

// Write waits while the peer's window is full.
func (s *Stream) Write(p []byte) (n int, err error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	for {
		m, err := s.writeFrame(p[n:])
		if n += m; err != nil || n == len(p) {
			return n, err
		}
	}
}

func (s *Stream) writeFrame(p []byte) (int, error) {
	out := &s.a.sender
	c := &out.channels[s.a.receiver.streams.index]
	out.mu.Lock()
	defer out.mu.Unlock()
	for admitted := 0; ; {
		deadline, passed := s.writeDeadline.Done()
		switch n := int(min(uint64(len(p)), maxStreamData, s.limit-s.sent)); {
		case s.writeErr != nil:
			return 0, s.writeErr
		case out.err != nil:
			return 0, out.err
		case passed:
			return 0, os.ErrDeadlineExceeded
		case len(p) == 0:
			return 0, nil
		case admitted > 0:
			var head [wire.MaxStreamHead]byte
			f := wire.StreamFrame{Type: wire.TypeStreamData, ID: s.id, Offset: s.sent, Data: p[:admitted]}
			out.seal(c, wire.Header{Type: f.Type}, f.AppendHead(head[:0]), f.Data)
			s.sent += uint64(admitted)
			return admitted, nil
		case n == 0:
			s.writable.Wait(&out.mu, deadline)
		case out.admit(c, wire.MaxStreamHead+n+frameCost, false, deadline):
			admitted = n
		}
	}
}

// CloseWrite tells the peer that no more data follows. Reading goes on.
func (s *Stream) CloseWrite() error {
	out := &s.a.sender
	out.mu.Lock()
	defer out.mu.Unlock()
	if s.writeErr == nil {
		s.post(wire.StreamFrame{Type: wire.TypeStreamClose, Offset: s.sent})
		s.stopWriting(errStreamClosed)
	}
	return nil
}

// Close ends both directions without waiting. What was written is still
// delivered, followed by io.EOF, and the peer's further writes fail.
func (s *Stream) Close() error {
	r := &s.a.receiver
	r.mu.Lock()
	defer r.mu.Unlock()
	_ = s.CloseWrite()
	if s.data.Len() > 0 && !s.ended { // the peer may be waiting for a window
		r.reset(s, ResetNoError)
	}
	r.closeStream(s)
	return nil
}

// Reset closes the stream, and gives the peer a *StreamError in place of io.EOF.
func (s *Stream) Reset(code ResetCode) {
	r := &s.a.receiver
	r.mu.Lock()
	defer r.mu.Unlock()
	r.reset(s, code)
	r.closeStream(s)
}

// post sends a frame without data. The caller holds sender.mu.
func (s *Stream) post(f wire.StreamFrame) {
	f.ID = s.id
	s.a.postStreamFrame(f)
}

// stopWriting fails every Write, waiting or to come. The caller holds sender.mu.
func (s *Stream) stopWriting(err error) {
	if s.writeErr == nil {
		s.writeErr = err
	}
	s.writeDeadline.Ring()
}

// Content returns what the opener said of the stream's data.
func (s *Stream) Content() Content { return s.content }

// Association returns the association that carries s, whose State names the peer.
func (s *Stream) Association() *Association { return s.a }

// ExportKeyingMaterial is [Association.ExportKeyingMaterial]: every stream of an
// association gives the same result.
func (s *Stream) ExportKeyingMaterial(label string, context []byte, length int) ([]byte, error) {
	return s.a.ExportKeyingMaterial(label, context, length)
}

// LocalAddr returns the association's local address.
func (s *Stream) LocalAddr() net.Addr { return s.a.LocalAddr() }

// RemoteAddr returns the association's remote address.
func (s *Stream) RemoteAddr() net.Addr { return s.a.RemoteAddr() }

// SetDeadline implements [net.Conn].
func (s *Stream) SetDeadline(t time.Time) error {
	s.readDeadline.Set(t)
	return s.SetWriteDeadline(t)
}

// SetReadDeadline implements [net.Conn].
func (s *Stream) SetReadDeadline(t time.Time) error {
	s.readDeadline.Set(t)
	return nil
}

// SetWriteDeadline implements [net.Conn]. The stream is still usable after a
// Write has timed out.
func (s *Stream) SetWriteDeadline(t time.Time) error {
	s.writeDeadline.Set(t)
	return nil
}
