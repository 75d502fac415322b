package oscore

import (
	"context"

	"github.com/agentproto/agentproto/internal/muacpcose"
	"github.com/agentproto/agentproto/muacp/internal/coap"
)

// ProtectRequest appends the protected form of a CoAP request to dst, and fills
// in ex for the response (section 8.1). To retransmit, send the same bytes
// again. It blocks only to reserve sequence numbers.
func (c *Context) ProtectRequest(ctx context.Context, dst, msg []byte, ex *Exchange) ([]byte, error) {
	ex.reset(nil, roleNone, partialIV{}, false)
	m, err := parsePlain(msg, true)
	if err != nil {
		return nil, err
	}
	piv, err := c.nextSequence(ctx, c.shared)
	if err != nil {
		return nil, err
	}
	var aad [aadSize]byte
	dst, err = c.seal(dst, m,
		&option{piv: piv, kid: c.senderID, hasKID: true, idContext: c.idContext, hasContext: c.idContext != nil},
		muacpcose.MessageNonce(c.commonIV, c.senderID, piv.bytes()),
		muacpcose.AppendAAD(aad[:0], c.senderID, piv.bytes()))
	if err == nil {
		ex.reset(c, roleClient, piv, m.Options.Has(coap.Observe))
	}
	return dst, err
}

// ProtectResponse appends the protected form of the response to the request of
// ex (section 8.3). Only the first response may reuse the request's nonce; any
// further one, such as a notification, takes a sequence number.
func (c *Context) ProtectResponse(ctx context.Context, dst, msg []byte, ex *Exchange) ([]byte, error) {
	if ex.context != c || ex.role != roleServer {
		return nil, errorf(ErrConfig, "the exchange is not that of a request which this context accepted")
	}
	m, err := parsePlain(msg, false)
	if err != nil {
		return nil, err
	}
	return c.protectResponse(ctx, dst, m, ex)
}

func (c *Context) protectResponse(ctx context.Context, dst []byte, m coap.Message, ex *Exchange) ([]byte, error) {
	var o option
	nonce := muacpcose.MessageNonce(c.commonIV, c.recipientID, ex.piv.bytes())
	if c.resumed || ex.done.Swap(true) {
		var err error
		if o.piv, err = c.nextSequence(ctx, false); err != nil {
			return nil, err
		}
		nonce = muacpcose.MessageNonce(c.commonIV, c.senderID, o.piv.bytes())
	}
	var aad [aadSize]byte
	return c.seal(dst, m, &o, nonce, muacpcose.AppendAAD(aad[:0], c.recipientID, ex.piv.bytes()))
}

func (c *Context) seal(dst []byte, m coap.Message, o *option, nonce muacpcose.Nonce, aad []byte) ([]byte, error) {
	if c.retired.Load() {
		return nil, &Error{Code: ErrRetired}
	}
	dst, err := appendOuter(dst, m, o)
	if err != nil {
		return nil, err
	}
	dst = coap.AppendPayload(dst, []byte{byte(m.Code)})
	start := len(dst) - 1
	var e coap.Encoder
	for cur := m.Options.Cursor(); cur.Next(); {
		switch {
		case cur.Number == coap.Observe && m.Code.IsResponse():
			dst = e.Append(dst, coap.Observe, nil) // section 4.1.3.5.2
		case !isOuter(cur.Number):
			dst = e.Append(dst, cur.Number, cur.Value)
		}
	}
	dst = coap.AppendPayload(dst, m.Payload)

	c.sender.Lock()
	defer c.sender.Unlock()
	sealed, ok := c.sender.ccm.Seal(dst, start, nonce, aad)
	if !ok {
		return nil, errorf(ErrTooLarge, "%d bytes to encrypt; use inner blocks", len(dst)-start)
	}
	return sealed, nil
}

// appendOuter appends the header and options that stay in the clear.
func appendOuter(dst []byte, m coap.Message, o *option) ([]byte, error) {
	h := m.Header
	h.Code = outerCode(m)
	dst = h.Append(dst)
	var e coap.Encoder
	var buf [32]byte
	value, written := o.append(buf[:0]), false
	for cur := m.Options.Cursor(); cur.Next(); {
		switch {
		case cur.Number == coap.OSCORE:
			return nil, errorf(ErrMalformed, "the message is already protected")
		case cur.Number == coap.ProxyURI:
			return nil, errorf(ErrMalformed, "Proxy-Uri would expose the path; use Proxy-Scheme and the Uri options")
		case !isOuter(cur.Number) && cur.Number != coap.Observe:
			continue
		case cur.Number > coap.OSCORE && !written:
			dst, written = e.Append(dst, coap.OSCORE, value), true
		}
		dst = e.Append(dst, cur.Number, cur.Value)
	}
	if !written {
		dst = e.Append(dst, coap.OSCORE, value)
	}
	return dst, nil
}

// outerCode follows section 4.2.
func outerCode(m coap.Message) coap.Code {
	switch observe := m.Options.Has(coap.Observe); {
	case m.Code.IsRequest() && observe:
		return coap.FETCH
	case m.Code.IsRequest():
		return coap.POST
	case observe:
		return coap.Content
	}
	return coap.Changed
}
