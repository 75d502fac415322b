package muacpcoap

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/internal/coap"
)

const (
	formatCBOR   = 60
	maxDiscovery = 4 << 10
)

// RoundTrip implements muacp.Transport.
func (e *Endpoint) RoundTrip(ctx context.Context, dst []byte, out muacp.Outbound) ([]byte, error) {
	c := call{confirm: out.Confirm, wait: out.Wait, method: coap.POST, path: pathMessage}
	if c.wait == 0 {
		c.wait = e.cfg.Limits.patience()
	}
	tag, err := e.route(ctx, &c, out.Peer, out.Plain)
	if err != nil {
		return dst, err
	}
	format := coap.FormatOf(e.cfg.ContentFormat)
	c.fields.Format = format
	if out.Wait == 0 && !out.Confirm && len(out.Message) <= e.cfg.Limits.BlockSize {
		if err := e.post(ctx, c, out.Message); !errors.Is(err, errOversize) {
			return dst, err
		}
	}
	if !out.Plain {
		// Any answer may come in blocks, and only the tag tells those of
		// concurrent requests apart (RFC 9175, section 3).
		c.fields.RequestTag = binary.BigEndian.AppendUint32(make([]byte, 0, 4), tag)
	}
	r, err := e.do(ctx, &c, dst, out.Message, e.receiver.MaxMessage)
	switch empty := len(r.payload) == len(dst); {
	case err != nil:
		return dst, err
	case !empty && r.Format == format, empty && r.code.IsSuccess():
		return r.payload, nil
	case r.code.IsSuccess():
		return dst, errorf(muacp.ErrMalformed, "the reply does not have Content-Format %d", format.Number)
	}
	return dst, refusal(&c, r.code)
}

// Discover implements muacp.Transport.
func (e *Endpoint) Discover(ctx context.Context, peer string, wait time.Duration) ([]byte, error) {
	c := call{confirm: true, wait: wait, method: coap.GET, path: pathDiscovery}
	if _, err := e.route(ctx, &c, peer, false); err != nil {
		return nil, err
	}
	r, err := e.do(ctx, &c, nil, nil, maxDiscovery)
	switch {
	case err != nil:
		return nil, err
	case r.code == coap.NotFound, r.code == coap.MethodNotAllowed:
		return nil, nil
	case !r.code.IsSuccess():
		return nil, refusal(&c, r.code)
	}
	return r.payload, nil
}

// refusal translates a CoAP error that came with no TELL (section 5.8 of the
// draft).
func refusal(c *call, code coap.Code) error {
	err := &muacp.Error{Code: muacp.ErrUnreachable, Detail: fmt.Sprintf("CoAP code %v for /%s", code, c.path), Remote: true}
	switch code {
	case coap.Incomplete:
		err.Code, err.Remote = muacp.ErrTimeout, false // the transfer was lost, and may be tried again
	case coap.TooLarge, coap.TooManyRequests, coap.Unavailable:
		err.Code = muacp.ErrResourceExhausted
	case coap.Unauthorized, coap.Forbidden:
		err.Code = muacp.ErrForbidden
	case coap.BadRequest, coap.BadOption:
		err.Code = muacp.ErrMalformed
	case coap.InternalError:
		err.Code = muacp.ErrInternal
	case coap.UnsupportedFormat:
		err.Detail += "; set the same ContentFormat at both ends"
	}
	return err
}

// do sends body and fetches the response, each in as many blocks as it takes.
// The result has the code, the format, and as its payload dst with at most limit
// bytes appended.
func (e *Endpoint) do(ctx context.Context, c *call, dst, body []byte, limit int) (response, error) {
	x := e.newExchange()
	defer e.freeExchange(x)
	r, err := e.upload(ctx, c, x, body)
	if err != nil {
		return response{}, err
	}
	whole := response{code: r.code, Fields: coap.Fields{Format: r.Format}, payload: dst}
	etag := bytes.Clone(r.ETag)
	c.fields.Block1, c.fields.Size1 = coap.Block{}, 0
	for {
		b, held := r.Block2, len(whole.payload)-len(dst)
		switch {
		case held+len(r.payload) > limit || uint64(r.Size2) > uint64(limit):
			return response{}, errorf(muacp.ErrResourceExhausted, "the reply is over the limit of %d bytes", limit)
		case b.Offset() != held || b.Present() && !b.Holds(len(r.payload)) || !bytes.Equal(r.ETag, etag):
			return response{}, errorf(muacp.ErrMalformed, "the blocks of the reply do not belong together")
		}
		if whole.payload = append(whole.payload, r.payload...); !b.More {
			return whole, nil
		}
		size := min(b.Size, e.cfg.Limits.BlockSize)
		c.fields.Block2 = coap.Block{Num: (held + b.Size) / size, Size: size}
		if r, err = e.step(ctx, c, x, nil); err != nil {
			return response{}, err
		}
		if !r.code.IsSuccess() && !r.Block2.Present() {
			return response{}, refusal(c, r.code)
		}
	}
}

// upload sends body, and returns the response to its last block, or to the one
// at which the peer stopped it (RFC 7959, section 2.5).
func (e *Endpoint) upload(ctx context.Context, c *call, x *exchange, body []byte) (response, error) {
	if c.keys == nil {
		return e.step(ctx, c, x, body) // a PING or an EDHOC message
	}
	size := e.cfg.Limits.BlockSize
	if size < coap.MaxBlockSize {
		c.fields.Block2 = coap.Block{Size: size} // section 2.4
	}
	for offset := 0; ; {
		block, payload := coap.Cut(body, offset, size)
		if c.fields.Block1, c.fields.Size1 = block, 0; offset == 0 && block.More {
			c.fields.Size1 = uint32(len(body))
		} else if offset == 0 {
			c.fields.Block1 = coap.Block{}
		}
		r, err := e.step(ctx, c, x, payload)
		smaller := r.Block1.Present() && r.Block1.Size < size
		switch {
		case errors.Is(err, errOversize) && size > coap.MinBlockSize:
			size /= 2
		case err != nil:
			return r, err
		case r.code == coap.TooLarge && smaller && offset == 0: // section 2.9.3
			size = r.Block1.Size
		case r.code == coap.Continue && !block.More, r.code.IsSuccess() && block.More && !r.Block1.Present():
			return r, errorf(muacp.ErrMalformed, "the peer answered block %d with code %v", block.Num, r.code)
		case !block.More || !r.code.IsSuccess():
			return r, nil
		default:
			offset, size = offset+size, min(size, r.Block1.Size)
		}
	}
}
