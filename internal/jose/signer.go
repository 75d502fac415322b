package jose

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/asn1"
	"errors"
	"fmt"
	"math/big"
	"reflect"
)

// Signer makes JOSE and COSE signatures with a crypto.Signer, such as a key in a KMS.
type Signer struct {
	signer crypto.Signer
	public PublicKey
}

// NewSigner wraps s, whose public key must suit NewPublicKey.
func NewSigner(s crypto.Signer) (*Signer, error) {
	// Public panics on a nil pointer or a short Ed25519 key.
	if v := reflect.ValueOf(s); s == nil || v.Kind() == reflect.Pointer && v.IsNil() {
		return nil, fmt.Errorf("%w: nil signer", ErrUnsupportedKey)
	}
	if k, ok := s.(ed25519.PrivateKey); ok && len(k) != ed25519.PrivateKeySize {
		return nil, fmt.Errorf("%w: an Ed25519 private key of %d bytes", ErrUnsupportedKey, len(k))
	}
	public, err := NewPublicKey(s.Public())
	if err != nil {
		return nil, err
	}
	return &Signer{s, public}, nil
}

// Public returns the key that verifies what s signs.
func (s *Signer) Public() PublicKey { return s.public }

// Format keeps the private key out of printed and logged values.
func (s Signer) Format(f fmt.State, _ rune) { fmt.Fprintf(f, "jose.Signer(%s)", s.public.alg) }

// Sign returns a signature over message, in the form that PublicKey.Verify takes.
func (s *Signer) Sign(message []byte) ([]byte, error) {
	input, hash := digest(s.public.alg, message)
	sig, err := s.signer.Sign(rand.Reader, input, hash)
	if err != nil {
		return nil, fmt.Errorf("signing: %w", err)
	}
	if key, ok := s.public.key.(*ecdsa.PublicKey); ok {
		return fixedWidth(sig, scalarSize(key))
	}
	return sig, nil
}

// fixedWidth turns an ASN.1 ECDSA signature into r || s (RFC 7518 section 3.4).
func fixedWidth(der []byte, size int) ([]byte, error) {
	var sig struct{ R, S *big.Int }
	rest, err := asn1.Unmarshal(der, &sig)
	if err != nil || len(rest) != 0 || sig.R.BitLen() > 8*size || sig.S.BitLen() > 8*size {
		return nil, errors.New("signing: the signer did not return an ASN.1 ECDSA signature")
	}
	out := make([]byte, 2*size)
	sig.R.FillBytes(out[:size])
	sig.S.FillBytes(out[size:])
	return out, nil
}
