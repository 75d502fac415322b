package edhoc

import (
	"crypto"
	"crypto/ecdh"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"encoding/asn1"
	"math/big"
)

// Identity is a credential with its private key. It prints as a placeholder.
type Identity struct {
	hidden

	Credential *Credential
	// Set Signer if the credential's key signs, and KeyExchanger if it is for
	// static Diffie-Hellman.
	Signer       crypto.Signer
	KeyExchanger ecdh.KeyExchanger
	// ByValue sends the whole credential in place of its key ID or hash.
	ByValue bool
}

// NewIdentity returns an identity for a crypto.Signer or an ecdh.KeyExchanger.
// Its credential is a CCS with a key ID drawn from the key, so the same subject
// and key always give the same one.
func NewIdentity(subject string, key crypto.PrivateKey) (Identity, error) {
	var id Identity
	var public crypto.PublicKey
	switch k := key.(type) {
	case ecdh.KeyExchanger:
		id.KeyExchanger, public = k, k.PublicKey()
	case crypto.Signer:
		id.Signer, public = k, k.Public()
	default:
		return id, errorf(ErrConfig, "use a crypto.Signer or an ecdh.KeyExchanger, not a %T", key)
	}
	var bare Credential
	if err := bare.setKey(public); err != nil {
		return Identity{}, err
	}
	// Key IDs need not be unique (section 3.5.3), but each clash costs the
	// responder one more verification.
	hash := sha256.Sum256([]byte(bare.point))
	var err error
	id.Credential, err = NewCredential(subject, hash[:4], public)
	return id, err
}

func (id *Identity) check() error {
	var own Credential
	switch c := id.Credential; {
	case c == nil || c.point == "":
		return errorf(ErrConfig, "set Identity.Credential")
	case c.static != nil && (id.KeyExchanger == nil || id.Signer != nil):
		return errorf(ErrConfig, "the credential is for static Diffie-Hellman: set only KeyExchanger, or use ForSigning")
	case c.static == nil && (id.Signer == nil || id.KeyExchanger != nil):
		return errorf(ErrConfig, "the credential is for signatures: set only Signer")
	case c.static != nil:
		_ = own.setKey(id.KeyExchanger.PublicKey()) // a bad key matches nothing
	default:
		_ = own.setKey(id.Signer.Public())
	}
	if own.point != id.Credential.point || own.suite != id.Credential.suite {
		return errorf(ErrConfig, "the private key is not that of the credential")
	}
	return nil
}

// reference returns the ID_CRED_x to send.
func (id *Identity) reference() []byte {
	if id.ByValue || id.Credential.reference == "" {
		return []byte(id.Credential.value)
	}
	return []byte(id.Credential.reference)
}

// agree returns the static secret shared with the peer's ephemeral key, or nil
// for an identity that signs.
func (id *Identity) agree(ephemeral *ecdh.PublicKey) ([]byte, error) {
	if id.KeyExchanger == nil {
		return nil, nil
	}
	secret, err := id.KeyExchanger.ECDH(ephemeral)
	if err != nil || len(secret) != keySize {
		return nil, &Error{Code: ErrKey, Detail: "no shared secret", Err: err}
	}
	return secret, nil
}

// agree is the other end of Identity.agree.
func (c *Credential) agree(ephemeral *ecdh.PrivateKey) ([]byte, error) {
	if c.static == nil {
		return nil, nil
	}
	return agree(ephemeral, c.static)
}

// sign returns a signature in COSE's form (RFC 9053, section 2).
func (id *Identity) sign(message []byte) ([]byte, error) {
	hash := crypto.Hash(0)
	if id.Credential.suite == suiteP256 {
		hash = crypto.SHA256
	}
	signature, err := crypto.SignMessage(id.Signer, rand.Reader, message, hash)
	if err != nil {
		return nil, &Error{Code: ErrKey, Err: err}
	}
	if hash == 0 {
		return signature, nil
	}
	var parts struct{ R, S *big.Int }
	if _, err := asn1.Unmarshal(signature, &parts); err != nil || max(parts.R.BitLen(), parts.S.BitLen()) > 8*keySize {
		return nil, &Error{Code: ErrKey, Detail: "the signature is not ECDSA P-256 in ASN.1", Err: err}
	}
	signature = make([]byte, signatureSize)
	parts.R.FillBytes(signature[:keySize])
	parts.S.FillBytes(signature[keySize:])
	return signature, nil
}

func (c *Credential) verify(message, signature []byte) bool {
	if len(signature) != signatureSize {
		return false
	}
	switch key := c.signer.(type) {
	case ed25519.PublicKey:
		return ed25519.Verify(key, message, signature)
	case *ecdsa.PublicKey:
		digest := sha256.Sum256(message)
		return ecdsa.Verify(key, digest[:], new(big.Int).SetBytes(signature[:keySize]), new(big.Int).SetBytes(signature[keySize:]))
	}
	return false
}
