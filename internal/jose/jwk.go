package jose

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"math/big"
	"slices"
	"strings"

	"github.com/cloudflare/circl/sign"
	gojose "github.com/go-jose/go-jose/v4"

	"github.com/agentproto/agentproto/internal/strictjson"
)

// JWK is the JSON form of a public key (RFC 7517). It is plain data: decode it
// with the document that holds it, then call PublicKey to validate it.
type JWK struct {
	Kty    string   `json:"kty"`
	Kid    string   `json:"kid,omitempty"`
	Alg    Alg      `json:"alg,omitempty"`
	Use    string   `json:"use,omitempty"`
	KeyOps []string `json:"key_ops,omitempty"`
	Crv    string   `json:"crv,omitempty"`
	X      string   `json:"x,omitempty"`
	Y      string   `json:"y,omitempty"`
	N      string   `json:"n,omitempty"`
	E      string   `json:"e,omitempty"`
	Pub    string   `json:"pub,omitempty"`

	// D and Priv record that a private member was present, without keeping it.
	D    present `json:"d,omitzero"`
	Priv present `json:"priv,omitzero"`
}

type present bool

func (p *present) UnmarshalJSON([]byte) error {
	*p = true
	return nil
}

// PublicKey validates j as a key for verifying signatures. A key of a type, curve
// or use that this package does not serve gives ErrUnsupportedKey, so that the
// reader of a key set can skip it (RFC 7517 section 5). A broken key, or one with
// private members, gives ErrMalformed.
func (j JWK) PublicKey() (PublicKey, error) {
	if j.D || j.Priv {
		return PublicKey{}, fmt.Errorf("%w JWK: it holds a private key", ErrMalformed)
	}
	if j.Use != "" && j.Use != "sig" || j.KeyOps != nil && !slices.Contains(j.KeyOps, "verify") {
		return PublicKey{}, fmt.Errorf("%w: the JWK is not for verifying signatures", ErrUnsupportedKey)
	}
	var key PublicKey
	var err error
	switch {
	case j.Kty == "AKP" && mldsaScheme(j.Alg) != nil:
		key, err = j.mldsaKey()
	case j.Kty == "OKP" && j.Crv == "Ed25519", j.Kty == "EC" && (j.Crv == "P-256" || j.Crv == "P-384"), j.Kty == "RSA":
		key, err = j.classicKey()
	default:
		err = fmt.Errorf("%w: kty %.32q, crv %.32q, alg %.32q", ErrUnsupportedKey, j.Kty, j.Crv, j.Alg)
	}
	if err != nil {
		return PublicKey{}, err
	}
	if j.Alg != "" && j.Alg != key.alg {
		return PublicKey{}, fmt.Errorf("%w: alg %.32q on a key for %s", ErrUnsupportedKey, j.Alg, key.alg)
	}
	// One key has one spelling, and so one thumbprint (RFC 7638 section 7).
	if j.required() != key.JWK().required() {
		return PublicKey{}, fmt.Errorf("%w JWK: the key is not in its shortest, unpadded form", ErrMalformed)
	}
	return key, nil
}

func (j JWK) mldsaKey() (PublicKey, error) {
	raw, err := Decode(j.Pub)
	if err != nil {
		return PublicKey{}, err
	}
	key, err := mldsaScheme(j.Alg).UnmarshalBinaryPublicKey(raw)
	if err != nil {
		return PublicKey{}, fmt.Errorf("%w JWK: %w", ErrMalformed, err)
	}
	return NewPublicKey(key)
}

func (j JWK) classicKey() (PublicKey, error) {
	data, err := strictjson.Marshal(JWK{Kty: j.Kty, Crv: j.Crv, X: j.X, Y: j.Y, N: j.N, E: j.E})
	var parsed gojose.JSONWebKey
	if err == nil {
		err = parsed.UnmarshalJSON(data)
	}
	if err != nil {
		return PublicKey{}, fmt.Errorf("%w JWK: %w", ErrMalformed, err)
	}
	return NewPublicKey(parsed.Key)
}

// required returns the thumbprint's input: the key type's required members, in order.
func (j JWK) required() string {
	switch j.Kty {
	case "OKP":
		return `{"crv":"` + j.Crv + `","kty":"OKP","x":"` + j.X + `"}`
	case "EC":
		return `{"crv":"` + j.Crv + `","kty":"EC","x":"` + j.X + `","y":"` + j.Y + `"}`
	case "RSA":
		return `{"e":"` + j.E + `","kty":"RSA","n":"` + j.N + `"}`
	}
	return `{"alg":"` + string(j.Alg) + `","kty":"AKP","pub":"` + j.Pub + `"}`
}

// JWK returns the key with its alg and no kid.
func (k PublicKey) JWK() JWK {
	j := JWK{Alg: k.alg}
	switch key := k.key.(type) {
	case ed25519.PublicKey:
		j.Kty, j.Crv, j.X = "OKP", "Ed25519", Encode(key)
	case *ecdsa.PublicKey:
		point, _ := key.Bytes() // NewPublicKey has checked the point
		n := scalarSize(key)
		j.Kty, j.Crv, j.X, j.Y = "EC", key.Params().Name, Encode(point[1:1+n]), Encode(point[1+n:])
	case *rsa.PublicKey:
		j.Kty, j.N, j.E = "RSA", Encode(key.N.Bytes()), Encode(big.NewInt(int64(key.E)).Bytes())
	case sign.PublicKey:
		raw, _ := key.MarshalBinary() // packing an ML-DSA key cannot fail
		j.Kty, j.Pub = "AKP", Encode(raw)
	}
	return j
}

// Thumbprint returns the key's SHA-256 thumbprint in base64url (RFC 7638).
func (k PublicKey) Thumbprint() string {
	sum := sha256.Sum256([]byte(k.JWK().required()))
	return Encode(sum[:])
}

// Encode returns b in unpadded base64url.
func Encode(b []byte) string { return base64.RawURLEncoding.EncodeToString(b) }

var strictBase64 = base64.RawURLEncoding.Strict()

// Decode reads the one spelling that Encode writes: no padding, line breaks or stray bits.
func Decode(s string) ([]byte, error) {
	b, err := strictBase64.DecodeString(s)
	if err != nil || strings.IndexByte(s, '\n') >= 0 || strings.IndexByte(s, '\r') >= 0 {
		return nil, fmt.Errorf("%w base64url", ErrMalformed)
	}
	return b, nil
}
