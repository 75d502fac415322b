package muacpcoap

import (
	"encoding/binary"
	"errors"
	"hash/maphash"
	"net"
	"net/netip"
	"time"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/internal/coap"
)

// datagram is a received message. It points into the reader's buffer.
type datagram struct {
	coap.Message
	data []byte
	from netip.AddrPort
	size int // as it arrived
	// key is the same for a copy and for nothing else. It covers every byte, so
	// a forged message ID cannot make a real message pass for a duplicate.
	key uint64
	// outer is the last Block1 option of a request that came in outer blocks.
	outer coap.Block
}

func (e *Endpoint) read() {
	buf := make([]byte, 1<<16)
	for pause := time.Duration(0); ; {
		n, from, err := e.socket.read(buf)
		switch {
		case err == nil:
			pause = 0
			e.dispatch(buf[:n], from)
			continue
		case e.life.Err() != nil:
			return
		}
		e.emit(Event{Kind: EventFault, Err: err})
		if errors.Is(err, net.ErrClosed) || !sleep(e.life, pause) {
			return
		}
		pause = min(2*pause+time.Millisecond, time.Second)
	}
}

func (e *Endpoint) dispatch(data []byte, from netip.AddrPort) {
	m, err := coap.Parse(data)
	d := datagram{Message: m, data: data, from: from, size: len(data)}
	replying := m.Type == coap.Acknowledgement || m.Type == coap.Reset
	switch {
	case err != nil:
		e.dropped(from, &muacp.Error{Code: muacp.ErrMalformed, Err: err})
		if !errors.Is(err, coap.ErrHeader) {
			e.reject(d)
		}
	case m.Code == coap.Empty && replying:
		e.takeEmpty(d)
	case m.Code.IsResponse() && m.Type != coap.Reset:
		e.takeResponse(d)
	case m.Code.IsRequest() && !replying:
		d.key = e.keyOf(d)
		e.serve(d)
	default:
		e.reject(d) // which also answers a CoAP ping
	}
}

func (e *Endpoint) keyOf(d datagram) uint64 {
	return maphash.Bytes(e.seed, d.data) ^ maphash.Comparable(e.seed, d.from)
}

func (e *Endpoint) serve(d datagram) {
	switch {
	case !d.Options.Has(coap.OSCORE):
		e.servePlain(d)
	case d.Options.Has(coap.Block1):
		e.serveOuterBlock(d)
	case d.Options.Has(coap.EDHOC) && e.cfg.EDHOC != nil:
		e.enqueue(d)
	default:
		e.serveProtected(d)
	}
}

// reject resets a confirmable message (RFC 7252, section 4.2).
func (e *Endpoint) reject(d datagram) {
	if d.Type == coap.Confirmable && !e.cfg.RefusePlain {
		e.write(emptyMessage(coap.Reset, d.ID), d.from)
	}
}

func emptyMessage(t coap.Type, id uint16) []byte { return coap.Header{Type: t, ID: id}.Append(nil) }

// write sends what nobody waits on. The sender may have forged its address, so a
// failure is no fault of ours.
func (e *Endpoint) write(datagram []byte, to netip.AddrPort) {
	if err := e.socket.write(datagram, to); err != nil && e.life.Err() == nil {
		e.dropped(to, err)
	}
}

// takeEmpty acts on an ACK or a reset. Neither is authenticated, so for a
// protected request they only stop the retransmissions.
func (e *Endpoint) takeEmpty(d datagram) {
	e.mu.Lock()
	defer e.mu.Unlock()
	switch x := e.byID[messageID{d.from, d.ID}]; {
	case x == nil:
	case d.Type == coap.Reset && x.keys == nil:
		e.settle(x, rejected)
	case x.token == 0:
		e.settle(x, answered)
	case x.confirm:
		delete(e.byID, x.messageID)
		x.progress <- acknowledged
	}
}

// takeResponse ends the exchange that d answers. If d fails OSCORE, the exchange
// goes on as if it had not come.
func (e *Endpoint) takeResponse(d datagram) {
	var x *exchange
	var err error
	e.mu.Lock()
	if len(d.Token) == tokenSize {
		x = e.byToken[binary.BigEndian.Uint32(d.Token)]
	}
	if x == nil || x.addr != d.from || d.Type == coap.Acknowledgement && d.ID != x.id {
		e.mu.Unlock()
		if d.key = e.keyOf(d); d.Type == coap.Confirmable && !e.repeat(d) {
			e.reject(d)
		}
		return
	}
	if x.keys == nil {
		x.response = append(x.response[:0], d.data...)
	} else if err = e.unprotect(x, d.data); err != nil {
		e.mu.Unlock()
		e.dropped(d.from, err)
		return
	} else {
		x.peer.heard, x.peer.misses = e.now(), 0
	}
	if d.Type != coap.Confirmable {
		e.settle(x, answered)
		e.mu.Unlock()
		return
	}
	// The ACK goes first, in case the caller closes as soon as it has its answer.
	ack := emptyMessage(coap.Acknowledgement, d.ID)
	e.replies.Put(e.keyOf(d), ack, e.now())
	_ = e.socket.write(ack, d.from) // if it fails, the response comes again
	e.settle(x, answered)
	e.mu.Unlock()
}

func (e *Endpoint) unprotect(x *exchange, response []byte) (err error) {
	if err = e.checkTrust(x.keys); err == nil {
		x.response, err = x.keys.UnprotectResponse(x.response[:0], response, &x.binding)
	}
	return err
}

// repeat reports whether d is a copy of an authentic message, and if so sends
// what the first was sent (RFC 7252, section 4.5).
func (e *Endpoint) repeat(d datagram) bool {
	e.mu.Lock()
	reply, known := e.replies.Get(nil, d.key, e.now())
	if in := e.serving[d.key]; in != nil {
		if known = true; in.acked {
			reply = emptyMessage(coap.Acknowledgement, d.ID)
		}
	}
	e.mu.Unlock()
	if len(reply) > 0 {
		e.write(reply, d.from)
	}
	return known
}
