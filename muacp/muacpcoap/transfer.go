package muacpcoap

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"time"

	"github.com/agentproto/agentproto/muacp/internal/coap"
	"github.com/agentproto/agentproto/muacp/oscore"
)

// transferKey names a block-wise message by what OSCORE has authenticated, so
// that nobody can add a block to another's (RFC 9175, section 3.3).
type transferKey struct {
	keys  *oscore.Context
	tag   string
	reply bool
}

// transfer is a request being received, or a reply being fetched.
type transfer struct {
	body []byte
	code coap.Code
	etag []byte
}

func (in *inbound) transferKey(reply bool) transferKey {
	return transferKey{in.binding.Context(), string(in.fields.RequestTag), reply}
}

// keep stores or refreshes a transfer, and reports whether there was room. It
// needs e.mu.
func (e *Endpoint) keep(key transferKey, t *transfer, now time.Time) bool {
	if _, ok := e.transfers.Get(key, now); !ok {
		held := 0
		for other := range e.transfers.All(now) {
			if other.keys.Peer() == key.keys.Peer() {
				held++
			}
		}
		if held >= max(1, e.cfg.Limits.Transfers/4) {
			return false
		}
	}
	return e.transfers.Put(key, t, now.Add(e.cfg.Limits.transmitWait()), now) == nil
}

// collect adds a Block1 payload to its request. With coap.Changed it returns the
// whole message, and with coap.TooLarge the start of one that has no room.
func (e *Endpoint) collect(in *inbound, payload []byte) ([]byte, coap.Code) {
	b, key, now := in.fields.Block1, in.transferKey(false), time.Now()
	e.mu.Lock()
	defer e.mu.Unlock()
	t, ok := e.transfers.Get(key, now)
	if b.Num == 0 {
		t, ok = new(transfer), true
	}
	limit := e.receiver.MaxMessage
	var code coap.Code
	switch {
	case !b.Holds(len(payload)):
		t, code = new(transfer), coap.BadRequest
	case !ok || b.Offset() != len(t.body):
		t, code = new(transfer), coap.Incomplete
	case len(t.body)+len(payload) > limit || uint64(in.fields.Size1) > uint64(limit):
		if code = coap.TooLarge; b.Num == 0 {
			t.body = payload
		}
	case !b.More:
		t.body, code = append(t.body, payload...), coap.Changed
	default:
		if t.body, code = append(t.body, payload...), coap.TooLarge; e.keep(key, t, now) {
			return nil, coap.Continue
		}
	}
	e.transfers.Delete(key)
	return t.body, code
}

// acknowledge returns the Block1 option that asks for the block after b.
func (e *Endpoint) acknowledge(b coap.Block) coap.Block {
	b.Size = min(b.Size, e.cfg.Limits.BlockSize)
	return b
}

func (e *Endpoint) replyBlockSize(request *coap.Fields) int {
	if request.Block2.Present() {
		return min(request.Block2.Size, e.cfg.Limits.BlockSize)
	}
	return e.cfg.Limits.BlockSize
}

// hold keeps a reply for its later blocks to be fetched. It returns its ETag, or
// nil if there is no room.
func (e *Endpoint) hold(in *inbound, code coap.Code, reply []byte) []byte {
	t := &transfer{body: bytes.Clone(reply), code: code, etag: binary.BigEndian.AppendUint64(nil, rand.Uint64())}
	e.mu.Lock()
	defer e.mu.Unlock()
	if !e.keep(in.transferKey(true), t, time.Now()) {
		return nil
	}
	return t.etag
}

// serveReplyBlock answers a request for a later block of a held reply.
func (e *Endpoint) serveReplyBlock(in *inbound) {
	key, offset, now := in.transferKey(true), in.fields.Block2.Offset(), time.Now()
	e.mu.Lock()
	t, ok := e.transfers.Get(key, now)
	if !ok || offset >= len(t.body) {
		e.mu.Unlock()
		in.respond(coap.Incomplete, &coap.Fields{}, nil)
		return
	}
	block, payload := coap.Cut(t.body, offset, e.replyBlockSize(&in.fields))
	if block.More {
		e.keep(key, t, now)
	} else {
		e.transfers.Delete(key)
	}
	e.mu.Unlock()
	in.respond(t.code, &coap.Fields{ETag: t.etag, Format: coap.FormatOf(e.cfg.ContentFormat), Block2: block}, payload)
}
