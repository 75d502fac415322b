package edhoc

import (
	"bytes"
	"crypto"
	"crypto/ecdh"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"encoding/pem"

	"github.com/agentproto/agentproto/internal/muacpcose"
	"github.com/agentproto/agentproto/internal/textfile"
)

// Credential is a party's public key in the exact bytes that the exchange
// authenticates: a CWT Claims Set (CCS) or an X.509 certificate. It is not
// secret, and never changes.
type Credential struct {
	raw       []byte // the CCS, or the certificate's DER
	item      []byte // CRED_x
	reference string // ID_CRED_x that names it; empty for a CCS with no key ID
	value     string // ID_CRED_x that holds it
	hash      [sha256.Size]byte

	suite  suite
	point  string           // the key's x-coordinate, whatever it is used for
	static *ecdh.PublicKey  // for static Diffie-Hellman, or else
	signer crypto.PublicKey // for signatures
}

// COSE header parameters that refer to credentials, and the hash of an x5t.
const (
	labelKCCS    = 14
	labelX5Chain = 33
	labelX5T     = 34
	algSHA256At8 = -15
)

// NewCredential returns a CCS for a public key of one of the types in the
// package comment. It is named in an exchange by kid, or sent whole if kid is
// empty.
func NewCredential(subject string, kid []byte, key crypto.PublicKey) (*Credential, error) {
	c := new(Credential)
	if err := c.setKey(key); err != nil {
		return nil, err
	}
	return ParseCredential(encodeCCS(subject, kid, c))
}

// ParseCredential reads a CCS or a certificate, in the binary form that
// [Credential.Bytes] returns. A P-256 key is taken for static Diffie-Hellman,
// unless a CCS gives it the algorithm ES256 or a certificate's key usage leaves
// out key agreement; see also [Credential.ForSigning].
func ParseCredential(data []byte) (*Credential, error) {
	if len(data) == 0 || len(data) > MaxMessage/2 {
		return nil, errorf(ErrConfig, "a credential has 1 to %d bytes, not %d", MaxMessage/2, len(data))
	}
	c := &Credential{raw: bytes.Clone(data), hash: sha256.Sum256(data)}
	parse := c.parseCertificate
	if data[0]&0xE0 == muacpcose.MajorMap {
		parse = c.parseCCS
	}
	if err := parse(); err != nil {
		return nil, err
	}
	return c, nil
}

func (c *Credential) parseCertificate() error {
	cert, err := x509.ParseCertificate(c.raw)
	if err != nil {
		return &Error{Code: ErrConfig, Detail: "the credential is neither a CCS nor a certificate", Err: err}
	}
	key := cert.PublicKey
	if key == nil { // crypto/x509 leaves out an X25519 key
		key, _ = x509.ParsePKIXPublicKey(cert.RawSubjectPublicKeyInfo)
	}
	if k, ok := key.(*ecdsa.PublicKey); ok && cert.KeyUsage&x509.KeyUsageKeyAgreement != 0 {
		if static, err := k.ECDH(); err == nil {
			key = static
		}
	}
	c.item = muacpcose.AppendBytes(nil, c.raw)
	c.value = string(append(header(labelX5Chain), c.item...))
	x5t := muacpcose.AppendInt(append(header(labelX5T), muacpcose.MajorArray|2), algSHA256At8)
	c.reference = string(muacpcose.AppendBytes(x5t, c.hash[:8]))
	return c.setKey(key)
}

// header starts a map of one parameter.
func header(label int) []byte { return muacpcose.AppendInt([]byte{muacpcose.MajorMap | 1}, label) }

func (c *Credential) setKey(key crypto.PublicKey) error {
	switch k := key.(type) {
	case ed25519.PublicKey:
		if len(k) == ed25519.PublicKeySize {
			c.suite, c.signer, c.point = suite25519, k, string(k)
		}
	case *ecdsa.PublicKey:
		if k == nil || k.Curve != elliptic.P256() {
			break
		}
		if point, err := k.ECDH(); err == nil {
			c.suite, c.signer, c.point = suiteP256, k, string(compact(point))
		}
	case *ecdh.PublicKey:
		if k != nil && k.Curve() == ecdh.P256() {
			c.suite, c.static, c.point = suiteP256, k, string(compact(k))
		} else if k != nil && k.Curve() == ecdh.X25519() {
			c.suite, c.static, c.point = suite25519, k, string(compact(k))
		}
	}
	if c.point == "" {
		return errorf(ErrConfig, "use an Ed25519, X25519 or P-256 public key, not this %T", key)
	}
	return nil
}

// ForSigning returns the same credential with its key taken for signatures. It
// is for a P-256 credential from elsewhere that does not say so itself.
func (c *Credential) ForSigning() (*Credential, error) {
	if c.static == nil {
		return c, nil
	}
	key, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), c.static.Bytes())
	if err != nil {
		return nil, errorf(ErrConfig, "an X25519 key cannot sign")
	}
	signing := *c
	signing.static, signing.signer = nil, key
	return &signing, nil
}

// Bytes returns the CCS in CBOR, or the certificate in DER.
func (c *Credential) Bytes() []byte { return bytes.Clone(c.raw) }

// Hash returns the SHA-256 of Bytes.
func (c *Credential) Hash() [32]byte { return c.hash }

// MarshalText returns Bytes in hexadecimal.
func (c *Credential) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, c.raw), nil }

// UnmarshalText reads hexadecimal of either case, with any white space, or one
// PEM certificate. The text may be UTF-16 or have a byte-order mark.
func (c *Credential) UnmarshalText(text []byte) error {
	text, err := textfile.Decode(text)
	if err != nil {
		return &Error{Code: ErrConfig, Err: err}
	}
	var data []byte
	if block, rest := pem.Decode(text); block != nil {
		if next, _ := pem.Decode(rest); next != nil || block.Type != "CERTIFICATE" {
			return errorf(ErrConfig, "give one PEM block, the peer's own certificate")
		}
		data = block.Bytes
	} else if data, err = hex.AppendDecode(nil, bytes.Join(bytes.Fields(text), nil)); err != nil {
		return errorf(ErrConfig, "the credential is neither hexadecimal nor PEM")
	}
	parsed, err := ParseCredential(data)
	if err == nil {
		*c = *parsed
	}
	return err
}
