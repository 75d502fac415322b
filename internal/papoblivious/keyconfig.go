// Package papoblivious implements the key configurations and the request and
// response encapsulation of Oblivious HTTP (RFC 9458 §3 and §4), with
// DHKEM(X25519, HKDF-SHA256). It does no I/O.
package papoblivious

import (
	"crypto/ecdh"
	"encoding/binary"
	"errors"
	"fmt"

	"golang.org/x/crypto/cryptobyte"
)

// Every error of this package for bad input matches one of these.
var (
	ErrMalformed   = errors.New("malformed")
	ErrUnsupported = errors.New("no supported algorithm")
	ErrUnknownKey  = errors.New("unknown key configuration")
	ErrDecrypt     = errors.New("cannot be decrypted")
)

const (
	kemX25519 = 0x0020
	keySize   = 32 // Npk and Nenc
)

// A KeyConfig tells a client how to encrypt to a gateway (§3.1).
type KeyConfig struct {
	ID     uint8
	Key    *ecdh.PublicKey
	Suites []Suite
}

// Bytes returns the encoding of c.
func (c KeyConfig) Bytes() []byte {
	b := binary.BigEndian.AppendUint16([]byte{c.ID}, kemX25519)
	b = append(b, c.Key.Bytes()...)
	b = binary.BigEndian.AppendUint16(b, uint16(4*len(c.Suites)))
	for _, s := range c.Suites {
		b = s.append(b)
	}
	return b
}

// MarshalKeyConfigs returns the application/ohttp-keys form of configs (§3.2).
func MarshalKeyConfigs(configs []KeyConfig) []byte {
	var b []byte
	for _, c := range configs {
		one := c.Bytes()
		b = append(binary.BigEndian.AppendUint16(b, uint16(len(one))), one...)
	}
	return b
}

// ParseKeyConfig decodes one configuration, keeping the suites that we support.
func ParseKeyConfig(data []byte) (KeyConfig, error) {
	var (
		c      KeyConfig
		kem    uint16
		key    []byte
		suites cryptobyte.String
	)
	s := cryptobyte.String(data)
	if !s.ReadUint8(&c.ID) || !s.ReadUint16(&kem) {
		return KeyConfig{}, fmt.Errorf("key configuration is %w", ErrMalformed)
	}
	if kem != kemX25519 {
		return KeyConfig{}, fmt.Errorf("%w: KEM %#04x", ErrUnsupported, kem)
	}
	if !s.ReadBytes(&key, keySize) || !s.ReadUint16LengthPrefixed(&suites) || !s.Empty() ||
		suites.Empty() || len(suites)%4 != 0 {
		return KeyConfig{}, fmt.Errorf("key configuration is %w", ErrMalformed)
	}
	for ; len(suites) > 0; suites = suites[4:] {
		if suite := readSuite(suites); suite.supported() {
			c.Suites = append(c.Suites, suite)
		}
	}
	if len(c.Suites) == 0 {
		return KeyConfig{}, fmt.Errorf("%w: KDF and AEAD", ErrUnsupported)
	}
	var err error
	c.Key, err = ecdh.X25519().NewPublicKey(key)
	return c, err
}

// ParseKeyConfigs returns the first usable configuration of an
// application/ohttp-keys list. An encoding error anywhere discards the whole
// list, so that clients cannot be told apart by how they recover (§3.2).
func ParseKeyConfigs(data []byte) (KeyConfig, error) {
	var usable []KeyConfig
	for s := cryptobyte.String(data); !s.Empty(); {
		var one cryptobyte.String
		if !s.ReadUint16LengthPrefixed(&one) {
			return KeyConfig{}, fmt.Errorf("key configuration list is %w", ErrMalformed)
		}
		if c, err := ParseKeyConfig(one); err == nil {
			usable = append(usable, c)
		} else if !errors.Is(err, ErrUnsupported) {
			return KeyConfig{}, err
		}
	}
	if len(usable) == 0 {
		return KeyConfig{}, fmt.Errorf("%w in the key configuration list", ErrUnsupported)
	}
	return usable[0], nil
}
