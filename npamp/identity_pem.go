package npamp

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"crypto/subtle"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"errors"

	"github.com/cloudflare/circl/sign/mldsa/mldsa87"
)

const pemType = "PRIVATE KEY"

var (
	oidMLDSA87 = asn1.ObjectIdentifier{2, 16, 840, 1, 101, 3, 4, 3, 19}
	seedPrefix = []byte{0x80, mldsa87.SeedSize} // [0] IMPLICIT OCTET STRING (RFC 9881, section 6)
)

type pkcs8 struct {
	Version    int
	Algorithm  pkix.AlgorithmIdentifier
	PrivateKey []byte
}

// MarshalPEM returns the private keys as unencrypted PKCS #8 blocks: keep the
// result secret. It fails for a signer whose key is out of reach.
func (id *Identity) MarshalPEM() ([]byte, error) {
	var file []byte
	for _, key := range id.list() {
		der, err := marshalKey(key.Signer)
		if err != nil {
			return nil, &Error{Code: ErrUnsupported, Err: err}
		}
		file = append(file, pem.EncodeToMemory(&pem.Block{Type: pemType, Bytes: der})...)
		clear(der)
	}
	if file == nil {
		return nil, errorf(ErrConfig, "the identity has no key")
	}
	return file, nil
}

func marshalKey(signer crypto.Signer) ([]byte, error) {
	switch key := signer.(type) {
	case ed25519.PrivateKey:
		return x509.MarshalPKCS8PrivateKey(key)
	case *mldsa87.PrivateKey:
		if seed := key.Seed(); seed != nil {
			return asn1.Marshal(pkcs8{0, pkix.AlgorithmIdentifier{Algorithm: oidMLDSA87}, append(bytes.Clone(seedPrefix), seed...)})
		}
	}
	return nil, errors.New("a signer does not give up its key")
}

// ParseIdentity reads the result of [Identity.MarshalPEM], or any file of
// PKCS #8 blocks with an Ed25519 key, an ML-DSA-87 key with its seed, or both.
func ParseIdentity(file []byte) (*Identity, error) {
	decoded, err := decodeFile(file)
	if err != nil {
		return nil, err
	}
	text := make([]byte, 0, len(decoded)+1)
	defer clear(text[:cap(text)])
	for line := range bytes.Lines(decoded) { // a pasted key is often indented
		text = append(append(text, bytes.TrimSpace(line)...), '\n')
	}
	// pem.Decode passes over a damaged block, which would lose a key in silence.
	blocks := bytes.Count(text, []byte("-----BEGIN"))
	signers := make([]crypto.Signer, max(blocks, 1))
	for i := range signers {
		var block *pem.Block
		if block, text = pem.Decode(text); block == nil || block.Type != pemType {
			return nil, errorf(ErrMalformed, "an identity file holds whole PEM blocks of type %s, and no others", pemType)
		}
		signers[i], err = parseKey(block.Bytes)
		clear(block.Bytes)
		if err != nil {
			return nil, errorf(ErrMalformed, "key %d: %v", i+1, err)
		}
	}
	return NewIdentity(signers...)
}

func parseKey(der []byte) (crypto.Signer, error) {
	var info pkcs8
	if rest, err := asn1.Unmarshal(der, &info); err != nil || len(rest) > 0 {
		return nil, errors.New("not PKCS #8")
	}
	if !info.Algorithm.Algorithm.Equal(oidMLDSA87) {
		parsed, err := x509.ParsePKCS8PrivateKey(der)
		if key, ok := parsed.(ed25519.PrivateKey); ok && err == nil {
			return key, nil
		}
		return nil, errors.New("neither Ed25519 nor ML-DSA-87")
	}
	var both struct{ Seed, Expanded []byte }
	if seed, ok := bytes.CutPrefix(info.PrivateKey, seedPrefix); ok {
		both.Seed = seed
	} else if rest, err := asn1.Unmarshal(info.PrivateKey, &both); err != nil || len(rest) > 0 {
		both.Seed = nil
	}
	if len(both.Seed) != mldsa87.SeedSize {
		return nil, errors.New("ML-DSA-87 key has no seed")
	}
	_, key := mldsa87.NewKeyFromSeed((*[mldsa87.SeedSize]byte)(both.Seed))
	if both.Expanded != nil && subtle.ConstantTimeCompare(both.Expanded, key.Bytes()) != 1 {
		return nil, errors.New("ML-DSA-87 key does not match its seed")
	}
	return key, nil
}
