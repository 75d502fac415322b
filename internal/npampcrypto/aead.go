package npampcrypto

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"errors"
	"slices"

	"golang.org/x/crypto/chacha20poly1305"

	wire "github.com/agentproto/agentproto/internal/npampwire"
)

// AEAD suites.
const (
	AES256GCM        = 1
	ChaCha20Poly1305 = 2
)

const (
	keySize   = 32
	nonceSize = 12
)

// A Key protects frames under one suite. It is not safe for concurrent use.
type Key struct {
	aead      cipher.AEAD
	iv, nonce [nonceSize]byte // nonce is scratch: on the stack it would escape
}

// NewKey returns the Key for a suite's key and IV.
func NewKey(suite uint16, key, iv []byte) (*Key, error) {
	if len(key) != keySize || len(iv) != nonceSize {
		return nil, errors.New("key or IV has the wrong length")
	}
	aead, err := NewAEAD(suite, key)
	if err != nil {
		return nil, err
	}
	return &Key{aead: aead, iv: [nonceSize]byte(iv)}, nil
}

// NewAEAD returns a suite's cipher.
func NewAEAD(suite uint16, key []byte) (cipher.AEAD, error) {
	switch suite {
	case AES256GCM:
		block, err := aes.NewCipher(key)
		if err != nil {
			return nil, err
		}
		return cipher.NewGCM(block)
	case ChaCha20Poly1305:
		return chacha20poly1305.New(key)
	}
	return nil, errors.New("unknown AEAD suite")
}

// Nonce returns the IV XOR seq, valid until the next use of k.
func (k *Key) Nonce(seq uint64) []byte {
	k.nonce = k.iv
	binary.BigEndian.PutUint64(k.nonce[4:], binary.BigEndian.Uint64(k.iv[4:])^seq)
	return k.nonce[:]
}

// Seal appends to b the frame whose plaintext is head followed by body. It sets
// h.Length and the ENC flag.
func (k *Key) Seal(b []byte, h wire.Header, head, body []byte) []byte {
	h.Flags |= wire.FlagENC
	h.Length = uint32(len(head) + len(body) + wire.TagSize)
	b = h.Append(slices.Grow(b, wire.HeaderSize+int(h.Length)))
	if len(head) > 0 {
		body = append(append(b[len(b):], head...), body...) // sealed in place
	}
	return k.SealBody(b, h.Seq, body)
}

// SealBody appends the sealed body to b, which ends with its frame's header.
func (k *Key) SealBody(b []byte, seq uint64, body []byte) []byte {
	return k.aead.Seal(b, k.Nonce(seq), body, b[len(b)-wire.HeaderSize:][:wire.PrefixSize])
}

// Open authenticates a whole frame, and decrypts it in place.
func (k *Key) Open(frame []byte, seq uint64) (body []byte, ok bool) {
	sealed := frame[wire.HeaderSize:]
	body, err := k.aead.Open(sealed[:0], k.Nonce(seq), sealed, frame[:wire.PrefixSize])
	return body, err == nil
}

// A Root is the secret from which one direction's keys descend.
type Root struct {
	KDF        KDF
	Dir        Direction
	Suites     []uint16 // one, or two under diversification
	Secret     []byte
	Generation uint64
}

// Advance starts the next generation, and wipes the last one's secret.
func (r *Root) Advance(secret []byte) {
	clear(r.Secret)
	r.Secret = secret
	r.Generation++
}

// Wipe erases the secret. No key can be derived afterwards.
func (r *Root) Wipe() {
	clear(r.Secret)
	r.Secret = nil
}

// An Epoch holds the keys of one channel and direction between two key updates.
// The zero value is epoch 0, not yet derived.
type Epoch struct {
	Number uint64
	keys   [2]*Key
	suites uint64
}

// Derived reports whether Key may be called.
func (e *Epoch) Derived() bool { return e.suites > 0 }

// Derive makes the epoch's keys.
func (e *Epoch) Derive(r *Root, channel uint16) error {
	if r.Secret == nil {
		return errors.New("the keys have been wiped")
	}
	for i, suite := range r.Suites {
		key, iv := r.KDF.Traffic(r.Secret, r.Dir, e.Number, suite, channel)
		k, err := NewKey(suite, key, iv)
		clear(key)
		clear(iv)
		if err != nil {
			return err
		}
		e.keys[i] = k
	}
	e.suites = uint64(len(r.Suites))
	return nil
}

// Key returns the key of frame seq: the suites take turns.
func (e *Epoch) Key(seq uint64) *Key { return e.keys[seq&(e.suites-1)] }

// Reset wipes the keys, and moves to the given epoch. A cipher's expanded key
// is out of reach, and is left to the garbage collector.
func (e *Epoch) Reset(number uint64) {
	for _, k := range e.keys {
		if k != nil {
			*k = Key{}
		}
	}
	*e = Epoch{Number: number}
}
