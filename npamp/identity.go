package npamp

import (
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"slices"

	"github.com/cloudflare/circl/sign/mldsa/mldsa87"

	crypt "github.com/agentproto/agentproto/internal/npampcrypto"
	shake "github.com/agentproto/agentproto/internal/npampshake"
	"github.com/agentproto/agentproto/internal/redacted"
)

type hidden = redacted.Value

// An Identity is an agent's long-term keys: Ed25519 for the Standard profile,
// ML-DSA-87 for Sovereign, and either for High. It prints as a placeholder.
type Identity struct {
	hidden
	keys *[]shake.Key // strongest first
}

// GenerateIdentity returns a new Identity with a key of each kind.
func GenerateIdentity() (*Identity, error) {
	_, classic, err := ed25519.GenerateKey(rand.Reader)
	if err != nil {
		return nil, &Error{Code: ErrUnavailable, Err: err}
	}
	_, lattice, err := mldsa87.GenerateKey(rand.Reader)
	if err != nil {
		return nil, &Error{Code: ErrUnavailable, Err: err}
	}
	return NewIdentity(classic, lattice)
}

// NewIdentity returns an Identity with one key, or one of each kind. A signer's
// public key is an ed25519.PublicKey, or a *mldsa87.PublicKey of
// github.com/cloudflare/circl. It is given whole messages and crypto.Hash(0),
// from many goroutines.
func NewIdentity(signers ...crypto.Signer) (*Identity, error) {
	var keys []shake.Key
	for _, signer := range signers {
		if key, ok := signer.(ed25519.PrivateKey); signer == nil || ok && len(key) != ed25519.PrivateKeySize {
			return nil, errorf(ErrConfig, "a signer is nil or cut short")
		}
		public, err := crypt.PublicKeyOf(signer.Public())
		if err != nil {
			return nil, &Error{Code: ErrConfig, Err: err}
		}
		if slices.ContainsFunc(keys, func(k shake.Key) bool { return k.Public.Scheme == public.Scheme }) {
			return nil, errorf(ErrConfig, "an identity has at most one key of each kind")
		}
		keys = append(keys, shake.Key{Signer: signer, Public: public})
	}
	if len(keys) == 0 {
		return nil, errorf(ErrConfig, "an identity needs a key")
	}
	slices.SortFunc(keys, func(a, b shake.Key) int { return int(b.Public.Scheme) - int(a.Public.Scheme) })
	return &Identity{keys: &keys}, nil
}

// KeyIDs returns what a peer should pin.
func (id *Identity) KeyIDs() []KeyID {
	var ids []KeyID
	for _, key := range id.list() {
		ids = append(ids, keyID(key.Public))
	}
	return ids
}

func (id *Identity) list() []shake.Key {
	if id == nil || id.keys == nil {
		return nil
	}
	return *id.keys
}
