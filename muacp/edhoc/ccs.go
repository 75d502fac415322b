package edhoc

import (
	"crypto"
	"crypto/ecdh"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"

	"github.com/fxamacker/cbor/v2"

	"github.com/agentproto/agentproto/internal/muacpcose"
	"github.com/agentproto/agentproto/internal/strictcbor"
)

// Values from the COSE registries.
const (
	ktyOKP     = 1
	ktyEC2     = 2
	crvP256    = 1
	crvX25519  = 4
	crvEd25519 = 6
	algES256   = -7
)

// claims is a CWT Claims Set with a confirmation key (RFC 8747).
type claims struct {
	Subject      string `cbor:"2,keyasint,omitempty"`
	Confirmation struct {
		Key coseKey `cbor:"1,keyasint"`
	} `cbor:"8,keyasint"`
}

type coseKey struct {
	Type      int             `cbor:"1,keyasint"`
	ID        []byte          `cbor:"2,keyasint,omitempty"`
	Algorithm int             `cbor:"3,keyasint,omitempty"`
	Curve     int             `cbor:"-1,keyasint"`
	X         []byte          `cbor:"-2,keyasint"`
	Y         cbor.RawMessage `cbor:"-3,keyasint,omitempty"` // a coordinate or its sign
	Private   cbor.RawMessage `cbor:"-4,keyasint,omitempty"`
}

// encodeCCS returns the deterministic encoding of a CCS for the key of c.
func encodeCCS(subject string, kid []byte, c *Credential) []byte {
	key := coseKey{Type: ktyOKP, ID: kid, Curve: crvEd25519, X: []byte(c.point)}
	point := c.static
	if k, ok := c.signer.(*ecdsa.PublicKey); ok {
		key.Algorithm = algES256
		point, _ = k.ECDH() // setKey has done the same
	}
	if c.suite == suiteP256 {
		key.Type, key.Curve, key.Y = ktyEC2, crvP256, muacpcose.AppendBytes(nil, point.Bytes()[1+keySize:])
	} else if c.static != nil {
		key.Curve = crvX25519
	}
	set := claims{Subject: subject}
	set.Confirmation.Key = key
	encoded, _ := strictcbor.Marshal(set) // no field can fail
	return encoded
}

func (c *Credential) parseCCS() error {
	var set claims
	if err := strictcbor.Unmarshal(c.raw, &set); err != nil {
		return &Error{Code: ErrConfig, Detail: "the credential is not a CCS", Err: err}
	}
	k := set.Confirmation.Key
	if k.Private != nil {
		return errorf(ErrConfig, "the credential holds a private key")
	}
	key, ok := k.public()
	if !ok {
		return errorf(ErrConfig, "the credential holds no valid Ed25519, X25519 or P-256 key")
	}
	c.item, c.value = c.raw, string(append(header(labelKCCS), c.raw...))
	if k.ID != nil {
		c.reference = string(kidReference(k.ID))
	}
	return c.setKey(key)
}

func (k coseKey) public() (key crypto.PublicKey, ok bool) {
	var err error
	switch {
	case len(k.X) != keySize:
		return nil, false
	case k.Type == ktyOKP && k.Curve == crvEd25519:
		key = ed25519.PublicKey(k.X)
	case k.Type == ktyOKP && k.Curve == crvX25519:
		key, err = ecdh.X25519().NewPublicKey(k.X)
	case k.Type == ktyEC2 && k.Curve == crvP256 && k.Algorithm == algES256:
		key, err = ecdsa.ParseUncompressedPublicKey(elliptic.P256(), k.point())
	case k.Type == ktyEC2 && k.Curve == crvP256:
		key, err = ecdh.P256().NewPublicKey(k.point())
	default:
		return nil, false
	}
	return key, err == nil
}

// point returns an EC2 key in uncompressed form.
func (k coseKey) point() []byte {
	s := muacpcose.Sequence(k.Y)
	if y, ok := s.Bytes(); ok {
		return append(append([]byte{4}, k.X...), y...)
	}
	return decompress(k.X, len(k.Y) == 1 && k.Y[0] == muacpcose.True)
}
