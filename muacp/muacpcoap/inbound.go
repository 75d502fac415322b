package muacpcoap

import (
	"net/netip"
	"time"

	"github.com/agentproto/agentproto/muacp/internal/coap"
	"github.com/agentproto/agentproto/muacp/oscore"
)

// maxConfirming bounds the separate responses being retransmitted. Further ones
// are sent once.
const maxConfirming = 1024

// inbound is a protected request from its arrival to its response. It is the
// muacp.Replier of its message.
type inbound struct {
	e       *Endpoint
	from    netip.AddrPort
	key     uint64
	outer   coap.Block
	binding oscore.Exchange

	request     []byte      // in the clear
	fields      coap.Fields // points into request
	truncated   bool
	plain, wire []byte // the response

	// Endpoint.mu guards the rest, once the request is in Endpoint.serving.
	header   coap.Header
	token    [coap.MaxToken]byte
	ackAt    time.Duration // when to stop waiting to piggyback; 0 if never
	acked    bool
	ackTimer *time.Timer
}

func (e *Endpoint) newInbound(d datagram) *inbound {
	in, ok := e.inbounds.Get().(*inbound)
	if !ok {
		in = &inbound{e: e}
	}
	in.from, in.key, in.outer, in.truncated, in.acked = d.from, d.key, d.outer, false, false
	in.header = coap.Header{Type: d.Type, ID: d.ID, Token: append(in.token[:0], d.Token...)}
	return in
}

func (in *inbound) free() {
	in.binding = oscore.Exchange{}
	in.e.inbounds.Put(in)
}

// begin records an authentic request as being served.
func (in *inbound) begin(peer string) {
	e := in.e
	e.mu.Lock()
	defer e.mu.Unlock()
	now := e.now()
	e.heardFrom(peer, in.from, now)
	if e.serving[in.key] = in; in.header.Type != coap.Confirmable {
		return
	}
	delay := e.cfg.Limits.AckTimeout / 4
	if in.ackAt = now + delay; in.ackTimer == nil {
		in.ackTimer = time.AfterFunc(delay, in.acknowledge)
	} else {
		in.ackTimer.Reset(delay)
	}
}

// acknowledge stops the retransmissions of a request whose handler is slow (RFC
// 7252, section 5.2.2).
func (in *inbound) acknowledge() {
	e := in.e
	e.mu.Lock()
	if in.ackAt == 0 || e.now() < in.ackAt || e.closed { // answered, or reused since
		e.mu.Unlock()
		return
	}
	in.acked, in.ackAt = true, 0
	ack, to := emptyMessage(coap.Acknowledgement, in.header.ID), in.from
	e.running.Add(1)
	e.mu.Unlock()
	defer e.running.Done()
	e.write(ack, to)
}

// end needs Endpoint.mu.
func (in *inbound) end() {
	if in.ackAt != 0 {
		in.ackAt = 0
		in.ackTimer.Stop()
	}
	delete(in.e.serving, in.key)
}

// Drop implements muacp.Replier.
func (in *inbound) Drop() {
	in.e.mu.Lock()
	in.end()
	in.e.mu.Unlock()
	in.free()
}

// Reply implements muacp.Replier.
func (in *inbound) Reply(msg []byte) {
	e := in.e
	code, f := coap.Changed, coap.Fields{Block1: in.fields.Block1}
	if in.truncated {
		code, f = coap.TooLarge, coap.Fields{Size1: uint32(e.receiver.MaxMessage)}
	}
	if len(msg) > 0 {
		f.Format = coap.FormatOf(e.cfg.ContentFormat)
	}
	if size := e.replyBlockSize(&in.fields); len(msg) > size {
		if f.ETag = e.hold(in, code, msg); f.ETag == nil {
			in.respond(coap.Unavailable, &coap.Fields{}, nil)
			return
		}
		f.Size2 = uint32(len(msg))
		f.Block2, msg = coap.Cut(msg, 0, size)
	}
	in.respond(code, &f, msg)
}

// respond protects and sends the response, and frees in.
func (in *inbound) respond(code coap.Code, f *coap.Fields, payload []byte) {
	in.plain = coap.Build(in.plain[:0], coap.Header{Code: code, Token: in.header.Token}, "", f, payload)
	keys := in.binding.Context()
	err := in.e.checkTrust(keys)
	if err == nil {
		in.wire, err = keys.ProtectResponse(in.e.life, in.wire[:0], in.plain, &in.binding)
	}
	if err != nil {
		in.e.emit(Event{Kind: EventDropped, Peer: keys.Peer(), Addr: in.from, Err: err})
		in.Drop()
		return
	}
	in.finish()
}

// finish sends in.wire, piggybacked if it still can be, and frees in.
func (in *inbound) finish() {
	defer in.free()
	e := in.e
	if in.outer.Present() {
		in.wire = withOuterBlock(in.wire, in.outer)
	}
	e.mu.Lock()
	in.end()
	var again []byte // for a copy of the request
	switch {
	case in.acked:
		e.replies.Put(in.key, emptyMessage(coap.Acknowledgement, in.header.ID), e.now())
		if e.confirmSeparately(in.wire, in.from) {
			e.mu.Unlock()
			return
		}
		coap.Restamp(in.wire, coap.NonConfirmable, e.nextID(in.from))
	case in.header.Type == coap.Confirmable:
		coap.Restamp(in.wire, coap.Acknowledgement, in.header.ID)
		again = in.wire
	default:
		coap.Restamp(in.wire, coap.NonConfirmable, e.nextID(in.from))
	}
	if !in.acked {
		e.replies.Put(in.key, again, e.now())
	}
	e.mu.Unlock()
	e.write(in.wire, in.from)
}

// confirmSeparately retransmits a response until it is acknowledged, and reports
// whether there was room to. It needs e.mu.
func (e *Endpoint) confirmSeparately(wire []byte, to netip.AddrPort) bool {
	if e.confirming == maxConfirming {
		return false
	}
	x := e.newExchange()
	x.addr, x.confirm, x.wire = to, true, append(x.wire[:0], wire...)
	if e.enter(x, false) != nil {
		return false
	}
	e.confirming++
	e.running.Go(func() {
		_ = e.transmit(x) // if it fails, so may the retransmissions
		if err := e.await(e.life, x, 0); err != nil && e.life.Err() == nil {
			e.dropped(to, err)
		}
		e.freeExchange(x)
		e.mu.Lock()
		defer e.mu.Unlock()
		e.confirming--
	})
	return true
}
