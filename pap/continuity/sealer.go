package continuity

import (
	"crypto/cipher"
	"crypto/rand"
	"encoding/json"
	"strings"
	"time"

	"golang.org/x/crypto/chacha20poly1305"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/redacted"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

type hidden = redacted.Value

// ErrInvalid is the code for a token that was altered, or sealed under a key
// that the vendor no longer has.
const ErrInvalid pap.Code = "InvalidContinuityToken"

const (
	// KeySize is the length of a sealing key.
	KeySize = chacha20poly1305.KeySize
	// MaxStateSize is the most bytes that a [Sealer] seals.
	MaxStateSize = 128 << 10
)

// payloadVersion starts a payload: then comes base64url of an
// XChaCha20-Poly1305 nonce and ciphertext.
const payloadVersion = "v1."

// SealerConfig configures a [Sealer]. It prints as a placeholder.
type SealerConfig struct {
	hidden
	// Vendor is the DID of the receiver. Required.
	Vendor pap.DID
	// Keys are secrets of [KeySize] random bytes. The first seals and any
	// opens, so rotate by putting a new one first. Required.
	Keys [][]byte
	// Now is the clock. Nil: time.Now.
	Now func() time.Time
}

// A Sealer encrypts a vendor's state into tokens. It is safe for concurrent
// use, and prints as a placeholder.
type Sealer struct {
	hidden
	vendor  pap.DID
	ciphers []cipher.AEAD
	now     func() time.Time
}

// NewSealer returns a Sealer, or an error that matches [pap.ErrConfig].
func NewSealer(cfg SealerConfig) (*Sealer, error) {
	if _, err := cfg.Vendor.PublicKey(); err != nil {
		return nil, fault.Wrap(pap.ErrConfig, "set Vendor to the receiver's DID", err)
	}
	if len(cfg.Keys) == 0 {
		return nil, fault.Config("set Keys to at least one secret of %d random bytes", KeySize)
	}
	s := &Sealer{vendor: cfg.Vendor, now: document.Clock(cfg.Now)}
	for i, key := range cfg.Keys {
		aead, err := chacha20poly1305.NewX(key)
		if err != nil || [KeySize]byte(key) == [KeySize]byte{} {
			return nil, fault.Config("set Keys[%d] to %d random bytes", i, KeySize)
		}
		s.ciphers = append(s.ciphers, aead)
	}
	return s, nil
}

// Seal returns a token for [pap.Result].Continuity. Its TTL is its time of
// issue, so it is good for nothing until the principal sets one with [Accept].
func (s *Sealer) Seal(schemaType string, state []byte) (json.RawMessage, error) {
	if len(state) > MaxStateSize {
		return nil, fault.New(pap.ErrLimit, "", "state of %d bytes is over the limit of %d", len(state), MaxStateSize)
	}
	now := s.now().Truncate(time.Second)
	t := &Token{SchemaType: schemaType, Vendor: s.vendor, TTL: now, IssuedAt: now}
	bound, err := t.boundMembers()
	if err != nil {
		return nil, err
	}
	nonce := make([]byte, chacha20poly1305.NonceSizeX)
	_, _ = rand.Read(nonce) // never fails
	t.EncryptedPayload = payloadVersion + canon.Encode(s.ciphers[0].Seal(nonce, nonce, state, bound))
	if err := t.check(); err != nil {
		return nil, err
	}
	return t.MarshalJSON()
}

// Open returns what was sealed in a presented token, [pap.Call].Continuity.
func (s *Sealer) Open(data json.RawMessage) (schemaType string, state []byte, err error) {
	t, err := decode(data)
	if err != nil {
		return "", nil, err
	}
	if err := t.checkUse(s.vendor, s.now()); err != nil {
		return "", nil, err
	}
	bound, err := t.boundMembers()
	if err != nil {
		return "", nil, err
	}
	text, versioned := strings.CutPrefix(t.EncryptedPayload, payloadVersion)
	sealed, err := jose.Decode(text)
	if n := chacha20poly1305.NonceSizeX; versioned && err == nil && len(sealed) >= n {
		for _, aead := range s.ciphers {
			if state, err := aead.Open(nil, sealed[:n], sealed[n:], bound); err == nil {
				return t.SchemaType, state, nil
			}
		}
	}
	return "", nil, fault.New(ErrInvalid, "13.3", "the continuity token was altered, or sealed under another key")
}

// boundMembers is the associated data: all but the TTL, which is the principal's.
func (t *Token) boundMembers() ([]byte, error) {
	return document.Encode(tokenName, func(w *canon.Writer) {
		w.Object("")
		w.SignedTime("issued_at", t.IssuedAt)
		w.String("schema_type", t.SchemaType)
		w.String("vendor_did", string(t.Vendor))
		w.EndObject()
	})
}
