package sqlstore

import (
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"strings"

	"golang.org/x/crypto/chacha20poly1305"

	"github.com/agentproto/agentproto/internal/redacted"
	"github.com/agentproto/agentproto/internal/textfile"
)

const keySize = 32

// A Key encrypts secrets at rest. It prints as a placeholder.
type Key struct {
	hidden
	secret *keySecret
}

type hidden = redacted.Value

type keySecret struct {
	id   int64 // positive, and not secret
	aead cipher.AEAD
}

// NewKey derives a key and its ID. The derivation is part of the stored format.
func (s *Schema) NewKey(secret []byte) (Key, error) {
	if len(secret) != keySize {
		return Key{}, s.Errorf(ErrConfig, "a key is %d random bytes, not %d", keySize, len(secret))
	}
	if [keySize]byte(secret) == [keySize]byte{} {
		return Key{}, s.Errorf(ErrConfig, "a key is %d random bytes, not zeros", keySize)
	}
	derived, err := hkdf.Key(sha256.New, secret, nil, "agentproto sql key 1", keySize+8)
	if err != nil {
		return Key{}, s.Errorf(ErrConfig, "deriving the key: %v", err)
	}
	defer clear(derived)
	aead, err := chacha20poly1305.NewX(derived[:keySize])
	if err != nil {
		return Key{}, s.Errorf(ErrConfig, "using the key: %v", err)
	}
	return Key{secret: &keySecret{id: int64(binary.BigEndian.Uint64(derived[keySize:])>>1 | 1), aead: aead}}, nil
}

// ParseKeys reads a key file. Its errors never quote the file.
func (s *Schema) ParseKeys(file []byte) ([]Key, error) {
	text, err := textfile.Decode(file)
	if err != nil {
		return nil, s.Errorf(ErrConfig, "key file: %v; make a key with: openssl rand -hex 32", err)
	}
	var keys []Key
	for i, line := range strings.Split(string(text), "\n") {
		line, _, _ = strings.Cut(line, "#")
		if line = strings.Trim(strings.TrimSpace(line), "\ufeff\x1a"); line == "" {
			continue
		}
		secret := decodeKey(line)
		key, err := s.NewKey(secret)
		clear(secret)
		if err != nil {
			return nil, s.Errorf(ErrConfig, "key file: line %d is not %d random bytes in hex or base64; make a key with: openssl rand -hex 32", i+1, keySize)
		}
		keys = append(keys, key)
	}
	if len(keys) == 0 {
		return nil, s.Errorf(ErrConfig, "key file: no key; make one with: openssl rand -hex 32")
	}
	return keys, nil
}

// decodeKey tells the spellings apart by length: 64 characters, or 43 and padding.
func decodeKey(text string) []byte {
	decode := base64.RawStdEncoding.DecodeString
	switch {
	case len(text) == 2*keySize:
		decode = hex.DecodeString
	case strings.ContainsAny(text, "-_"):
		decode = base64.RawURLEncoding.DecodeString
	}
	secret, err := decode(strings.TrimSuffix(text, "="))
	if err != nil {
		return nil
	}
	return secret
}
