// Package recent remembers recent requests and their replies, so that a
// duplicate is answered without being acted on. Nothing here is safe for
// concurrent use. Times count from any fixed origin.
package recent

import "time"

// maxHits bounds how often one reply is repeated, so that replaying a captured
// request does not buy endless traffic.
const maxHits = 16

// Cache holds the latest replies in memory that is allocated once. A new reply
// displaces the oldest. Every request puts and few get, so nothing is ever
// unlinked: an entry is dead once its slot or its bytes have been reused.
type Cache struct {
	lifetime time.Duration
	arena    []byte
	end      uint64   // bytes ever used; an entry lies at its start modulo the arena
	entries  []entry  // by serial number, modulo their count
	serial   uint64   // of the newest entry; the first is 1
	newest   []uint64 // by key, modulo their count: the serial that starts a chain
}

type entry struct {
	key, start uint64
	older      uint64 // the serial of the next in its chain
	expires    time.Duration
	size, hits int32
}

// NewCache returns a cache of at most count replies and size bytes. Its keys must
// be hashes that a peer cannot steer.
func NewCache(count, size int, lifetime time.Duration) *Cache {
	return &Cache{lifetime: lifetime, arena: make([]byte, size), entries: make([]entry, count), newest: make([]uint64, count/4|1)}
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
	copy(c.arena[c.end%room:], reply)
	c.serial++
	head := &c.newest[key%uint64(len(c.newest))]
	c.entries[c.serial%uint64(len(c.entries))] = entry{key: key, start: c.end, older: *head, expires: now + c.lifetime, size: int32(size)}
	*head = c.serial
	c.end += size
}

// Get appends the reply under key to dst.
func (c *Cache) Get(dst []byte, key uint64, now time.Duration) ([]byte, bool) {
	count, room := uint64(len(c.entries)), uint64(len(c.arena))
	for serial := c.newest[key%uint64(len(c.newest))]; serial != 0 && c.serial-serial < count; {
		e := &c.entries[serial%count]
		if e.key != key {
			serial = e.older
			continue
		}
		if c.end-e.start > room || now >= e.expires || e.hits == maxHits {
			break
		}
		e.hits++
		return append(dst, c.arena[e.start%room:][:e.size]...), true
	}
	return dst, false
}
