package muacpsql

import (
	"encoding/binary"

	"github.com/agentproto/agentproto/muacp/oscore"
)

// A window is the highest accepted number, in 8 big-endian bytes, and then a ring
// of bits: number n has the bit n%8 of the byte n%windowBits/8.
type window [8 + windowBits/8]byte

const windowBits = 1024

// A window of another size needs another version of the schema.
var _ [windowBits]struct{} = [oscore.AcceptWindow]struct{}{}

// mark records seq, and reports whether it is new.
func (w *window) mark(seq uint64) bool {
	highest := binary.BigEndian.Uint64(w[:])
	if seq+windowBits <= highest {
		return false
	}
	for n := highest + 1; n <= min(seq, highest+windowBits); n++ {
		cell, bit := w.at(n)
		*cell &^= bit
	}
	cell, bit := w.at(seq)
	if *cell&bit != 0 {
		return false
	}
	*cell |= bit
	binary.BigEndian.PutUint64(w[:], max(highest, seq))
	return true
}

func (w *window) at(n uint64) (cell *byte, bit byte) { return &w[8+n%windowBits/8], 1 << (n % 8) }
