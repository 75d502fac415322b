package muacpcoap

import (
	"net/netip"
	"time"

	"github.com/agentproto/agentproto/internal/muacpcose"
	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/internal/coap"
)

const (
	// maxOuter bounds the requests being put together from outer blocks. Nothing
	// in them is authenticated yet, so they are few and the stalest makes room.
	maxOuter = 16
	// innerOverhead allows for the options and tag around a message.
	innerOverhead = 128
)

// outerKey names a request by its OSCORE option, which holds its Partial IV.
type outerKey struct {
	addr   netip.AddrPort
	option string
}

var errOuterBlock = errorf(muacp.ErrMalformed, "an outer block is invalid")

// serveOuterBlock puts together a request that was cut up after it was protected
// (section 11.8 of the draft; RFC 8613, section 4.1.3.4.2).
func (e *Endpoint) serveOuterBlock(d datagram) {
	option, _ := d.Options.Get(coap.OSCORE)
	value, _ := d.Options.Get(coap.Block1)
	b, ok := coap.ParseBlock(value)
	if !ok || !b.Holds(len(d.Payload)) || len(option) > 255 {
		e.dropped(d.from, errOuterBlock)
		return
	}
	if !b.More && e.repeat(d) {
		return
	}
	limit := min(e.receiver.MaxMessage+innerOverhead, muacpcose.MaxPlaintext+muacpcose.TagSize)
	switch body, code := e.collectOuter(outerKey{d.from, string(option)}, b, d.Payload, limit); code {
	case coap.Changed:
		d.Payload, d.outer = body, b
		d.data = coap.AppendWithout(nil, d.Message, func(n coap.Number) bool { return n == coap.Block1 })
		d.Message, _ = coap.Parse(d.data) // it was just written
		e.serve(d)
	case coap.Continue:
		e.answerPlain(d, code, &coap.Fields{Block1: b})
	case coap.TooLarge:
		e.answerPlain(d, code, &coap.Fields{Size1: uint32(limit)})
	default:
		e.answerPlain(d, code, &coap.Fields{})
	}
}

func (e *Endpoint) collectOuter(key outerKey, b coap.Block, payload []byte, limit int) ([]byte, coap.Code) {
	now := time.Now()
	e.mu.Lock()
	defer e.mu.Unlock()
	body, _ := e.outer.Get(key, now)
	switch {
	case b.More && b.Offset() < len(body): // a copy
		return nil, coap.Continue
	case b.Offset() != len(body):
		return nil, coap.Incomplete
	case len(body)+len(payload) > limit:
		e.outer.Delete(key)
		return nil, coap.TooLarge
	case b.More:
		e.outer.PutEvicting(key, append(body, payload...), now.Add(e.cfg.Limits.patience()), now)
		return nil, coap.Continue
	}
	e.outer.Delete(key)
	return append(body, payload...), coap.Changed
}

// withOuterBlock returns a protected response that acknowledges the last block.
func withOuterBlock(wire []byte, b coap.Block) []byte {
	m, _ := coap.Parse(wire) // package oscore wrote it
	var encoder coap.Encoder
	value, _ := coap.Options(encoder.AppendUint(nil, coap.Block1, b.Uint())).Get(coap.Block1)
	return coap.AppendWithOption(nil, m, coap.Block1, value)
}
