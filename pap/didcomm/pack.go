package didcomm

import (
	"crypto"
	"crypto/ecdh"
	"crypto/ed25519"
	"crypto/sha512"
	"strings"

	"github.com/mr-tron/base58"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/papjose"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

// AgreementKey converts an agent's Ed25519 key for key agreement (section 14.11.5).
func AgreementKey(key ed25519.PrivateKey) (*ecdh.PrivateKey, error) {
	if len(key) != ed25519.PrivateKeySize {
		return nil, fault.Config("set the key to an Ed25519 private key of %d bytes", ed25519.PrivateKeySize)
	}
	sum := sha512.Sum512(key[:ed25519.SeedSize])
	defer clear(sum[:])
	return ecdh.X25519().NewPrivateKey(sum[:32])
}

// Sign returns e as a signed message (section 14.11.3). sender is the key of e.Sender.
func Sign(e *pap.Envelope, sender crypto.Signer) ([]byte, error) {
	did, err := document.SignerDID(sender)
	if err != nil {
		return nil, err
	}
	data, err := Plaintext(e)
	if err != nil {
		return nil, err
	}
	if did != e.Sender {
		return nil, fault.Config("sign with the key of the envelope's sender, not that of %s", did)
	}
	signer, err := jose.NewSigner(sender)
	if err == nil {
		data, err = papjose.Sign(signer, string(did)+"#"+strings.TrimPrefix(string(did), "did:key:"), data)
	}
	if err != nil {
		return nil, fault.Wrap(pap.ErrSigner, "signing a DIDComm message", err)
	}
	return data, nil
}

// Anoncrypt returns e encrypted to its recipient as section 14.11.4 says:
// ECDH-ES with no key wrapping, and A256GCM. DIDComm v2 itself always wraps the
// key, so general DIDComm libraries do not read this form.
func Anoncrypt(e *pap.Envelope) ([]byte, error) { return packing{}.encrypt(e) }

// Authcrypt returns e encrypted to its recipient and bound to its sender, by
// ECDH-1PU+A256KW and A256CBC-HS512 (section 14.9.2). sender is the X25519 key
// of e.Sender, from [AgreementKey] or [pap.SessionKey.X25519].
func Authcrypt(e *pap.Envelope, sender ecdh.KeyExchanger) ([]byte, error) {
	if e != nil && !isKeyOf(sender, e.Sender) {
		return nil, fault.Config("authcrypt with the X25519 key of the envelope's sender")
	}
	return packing{sender: sender}.encrypt(e)
}

// A packing says how to encrypt an envelope. The zero value is section 14.11.4.
type packing struct {
	sender      ecdh.KeyExchanger // nil: anoncrypt
	wrapKey     bool              // anoncrypt as DIDComm v2 does
	returnRoute string
}

func (p packing) encrypt(e *pap.Envelope) ([]byte, error) {
	data, err := plaintext(e, p.returnRoute)
	if err != nil {
		return nil, err
	}
	to, err := e.Recipient.X25519()
	if err != nil {
		return nil, err
	}
	how := papjose.Encryption{Alg: papjose.Direct, Enc: papjose.A256GCM, RecipientID: string(e.Recipient), RecipientKey: to}
	if p.wrapKey {
		how.Alg, how.RecipientID = papjose.Anoncrypt, agreementID(e.Recipient, to)
	}
	if p.sender != nil {
		how = papjose.Encryption{
			Alg: papjose.Authcrypt, Enc: papjose.A256CBCHS512, RecipientID: agreementID(e.Recipient, to), RecipientKey: to,
			SenderID: agreementID(e.Sender, p.sender.PublicKey()), SenderKey: p.sender,
		}
	}
	data, err = how.Encrypt(data)
	return data, fault.Wrap(pap.ErrSigner, "encrypting a DIDComm message", err)
}

// agreementID is the ID that the did:key method gives a DID's X25519 key.
func agreementID(did pap.DID, key *ecdh.PublicKey) string {
	return string(did) + "#z" + base58.Encode(append([]byte{0xec, 0x01}, key.Bytes()...))
}

// owner returns the DID in a key ID. A did:key has one key, so the fragment
// chooses nothing.
func owner(kid string) pap.DID {
	did, _, _ := strings.Cut(kid, "#")
	return pap.DID(did)
}

func isKeyOf(key ecdh.KeyExchanger, did pap.DID) bool {
	if k, ok := key.(*ecdh.PrivateKey); key == nil || ok && k == nil {
		return false
	}
	want, err := did.X25519()
	return err == nil && want.Equal(key.PublicKey())
}
