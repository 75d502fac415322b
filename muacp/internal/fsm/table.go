// Package fsm holds the state machines of section 8 of the µACP draft, and
// their tables. They take events and times and return what to do; they read no
// clock, do no I/O and are not safe for concurrent use. Times count from any
// fixed origin.
package fsm

import "iter"

// Key names a conversation. A table holds those of one initiator only, so the
// two ends' IDs cannot clash.
type Key struct {
	Peer string
	ID   uint64
}

// Table holds a fixed number of entries, all allocated at the start.
type Table[T any] struct {
	free    []*T
	index   map[Key]*T
	counts  map[string]int
	perPeer int
}

// NewTable returns a table of size entries, of which one peer may hold perPeer.
func NewTable[T any](size, perPeer int) *Table[T] {
	t := &Table[T]{free: make([]*T, size), index: make(map[Key]*T, size), counts: make(map[string]int), perPeer: perPeer}
	slots := make([]T, size)
	for i := range slots {
		t.free[i] = &slots[i]
	}
	return t
}

// Add returns an entry for key, or nil if the key is taken or there is no room.
// The entry is as its last user left it, so that buffers and timers are reused.
func (t *Table[T]) Add(key Key) *T {
	n := t.counts[key.Peer]
	if len(t.free) == 0 || n >= t.perPeer || t.index[key] != nil {
		return nil
	}
	entry := t.free[len(t.free)-1]
	t.free = t.free[:len(t.free)-1]
	t.index[key], t.counts[key.Peer] = entry, n+1
	return entry
}

// Get returns the entry under key, or nil.
func (t *Table[T]) Get(key Key) *T { return t.index[key] }

// Remove frees the entry under key, if there is one.
func (t *Table[T]) Remove(key Key) {
	entry := t.index[key]
	if entry == nil {
		return
	}
	delete(t.index, key)
	t.free = append(t.free, entry)
	if n := t.counts[key.Peer]; n > 1 {
		t.counts[key.Peer] = n - 1
	} else {
		delete(t.counts, key.Peer)
	}
}

// Len returns the number of entries in use.
func (t *Table[T]) Len() int { return len(t.index) }

// All yields the entries in use. The loop may call Remove.
func (t *Table[T]) All() iter.Seq[*T] {
	return func(yield func(*T) bool) {
		for _, entry := range t.index {
			if !yield(entry) {
				return
			}
		}
	}
}
