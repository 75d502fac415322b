package muacpcoap

import (
	"bytes"
	"errors"
	"net/netip"
	"time"

	"github.com/agentproto/agentproto/internal/muacpcose"
	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/edhoc"
	"github.com/agentproto/agentproto/muacp/internal/coap"
	"github.com/agentproto/agentproto/muacp/oscore"
)

const (
	handshakeQueue = 128
	// maxHandshakeDatagram fits message_3 and a request combined with it.
	maxHandshakeDatagram = edhoc.MaxMessage + 2*maxDatagram
)

// responderKey includes the address, so that only the sender of message_1 can
// spend the exchange.
type responderKey struct {
	addr netip.AddrPort
	id   string // C_R
}

var (
	errBusy        = errorf(muacp.ErrResourceExhausted, "too many key exchanges")
	errNoHandshake = errorf(muacp.ErrMalformed, "message_3 belongs to no key exchange")
)

// serveEDHOC admits a POST to /.well-known/edhoc to the queue.
func (e *Endpoint) serveEDHOC(d datagram, f *coap.Fields) {
	if e.repeatPlain(d) {
		return
	}
	if !bytes.HasPrefix(d.Payload, []byte{muacpcose.True}) {
		e.enqueue(d)
		return
	}
	if e.proven(d.from, f.Echo) {
		// One IPv6 host has a whole network to send from.
		host, _ := d.from.Addr().WithZone("").Prefix(min(64, d.from.Addr().BitLen()))
		if e.provenStarts.Allow(host, time.Now()).Allowed {
			e.enqueue(d)
		} else {
			e.dropped(d.from, errBusy)
		}
		return
	}
	e.mu.Lock()
	calm := len(e.handshakes) < handshakeQueue/2 && e.starts.Allow(e.now(), e.cfg.Limits.HandshakeRate)
	e.mu.Unlock()
	if calm {
		e.enqueue(d)
	} else {
		e.challengeAddress(d)
	}
}

func (e *Endpoint) enqueue(d datagram) {
	if len(d.data) <= maxHandshakeDatagram {
		d.data = bytes.Clone(d.data)
		d.Message, _ = coap.Parse(d.data) // as it did before
		select {
		case e.handshakes <- d:
			return
		default:
		}
	}
	e.dropped(d.from, errBusy)
}

func (e *Endpoint) respondToHandshakes() {
	for {
		select {
		case <-e.life.Done():
			return
		case d := <-e.handshakes:
			message1, first := bytes.CutPrefix(d.Payload, []byte{muacpcose.True})
			switch {
			case d.Options.Has(coap.OSCORE):
				e.finishCombined(d)
			case e.repeatPlain(d): // it was queued behind its first copy
			case first:
				e.answerMessage1(d, message1)
			default:
				e.answerMessage3(d)
			}
		}
	}
}

func (e *Endpoint) answerMessage1(d datagram, message1 []byte) {
	key := responderKey{addr: d.from}
	responder, message2, err := e.cfg.EDHOC.Respond(e.life, message1, func(other []byte) []byte {
		id := e.newRecipientID(other)
		key.id = string(id)
		return id
	})
	if err != nil {
		e.refuseHandshake(d, err)
		return
	}
	reply := e.plainResponse(d, coap.Changed, &coap.Fields{Format: coap.FormatOf(formatEDHOC)}, message2)
	if !e.mayReceive(d, len(reply)) {
		e.challengeAddress(d)
		return
	}
	now := time.Now()
	e.mu.Lock()
	e.responders.PutEvicting(key, responder, now.Add(e.cfg.Limits.transmitWait()), now)
	e.mu.Unlock()
	e.sendRemembered(e.plainReplies, d, reply)
}

func (e *Endpoint) answerMessage3(d datagram) {
	rest := muacpcose.Sequence(d.Payload)
	id, _ := rest.Identifier()
	session, err := e.finish(d.from, id, rest)
	var message4 []byte
	if err == nil {
		message4, err = session.Message4()
	}
	if err != nil {
		e.refuseHandshake(d, err)
		return
	}
	// The initiator is now a peer, so no flood may displace its message_4.
	e.sendRemembered(e.replies, d, e.plainResponse(d, coap.Changed, &coap.Fields{Format: coap.FormatOf(formatEDHOC)}, message4))
}

// finish authenticates the initiator, and installs the keys.
func (e *Endpoint) finish(from netip.AddrPort, id, message3 []byte) (*edhoc.Session, error) {
	key := responderKey{from, string(id)}
	e.mu.Lock()
	responder, ok := e.responders.Get(key, time.Now())
	e.responders.Delete(key)
	e.mu.Unlock()
	if !ok {
		return nil, errNoHandshake
	}
	session, err := responder.Finish(message3)
	if err == nil {
		_, _, err = e.install(session, from)
	}
	return session, err
}

// finishCombined takes message_3 from the front of a protected request, and
// then serves that (RFC 9668, section 3.3.1).
func (e *Endpoint) finishCombined(d datagram) {
	id, err := oscore.KeyID(d.data)
	rest := muacpcose.Sequence(d.Payload)
	if _, ok := rest.Bytes(); err != nil || !ok {
		e.dropped(d.from, &muacp.Error{Code: muacp.ErrMalformed, Detail: "not a combined request", Err: err})
		e.answerPlain(d, coap.BadRequest, &coap.Fields{})
		return
	}
	// With no exchange waiting it is a copy, or a later request that repeats
	// message_3. Either way OSCORE decides.
	if _, err := e.finish(d.from, id, d.Payload[:len(d.Payload)-len(rest)]); err != nil && !errors.Is(err, errNoHandshake) {
		e.refuseHandshake(d, err)
		return
	}
	d.Payload = rest
	d.data = coap.AppendWithout(nil, d.Message, func(n coap.Number) bool { return n == coap.EDHOC })
	e.serveProtected(d)
}

// refuseHandshake sends an EDHOC error message (RFC 9528, appendix A.2.3).
func (e *Endpoint) refuseHandshake(d datagram, err error) {
	e.emit(Event{Kind: EventKeysFailed, Addr: d.from, Err: err})
	code, message := coap.BadRequest, edhoc.ErrorMessage(err)
	switch {
	case message == nil:
		code = coap.Changed // the initiator's own error is only acknowledged
	case errors.Is(err, edhoc.ErrKey), errors.Is(err, muacp.ErrUnavailable):
		code = coap.InternalError
	case d.Options.Has(coap.EDHOC):
		message = edhoc.ErrorMessage(edhoc.ErrRefused) // only error code 1 (RFC 9668, section 3.3.1)
	}
	e.sendRemembered(e.plainReplies, d, e.plainResponse(d, code, &coap.Fields{Format: coap.FormatOf(formatEDHOC)}, message))
}
