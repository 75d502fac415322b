// Package muacpcose holds the COSE pieces that OSCORE and EDHOC share: the
// AES-CCM mode, which the standard library lacks, CBOR sequences, and OSCORE's
// key derivation.
package muacpcose

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/subtle"
	"encoding/binary"
)

// Parameters of AES-CCM-16-64-128 (RFC 9053, section 4.2).
const (
	Algorithm    = 10
	KeySize      = 16
	NonceSize    = 13
	TagSize      = 8
	MaxPlaintext = 1<<16 - 1
	// LongTagSize is the tag of AES-CCM-16-128-128, which is otherwise the same.
	LongTagSize = 16

	// maxAAD is the longest associated data with a two-byte length (RFC 3610,
	// section 2.2).
	maxAAD = 0xFEFF
)

// Key is an AES-128 key.
type Key [KeySize]byte

// Nonce is a CCM nonce.
type Nonce [NonceSize]byte

// CCM is AES-CCM under one key. It works in place and keeps its
// blocks in the struct, so it allocates nothing and is not safe for concurrent
// use.
type CCM struct {
	block                cipher.Block
	tagSize              int
	mac, counter, stream [aes.BlockSize]byte
}

// NewCCM expands a key. tagSize is TagSize or LongTagSize.
func NewCCM(key Key, tagSize int) *CCM {
	block, _ := aes.NewCipher(key[:]) // fails only on the key's length
	return &CCM{block: block, tagSize: tagSize}
}

// Seal encrypts buf[start:] in place and appends the tag. It reports false if
// the plaintext or aad is too long for the mode.
func (c *CCM) Seal(buf []byte, start int, nonce Nonce, aad []byte) ([]byte, bool) {
	text := buf[start:]
	if len(text) > MaxPlaintext || len(aad) > maxAAD {
		return nil, false
	}
	c.authenticate(nonce, aad, text)
	c.crypt(nonce, text)
	return append(buf, c.mac[:c.tagSize]...), true
}

// Open decrypts sealed in place and returns the plaintext. If the tag is wrong
// it reports false and zeroes the text.
func (c *CCM) Open(sealed []byte, nonce Nonce, aad []byte) ([]byte, bool) {
	n := len(sealed) - c.tagSize
	if n < 0 || n > MaxPlaintext || len(aad) > maxAAD {
		return nil, false
	}
	text := sealed[:n]
	c.crypt(nonce, text)
	c.authenticate(nonce, aad, text)
	if subtle.ConstantTimeCompare(c.mac[:c.tagSize], sealed[n:]) != 1 {
		clear(text)
		return nil, false
	}
	return text, true
}

// authenticate leaves the encrypted CBC-MAC in c.mac.
func (c *CCM) authenticate(nonce Nonce, aad, text []byte) {
	c.mac[0] = byte(c.tagSize-2)/2<<3 | 1
	if len(aad) > 0 {
		c.mac[0] |= 0x40
	}
	copy(c.mac[1:], nonce[:])
	binary.BigEndian.PutUint16(c.mac[14:], uint16(len(text)))
	c.block.Encrypt(c.mac[:], c.mac[:])
	if len(aad) > 0 {
		c.mac[0] ^= byte(len(aad) >> 8)
		c.mac[1] ^= byte(len(aad))
		n := subtle.XORBytes(c.mac[2:], c.mac[2:], aad)
		c.block.Encrypt(c.mac[:], c.mac[:])
		c.absorb(aad[n:])
	}
	c.absorb(text)
	c.keystream(nonce, 0)
	subtle.XORBytes(c.mac[:], c.mac[:], c.stream[:])
}

func (c *CCM) absorb(data []byte) {
	for len(data) > 0 {
		data = data[subtle.XORBytes(c.mac[:], c.mac[:], data):]
		c.block.Encrypt(c.mac[:], c.mac[:])
	}
}

func (c *CCM) crypt(nonce Nonce, text []byte) {
	for i := uint16(1); len(text) > 0; i++ {
		c.keystream(nonce, i)
		text = text[subtle.XORBytes(text, text, c.stream[:]):]
	}
}

func (c *CCM) keystream(nonce Nonce, i uint16) {
	c.counter[0] = 1
	copy(c.counter[1:], nonce[:])
	binary.BigEndian.PutUint16(c.counter[14:], i)
	c.block.Encrypt(c.stream[:], c.counter[:])
}
