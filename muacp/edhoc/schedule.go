package edhoc

import (
	"crypto/hmac"
	"crypto/sha256"
	"crypto/subtle"
	"slices"

	"golang.org/x/crypto/hkdf"

	"github.com/agentproto/agentproto/internal/muacpcose"
)

// The info labels of section 4.1.2 and appendix H.
const (
	labelKeystream2 = 0
	labelSalt3e2m   = 1
	labelMAC2       = 2
	labelKey3       = 3 // the nonce's label is one more
	labelSalt4e3m   = 5
	labelMAC3       = 6
	labelOut        = 7
	labelKey4       = 8
	labelExporter   = 10
	labelKeyUpdate  = 11
)

// maxExpand is the most that HKDF-Expand yields.
const maxExpand = 255 * sha256.Size

// prk is a pseudorandom key.
type prk [sha256.Size]byte

func extract(salt, secret []byte) prk {
	h := hmac.New(sha256.New, salt)
	h.Write(secret)
	return prk(h.Sum(nil))
}

// expand is EDHOC_KDF, for a length of at most maxExpand.
func (k *prk) expand(label int, context []byte, length int) []byte {
	info := muacpcose.AppendInt(muacpcose.AppendBytes(muacpcose.AppendInt(nil, label), context), length)
	out := make([]byte, length)
	_, _ = hkdf.Expand(sha256.New, k[:], info).Read(out) // fails only past maxExpand
	return out
}

// stage is the transcript hash and the key that go with one message.
type stage struct {
	hash    [sha256.Size]byte
	key     prk
	macSize int // also that of a tag
}

// begin returns TH_2 and PRK_2e.
func (p *Party) begin(message1, responderKey, secret []byte) stage {
	first := sha256.Sum256(message1)
	hash := sha256.Sum256(muacpcose.AppendBytes(muacpcose.AppendBytes(nil, responderKey), first[:]))
	return stage{hash, extract(hash[:], secret), p.macSize}
}

// mix brings in a static secret, unless it is nil (sections 4.1.1.2 and 4.1.1.3).
func (s stage) mix(saltLabel int, secret []byte) stage {
	if secret != nil {
		s.key = extract(s.key.expand(saltLabel, s.hash[:], sha256.Size), secret)
	}
	return s
}

// next moves the transcript past a plaintext and its sender's credential.
func (s stage) next(plaintext []byte, c *Credential) stage {
	s.hash = sha256.Sum256(slices.Concat(muacpcose.AppendBytes(nil, s.hash[:]), plaintext, c.item))
	return s
}

// mask encrypts or decrypts the body of message_2.
func (s stage) mask(text []byte) []byte {
	stream := s.key.expand(labelKeystream2, s.hash[:], len(text))
	subtle.XORBytes(stream, stream, text)
	return stream
}

func (s stage) cipher(keyLabel int) (*muacpcose.CCM, muacpcose.Nonce, []byte) {
	key := muacpcose.Key(s.key.expand(keyLabel, s.hash[:], muacpcose.KeySize))
	nonce := muacpcose.Nonce(s.key.expand(keyLabel+1, s.hash[:], muacpcose.NonceSize))
	return muacpcose.NewCCM(key, s.macSize), nonce, muacpcose.AppendEncrypt0(nil, s.hash[:])
}

// seal returns message_3 or message_4.
func (s stage) seal(keyLabel int, plaintext []byte) []byte {
	ccm, nonce, aad := s.cipher(keyLabel)
	sealed, _ := ccm.Seal(slices.Clone(plaintext), 0, nonce, aad) // a credential is far below the cipher's limit
	return muacpcose.AppendBytes(nil, sealed)
}

func (s stage) open(keyLabel int, msg []byte) ([]byte, error) {
	sealed, err := unwrap(msg)
	if err != nil {
		return nil, err
	}
	ccm, nonce, aad := s.cipher(keyLabel)
	plaintext, ok := ccm.Open(sealed, nonce, aad)
	if !ok {
		return nil, errorf(ErrAuthentication, "the message does not decrypt")
	}
	return plaintext, nil
}

// statement returns MAC_2 or MAC_3 for a static key, and otherwise the
// Sig_structure around it. prefix is the encoded C_R in message_2.
func (s stage) statement(macLabel int, prefix []byte, p proof, c *Credential) []byte {
	external := slices.Concat(muacpcose.AppendBytes(nil, s.hash[:]), c.item, p.ead)
	context := slices.Concat(prefix, p.reference, external)
	if c.static != nil {
		return s.key.expand(macLabel, context, s.macSize)
	}
	b := muacpcose.AppendText([]byte{muacpcose.MajorArray | 4}, "Signature1")
	b = muacpcose.AppendBytes(muacpcose.AppendBytes(b, p.reference), external)
	return muacpcose.AppendBytes(b, s.key.expand(macLabel, context, sha256.Size))
}

// prove returns PLAINTEXT_2 or PLAINTEXT_3.
func (s stage) prove(macLabel int, prefix []byte, id *Identity) (plaintext []byte, err error) {
	p := proof{reference: id.reference()}
	if p.value = s.statement(macLabel, prefix, p, id.Credential); id.Signer != nil {
		if p.value, err = id.sign(p.value); err != nil {
			return nil, err
		}
	}
	return p.append(slices.Clone(prefix)), nil
}

func (s stage) verify(macLabel int, prefix []byte, p proof, c *Credential) bool {
	statement := s.statement(macLabel, prefix, p, c)
	if c.static != nil {
		return hmac.Equal(statement, p.value)
	}
	return c.verify(statement, p.value)
}
