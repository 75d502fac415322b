package npampwire

import (
	"bytes"
	"encoding/binary"
	"math"
	"unicode/utf8"
)

// Frame bodies are read here, not by reflection, because stream data must pass
// without a copy or an allocation.

const (
	majorUint = iota
	majorNegative
	majorBytes
	majorText
	majorArray
	majorMap
	majorTag
	majorSimple
)

const (
	maxDepth  = 8 // draft -02
	maxFields = 6 // no body defines a higher key
)

func appendHead(b []byte, major byte, n uint64) []byte {
	major <<= 5
	switch {
	case n < 24:
		return append(b, major|byte(n))
	case n <= math.MaxUint8:
		return append(b, major|24, byte(n))
	case n <= math.MaxUint16:
		return binary.BigEndian.AppendUint16(append(b, major|25), uint16(n))
	case n <= math.MaxUint32:
		return binary.BigEndian.AppendUint32(append(b, major|26), uint32(n))
	}
	return binary.BigEndian.AppendUint64(append(b, major|27), n)
}

func appendField(b []byte, key byte, n uint64) []byte {
	return appendHead(append(b, key), majorUint, n)
}

// An item is one decoded value. Arrays and maps keep only their count.
type item struct {
	present bool
	major   byte
	n       uint64
	bytes   []byte
}

// readHead accepts shortest forms and definite lengths only.
func readHead(b []byte) (it item, rest []byte, ok bool) {
	if len(b) == 0 || b[0]&0x1f > 27 {
		return it, nil, false
	}
	it = item{present: true, major: b[0] >> 5, n: uint64(b[0] & 0x1f)}
	if it.n < 24 {
		return it, b[1:], true
	}
	size := 1 << (it.n - 24)
	if len(b) <= size {
		return it, nil, false
	}
	it.n = 0
	for _, c := range b[1 : 1+size] {
		it.n = it.n<<8 | uint64(c)
	}
	shortest := it.n >= 24 && (size == 1 || it.n>>(4*size) != 0)
	float := it.major == majorSimple && (size > 1 || it.n < 32)
	return it, b[1+size:], shortest && !float
}

// readItem reads one value of the deterministic profile for sealed bodies: no
// tags, no floats, map keys in bytewise order.
func readItem(b []byte, depth int) (it item, rest []byte, ok bool) {
	if it, b, ok = readHead(b); !ok || it.major == majorTag {
		return it, nil, false
	}
	switch it.major {
	case majorBytes, majorText:
		if it.n > uint64(len(b)) {
			return it, nil, false
		}
		it.bytes, b = b[:it.n], b[it.n:]
		ok = it.major == majorBytes || utf8.Valid(it.bytes)
	case majorArray:
		ok = depth < maxDepth
		for i := uint64(0); ok && i < it.n; i++ {
			_, b, ok = readItem(b, depth+1)
		}
	case majorMap:
		b, ok = readPairs(b, it.n, depth, nil)
	}
	return it, b, ok
}

// fields is a body's values by key.
type fields struct {
	value     [maxFields]item
	unskipped bool // a key that is not an unsigned integer, and so may not be ignored
}

func readPairs(b []byte, n uint64, depth int, into *fields) (rest []byte, ok bool) {
	if depth >= maxDepth {
		return nil, false
	}
	var previous []byte
	for range n {
		key, rest, ok := readItem(b, depth+1)
		if !ok || bytes.Compare(previous, b[:len(b)-len(rest)]) >= 0 {
			return nil, false
		}
		previous = b[:len(b)-len(rest)]
		var value item
		if value, b, ok = readItem(rest, depth+1); !ok {
			return nil, false
		}
		switch {
		case into == nil:
		case key.major != majorUint:
			into.unskipped = true
		case key.n < maxFields:
			into.value[key.n] = value
		}
	}
	return b, true
}

// parse reads a body that is one map. After an error, f holds the fields that
// came before the fault.
func (f *fields) parse(b []byte) error {
	head, b, ok := readHead(b)
	if !ok || head.major != majorMap {
		return Faultf(Malformed, "body is not a CBOR map")
	}
	if b, ok = readPairs(b, head.n, 0, f); !ok || len(b) > 0 {
		return Faultf(Malformed, "body is not deterministic CBOR")
	}
	if f.unskipped {
		return Faultf(Malformed, "body has a key that must be understood")
	}
	return nil
}

func (it item) is(major byte) bool { return it.present && it.major == major }
func (it item) isOctet() bool      { return it.is(majorUint) && it.n <= math.MaxUint8 }

// AppendError appends the body of an ERROR frame.
func AppendError(b []byte, code uint8, context string) []byte {
	b = appendField(appendHead(b, majorMap, 2), 1, uint64(code))
	return append(appendHead(append(b, 2), majorBytes, uint64(len(context))), context...)
}

// ParseError returns the *Fault that an ERROR frame reports, or its own.
func ParseError(b []byte) error {
	var f fields
	if err := f.parse(b); err != nil {
		return err
	}
	code, context := f.value[1], f.value[2]
	if !code.isOctet() || code.n == 0 || !context.is(majorBytes) {
		return Faultf(Malformed, "ERROR lacks a code or a context")
	}
	const keep = 200
	return &Fault{Code: Code(code.n), Detail: string(context.bytes[:min(keep, len(context.bytes))]), Remote: true}
}
