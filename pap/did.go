package pap

import (
	"crypto"
	"crypto/ecdh"
	"crypto/ed25519"
	"strings"

	"filippo.io/edwards25519"
	"github.com/mr-tron/base58"

	"github.com/agentproto/agentproto/pap/internal/canon"
)

// A DID is an Ed25519 did:key identifier (section 4.1). A key has exactly one
// valid spelling, so DIDs compare with ==.
type DID string

const (
	didPrefix = "did:key:z"
	didLen    = len(didPrefix) + 47
)

// DIDOf returns the DID of an [ed25519.PublicKey], such as signer.Public().
// With it, any Ed25519 [crypto.Signer] is the PrincipalSigner of section 4.3.
func DIDOf(key crypto.PublicKey) (DID, error) {
	pub, ok := key.(ed25519.PublicKey)
	if !ok || len(pub) != ed25519.PublicKeySize {
		return "", fail(ErrDID, "4.1", "a key of type %T is not a 32-byte ed25519.PublicKey", key)
	}
	if weakKey(pub) {
		return "", fail(ErrDID, "4.1", "the key is of small order or not canonical")
	}
	return DID(didPrefix + base58.Encode(append([]byte{0xed, 0x01}, pub...))), nil
}

// ParseDID checks that s is a did:key whose key is a point of the curve, and
// not a weak one.
func ParseDID(s string) (DID, error) {
	if _, err := DID(s).point(); err != nil {
		return "", err
	}
	return DID(s), nil
}

// PublicKey returns the key that d encodes. It refuses the keys of small
// order, for which anyone can sign.
func (d DID) PublicKey() (ed25519.PublicKey, error) {
	text, ok := strings.CutPrefix(string(d), didPrefix)
	if ok && len(d) == didLen {
		b, err := base58.Decode(text)
		if err == nil && len(b) == 2+ed25519.PublicKeySize && b[0] == 0xed && b[1] == 0x01 {
			if weakKey(b[2:]) {
				return nil, fail(ErrDID, "4.1", "the key of %s is of small order or not canonical", d)
			}
			return b[2:], nil
		}
	}
	return nil, fail(ErrDID, "4.1", "%s is not an Ed25519 did:key", quote(d))
}

// X25519 returns d's key converted for key agreement (section 14.11.5).
func (d DID) X25519() (*ecdh.PublicKey, error) {
	p, err := d.point()
	if err != nil {
		return nil, err
	}
	return ecdh.X25519().NewPublicKey(p.BytesMontgomery())
}

// Verify checks an unpadded base64url signature by d over message.
func (d DID) Verify(message []byte, signature string) error {
	pub, err := d.PublicKey()
	if err != nil {
		return err
	}
	if signature == "" {
		return fail(ErrUnsigned, "", "no signature by %s", d)
	}
	var sig [ed25519.SignatureSize]byte
	if !canon.Decode(sig[:], signature) || !ed25519.Verify(pub, message, sig[:]) {
		return fail(ErrSignature, "", "the signature is not that of %s over this content", d)
	}
	return nil
}

func (d DID) check() error {
	_, err := d.PublicKey()
	return err
}

func (d DID) point() (*edwards25519.Point, error) {
	pub, err := d.PublicKey()
	if err != nil {
		return nil, err
	}
	p, err := new(edwards25519.Point).SetBytes(pub)
	if err != nil {
		return nil, fail(ErrDID, "4.1", "the key of %s is not on the curve", d)
	}
	return p, nil
}

// weakKey reports whether pub encodes one of the eight points of small order,
// or has a y coordinate that is not reduced. It compares y alone, which costs
// far less than decoding the point.
func weakKey(pub []byte) bool {
	y := [32]byte(pub)
	y[31] &= 0x7f
	switch string(y[:]) {
	case "\x26\xe8\x95\x8f\xc2\xb2\x27\xb0\x45\xc3\xf4\x89\xf2\xef\x98\xf0\xd5\xdf\xac\x05\xd3\xc6\x33\x39\xb1\x38\x02\x88\x6d\x53\xfc\x05",
		"\xc7\x17\x6a\x70\x3d\x4d\xd8\x4f\xba\x3c\x0b\x76\x0d\x10\x67\x0f\x2a\x20\x53\xfa\x2c\x39\xcc\xc6\x4e\xc7\xfd\x77\x92\xac\x03\x7a":
		return true // order 8
	}
	or, and := byte(0), byte(0xff)
	for _, b := range y[1:31] {
		or, and = or|b, and&b
	}
	zeroOrOne := or == 0 && y[31] == 0 && y[0] <= 1
	minusOneOrMore := and == 0xff && y[31] == 0x7f && y[0] >= 0xec
	return zeroOrOne || minusOneOrMore
}

func signerDID(signer crypto.Signer) (DID, error) {
	// Public panics on a short ed25519.PrivateKey, a nil one included.
	if k, ok := signer.(ed25519.PrivateKey); signer == nil || ok && len(k) != ed25519.PrivateKeySize {
		return "", fail(ErrConfig, "", "set the signer to an Ed25519 key")
	}
	did, err := DIDOf(signer.Public())
	if err != nil {
		return "", wrap(ErrConfig, "set the signer to an Ed25519 key", err)
	}
	return did, nil
}

// signAs signs what form returns, if signer holds the key of want.
func signAs(signer crypto.Signer, want DID, form func() ([]byte, error)) (string, error) {
	did, err := signerDID(signer)
	if err != nil {
		return "", err
	}
	if did != want {
		return "", fail(ErrIssuer, "", "the signer is %s, not %s", did, quote(want))
	}
	message, err := form()
	if err != nil {
		return "", err
	}
	sig, err := canon.Sign(signer, message)
	if err != nil {
		return "", wrap(ErrSigner, "signing as "+string(did), err)
	}
	return sig, nil
}

// verifyAs checks a signature over what form returns, and names rule on failure.
func verifyAs(did DID, signature, rule string, form func() ([]byte, error)) error {
	message, err := form()
	if err != nil {
		return err
	}
	return underRule(rule, did.Verify(message, signature))
}

func underRule(rule string, err error) error {
	if err == nil {
		return nil
	}
	e := *typed(ErrMalformed, "", err)
	if e.Rule == "" {
		e.Rule = rule
	}
	return &e
}

func checkAlgorithm(alg string) error {
	if alg != "" && alg != canon.Algorithm {
		return fail(ErrAlgorithm, "16.1", "%s is not EdDSA", quote(alg))
	}
	return nil
}
