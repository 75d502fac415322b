package oscore

import (
	"encoding/binary"
	"math/bits"

	"github.com/agentproto/agentproto/internal/muacpcose"
	"github.com/agentproto/agentproto/muacp/internal/coap"
)

// partialIV is a sequence number with its length on the wire, which the
// associated data covers. The zero value is an absent one.
type partialIV struct {
	bigEndian [8]byte
	length    uint8
}

func newPartialIV(seq uint64) partialIV {
	p := partialIV{length: uint8(max(1, (bits.Len64(seq)+7)/8))}
	binary.BigEndian.PutUint64(p.bigEndian[:], seq)
	return p
}

func (p *partialIV) bytes() []byte    { return p.bigEndian[8-p.length:] }
func (p *partialIV) sequence() uint64 { return binary.BigEndian.Uint64(p.bigEndian[:]) }

// Flag bits of the OSCORE option (section 6.1).
const (
	flagLength   = 0x07
	flagKID      = 0x08
	flagContext  = 0x10
	flagReserved = 0xE0
)

// option is the value of the OSCORE option.
type option struct {
	piv                partialIV
	kid, idContext     []byte
	hasKID, hasContext bool
}

func (o *option) append(dst []byte) []byte {
	flags := o.piv.length
	if o.hasKID {
		flags |= flagKID
	}
	if o.hasContext {
		flags |= flagContext
	}
	if flags == 0 {
		return dst
	}
	dst = append(append(dst, flags), o.piv.bytes()...)
	if o.hasContext {
		dst = append(append(dst, byte(len(o.idContext))), o.idContext...)
	}
	return append(dst, o.kid...)
}

func parseOption(value []byte) (o option, ok bool) {
	if len(value) == 0 {
		return o, true
	}
	flags, rest := value[0], value[1:]
	n := int(flags & flagLength)
	if flags == 0 || flags&flagReserved != 0 || n > muacpcose.MaxPartialIV || n > len(rest) {
		return o, false
	}
	o.piv.length = uint8(n)
	rest = rest[copy(o.piv.bytes(), rest):]
	if o.hasContext = flags&flagContext != 0; o.hasContext {
		if len(rest) == 0 || int(rest[0]) >= len(rest) {
			return o, false
		}
		end := 1 + int(rest[0])
		o.idContext, rest = rest[1:end], rest[end:]
	}
	o.hasKID, o.kid = flags&flagKID != 0, rest
	return o, o.hasKID || len(rest) == 0
}

// protected is a parsed OSCORE message.
type protected struct {
	coap.Message
	option
}

func parseProtected(msg []byte, request bool) (p protected, err error) {
	if p.Message, err = parsePlain(msg, request); err != nil {
		return p, err
	}
	found := false
	for c := p.Options.Cursor(); c.Next() && c.Number <= coap.OSCORE; {
		if c.Number != coap.OSCORE {
			continue
		}
		var ok bool
		if p.option, ok = parseOption(c.Value); !ok || found {
			return p, &Error{Code: ErrMalformed, Detail: "the OSCORE option is invalid or repeated"}
		}
		found = true
	}
	switch {
	case !found:
		return p, &Error{Code: ErrUnprotected}
	case request && (!p.hasKID || p.piv.length == 0):
		return p, &Error{Code: ErrMalformed, Detail: "a request needs a key ID and a Partial IV"}
	case len(p.Payload) <= muacpcose.TagSize:
		return p, &Error{Code: ErrMalformed, Detail: "the ciphertext is too short"}
	}
	return p, nil
}

func parsePlain(msg []byte, request bool) (coap.Message, error) {
	m, err := coap.Parse(msg)
	switch {
	case err != nil:
		return m, &Error{Code: ErrMalformed, Err: err}
	case request && !m.Code.IsRequest():
		return m, errorf(ErrMalformed, "code %v is not a request", m.Code)
	case !request && !m.Code.IsResponse():
		return m, errorf(ErrMalformed, "code %v is not a response", m.Code)
	}
	return m, nil
}

// KeyID returns the key ID of a protected request: the recipient ID of the
// context that it claims. The result points into msg, and is not authenticated.
func KeyID(msg []byte) ([]byte, error) {
	p, err := parseProtected(msg, true)
	if err != nil {
		return nil, err
	}
	return p.kid, nil
}

// isOuter reports whether an option is of class U, which proxies read (section
// 4.1). Any other, known or not, is encrypted.
func isOuter(n coap.Number) bool {
	switch n {
	case coap.URIHost, coap.URIPort, coap.HopLimit, coap.EDHOC, coap.ProxyURI, coap.ProxyScheme:
		return true
	}
	return false
}
