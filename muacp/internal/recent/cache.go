// Package recent remembers recent requests and their replies, so that a
// duplicate is answered without being acted on. Nothing here is safe for
// concurrent use. Times count from any fixed origin.
package recent

import "time"

// maxHits bounds how often one reply is repeated, so that replaying a captured
// request does not buy endless traffic.
const maxHits = 16

// Cache holds the latest replies in memory that is allocated once. A new reply
// displaces the oldest.
type Cache struct {
	lifetime time.Duration
	arena    []byte
	end      uint64 // bytes ever used; an entry lies at its start modulo the arena
	entries  []entry
	first, n int
	index    map[uint64]int32
}

type entry struct {
	key, start uint64
	expires    time.Duration
	size, hits int32
}

// NewCache returns a cache of at most count replies and size bytes.
func NewCache(count, size int, lifetime time.Duration) *Cache {
	return &Cache{
		lifetime: lifetime, arena: make([]byte, size),
		entries: make([]entry, count), index: make(map[uint64]int32, count),
	}
}

// Put copies in a reply, unless it is larger than the cache.
func (c *Cache) Put(key uint64, reply []byte, now time.Duration) {
	size, room := uint64(len(reply)), uint64(len(c.arena))
	if size > room {
		return
	}
	if left := room - c.end%room; size > left {
		c.end += left
	}
	start := c.end
	c.end += size
	for c.n == len(c.entries) || c.n > 0 && c.end-c.entries[c.first].start > room {
		if old := c.entries[c.first].key; c.index[old] == int32(c.first) {
			delete(c.index, old)
		}
		c.first, c.n = (c.first+1)%len(c.entries), c.n-1
	}
	i := (c.first + c.n) % len(c.entries)
	c.entries[i] = entry{key: key, start: start, expires: now + c.lifetime, size: int32(size)}
	c.index[key] = int32(i)
	c.n++
	copy(c.arena[start%room:], reply)
}

// Get appends the reply under key to dst.
func (c *Cache) Get(dst []byte, key uint64, now time.Duration) ([]byte, bool) {
	i, ok := c.index[key]
	if !ok {
		return dst, false
	}
	e := &c.entries[i]
	if now >= e.expires || e.hits == maxHits {
		return dst, false
	}
	e.hits++
	return append(dst, c.arena[e.start%uint64(len(c.arena)):][:e.size]...), true
}
