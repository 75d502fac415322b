package npampcrypto

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/binary"
	"fmt"

	"filippo.io/edwards25519"
	"github.com/cloudflare/circl/sign/mldsa/mldsa87"

	wire "github.com/agentproto/agentproto/internal/npampwire"
)

// Scheme is a signature algorithm.
type Scheme uint8

// The schemes, weakest first.
const (
	Ed25519 Scheme = 1 + iota
	MLDSA87
)

// ID returns the scheme's code point.
func (s Scheme) ID(rev *wire.Revision) uint16 {
	if s == Ed25519 {
		return 0x0807
	}
	return rev.MLDSA87
}

// Allowed reports whether a profile may use s (draft -00, table 7).
func (s Scheme) Allowed(profile uint8) bool {
	return profile == wire.High || (s == Ed25519) == (profile == wire.Standard)
}

// PublicKey is an identity key as the IdentityKey TLV carries it.
type PublicKey struct {
	Scheme Scheme
	Bytes  []byte
}

// PublicKeyOf encodes an ed25519.PublicKey or a *mldsa87.PublicKey.
func PublicKeyOf(key crypto.PublicKey) (PublicKey, error) {
	switch key := key.(type) {
	case ed25519.PublicKey:
		if len(key) == ed25519.PublicKeySize {
			return PublicKey{Ed25519, key}, nil
		}
	case *mldsa87.PublicKey:
		if key != nil {
			return PublicKey{MLDSA87, key.Bytes()}, nil
		}
	}
	return PublicKey{}, fmt.Errorf("%T is not an Ed25519 or ML-DSA-87 public key", key)
}

// SigningInput returns what a CertVerify signs (section 6.1).
func SigningInput(rev *wire.Revision, signer Direction, transcript []byte) []byte {
	role := [...]string{"client", "server"}[signer]
	input := append(bytes.Repeat([]byte{' '}, 64), rev.Context+", "+role+" CertificateVerify\x00"...)
	return append(input, transcript...)
}

// Sign returns the value of a CertVerify TLV.
func (s Scheme) Sign(key crypto.Signer, rev *wire.Revision, signer Direction, transcript []byte) ([]byte, error) {
	signature, err := key.Sign(rand.Reader, SigningInput(rev, signer, transcript), crypto.Hash(0))
	if err != nil {
		return nil, err
	}
	return append(binary.BigEndian.AppendUint16(nil, s.ID(rev)), signature...), nil
}

// Verify checks the value of a CertVerify TLV.
func (k PublicKey) Verify(value []byte, rev *wire.Revision, signer Direction, transcript []byte) bool {
	if len(value) < 2 || binary.BigEndian.Uint16(value) != k.Scheme.ID(rev) {
		return false
	}
	input := SigningInput(rev, signer, transcript)
	if k.Scheme == Ed25519 {
		return largeOrder(k.Bytes) && ed25519.Verify(k.Bytes, input, value[2:])
	}
	var key mldsa87.PublicKey
	return key.UnmarshalBinary(k.Bytes) == nil && mldsa87.Verify(&key, input, nil, value[2:])
}

// largeOrder refuses the keys under which anyone can sign.
func largeOrder(key []byte) bool {
	p, err := new(edwards25519.Point).SetBytes(key)
	return err == nil && p.MultByCofactor(p).Equal(edwards25519.NewIdentityPoint()) == 0
}
