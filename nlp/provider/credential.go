package provider

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/google/uuid"
	"golang.org/x/crypto/argon2"

	"github.com/agentproto/agentproto/internal/expiry"
	"github.com/agentproto/agentproto/nlp"
)

// An API key is the prefix, the instance ID in hex, and 260 random bits
// (chapter 01 §9.4.1). The ID finds the one salted hash to compare with.
const (
	keyPrefix    = "nlk_live_"
	keyIDLength  = 32
	keyLength    = len(keyPrefix) + keyIDLength + 52
	minKeyLength = 32 // of keys that the user supplies
)

// Chapter 01 §9.3 asks for a costly hash. The key's length is what stops a
// search, so the cost is kept where wrong keys cannot wear the provider out.
const (
	argonKiB    = 8 << 10
	argonPasses = 1
	maxHashing  = 2
	maxKnown    = 100_000
)

type digest = [sha256.Size]byte

// credentials checks the keys of administrators and agents.
type credentials struct {
	admins  map[string]digest
	hashing chan struct{}

	mu sync.Mutex
	// known maps a stored hash to the SHA-256 of the key that has matched it.
	known *expiry.Map[string, digest]
}

func newCredentials(admins map[string]nlp.Credential) (*credentials, error) {
	c := &credentials{admins: map[string]digest{}, hashing: make(chan struct{}, maxHashing), known: expiry.NewMap[string, digest](maxKnown)}
	for name, key := range admins {
		if !isIdentifier(name) || len(key.Reveal()) < minKeyLength || c.admin(key) != "" {
			return nil, configError("Admins[%q] needs a name of %s, and its own credential of at least %d bytes", name, identifierRule, minKeyLength)
		}
		c.admins[name] = digestOf(key)
	}
	return c, nil
}

func digestOf(key nlp.Credential) digest { return sha256.Sum256([]byte(key.Reveal())) }

func sameDigest(a, b digest) bool { return subtle.ConstantTimeCompare(a[:], b[:]) == 1 }

func randomKey() string { return rand.Text() + rand.Text() }

// admin returns the name of the administrator that key belongs to, or "".
func (c *credentials) admin(key nlp.Credential) (found string) {
	given := digestOf(key)
	for name, want := range c.admins {
		if sameDigest(given, want) {
			found = name
		}
	}
	return found
}

// issue returns a new key for an instance, and its hash.
func (c *credentials) issue(instanceID string, now time.Time) (nlp.Credential, string) {
	key := nlp.NewCredential(keyPrefix + strings.ReplaceAll(instanceID, "-", "") + randomKey())
	salt := make([]byte, 16)
	rand.Read(salt)
	hash := hashKey(key, salt)
	c.remember(hash, key, now)
	return key, hash
}

// instanceOf returns the instance ID in a key, or "" if it is not of our form.
func instanceOf(key nlp.Credential) string {
	rest, ok := strings.CutPrefix(key.Reveal(), keyPrefix)
	if !ok || len(key.Reveal()) != keyLength {
		return ""
	}
	var id uuid.UUID
	if _, err := hex.Decode(id[:], []byte(rest[:keyIDLength])); err != nil {
		return ""
	}
	return id.String()
}

func hashKey(key nlp.Credential, salt []byte) string {
	encode := base64.RawStdEncoding.EncodeToString
	return fmt.Sprintf("$argon2id$v=%d$m=%d,t=%d,p=1$%s$%s", argon2.Version, argonKiB, argonPasses,
		encode(salt), encode(argon2.IDKey([]byte(key.Reveal()), salt, argonPasses, argonKiB, 1, 32)))
}

// matches reports whether key is the one under hash. Once the right key has
// been seen, neither it nor a wrong one costs a slow hash.
func (c *credentials) matches(ctx context.Context, key nlp.Credential, hash string, now time.Time) (bool, error) {
	c.mu.Lock()
	want, ok := c.known.Get(hash, now)
	c.mu.Unlock()
	if ok {
		return sameDigest(digestOf(key), want), nil
	}
	fields := strings.Split(hash, "$")
	salt, err := base64.RawStdEncoding.DecodeString(fields[max(len(fields)-2, 0)])
	if err != nil {
		return false, fmt.Errorf("a stored credential hash is damaged: %w", err)
	}
	select {
	case c.hashing <- struct{}{}:
		defer func() { <-c.hashing }()
	case <-ctx.Done():
		return false, context.Cause(ctx)
	}
	if subtle.ConstantTimeCompare([]byte(hashKey(key, salt)), []byte(hash)) != 1 {
		return false, nil
	}
	c.remember(hash, key, now)
	return true, nil
}

func (c *credentials) remember(hash string, key nlp.Credential, now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.known.PutEvicting(hash, digestOf(key), now.Add(24*time.Hour), now)
}
