package npamp

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	crypt "github.com/agentproto/agentproto/internal/npampcrypto"
	shake "github.com/agentproto/agentproto/internal/npampshake"
	wire "github.com/agentproto/agentproto/internal/npampwire"
	"github.com/agentproto/agentproto/npamp/internal/buffer"
	"github.com/agentproto/agentproto/npamp/internal/wait"
)

// A receiver acts on authentic frames, and holds messages until they are taken.
type receiver struct {
	a          *Association
	limits     *Limits
	compressed channelSet
	arriving   atomic.Bool  // since the last look, bytes have come that may prove authentic
	assembling atomic.Int64 // bytes set aside for large frames on lanes

	mu      sync.Mutex
	stats   Stats
	looked  uint64      // stats.FramesReceived at the last look for life
	err     *Error      // what ended the association
	changed wait.Signal // anything but a message or a stream's data
	dropped *Error      // set by unexpected, for the reader to report

	inboxes  []inbox
	ready    channelSet // inboxes that are not empty
	rota     rota
	arrived  wait.Signal
	buffered int  // the cost of all that the inboxes hold
	stalled  bool // the reader waits for Receive
	credit   credit

	frames     uint64 // outside Control
	fence      uint64 // the peer's count of them, as of its last FENCE
	incomplete bool   // a loss has been reported

	probes  probes
	rekey   rekey
	streams streamTable
}

func (r *receiver) init(a *Association, role crypt.Direction, compressed channelSet) {
	r.a, r.limits, r.compressed = a, &a.endpoint.cfg.Limits, compressed
	r.rota = newRota(a.state.Channels)
	r.inboxes = make([]inbox, len(a.state.Channels))
	for i := range r.inboxes {
		r.inboxes[i].credit = newCredit(r.limits.channelWindow())
	}
	r.credit = newCredit(uint64(r.limits.ReceiveBuffer))
	if a.rules.Strict && !a.state.Extended {
		r.credit.granted = draft02Window
		r.release(0)
	}
	r.streams.init(slices.Index(a.state.Channels, ChannelStream), role)
}

func (r *receiver) wakeAll() {
	r.changed.Broadcast()
	r.arrived.Broadcast()
	r.streams.arrived.Broadcast()
	for i := range r.inboxes {
		r.inboxes[i].arrived.Broadcast()
	}
}

// alive reports whether the peer has been heard since the last call, or could
// not be because we are not reading.
func (r *receiver) alive() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	heard := r.looked != r.stats.FramesReceived
	r.looked = r.stats.FramesReceived
	return r.arriving.Swap(false) || heard || r.stalled
}

// await waits until done reports true. The caller holds r.mu.
func (r *receiver) await(ctx context.Context, done func() bool) error {
	for !done() {
		if r.err != nil {
			return r.err
		}
		if !r.changed.Wait(&r.mu, ctx.Done()) {
			return context.Cause(ctx)
		}
	}
	return nil
}

func (a *Association) acceptLanes() {
	for range maxChannels - 1 {
		lane, err := a.lanes.AcceptLane(a.ctx)
		if err != nil {
			a.transportFailed(err) // the reader of Control may be held by a FENCE
			return
		}
		a.workers.Go(func() {
			if err := a.read(&frameReader{r: lane, lane: true}); !errors.Is(err, ErrTransport) {
				a.fail(err)
			} else {
				a.transportFailed(err) // a lane lasts as long as the association
			}
		})
	}
}

// read handles the frames of the transport or of one lane, until an error.
func (a *Association) read(frames *frameReader) error {
	defer frames.release()
	r := &a.receiver
	frames.arriving = &r.arriving
	onTransport := !frames.lane
	for {
		h, err := frames.header()
		if err != nil {
			return err
		}
		frame, err := r.takeFrame(frames, h)
		if err != nil {
			return err
		}
		f := opened{Header: h}
		var drop *Error
		switch {
		case wire.IsGREASE(h.Channel): // section 8.3
			r.arriving.Store(false)
			continue
		case a.lanes != nil && onTransport != (h.Channel == wire.ChannelControl):
			drop = dropChannel
		default:
			drop = a.opener.open(&f, frame, frames)
		}
		if drop == nil {
			drop, err = r.handle(&f)
		} else {
			r.count(drop)
		}
		if err != nil {
			return err
		}
		if drop != nil {
			a.emit(EventDropped, drop)
		}
	}
}

// takeFrame reads the rest of a frame, if its length is acceptable.
func (r *receiver) takeFrame(frames *frameReader, h wire.Header) ([]byte, error) {
	limit := r.limits.MessageSize + fragmentPrefix
	switch {
	case h.Channel == wire.ChannelStream && h.Type == wire.TypeStreamData:
		limit = maxStreamWindow + 2*wire.MaxStreamHead
	case !wire.IsMessageType(h.Channel, h.Type):
		limit = max(limit, shake.MaxFrame)
	}
	size := wire.HeaderSize + int(h.Length)
	if int(h.Length) > limit+wire.TagSize {
		return nil, errorf(ErrTooLarge, "frame of %d bytes is past Limits.MessageSize", size)
	}
	if size > buffer.Large && frames.lane {
		// Within its credit, a peer cannot have more on the way.
		defer r.assembling.Add(-int64(h.Length))
		if r.assembling.Add(int64(h.Length)) > int64(r.limits.ReceiveBuffer) {
			return nil, errorf(ErrFlowControl, "frames on the way exceed the credit")
		}
	}
	return frames.take(size)
}

func (r *receiver) count(drop *Error) {
	r.arriving.Store(false)
	r.mu.Lock()
	defer r.mu.Unlock()
	switch drop {
	case dropCleartext:
		r.stats.Cleartext++
	case dropForged:
		r.stats.Forged++
	case dropReplayed:
		r.stats.Replayed++
	default:
		r.stats.UnknownChannel++
	}
}

// unexpected judges an authentic frame that has no place: under draft -02 it is
// fatal, and otherwise it is dropped.
func (r *receiver) unexpected(what string) error {
	err := &Error{Code: ErrUnexpectedMessage, Detail: what}
	if r.a.rules.Strict {
		return err
	}
	r.stats.Unexpected++
	r.dropped = err
	return nil
}

func (r *receiver) handle(f *opened) (drop *Error, err error) {
	a := r.a
	message := wire.IsMessageType(f.Channel, f.Type)
	opensStream := f.Channel == wire.ChannelStream && f.Type == wire.TypeStreamOpen
	if (message || opensStream) && !a.permits(Channel(f.Channel), f.Type) {
		return nil, errorf(ErrUnexpectedMessage, "type %#04x on %v is not allowed in a read-only association", f.Type, Channel(f.Channel))
	}
	allowed := a.rules.FlagsAllowed
	if !message || !a.state.Extended {
		allowed &^= wire.FlagFRAG
	}
	if !message || r.compressed&(1<<f.index) == 0 {
		allowed &^= wire.FlagCOMP
	}
	if f.Flags&^allowed != 0 {
		return nil, errorf(ErrUnexpectedMessage, "flags %#x are not allowed on this frame", f.Flags&^allowed)
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	if r.err != nil {
		if f.Type == wire.TypeCloseAck || f.Type == wire.TypeError { // both sides closed at once
			a.hangUp(r.err)
		}
		return nil, nil
	}
	r.stats.FramesReceived++
	r.stats.BytesReceived += wire.HeaderSize + uint64(f.Length)
	if f.skipped > 0 {
		r.noteGap(f.index)
	}
	if f.index > 0 {
		r.countFrame(f)
		if r.credit.received += uint64(f.Length); a.complete && r.credit.received > r.credit.granted {
			return nil, errorf(ErrFlowControl, "the association's credit is exceeded")
		}
	}
	if message {
		return nil, r.handleMessage(f)
	}
	if f.index > 0 {
		r.release(f.Length)
	}
	err = r.dispatch(f)
	drop, r.dropped = r.dropped, nil
	return drop, err
}

// dispatch acts on a frame of the protocol's own. The caller holds r.mu.
func (r *receiver) dispatch(f *opened) error {
	switch f.Type {
	case wire.TypeClose, wire.TypeCloseAck, wire.TypeFlowUpdate:
		if f.index > 0 && r.a.complete {
			return r.unexpected(wire.TypeName(f.Channel, f.Type) + " is not on Control")
		}
	}
	switch f.Type {
	case wire.TypePing, wire.TypePong, wire.TypePathChallenge, wire.TypePathResponse:
		return r.handleProbe(f)
	case wire.TypeClose:
		return r.handleClose(f.body)
	case wire.TypeCloseAck:
		return r.handleCloseAck(f.body)
	case wire.TypeError:
		return wire.ParseError(f.body)
	case wire.TypeKeyUpdate, wire.TypeKeyUpdateAck:
		return r.handleKeyUpdate(f)
	case wire.TypeFlowUpdate:
		return r.handleFlowUpdate(f.body)
	}
	switch control := f.index == 0; {
	case f.Channel == wire.ChannelStream && f.Type >= wire.TypeStreamOpen:
		return r.handleStreamFrame(f)
	case control && f.Type >= wire.TypeRatchet && f.Type <= wire.TypeRekemAck:
		return r.handleRatchet(f)
	case control && r.a.state.Extended && f.Type == wire.TypeChannelCredit:
		return r.handleChannelCredit(f.body)
	case control && r.a.state.Extended && f.Type == wire.TypeFence:
		return r.handleFence(f.body)
	}
	return r.unexpected("frame has an unknown type")
}
