package continuity

import (
	"encoding/json"
	"time"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/vocab"
)

// MaxTokenSize is the most bytes of JSON in a token.
const MaxTokenSize = 256 << 10

const tokenName = "continuity token"

// A Token is a vendor's state in the principal's keeping. Store it as JSON.
type Token struct {
	SchemaType       string    `json:"schema_type"` // the shape of the payload, such as "schema:Order"
	Vendor           pap.DID   `json:"vendor_did"`
	EncryptedPayload string    `json:"encrypted_payload"` // opaque to all but the vendor
	TTL              time.Time `json:"ttl"`               // the expiry, which the principal chooses
	IssuedAt         time.Time `json:"issued_at"`
}

// ParseToken decodes a stored token and checks its form.
func ParseToken(data []byte) (*Token, error) {
	return document.Parse(tokenName, data, MaxTokenSize, (*Token).check)
}

// Accept takes the token with which vendor closed a session, and gives it the
// principal's ttl. Whatever the vendor wrote there is dropped (section 13.3.1).
func Accept(data json.RawMessage, vendor pap.DID, ttl time.Time) (*Token, error) {
	if ttl.IsZero() {
		return nil, fault.Config("set ttl to when the principal wants the token to expire")
	}
	t, err := decode(data)
	if err != nil {
		return nil, err
	}
	t.TTL = ttl.UTC()
	if err := t.checkVendor(vendor); err != nil {
		return nil, err
	}
	return t, nil
}

// Expired reports whether t is past its TTL.
func (t *Token) Expired(now time.Time) bool { return !now.Before(t.TTL) }

// Present returns t for [pap.Request].Continuity. It refuses an expired token
// with [pap.ErrExpired], and another vendor's with [pap.ErrTarget].
func (t *Token) Present(vendor pap.DID, now time.Time) (json.RawMessage, error) {
	if err := t.checkUse(vendor, now); err != nil {
		return nil, err
	}
	return t.MarshalJSON()
}

// MarshalJSON returns the form of section 13.3.
func (t Token) MarshalJSON() ([]byte, error) {
	return document.Encode(tokenName, func(w *canon.Writer) {
		w.Object("")
		w.String("schema_type", t.SchemaType)
		w.String("vendor_did", string(t.Vendor))
		w.String("encrypted_payload", t.EncryptedPayload)
		w.WireTime("ttl", t.TTL)
		w.WireTime("issued_at", t.IssuedAt)
		w.EndObject()
	})
}

func decode(data []byte) (*Token, error) {
	t, err := document.Decode[Token](tokenName, data, MaxTokenSize)
	if err != nil {
		return nil, err
	}
	return t, t.check()
}

// check lets ttl be absent, as a vendor may leave it; such a token has expired.
func (t *Token) check() error {
	if !vocab.IsTerm(t.SchemaType) || t.EncryptedPayload == "" || t.IssuedAt.IsZero() {
		return fault.New(pap.ErrMalformed, "13.3", "a continuity token needs a schema_type such as schema:Order, an encrypted_payload and issued_at")
	}
	_, err := t.Vendor.PublicKey()
	return err
}

func (t *Token) checkVendor(vendor pap.DID) error {
	if t.Vendor != vendor {
		return fault.New(pap.ErrTarget, "13.3", "the continuity token is that of %.80q", t.Vendor)
	}
	return nil
}

func (t *Token) checkUse(vendor pap.DID, now time.Time) error {
	if t.Expired(now) {
		return fault.New(pap.ErrExpired, "13.3.1", "the continuity token expired at %s", t.TTL.UTC().Format(time.RFC3339))
	}
	return t.checkVendor(vendor)
}
