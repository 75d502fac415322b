package pap

import (
	"crypto/ed25519"
	"crypto/sha256"
	"sync"
)

// A signedHash names a mandate's signed content, issuer included, and a
// signature. It holds no pointer, so the collector does not scan the cache.
type signedHash struct {
	hash      [sha256.Size]byte
	signature [ed25519.SignatureSize]byte
}

// A signatureCache remembers up to limit good signatures, in two generations:
// when the newer is full, the older is dropped. A good signature stays good, so
// nothing expires.
type signatureCache struct {
	limit int

	mu           sync.Mutex
	newer, older map[signedHash]struct{}
}

func (c *signatureCache) has(key signedHash) bool {
	c.mu.Lock()
	_, recent := c.newer[key]
	old := false
	if !recent {
		_, old = c.older[key]
	}
	c.mu.Unlock()
	if old {
		c.add(key) // one that is in use outlives its generation
	}
	return recent || old
}

func (c *signatureCache) add(key signedHash) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.newer) >= max(c.limit/2, 1) {
		clear(c.older)
		c.newer, c.older = c.older, c.newer
	}
	if c.newer == nil {
		c.newer = map[signedHash]struct{}{}
	}
	c.newer[key] = struct{}{}
}
