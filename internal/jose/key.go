// Package jose is the signing layer under every JWS in this module: public
// keys and their JWK form, thumbprints, and compact JWS over a crypto.Signer.
//
// A key has exactly one algorithm, so a token never chooses how it is checked.
// Callers narrow the set further with their own list of allowed algorithms.
package jose

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/sha512"
	"errors"
	"fmt"
	"math/big"

	"github.com/cloudflare/circl/sign"
	"github.com/cloudflare/circl/sign/mldsa/mldsa44"
	"github.com/cloudflare/circl/sign/mldsa/mldsa65"
	"github.com/cloudflare/circl/sign/mldsa/mldsa87"
)

// The kinds of failure. Every error of this package but a signer's own matches one.
var (
	ErrMalformed      = errors.New("malformed")
	ErrUnsupportedKey = errors.New("unsupported key")
	ErrAlgorithm      = errors.New("algorithm does not match the key")
	ErrSignature      = errors.New("signature does not verify")
)

// Alg is a JWS algorithm name.
type Alg string

// The supported algorithms. EdDSA is Ed25519 alone.
const (
	EdDSA   Alg = "EdDSA"
	ES256   Alg = "ES256"
	ES384   Alg = "ES384"
	RS256   Alg = "RS256"
	MLDSA44 Alg = "ML-DSA-44"
	MLDSA65 Alg = "ML-DSA-65"
	MLDSA87 Alg = "ML-DSA-87"
)

// RSA moduli outside this range are too weak (RFC 7518 section 3.3) or too slow.
const minRSABits, maxRSABits = 2048, 8192

// PublicKey is a valid verification key. The zero value verifies nothing.
type PublicKey struct {
	alg Alg
	key crypto.PublicKey
}

// NewPublicKey accepts an ed25519.PublicKey, an *ecdsa.PublicKey on P-256 or
// P-384, an *rsa.PublicKey, or a pointer to one of circl's ML-DSA public keys.
func NewPublicKey(key crypto.PublicKey) (PublicKey, error) {
	alg := algOf(key)
	if alg == "" {
		return PublicKey{}, fmt.Errorf("%w: %T of this size or curve", ErrUnsupportedKey, key)
	}
	return PublicKey{alg, key}, nil
}

func algOf(key crypto.PublicKey) Alg {
	switch k := key.(type) {
	case ed25519.PublicKey:
		if len(k) == ed25519.PublicKeySize {
			return EdDSA
		}
	case *ecdsa.PublicKey:
		if k == nil || *k == (ecdsa.PublicKey{Curve: k.Curve}) {
			return ""
		}
		alg := map[elliptic.Curve]Alg{elliptic.P256(): ES256, elliptic.P384(): ES384}[k.Curve]
		if alg != "" {
			if _, err := k.Bytes(); err == nil {
				return alg
			}
		}
	case *rsa.PublicKey:
		if k != nil && k.N != nil && k.N.BitLen() >= minRSABits && k.N.BitLen() <= maxRSABits {
			return RS256
		}
	case *mldsa44.PublicKey:
		if k != nil {
			return MLDSA44
		}
	case *mldsa65.PublicKey:
		if k != nil {
			return MLDSA65
		}
	case *mldsa87.PublicKey:
		if k != nil {
			return MLDSA87
		}
	}
	return ""
}

// mldsaScheme returns nil unless alg is an ML-DSA parameter set.
func mldsaScheme(alg Alg) sign.Scheme {
	switch alg {
	case MLDSA44:
		return mldsa44.Scheme()
	case MLDSA65:
		return mldsa65.Scheme()
	case MLDSA87:
		return mldsa87.Scheme()
	}
	return nil
}

// Alg returns the key's one algorithm, or "" for the zero key.
func (k PublicKey) Alg() Alg { return k.alg }

// Crypto returns the key in the form that NewPublicKey takes.
func (k PublicKey) Crypto() crypto.PublicKey { return k.key }

// Verify checks a signature in its JOSE and COSE form (r || s for ECDSA).
// It returns nil or ErrSignature.
func (k PublicKey) Verify(message, sig []byte) error {
	var ok bool
	switch key := k.key.(type) {
	case ed25519.PublicKey:
		ok = ed25519.Verify(key, message, sig)
	case *ecdsa.PublicKey:
		if n := scalarSize(key); len(sig) == 2*n {
			sum, _ := digest(k.alg, message)
			ok = ecdsa.Verify(key, sum, new(big.Int).SetBytes(sig[:n]), new(big.Int).SetBytes(sig[n:]))
		}
	case *rsa.PublicKey:
		sum, hash := digest(k.alg, message)
		ok = rsa.VerifyPKCS1v15(key, hash, sum, sig) == nil
	case sign.PublicKey:
		scheme := key.Scheme()
		ok = len(sig) == scheme.SignatureSize() && scheme.Verify(key, message, sig, nil)
	}
	if !ok {
		return ErrSignature
	}
	return nil
}

// digest returns what a crypto.Signer of alg takes: a hash, or the message itself.
func digest(alg Alg, message []byte) ([]byte, crypto.Hash) {
	switch alg {
	case ES256, RS256:
		sum := sha256.Sum256(message)
		return sum[:], crypto.SHA256
	case ES384:
		sum := sha512.Sum384(message)
		return sum[:], crypto.SHA384
	}
	return message, 0
}

func scalarSize(key *ecdsa.PublicKey) int { return (key.Params().BitSize + 7) / 8 }
