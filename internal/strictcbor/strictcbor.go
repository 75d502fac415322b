// Package strictcbor is the module's one way to read and write CBOR: no
// duplicate keys, valid UTF-8, exact-case names, definite lengths, no trailing
// data, and bounded depth and element counts. Keys and UTF-8 are checked only in
// what is decoded, not in a cbor.RawMessage or a field that is skipped.
package strictcbor

import (
	"bytes"
	"errors"
	"math"

	"github.com/fxamacker/cbor/v2"
)

// Limits of one data item. Callers bound its size in bytes.
const (
	MaxDepth    = 32
	MaxElements = 1 << 16
)

// ErrNotDeterministic reports an item that is not in the core deterministic
// encoding of RFC 8949, section 4.2.1.
var ErrNotDeterministic = errors.New("CBOR is not deterministically encoded")

var (
	decMode = must(cbor.DecOptions{
		DupMapKey:         cbor.DupMapKeyEnforcedAPF,
		IndefLength:       cbor.IndefLengthForbidden,
		FieldNameMatching: cbor.FieldNameMatchingCaseSensitive,
		MaxNestedLevels:   MaxDepth,
		MaxArrayElements:  MaxElements,
		MaxMapPairs:       MaxElements,
	}.DecMode())
	encMode = must(cbor.CoreDetEncOptions().EncMode())
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err) // the options above are constants
	}
	return v
}

// Marshal encodes v in the core deterministic encoding.
func Marshal[T any](v T) ([]byte, error) { return encMode.Marshal(v) }

// Unmarshal decodes exactly one item into v.
func Unmarshal[T any](data []byte, v *T) error { return decMode.Unmarshal(data, v) }

// UnmarshalFirst decodes the first item of a CBOR sequence into v.
func UnmarshalFirst[T any](data []byte, v *T) (rest []byte, err error) {
	return decMode.UnmarshalFirst(data, v)
}

// UnmarshalDeterministic is Unmarshal for an item that must pass
// CheckDeterministic.
func UnmarshalDeterministic[T any](data []byte, v *T) error {
	if err := CheckDeterministic(data); err != nil {
		return err
	}
	return Unmarshal(data, v)
}

// CheckDeterministic reports why data is not one item with shortest-form
// numbers and lengths, and with map keys distinct and in bytewise order.
func CheckDeterministic(data []byte) error {
	if err := decMode.Wellformed(data); err != nil {
		return err
	}
	if _, ok := skipDeterministic(data); !ok {
		return ErrNotDeterministic
	}
	return nil
}

// Major types of RFC 8949, section 3.1.
const (
	majorBytes  = 2
	majorText   = 3
	majorArray  = 4
	majorMap    = 5
	majorTag    = 6
	majorSimple = 7
)

// skipDeterministic returns what follows the first item of well-formed data.
func skipDeterministic(data []byte) (rest []byte, ok bool) {
	major, info := data[0]>>5, data[0]&0x1f
	arg, size := uint64(info), 0
	if info >= 24 {
		arg, size = 0, 1<<(info-24)
		for _, b := range data[1 : 1+size] {
			arg = arg<<8 | uint64(b)
		}
	}
	rest = data[1+size:]
	if major == majorSimple {
		return rest, size < 2 || shortestFloat(data[:1+size])
	}
	if size != argumentSize(arg) {
		return nil, false
	}
	switch major {
	case majorBytes, majorText:
		return rest[arg:], true
	case majorTag:
		after, ok := skipDeterministic(rest)
		return after, ok && fitsTag(arg, rest[:len(rest)-len(after)])
	case majorArray:
		for ok = true; ok && arg > 0; arg-- {
			rest, ok = skipDeterministic(rest)
		}
		return rest, ok
	case majorMap:
		return skipPairs(rest, arg)
	}
	return rest, true
}

// fitsTag reports whether item is what a tag of RFC 8949, sections 3.4.1 to
// 3.4.3, must hold. The library checks some of this, and only when it decodes.
func fitsTag(tag uint64, item []byte) bool {
	major := item[0] >> 5
	switch tag {
	case 0:
		return major == majorText
	case 1: // an integer or a float
		return major < majorBytes || major == majorSimple && len(item) > 2
	case 2, 3: // a bignum, with no shorter form
		var magnitude []byte
		return major == majorBytes && Unmarshal(item, &magnitude) == nil && len(magnitude) > 8 && magnitude[0] != 0
	}
	return true
}

func skipPairs(data []byte, n uint64) (rest []byte, ok bool) {
	var previous []byte
	for range n {
		if rest, ok = skipDeterministic(data); !ok {
			return nil, false
		}
		key := data[:len(data)-len(rest)]
		if bytes.Compare(previous, key) >= 0 {
			return nil, false
		}
		previous = key
		if data, ok = skipDeterministic(rest); !ok {
			return nil, false
		}
	}
	return data, true
}

func argumentSize(arg uint64) int {
	switch {
	case arg < 24:
		return 0
	case arg <= math.MaxUint8:
		return 1
	case arg <= math.MaxUint16:
		return 2
	case arg <= math.MaxUint32:
		return 4
	}
	return 8
}

func shortestFloat(item []byte) bool {
	var f float64
	if Unmarshal(item, &f) != nil {
		return false
	}
	shortest, err := Marshal(f)
	return err == nil && bytes.Equal(shortest, item)
}
