package didcomm

import (
	"crypto/ecdh"
	"errors"
	"time"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/papjose"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

// MaxMessageSize is the most bytes in a message: room for the largest envelope,
// signed and then encrypted.
const MaxMessageSize = 2 * pap.MaxMessageSize

// Codes of this package.
const (
	ErrNoKey      pap.Code = "UnknownRecipientKey"  // encrypted to none of our keys, as after a session's end
	ErrDecrypt    pap.Code = "DecryptionFailed"     // altered, or not from the sender that it names
	ErrProtection pap.Code = "ProtectionInadequate" // not encrypted as section 14.9.2 requires
)

// A Message is an unpacked message, and how it was protected. With no flag set,
// nothing vouches for it.
type Message struct {
	// Envelope still needs its own checks (section 8.2.2), which a session makes.
	Envelope *pap.Envelope
	// Encrypted is set if it was encrypted to Envelope.Recipient.
	Encrypted bool
	// Authcrypted and Signed are set if Envelope.Sender protected it in that way.
	Authcrypted, Signed bool
	// Bare is set if the body was a message with no envelope (section 14.9.1).
	// Envelope is then made from the headers, with no sequence or signature.
	Bare bool
	// Expires is the expires_time header, or zero.
	Expires time.Time
}

// Keys returns the X25519 key of one of the caller's own DIDs, or nil.
type Keys func(pap.DID) ecdh.KeyExchanger

// Unpack reads a plaintext, signed or encrypted message (section 14.11.6). It
// takes the nestings of DIDComm v2: anoncrypt, authcrypt and a signature, each
// optional, in that order from the outside. keys may be nil if nothing is encrypted.
func Unpack(data []byte, keys Keys) (*Message, error) {
	u := unpacking{data: data}
	for layer := 0; ; layer++ {
		form, err := document.Decode[struct {
			Ciphertext present `json:"ciphertext"`
			Payload    present `json:"payload"`
		}]("DIDComm message", u.data, MaxMessageSize)
		switch {
		case err != nil:
		case bool(form.Ciphertext):
			err = u.decrypt(keys, layer)
		case bool(form.Payload):
			return u.finishSigned()
		default:
			return u.finish()
		}
		if err != nil {
			return nil, err
		}
	}
}

// present records that a member is there, without keeping it.
type present bool

func (p *present) UnmarshalJSON([]byte) error {
	*p = true
	return nil
}

// An unpacking is a message with its outer layers removed.
type unpacking struct {
	data              []byte
	recipient, sender pap.DID // of those layers; empty if none had one
}

func (u *unpacking) decrypt(keys Keys, layer int) error {
	jwe, err := papjose.ParseJWE(u.data)
	if err != nil {
		return joseError(err)
	}
	if layer > 0 && (u.sender != "" || jwe.Sender == "") {
		return fault.New(pap.ErrMalformed, "14.9.2", "only authcrypt may be nested, and only in anoncrypt")
	}
	var senderKey *ecdh.PublicKey
	if jwe.Sender != "" {
		u.sender = owner(jwe.Sender)
		if senderKey, err = u.sender.X25519(); err != nil {
			return err
		}
	}
	for i, kid := range jwe.Recipients {
		did := owner(kid)
		if keys == nil || u.recipient != "" && did != u.recipient {
			continue
		}
		if key := keys(did); isKeyOf(key, did) {
			u.recipient = did
			u.data, err = jwe.Decrypt(i, key, senderKey)
			return joseError(err)
		}
	}
	return fault.New(ErrNoKey, "14.9.2", "the message is for %.80q, which is neither this party nor a live session", owner(jwe.Recipients[0]))
}

// finishSigned verifies against the envelope's sender, since section 14.11.3
// has no key ID.
func (u *unpacking) finishSigned() (*Message, error) {
	jws, err := papjose.ParseJWS(u.data)
	if err != nil {
		return nil, joseError(err)
	}
	if jws.Header.Alg != jose.EdDSA {
		return nil, fault.New(pap.ErrAlgorithm, "14.11.3", "%.32q is not EdDSA", jws.Header.Alg)
	}
	u.data = jws.Payload
	m, err := u.finish()
	if err != nil {
		return nil, err
	}
	if kid := jws.Header.Kid; kid != "" && owner(kid) != m.Envelope.Sender {
		return nil, fault.New(pap.ErrEnvelope, "14.11.3", "the signer %.80q is not the envelope's sender", owner(kid))
	}
	public, err := m.Envelope.Sender.PublicKey()
	if err != nil {
		return nil, err
	}
	key, err := jose.NewPublicKey(public)
	if err != nil || jws.Verify(key) != nil {
		return nil, fault.New(pap.ErrSignature, "14.11.3", "the signature is not that of %s", m.Envelope.Sender)
	}
	m.Signed = true
	return m, nil
}

func (u *unpacking) finish() (*Message, error) {
	m := &Message{Encrypted: u.recipient != "", Authcrypted: u.sender != ""}
	if err := m.readPlaintext(u.data); err != nil {
		return nil, err
	}
	if m.Encrypted && u.recipient != m.Envelope.Recipient || m.Authcrypted && u.sender != m.Envelope.Sender {
		return nil, fault.New(pap.ErrEnvelope, "14.9.2", "the encryption is between other parties than the envelope")
	}
	return m, nil
}

func joseError(err error) error {
	switch {
	case errors.Is(err, papjose.ErrUnsupported):
		return fault.Wrap(pap.ErrAlgorithm, "DIDComm message", err)
	case errors.Is(err, papjose.ErrDecrypt):
		return fault.Wrap(ErrDecrypt, "DIDComm message", err)
	}
	return fault.Wrap(pap.ErrMalformed, "DIDComm message", err)
}

// checkTransported holds a message to what the transport requires. early says
// whether it belongs to phase 1 or 2, which may be anonymous (section 14.9.2).
func (m *Message) checkTransported(early bool, now time.Time) error {
	switch {
	case !m.Encrypted:
		return fault.New(ErrProtection, "14.9.2", "the message is not encrypted")
	case !m.Authcrypted && !early:
		return fault.New(ErrProtection, "14.9.2", "after phase 2 a message must be authcrypted")
	case m.Bare:
		return fault.New(pap.ErrEnvelope, "14.11.2", "the body must be a whole envelope, which has the session ID, sequence and signature")
	case !m.Expires.IsZero() && now.Sub(m.Expires) > document.ClockSkew:
		return fault.New(pap.ErrExpired, "", "the message is past its expires_time")
	}
	return nil
}

func isEarly(t pap.MessageType) bool {
	return t == pap.TypeTokenPresentation || t == pap.TypeSessionDIDExchange
}
