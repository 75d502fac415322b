package canon

import (
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
)

// Algorithm is the only signature algorithm of section 16.1.
const Algorithm = "EdDSA"

var encoding = base64.RawURLEncoding.Strict()

// Encode returns unpadded base64url.
func Encode(b []byte) string { return encoding.EncodeToString(b) }

// Decode fills dst from s, and reports whether s is the one unpadded base64url
// spelling of exactly len(dst) bytes.
func Decode(dst []byte, s string) bool {
	if len(s) != encoding.EncodedLen(len(dst)) {
		return false
	}
	n, err := encoding.Decode(dst, []byte(s))
	return err == nil && n == len(dst)
}

// Hash returns the SHA-256 of b in unpadded base64url.
func Hash(b []byte) string {
	sum := sha256.Sum256(b)
	return Encode(sum[:])
}

// IsHash reports whether s has the form that Hash returns.
func IsHash(s string) bool {
	var sum [sha256.Size]byte
	return Decode(sum[:], s)
}

// Sign returns the Ed25519 signature of msg in unpadded base64url.
func Sign(signer crypto.Signer, msg []byte) (string, error) {
	if signer == nil {
		return "", errors.New("no signer")
	}
	sig, err := signer.Sign(rand.Reader, msg, crypto.Hash(0))
	if err != nil {
		return "", err
	}
	if len(sig) != ed25519.SignatureSize {
		return "", fmt.Errorf("signer returned %d bytes, not an Ed25519 signature", len(sig))
	}
	return Encode(sig), nil
}
