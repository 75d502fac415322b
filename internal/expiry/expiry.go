// Package expiry provides the bounded, expiring table behind every map that a
// peer can grow.
package expiry

import (
	"container/heap"
	"errors"
	"iter"
	"time"
)

// ErrFull reports a table whose entries are all still live.
var ErrFull = errors.New("table is full")

// A Map holds a limited number of entries, each live until just before its
// deadline. It runs no goroutine: every call drops what has expired. It is not
// safe for concurrent use.
type Map[K comparable, V any] struct {
	limit   int
	entries map[K]*entry[K, V]
	queue   queue[K, V]
}

type entry[K comparable, V any] struct {
	key      K
	value    V
	deadline time.Time
	index    int
}

// NewMap returns a Map of at most limit entries.
func NewMap[K comparable, V any](limit int) *Map[K, V] {
	return &Map[K, V]{limit: limit, entries: make(map[K]*entry[K, V])}
}

// Get returns the live value under key.
func (m *Map[K, V]) Get(key K, now time.Time) (value V, ok bool) {
	m.purge(now)
	if e, ok := m.entries[key]; ok {
		return e.value, true
	}
	return value, false
}

// Put adds or replaces an entry. A full table refuses a new key with ErrFull;
// it never forgets a live entry.
func (m *Map[K, V]) Put(key K, value V, deadline, now time.Time) error {
	m.purge(now)
	if e, ok := m.entries[key]; ok {
		e.value, e.deadline = value, deadline
		heap.Fix(&m.queue, e.index)
		return nil
	}
	if len(m.entries) >= m.limit {
		return ErrFull
	}
	e := &entry[K, V]{key: key, value: value, deadline: deadline}
	m.entries[key] = e
	heap.Push(&m.queue, e)
	return nil
}

// PutEvicting is Put for caches: a full table drops the entry that would
// expire first.
func (m *Map[K, V]) PutEvicting(key K, value V, deadline, now time.Time) {
	for m.Put(key, value, deadline, now) != nil && len(m.queue) > 0 {
		m.Delete(m.queue[0].key)
	}
}

// Delete removes key, if it is there.
func (m *Map[K, V]) Delete(key K) {
	if e, ok := m.entries[key]; ok {
		heap.Remove(&m.queue, e.index)
		delete(m.entries, key)
	}
}

// Len counts the live entries.
func (m *Map[K, V]) Len(now time.Time) int {
	m.purge(now)
	return len(m.entries)
}

// All yields the live entries in no order. The loop may call Delete.
func (m *Map[K, V]) All(now time.Time) iter.Seq2[K, V] {
	return func(yield func(K, V) bool) {
		m.purge(now)
		for k, e := range m.entries {
			if !yield(k, e.value) {
				return
			}
		}
	}
}

func (m *Map[K, V]) purge(now time.Time) {
	for len(m.queue) > 0 && !now.Before(m.queue[0].deadline) {
		m.Delete(m.queue[0].key)
	}
}

// queue is a heap.Interface ordered by deadline.
type queue[K comparable, V any] []*entry[K, V]

func (q *queue[K, V]) Len() int           { return len(*q) }
func (q *queue[K, V]) Less(i, j int) bool { return (*q)[i].deadline.Before((*q)[j].deadline) }

func (q *queue[K, V]) Swap(i, j int) {
	s := *q
	s[i], s[j] = s[j], s[i]
	s[i].index, s[j].index = i, j
}

func (q *queue[K, V]) Push(x any) {
	e := x.(*entry[K, V])
	e.index = len(*q)
	*q = append(*q, e)
}

func (q *queue[K, V]) Pop() any {
	s := *q
	e := s[len(s)-1]
	s[len(s)-1] = nil
	*q = s[:len(s)-1]
	return e
}
