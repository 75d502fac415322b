package muacpcoap

import (
	"context"
	"encoding/binary"
	"hash/maphash"
	"math"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/internal/coap"
	"github.com/agentproto/agentproto/muacp/oscore"
)

const tokenSize = 4

// messageID names a message that an empty ACK or a reset may refer to.
type messageID struct {
	addr netip.AddrPort
	id   uint16
}

// progress is what the reading goroutine tells the owner of an exchange.
type progress uint8

const (
	acknowledged progress = iota // a response is still to come
	answered
	rejected
	aborted
)

// exchange is a message that we send, and wait on (RFC 7252, section 4). While
// it is in the tables, the reading goroutine may use binding and response.
type exchange struct {
	messageID
	token   uint32 // 0 for a separate response
	confirm bool
	peer    *peer
	keys    *oscore.Context // nil if unprotected
	binding oscore.Exchange

	plain, wire, response []byte
	transmissions         int
	slot                  chan struct{} // the peer's slots, while it holds one
	progress              chan progress
	timer                 *time.Timer
}

func (e *Endpoint) newExchange() *exchange {
	if x, ok := e.exchanges.Get().(*exchange); ok {
		return x
	}
	x := &exchange{progress: make(chan progress, 2), timer: time.NewTimer(time.Hour)}
	x.timer.Stop()
	return x
}

func (e *Endpoint) freeExchange(x *exchange) {
	x.peer, x.keys, x.binding = nil, nil, oscore.Exchange{}
	e.exchanges.Put(x)
}

func (e *Endpoint) nextID(to netip.AddrPort) uint16 {
	return uint16(e.ids[maphash.Comparable(e.seed, to)%uint64(len(e.ids))].Add(1))
}

// enter gives x.wire a message ID and, if it is a request, a token, neither of
// which OSCORE covers. It needs e.mu.
func (e *Endpoint) enter(x *exchange, request bool) error {
	if e.closed {
		return errClosed()
	}
	x.id = e.nextID(x.addr)
	for tries := 0; e.byID[x.messageID] != nil; x.id = e.nextID(x.addr) {
		if tries++; tries > math.MaxUint16 {
			return errorf(muacp.ErrResourceExhausted, "every message ID for %v is in use", x.addr)
		}
	}
	e.byID[x.messageID] = x
	kind := coap.NonConfirmable
	if x.confirm {
		kind = coap.Confirmable
	}
	coap.Restamp(x.wire, kind, x.id)
	if x.token, x.transmissions = 0, 0; request {
		for x.token == 0 || e.byToken[x.token] != nil {
			x.token = rand.Uint32() // ChaCha8, so unguessable (section 5.3.1)
		}
		e.byToken[x.token] = x
		binary.BigEndian.PutUint32(x.wire[coap.HeaderSize:], x.token)
	}
	return nil
}

// settle takes x out of the tables, and tells its owner why. It needs e.mu.
func (e *Endpoint) settle(x *exchange, p progress) {
	e.unlist(x)
	x.progress <- p
}

func (e *Endpoint) unlist(x *exchange) {
	if e.byID[x.messageID] == x {
		delete(e.byID, x.messageID)
	}
	if e.byToken[x.token] == x {
		delete(e.byToken, x.token)
	}
}

// abandon ends an exchange that may still be in the tables.
func (e *Endpoint) abandon(x *exchange) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for e.unlist(x); len(x.progress) > 0; {
		<-x.progress
	}
}

func (e *Endpoint) transmit(x *exchange) error {
	x.transmissions++
	if err := e.socket.write(x.wire, x.addr); err != nil {
		if e.life.Err() != nil {
			return errClosed()
		}
		return &muacp.Error{Code: muacp.ErrUnreachable, Err: err}
	}
	return nil
}

// takeSlot waits until the peer has room for another request (section 4.7).
func (e *Endpoint) takeSlot(ctx context.Context, x *exchange, wait time.Duration) error {
	select {
	case x.peer.slots <- struct{}{}:
		x.slot = x.peer.slots
		return nil
	default:
	}
	x.timer.Reset(wait)
	defer x.timer.Stop()
	select {
	case x.peer.slots <- struct{}{}:
		x.slot = x.peer.slots
		return nil
	case <-x.timer.C:
		return errorf(muacp.ErrTimeout, "%q has not acknowledged earlier requests", x.peer.name)
	case <-ctx.Done():
		return contextError(ctx)
	case <-e.life.Done():
		return errClosed()
	}
}

func (x *exchange) freeSlot() {
	if x.slot != nil {
		<-x.slot
		x.slot = nil
	}
}

// await retransmits x with backoff if it is confirmable (section 4.2), then
// gives its response wait to come. It leaves x out of the tables.
func (e *Endpoint) await(ctx context.Context, x *exchange, wait time.Duration) (err error) {
	defer func() {
		x.timer.Stop()
		if x.freeSlot(); err != nil {
			e.abandon(x)
		}
	}()
	l := &e.cfg.Limits
	interval, repeat, rest := l.AckTimeout+rand.N(l.AckTimeout/2), x.confirm, time.Duration(0)
	if !repeat {
		// Nothing will acknowledge it, so it gives up its slot after one interval.
		interval, rest = min(interval, wait), max(0, wait-interval)
	}
	for x.timer.Reset(interval); ; {
		select {
		case p := <-x.progress:
			switch p {
			case answered:
				return nil
			case rejected:
				return errorf(muacp.ErrUnreachable, "%v reset the message", x.addr)
			case aborted:
				return errClosed()
			}
			x.freeSlot()
			repeat, rest, x.transmissions = false, 0, 1 // anyone may have sent it, so silence still counts
			x.timer.Reset(wait)
		case <-x.timer.C:
			switch {
			case repeat && x.transmissions <= l.Retransmits:
				_ = e.transmit(x) // a route that has just failed is one more loss
				interval *= 2
			case rest > 0:
				x.freeSlot()
				interval, rest = rest, 0
			default:
				return errorf(muacp.ErrTimeout, "no reply from %v", x.addr)
			}
			x.timer.Reset(interval)
		case <-ctx.Done():
			return contextError(ctx)
		}
	}
}
