// Package replay remembers what has been accepted, so that nothing is
// accepted twice: sequence numbers in a Window, one-time values in a Set.
package replay

import "math"

// WindowSize is how many sequence numbers, counting back from the highest, a
// Window tells apart. Older ones are refused.
const WindowSize = 64

// A Window is a sliding replay window (RFC 4303, section 3.4.3). The zero
// value has seen nothing. It is not safe for concurrent use.
type Window struct {
	next uint64 // one past the highest number seen
	seen uint64 // bit i stands for next-1-i
}

// WindowFrom returns a Window that refuses every number below first.
func WindowFrom(first uint64) Window { return Window{next: first, seen: math.MaxUint64} }

// Next returns one past the highest number marked.
func (w *Window) Next() uint64 { return w.next }

// Fresh reports whether seq may be accepted. It changes nothing, so call it
// before authenticating a message, and Mark after. The largest uint64 is never
// fresh: a counter must fail before it wraps.
func (w *Window) Fresh(seq uint64) bool {
	if seq >= w.next {
		return seq != math.MaxUint64
	}
	age := w.next - 1 - seq
	return age < WindowSize && w.seen>>age&1 == 0
}

// Mark records seq, and reports whether it was fresh.
func (w *Window) Mark(seq uint64) bool {
	if !w.Fresh(seq) {
		return false
	}
	if seq >= w.next {
		w.seen <<= seq + 1 - w.next
		w.next = seq + 1
	}
	w.seen |= 1 << (w.next - 1 - seq)
	return true
}
