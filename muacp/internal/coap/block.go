package coap

import "math/bits"

// Block sizes that RFC 7959 allows over UDP are the powers of two between these.
const (
	MinBlockSize = 16
	MaxBlockSize = 1024
)

// Block is the value of a Block1 or Block2 option (RFC 7959, section 2.2). The
// zero value stands for an absent option.
type Block struct {
	Num  int
	More bool
	Size int
}

// ParseBlock decodes an option value. It refuses the reserved size exponent 7.
func ParseBlock(value []byte) (Block, bool) {
	v, _ := Uint(value)
	if len(value) > 3 || v&7 == 7 {
		return Block{}, false
	}
	return Block{Num: int(v >> 4), More: v&8 != 0, Size: MinBlockSize << (v & 7)}, true
}

// Present reports whether b stands for an option.
func (b Block) Present() bool { return b.Size != 0 }

// Offset returns where in the body the block starts.
func (b Block) Offset() int { return b.Num * b.Size }

// Holds reports whether n bytes are a proper payload for the block: every
// block but the last is full, and the last has any size (section 2.3).
func (b Block) Holds(n int) bool { return n == b.Size || !b.More }

// Uint returns the option value.
func (b Block) Uint() uint32 {
	v := uint32(b.Num)<<4 | uint32(bits.TrailingZeros(uint(b.Size))-4)
	if b.More {
		v |= 8
	}
	return v
}

// Cut returns the block of body that starts at offset, a multiple of size.
func Cut(body []byte, offset, size int) (Block, []byte) {
	end := min(offset+size, len(body))
	return Block{Num: offset / size, More: end < len(body), Size: size}, body[offset:end]
}
