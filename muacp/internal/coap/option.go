package coap

import (
	"encoding/binary"
	"math/bits"
)

// Number is an option number.
type Number uint16

// Option numbers from the CoAP Option Numbers registry.
const (
	URIHost       Number = 3
	ETag          Number = 4
	Observe       Number = 6
	URIPort       Number = 7
	OSCORE        Number = 9
	URIPath       Number = 11
	ContentFormat Number = 12
	HopLimit      Number = 16
	Accept        Number = 17
	EDHOC         Number = 21
	Block2        Number = 23
	Block1        Number = 27
	Size2         Number = 28
	ProxyURI      Number = 35
	ProxyScheme   Number = 39
	Size1         Number = 60
	Echo          Number = 252
	RequestTag    Number = 292
)

// Critical reports whether a recipient must understand the option.
func (n Number) Critical() bool { return n&1 == 1 }

// Options is a run of encoded options.
type Options []byte

// Cursor returns a cursor before the first option.
func (o Options) Cursor() Cursor { return Cursor{rest: o} }

// Get returns the first value of an option.
func (o Options) Get(n Number) ([]byte, bool) {
	for c := o.Cursor(); c.Next() && c.Number <= n; {
		if c.Number == n {
			return c.Value, true
		}
	}
	return nil, false
}

// Has reports whether an option is present.
func (o Options) Has(n Number) bool {
	_, ok := o.Get(n)
	return ok
}

// Cursor walks options in order.
type Cursor struct {
	Number Number
	Value  []byte
	rest   []byte
}

// Next moves to the next option. It reports false at the end, and at an option
// that is malformed.
func (c *Cursor) Next() bool {
	if len(c.rest) == 0 {
		return false
	}
	delta, rest, ok := extend(c.rest[0]>>4, c.rest[1:])
	if !ok {
		return false
	}
	length, rest, ok := extend(c.rest[0]&15, rest)
	if !ok || length > len(rest) || int(c.Number)+delta > 0xFFFF {
		return false
	}
	c.Number += Number(delta)
	c.Value, c.rest = rest[:length:length], rest[length:]
	return true
}

// extend reads the extended form of a delta or length nibble (section 3.1).
func extend(nibble byte, data []byte) (int, []byte, bool) {
	switch {
	case nibble < 13:
		return int(nibble), data, true
	case nibble == 13 && len(data) >= 1:
		return int(data[0]) + 13, data[1:], true
	case nibble == 14 && len(data) >= 2:
		return int(binary.BigEndian.Uint16(data)) + 269, data[2:], true
	}
	return 0, nil, false
}

// Uint decodes an option value of up to four bytes.
func Uint(value []byte) (uint32, bool) {
	var v uint32
	for _, b := range value {
		v = v<<8 | uint32(b)
	}
	return v, len(value) <= 4
}

// Encoder appends options, which must come in ascending order. The zero value
// starts a new run.
type Encoder struct{ last Number }

// Append appends one option to dst.
func (e *Encoder) Append(dst []byte, n Number, value []byte) []byte {
	head := len(dst)
	dst, delta := appendExtended(append(dst, 0), int(n-e.last))
	dst, length := appendExtended(dst, len(value))
	dst[head] = delta<<4 | length
	e.last = n
	return append(dst, value...)
}

// AppendUint appends an integer option in its shortest form.
func (e *Encoder) AppendUint(dst []byte, n Number, v uint32) []byte {
	var b [4]byte
	binary.BigEndian.PutUint32(b[:], v)
	return e.Append(dst, n, b[bits.LeadingZeros32(v)/8:])
}

func appendExtended(dst []byte, v int) ([]byte, byte) {
	switch {
	case v < 13:
		return dst, byte(v)
	case v < 269:
		return append(dst, byte(v-13)), 13
	}
	return binary.BigEndian.AppendUint16(dst, uint16(v-269)), 14
}

// AppendWithOption appends m to dst with one more option.
func AppendWithOption(dst []byte, m Message, n Number, value []byte) []byte {
	dst = m.Append(dst)
	var e Encoder
	c := m.Options.Cursor()
	more := c.Next()
	for ; more && c.Number <= n; more = c.Next() {
		dst = e.Append(dst, c.Number, c.Value)
	}
	dst = e.Append(dst, n, value)
	for ; more; more = c.Next() {
		dst = e.Append(dst, c.Number, c.Value)
	}
	return AppendPayload(dst, m.Payload)
}

// AppendWithout appends m to dst without the options that drop selects.
func AppendWithout(dst []byte, m Message, drop func(Number) bool) []byte {
	dst = m.Append(dst)
	var e Encoder
	for c := m.Options.Cursor(); c.Next(); {
		if !drop(c.Number) {
			dst = e.Append(dst, c.Number, c.Value)
		}
	}
	return AppendPayload(dst, m.Payload)
}
