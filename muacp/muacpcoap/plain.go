package muacpcoap

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/internal/coap"
	"github.com/agentproto/agentproto/muacp/internal/recent"
)

const (
	// An address that is not proved gets at most three times what it sent,
	// counting the IPv4 and UDP headers (RFC 9175, section 2.4).
	amplification, packetOverhead = 3, 28
	// amplifiedRate is how many discovery documents a second go to such addresses.
	amplifiedRate = 100

	cookieSize  = 8
	cookieEpoch = 2 * time.Minute // a cookie is good in its epoch and the next
)

var errPlain = errorf(muacp.ErrForbidden, "the request is not protected")

// servePlain serves what needs no keys: EDHOC, PING and discovery.
func (e *Endpoint) servePlain(d datagram) {
	f, ok := d.Options.Fields()
	ok = ok && !f.Block1.Present()
	isEDHOC := e.cfg.EDHOC != nil && d.Options.PathIs(pathEDHOC)
	switch {
	case ok && isEDHOC && d.Code == coap.POST:
		e.serveEDHOC(d, &f)
	case e.cfg.RefusePlain:
		e.dropped(d.from, errPlain)
	case e.cfg.EDHOC != nil && d.Options.Has(coap.EDHOC):
		e.answerPlain(d, coap.BadRequest, &coap.Fields{}) // RFC 9668, section 3.3.1
	case !ok:
		if code := optionRefusal(d.Message); code != coap.Empty {
			e.answerPlain(d, code, &coap.Fields{})
		}
	case isEDHOC:
		e.answerPlain(d, coap.MethodNotAllowed, &coap.Fields{})
	case d.Options.PathIs(pathDiscovery):
		code, fields, payload := e.discovery(d.Code, &f)
		reply := e.plainResponse(d, code, &fields, payload)
		e.mu.Lock()
		calm := e.amplified.Allow(e.now(), amplifiedRate)
		e.mu.Unlock()
		if calm && e.mayReceive(d, len(reply)) || e.proven(d.from, f.Echo) {
			e.write(reply, d.from)
		} else {
			e.challengeAddress(d)
		}
	default:
		if code := e.checkMessage(&d.Message, &f); code != coap.Empty {
			e.answerPlain(d, code, &coap.Fields{})
			return
		}
		request := datagram{from: d.from, size: d.size}
		request.Header, request.Token = d.Header, bytes.Clone(d.Token)
		e.receiver.Deliver(muacp.Inbound{Message: d.Payload, Replier: &plainReplier{e, request}})
	}
}

// plainReplier answers an unprotected PING. A copy is answered anew, which RFC
// 7252, section 4.5, allows for what is idempotent.
type plainReplier struct {
	e       *Endpoint
	request datagram
}

func (r *plainReplier) Drop() {}

func (r *plainReplier) Reply(msg []byte) {
	reply := r.e.plainResponse(r.request, coap.Changed, &coap.Fields{Format: coap.FormatOf(r.e.cfg.ContentFormat)}, msg)
	if r.e.mayReceive(r.request, len(reply)) {
		r.e.write(reply, r.request.from)
	}
}

func (e *Endpoint) plainResponse(d datagram, code coap.Code, f *coap.Fields, payload []byte) []byte {
	h := coap.Header{Type: coap.Acknowledgement, Code: code, ID: d.ID, Token: d.Token}
	if d.Type != coap.Confirmable {
		h.Type, h.ID = coap.NonConfirmable, e.nextID(d.from)
	}
	return coap.Build(nil, h, "", f, payload)
}

func (e *Endpoint) answerPlain(d datagram, code coap.Code, f *coap.Fields) {
	e.write(e.plainResponse(d, code, f, nil), d.from)
}

// sendRemembered sends a reply that must not be computed twice.
func (e *Endpoint) sendRemembered(cache *recent.Cache, d datagram, reply []byte) {
	e.mu.Lock()
	cache.Put(d.key, reply, e.now())
	e.mu.Unlock()
	e.write(reply, d.from)
}

// repeatPlain reports whether d is a copy, which it has then answered.
func (e *Endpoint) repeatPlain(d datagram) bool {
	e.mu.Lock()
	reply, ok := e.plainReplies.Get(nil, d.key, e.now())
	e.mu.Unlock()
	if ok {
		e.write(reply, d.from)
	}
	return ok || e.repeat(d)
}

// mayReceive reports whether the sender of d may be sent size bytes.
func (e *Endpoint) mayReceive(d datagram, size int) bool {
	echo, _ := d.Options.Get(coap.Echo)
	return size+packetOverhead <= amplification*(d.size+packetOverhead) || e.proven(d.from, echo)
}

// challengeAddress asks the sender to repeat d with a cookie. It keeps nothing.
func (e *Endpoint) challengeAddress(d datagram) {
	e.emit(Event{Kind: EventChallenged, Addr: d.from})
	e.answerPlain(d, coap.Unauthorized, &coap.Fields{Echo: e.cookie(d.from, e.now()/cookieEpoch)})
}

// proven reports whether echo shows that its sender receives at addr.
func (e *Endpoint) proven(addr netip.AddrPort, echo []byte) bool {
	epoch := e.now() / cookieEpoch
	return len(echo) == cookieSize && (hmac.Equal(echo, e.cookie(addr, epoch)) || hmac.Equal(echo, e.cookie(addr, epoch-1)))
}

func (e *Endpoint) cookie(addr netip.AddrPort, epoch time.Duration) []byte {
	h := hmac.New(sha256.New, e.cookieKey[:])
	h.Write(addr.AppendTo(binary.BigEndian.AppendUint64(nil, uint64(epoch))))
	return h.Sum(nil)[:cookieSize]
}
