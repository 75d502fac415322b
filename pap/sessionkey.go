package pap

import (
	"crypto"
	"crypto/ecdh"
	"crypto/ed25519"
	"crypto/sha512"
	"io"
	"sync"
)

// A SessionKey is the ephemeral key of one session (section 4.4). It is random,
// cannot be exported, and prints as a placeholder. It is a [crypto.Signer], safe
// for concurrent use.
type SessionKey struct {
	hidden
	did DID
	pub ed25519.PublicKey

	mu  sync.RWMutex
	key *ed25519.PrivateKey // nil once closed
}

// NewSessionKey returns a fresh key. [Initiator] and [Receiver] make their own.
func NewSessionKey() (*SessionKey, error) {
	pub, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, wrap(ErrSigner, "generating a session key", err)
	}
	did, err := DIDOf(pub)
	if err != nil {
		return nil, err
	}
	return &SessionKey{did: did, pub: pub, key: &key}, nil
}

// DID returns the session DID.
func (k *SessionKey) DID() DID { return k.did }

// Public returns the [ed25519.PublicKey].
func (k *SessionKey) Public() crypto.PublicKey { return k.pub }

// Sign signs as [ed25519.PrivateKey.Sign] does.
func (k *SessionKey) Sign(rand io.Reader, message []byte, opts crypto.SignerOpts) ([]byte, error) {
	k.mu.RLock()
	defer k.mu.RUnlock()
	if k.key == nil {
		return nil, errKeyDiscarded()
	}
	return k.key.Sign(rand, message, opts)
}

// X25519 returns the key converted for key agreement (section 14.11.5), for
// transports that encrypt to session DIDs. Drop it when the session ends.
func (k *SessionKey) X25519() (*ecdh.PrivateKey, error) {
	k.mu.RLock()
	defer k.mu.RUnlock()
	if k.key == nil {
		return nil, errKeyDiscarded()
	}
	sum := sha512.Sum512((*k.key)[:ed25519.SeedSize])
	defer clear(sum[:])
	return ecdh.X25519().NewPrivateKey(sum[:32])
}

// Close overwrites the private key. Later use fails with [ErrClosed]. The copy
// that crypto/ed25519 caches is left to the garbage collector.
func (k *SessionKey) Close() error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.key != nil {
		clear(*k.key)
		k.key = nil
	}
	return nil
}

func errKeyDiscarded() error { return fail(ErrClosed, "4.4", "the session key was discarded") }
