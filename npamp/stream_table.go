package npamp

import (
	"time"

	crypt "github.com/agentproto/agentproto/internal/npampcrypto"
	wire "github.com/agentproto/agentproto/internal/npampwire"
	"github.com/agentproto/agentproto/internal/ratelimit"
	"github.com/agentproto/agentproto/npamp/internal/wait"
)

// A stream's window starts small, and doubles while its reader keeps up.
// Sections here are those of the stream companion.
const (
	firstStreamWindow = 32 << 10
	maxStreamWindow   = 1 << 20
	streamGrowth      = 16 << 20 // shared by an association's streams
)

// A streamTable is guarded by receiver.mu.
type streamTable struct {
	index  int    // of the Stream channel; it never changes
	parity uint64 // of our IDs (section 6.1)

	byID     map[uint64]*Stream // those that may still get frames
	nextID   [2]uint64          // by parity
	count    [2]int             // by parity, until Close
	buffered int
	grown    uint64
	rate     *ratelimit.Limiter[struct{}]

	backlog  []*Stream // awaiting AcceptStream
	arrived  wait.Signal
	refusing bool // a Listener was closed, and nobody has accepted since
}

func (t *streamTable) init(index int, role crypt.Direction) {
	t.index, t.parity, t.nextID = index, uint64(role), [2]uint64{0, 1}
}

func (r *receiver) addStream(id uint64, content Content) *Stream {
	t := &r.streams
	s := &Stream{a: r.a, id: id, content: content, credit: newCredit(firstStreamWindow)}
	if t.byID == nil {
		t.byID = make(map[uint64]*Stream)
	}
	t.byID[id] = s
	t.count[id%2]++
	r.sendStreamFrame(wire.StreamFrame{Type: wire.TypeStreamOpen, ID: id, Offset: s.credit.granted, Content: content.Type, Data: []byte(content.Hint)})
	return s
}

func (r *receiver) sendStreamFrame(f wire.StreamFrame) {
	r.a.sender.mu.Lock()
	defer r.a.sender.mu.Unlock()
	r.a.postStreamFrame(f)
}

// postStreamFrame sends any frame but STREAM_DATA. The caller holds sender.mu.
func (a *Association) postStreamFrame(f wire.StreamFrame) {
	var head [2 * wire.MaxStreamHead]byte
	a.sender.post(&a.sender.channels[a.receiver.streams.index], f.Type, append(f.AppendHead(head[:0]), f.Data...))
}

// detach ends s on the wire. Its data stays readable.
func (r *receiver) detach(s *Stream, err error, tell *wire.StreamFrame) {
	if r.streams.byID[s.id] != s {
		return
	}
	delete(r.streams.byID, s.id)
	s.readErr = err
	s.readable.Broadcast()
	r.a.sender.mu.Lock()
	defer r.a.sender.mu.Unlock()
	s.stopWriting(err)
	if tell != nil {
		tell.Offset = s.sent
		s.post(*tell)
	}
}

func resetFrame(id uint64, code ResetCode) wire.StreamFrame {
	return wire.StreamFrame{Type: wire.TypeStreamReset, ID: id, Code: uint64(code)}
}

func (r *receiver) reset(s *Stream, code ResetCode) {
	f := resetFrame(s.id, code)
	r.detach(s, &StreamError{Code: code}, &f)
}

// loseStreams resets every stream, since any may have lost its end.
func (r *receiver) loseStreams() {
	for id, s := range r.streams.byID {
		f := resetFrame(id, ResetState)
		r.detach(s, errorf(ErrMessageLost, "frames of channel Stream may be missing"), &f)
	}
}

// closeStream frees all that s holds.
func (r *receiver) closeStream(s *Stream) {
	if s.closed {
		return
	}
	r.detach(s, errStreamClosed, nil)
	t := &r.streams
	t.count[s.id%2]--
	t.buffered -= s.data.Len()
	t.grown -= s.credit.window - firstStreamWindow
	s.closed = true
	s.data.Reset()
	s.readDeadline.Ring()
}

func (r *receiver) consumeStream(s *Stream, n int) {
	t, c := &r.streams, &s.credit
	t.buffered -= n
	if c.consumed += uint64(n); c.granted-c.consumed > c.window/2 || s.ended || s.readErr != nil {
		return
	}
	keepsUp := uint64(s.data.Len()) <= c.window/2
	if keepsUp && c.window < maxStreamWindow && t.grown+c.window <= streamGrowth {
		t.grown += c.window
		c.window *= 2
	}
	c.granted = c.consumed + c.window
	r.sendStreamFrame(wire.StreamFrame{Type: wire.TypeStreamWindow, ID: s.id, Offset: c.granted})
}

func (r *receiver) handleStreamFrame(frame *opened) error {
	f, err := wire.ParseStreamFrame(frame.Type, frame.body)
	if !f.HasID {
		return err // no stream to blame (section 8)
	}
	s := r.streams.byID[f.ID]
	switch {
	case f.Type == wire.TypeStreamReset: // never answered (section 5.4)
		if err != nil {
			f.Code = uint64(ResetState)
		}
		if s != nil {
			r.detach(s, &StreamError{Code: ResetCode(f.Code), Remote: true}, nil)
		}
	case s == nil && err != nil:
		r.sendStreamFrame(resetFrame(f.ID, ResetState))
	case s == nil:
		r.handleUnknownStream(&f)
	case err != nil:
		r.reset(s, ResetState)
	default:
		if code := r.applyStreamFrame(s, &f); code != ResetNoError {
			r.reset(s, code)
		}
	}
	return nil
}

func (r *receiver) handleUnknownStream(f *wire.StreamFrame) {
	t := &r.streams
	parity := f.ID % 2
	used := f.ID < t.nextID[parity]
	switch {
	case f.Type == wire.TypeStreamData && used: // we have closed it, and the peer writes on
		r.sendStreamFrame(resetFrame(f.ID, ResetNoError))
	case used && (f.Type != wire.TypeStreamOpen || parity == t.parity): // it crossed our close
	case f.Type != wire.TypeStreamOpen:
		r.sendStreamFrame(resetFrame(f.ID, ResetState))
	case used || parity == t.parity || f.ID > 1<<62:
		r.sendStreamFrame(resetFrame(f.ID, ResetIDInvalid))
	default:
		t.nextID[parity] = f.ID + 2
		if t.rate == nil {
			t.rate = ratelimit.New[struct{}](r.limits.StreamRate, time.Second, 1)
		}
		if t.refusing || len(f.Data) > maxHint || t.count[parity] >= r.limits.Streams || !t.rate.Allow(struct{}{}, time.Now()).Allowed {
			r.sendStreamFrame(resetFrame(f.ID, ResetResourceExhausted))
			return
		}
		s := r.addStream(f.ID, Content{Type: f.Content})
		s.content.Hint, s.answered, s.ended, s.limit = string(f.Data), true, f.Fin, f.Offset
		t.backlog = append(t.backlog, s)
		t.arrived.Broadcast()
	}
}

// applyStreamFrame returns the code with which to reset s, or ResetNoError.
func (r *receiver) applyStreamFrame(s *Stream, f *wire.StreamFrame) ResetCode {
	c := &s.credit
	switch {
	case f.Type == wire.TypeStreamOpen && s.answered:
		return ResetIDInvalid
	case f.Type == wire.TypeStreamOpen:
		s.answered, s.ended = true, f.Fin
		s.raiseLimit(f.Offset)
	case !s.answered:
		return ResetState
	case f.Type == wire.TypeStreamWindow:
		s.raiseLimit(f.Offset)
		return ResetNoError
	case f.Type == wire.TypeStreamClose:
		if f.Offset != c.received {
			return ResetState
		}
		s.ended = true
	case s.ended:
		return ResetState
	case f.Offset != c.received || uint64(len(f.Data)) > c.granted-c.received:
		return ResetFlowControl
	default:
		s.data.Write(f.Data)
		c.received += uint64(len(f.Data))
		r.streams.buffered += len(f.Data)
		s.ended = f.Fin
	}
	s.readable.Broadcast()
	return ResetNoError
}

func (s *Stream) raiseLimit(limit uint64) {
	s.a.sender.mu.Lock()
	defer s.a.sender.mu.Unlock()
	s.limit = max(s.limit, limit)
	s.writable.Broadcast()
}
