package papjose

import (
	"crypto"
	"crypto/aes"
	"crypto/cipher"
	"crypto/ecdh"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"io"
	"slices"

	josecipher "github.com/go-jose/go-jose/v4/cipher"
	"golang.org/x/crypto/chacha20poly1305"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/strictjson"
)

// Content encryption algorithms.
const (
	A256GCM      = "A256GCM"
	XC20P        = "XC20P"
	A256CBCHS512 = "A256CBC-HS512"
)

type contentCipher struct {
	keySize, ivSize, tagSize int
	new                      func(key []byte) (cipher.AEAD, error)
}

// contentCipherFor knows the allowed pairs. ECDH-1PU with key wrapping needs a
// cipher whose tag commits to the key (draft-madden-jose-ecdh-1pu-04 §2.1).
func contentCipherFor(alg, enc string) (contentCipher, error) {
	switch {
	case enc == A256GCM && (alg == Direct || alg == Anoncrypt):
		return contentCipher{32, 12, 16, newGCM}, nil
	case enc == XC20P && alg == Anoncrypt:
		return contentCipher{32, 24, 16, chacha20poly1305.NewX}, nil
	case enc == A256CBCHS512 && (alg == Anoncrypt || alg == Authcrypt):
		return contentCipher{64, 16, 32, newCBCHMAC}, nil
	}
	return contentCipher{}, fmt.Errorf("%w: alg %.32q with enc %.32q", ErrUnsupported, alg, enc)
}

func newGCM(key []byte) (cipher.AEAD, error) {
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	return cipher.NewGCM(block)
}

func newCBCHMAC(key []byte) (cipher.AEAD, error) { return josecipher.NewCBCHMAC(key, aes.NewCipher) }

// Encryption says how to encrypt a message to one recipient.
type Encryption struct {
	Alg, Enc     string
	RecipientID  string
	RecipientKey *ecdh.PublicKey
	SenderID     string            // Authcrypt only
	SenderKey    ecdh.KeyExchanger // Authcrypt only
}

// Encrypt returns plaintext as a JWE in the general JSON serialization.
func (e Encryption) Encrypt(plaintext []byte) ([]byte, error) {
	content, err := contentCipherFor(e.Alg, e.Enc)
	if err != nil {
		return nil, err
	}
	h, secret, err := e.agree()
	if err != nil {
		return nil, err
	}
	header, err := strictjson.Marshal(h)
	if err != nil {
		return nil, err
	}
	key := random(content.keySize)
	if e.Alg == Direct {
		key = h.deriveKey(secret, nil)
	}
	aead, err := content.new(key)
	if err != nil {
		return nil, err
	}
	out := jweJSON{Protected: jose.Encode(header), IV: random(content.ivSize)}
	sealed := aead.Seal(nil, out.IV, plaintext, []byte(out.Protected))
	out.Ciphertext, out.Tag = sealed[:len(sealed)-content.tagSize], sealed[len(sealed)-content.tagSize:]

	to := recipient{Header: keyHeader{e.RecipientID}}
	if e.Alg != Direct {
		kek, err := aes.NewCipher(h.deriveKey(secret, out.Tag))
		if err != nil {
			return nil, err
		}
		if to.EncryptedKey, err = josecipher.KeyWrap(kek, key); err != nil {
			return nil, err
		}
	}
	out.Recipients = []recipient{to}
	return strictjson.Marshal(out)
}

// agree returns the header and the shared secret Z.
func (e Encryption) agree() (*jweHeader, []byte, error) {
	ephemeral, err := ecdh.X25519().GenerateKey(rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	h := &jweHeader{
		Typ: TypeEncrypted, Alg: e.Alg, Enc: e.Enc,
		EPK: ephemeralKey{"OKP", "X25519", ephemeral.PublicKey().Bytes()},
		APV: partyV([]string{e.RecipientID}),
	}
	secret, err := ephemeral.ECDH(e.RecipientKey)
	if err != nil || e.Alg != Authcrypt {
		return h, secret, err
	}
	h.SKID, h.APU = e.SenderID, b64(e.SenderID)
	static, err := e.SenderKey.ECDH(e.RecipientKey)
	return h, append(secret, static...), err
}

// Decrypt opens the message as Recipients[i]. Under Authcrypt, sender is the
// key that Sender names, and success proves that its holder wrote the message.
func (j *JWE) Decrypt(i int, key ecdh.KeyExchanger, sender *ecdh.PublicKey) ([]byte, error) {
	secret, err := key.ECDH(j.ephemeral)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrDecrypt, err)
	}
	if j.header.Alg == Authcrypt {
		if sender == nil {
			return nil, fmt.Errorf("%w without the sender's key", ErrDecrypt)
		}
		static, err := key.ECDH(sender)
		if err != nil {
			return nil, fmt.Errorf("%w: %w", ErrDecrypt, err)
		}
		secret = append(secret, static...)
	}
	contentKey := j.header.deriveKey(secret, j.wire.Tag)
	if j.header.Alg != Direct {
		kek, err := aes.NewCipher(contentKey)
		if err != nil {
			return nil, err
		}
		wrapped := j.wire.Recipients[i].EncryptedKey
		if len(wrapped) != j.content.keySize+8 {
			return nil, ErrDecrypt
		}
		if contentKey, err = josecipher.KeyUnwrap(kek, wrapped); err != nil {
			return nil, ErrDecrypt
		}
	}
	aead, err := j.content.new(contentKey)
	if err != nil {
		return nil, err
	}
	plaintext, err := aead.Open(nil, j.wire.IV, slices.Concat(j.wire.Ciphertext, j.wire.Tag), []byte(j.wire.Protected))
	if err != nil {
		return nil, ErrDecrypt
	}
	return plaintext, nil
}

// deriveKey is the Concat KDF of RFC 7518 §4.6.2, for a 256-bit key. ECDH-1PU
// also binds the content's tag (draft-madden-jose-ecdh-1pu-04 §2.3).
func (h *jweHeader) deriveKey(secret, tag []byte) []byte {
	algorithm, public := h.Alg, binary.BigEndian.AppendUint32(nil, 256)
	switch h.Alg {
	case Direct:
		algorithm = h.Enc
	case Authcrypt:
		public = append(public, prefixed(tag)...)
	}
	kdf := josecipher.NewConcatKDF(crypto.SHA256, secret, prefixed([]byte(algorithm)), prefixed(h.APU), prefixed(h.APV), public, nil)
	key := make([]byte, 32)
	_, _ = io.ReadFull(kdf, key) // the KDF's reader has no end and cannot fail
	return key
}

func prefixed(b []byte) []byte {
	return append(binary.BigEndian.AppendUint32(nil, uint32(len(b))), b...)
}

func random(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.Read(b) // never fails
	return b
}
