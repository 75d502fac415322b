package papoblivious

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hpke"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/binary"
	"hash"

	"golang.org/x/crypto/chacha20poly1305"
)

// HPKE identifiers (RFC 9180 §7.2 and §7.3).
const (
	HKDFSHA256 = 1
	HKDFSHA384 = 2
	HKDFSHA512 = 3

	AES128GCM        = 1
	AES256GCM        = 2
	ChaCha20Poly1305 = 3
)

const nonceSize = 12 // Nn of all three AEADs

// A Suite is a pair of HPKE symmetric algorithms.
type Suite struct{ KDF, AEAD uint16 }

func readSuite(b []byte) Suite {
	return Suite{binary.BigEndian.Uint16(b), binary.BigEndian.Uint16(b[2:])}
}

func (s Suite) append(b []byte) []byte {
	return binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(b, s.KDF), s.AEAD)
}

func (s Suite) supported() bool {
	return HKDFSHA256 <= s.KDF && s.KDF <= HKDFSHA512 && AES128GCM <= s.AEAD && s.AEAD <= ChaCha20Poly1305
}

func (s Suite) hpke() (hpke.KDF, hpke.AEAD, error) {
	kdf, err := hpke.NewKDF(s.KDF)
	if err != nil {
		return nil, nil, err
	}
	aead, err := hpke.NewAEAD(s.AEAD)
	return kdf, aead, err
}

func (s Suite) hash() hash.Hash {
	switch s.KDF {
	case HKDFSHA384:
		return sha512.New384()
	case HKDFSHA512:
		return sha512.New()
	}
	return sha256.New()
}

// keySize is Nk, which for these AEADs is also max(Nn, Nk).
func (s Suite) keySize() int {
	if s.AEAD == AES128GCM {
		return 16
	}
	return 32
}

func (s Suite) cipher(key []byte) (cipher.AEAD, error) {
	if s.AEAD == ChaCha20Poly1305 {
		return chacha20poly1305.New(key)
	}
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	return cipher.NewGCM(block)
}
