package oscore

import (
	"bytes"
	"context"
	"crypto/subtle"
	"slices"

	"github.com/agentproto/agentproto/internal/muacpcose"
	"github.com/agentproto/agentproto/muacp/internal/coap"
)

// UnprotectRequest verifies a request, appends its original form to dst, and
// fills in ex for the response (section 8.2). A request that is not authentic
// changes nothing. It blocks only if the context is shared.
func (c *Context) UnprotectRequest(ctx context.Context, dst, msg []byte, ex *Exchange) ([]byte, error) {
	ex.reset(nil, roleNone, partialIV{}, false)
	p, err := parseProtected(msg, true)
	if err != nil {
		return nil, err
	}
	return c.unprotectRequest(ctx, dst, &p, ex)
}

func (c *Context) named(p *protected) bool {
	return bytes.Equal(p.kid, c.recipientID) &&
		(!p.hasContext || c.idContext != nil && bytes.Equal(p.idContext, c.idContext))
}

func (c *Context) unprotectRequest(ctx context.Context, dst []byte, p *protected, ex *Exchange) ([]byte, error) {
	if !c.named(p) {
		return nil, &Error{Code: ErrUnknownContext}
	}
	var aad [aadSize]byte
	dst, inner, err := c.decrypt(dst, p,
		muacpcose.MessageNonce(c.commonIV, c.recipientID, p.piv.bytes()),
		muacpcose.AppendAAD(aad[:0], c.recipientID, p.piv.bytes()))
	if err != nil {
		return nil, err
	}
	switch code := c.admit(p.piv.sequence(), inner); code {
	case ErrNotFresh:
		ex.reset(c, roleChallenger, p.piv, false)
		fallthrough
	case ErrReplay:
		return nil, &Error{Code: code}
	}
	if c.shared {
		if err := c.store.Accept(ctx, c.id, p.piv.sequence()); err != nil {
			return nil, storeError(err)
		}
	}
	ex.reset(c, roleServer, p.piv, false)
	return merge(dst, p, inner), nil
}

// admit passes an authentic request through the replay window.
func (c *Context) admit(seq uint64, inner coap.Message) Code {
	r := &c.recipient
	r.Lock()
	defer r.Unlock()
	if !r.synced {
		echo, _ := inner.Options.Get(coap.Echo)
		if subtle.ConstantTimeCompare(echo, c.echo[:]) != 1 {
			// The client will repeat it under a new number, so this copy must
			// stay refused once the window is running.
			r.window.mark(seq)
			return ErrNotFresh
		}
		r.synced, r.window.floor = true, max(r.window.floor, seq)
	}
	if r.window.mark(seq) {
		return ""
	}
	return ErrReplay
}

// UnprotectResponse verifies the response to the request of ex, and appends its
// original form to dst (section 8.4). An exchange accepts one response; if the
// request was an Observe registration, it also accepts ever newer
// notifications. A failure leaves ex waiting for the real response.
func (c *Context) UnprotectResponse(dst, msg []byte, ex *Exchange) ([]byte, error) {
	if ex.context != c || ex.role != roleClient {
		return nil, errorf(ErrConfig, "the exchange is not that of a request which this context protected")
	}
	p, err := parseProtected(msg, false)
	if err != nil {
		return nil, err
	}
	nonce := muacpcose.MessageNonce(c.commonIV, c.senderID, ex.piv.bytes())
	if p.piv.length > 0 {
		nonce = muacpcose.MessageNonce(c.commonIV, c.recipientID, p.piv.bytes())
	}
	var aad [aadSize]byte
	dst, inner, err := c.decrypt(dst, &p, nonce, muacpcose.AppendAAD(aad[:0], c.senderID, ex.piv.bytes()))
	if err != nil {
		return nil, err
	}
	if !ex.observe && inner.Options.Has(coap.Observe) { // section 4.1.3.5.2
		return nil, errorf(ErrMalformed, "a notification answers a request that did not ask for any")
	}
	if !c.admitResponse(ex, &p.piv) {
		return nil, &Error{Code: ErrReplay}
	}
	return merge(dst, &p, inner), nil
}

// admitResponse follows sections 7.4 and 7.4.1.
func (c *Context) admitResponse(ex *Exchange, piv *partialIV) bool {
	if !ex.observe || piv.length == 0 {
		return !ex.done.Swap(true)
	}
	c.recipient.Lock()
	defer c.recipient.Unlock()
	if piv.sequence() < ex.notified {
		return false
	}
	ex.notified = piv.sequence() + 1
	ex.done.Store(true)
	return true
}

// decrypt returns dst, grown, and the inner message. The plaintext lies in dst's
// spare capacity, past where merge will write.
func (c *Context) decrypt(dst []byte, p *protected, nonce muacpcose.Nonce, aad []byte) ([]byte, coap.Message, error) {
	var inner coap.Message
	if c.retired.Load() {
		return nil, inner, &Error{Code: ErrRetired}
	}
	// Merging only shrinks the deltas between options, except that dropping an
	// outer option may widen the next one's by two bytes.
	room := coap.HeaderSize + coap.MaxToken + 3*len(p.Options) + len(p.Payload)
	dst = slices.Grow(dst, room+len(p.Payload))
	text := dst[len(dst)+room : len(dst)+room]
	text = append(text, p.Payload...)

	c.recipient.Lock()
	text, ok := c.recipient.ccm.Open(text, nonce, aad)
	c.recipient.Unlock()
	if !ok {
		return nil, inner, &Error{Code: ErrDecrypt}
	}
	var err error
	inner.Code = coap.Code(text[0])
	if inner.Options, inner.Payload, err = coap.ParseBody(text[1:]); err != nil {
		return nil, inner, &Error{Code: ErrMalformed, Err: err}
	}
	if inner.Code.IsRequest() != p.Code.IsRequest() || inner.Code.IsResponse() != p.Code.IsResponse() {
		return nil, inner, errorf(ErrMalformed, "inner code %v under outer code %v", inner.Code, p.Code)
	}
	return dst, inner, nil
}

// merge appends the inner message with the outer header and class U options.
// Other outer options are unauthenticated stand-ins, and are dropped.
func merge(dst []byte, p *protected, inner coap.Message) []byte {
	h := p.Header
	h.Code = inner.Code
	dst = h.Append(dst)
	var e coap.Encoder
	in := inner.Options.Cursor()
	more := in.Next()
	for out := p.Options.Cursor(); out.Next(); {
		if !isOuter(out.Number) || inner.Options.Has(out.Number) {
			continue
		}
		for ; more && in.Number < out.Number; more = in.Next() {
			dst = e.Append(dst, in.Number, in.Value)
		}
		dst = e.Append(dst, out.Number, out.Value)
	}
	for ; more; more = in.Next() {
		dst = e.Append(dst, in.Number, in.Value)
	}
	return coap.AppendPayload(dst, inner.Payload)
}
