package pap

import (
	"cmp"
	"crypto"
	"fmt"
	"log/slog"
	"time"

	"github.com/google/uuid"

	"github.com/agentproto/agentproto/pap/internal/canon"
)

// maxIDLen bounds identifiers and nonces, which tables keep.
const maxIDLen = 128

// A Token is a capability token: it opens one session with one agent for one
// action (section 6.2). Whoever holds it can present it, so under fmt and slog
// it prints its action alone.
type Token struct {
	ID        string    `json:"id"`
	Target    DID       `json:"target_did"`
	Action    string    `json:"action"`
	Nonce     string    `json:"nonce"`
	Issuer    DID       `json:"issuer_did"`
	IssuedAt  time.Time `json:"issued_at"`
	ExpiresAt time.Time `json:"expires_at"`
	Algorithm string    `json:"algorithm"` // "EdDSA" or empty; not signed
	Signature string    `json:"signature"`
}

// NewToken returns a signed token with a fresh ID and nonce. An [Initiator]
// makes its own; use this to give one to another party.
func NewToken(issuer crypto.Signer, target DID, action string, issuedAt, expiresAt time.Time) (*Token, error) {
	did, err := signerDID(issuer)
	if err != nil {
		return nil, err
	}
	// issuedAt keeps its fraction: rounded down, it could fall before the
	// start of a receiver that is already running (section 16.3).
	t := &Token{
		ID: uuid.NewString(), Target: target, Action: action, Nonce: uuid.NewString(),
		Issuer: did, IssuedAt: issuedAt.UTC(), ExpiresAt: expiresAt.UTC(),
	}
	if err := t.Sign(issuer); err != nil {
		return nil, err
	}
	return t, nil
}

// ParseToken decodes a token and checks its form, not its signature.
func ParseToken(data []byte) (*Token, error) { return parseFile("token", data, (*Token).check) }

// MarshalJSON returns the wire form.
func (t Token) MarshalJSON() ([]byte, error) {
	return encode("token", func(w *canon.Writer) { t.write(w, "") })
}

// Format prints the action alone.
func (t Token) Format(f fmt.State, _ rune) { fmt.Fprintf(f, "pap.Token(%s)", quote(t.Action)) }

// LogValue returns what Format prints.
func (t Token) LogValue() slog.Value { return slog.StringValue(fmt.Sprint(t)) }

// Sign signs t as it stands with its issuer's key (section 6.2.1).
func (t *Token) Sign(issuer crypto.Signer) error {
	if err := t.check(); err != nil {
		return err
	}
	sig, err := signAs(issuer, t.Issuer, t.signedForm)
	if err != nil {
		return err
	}
	t.Algorithm, t.Signature = canon.Algorithm, sig
	return nil
}

func (t *Token) check() error {
	switch {
	case t == nil:
		return fail(ErrMalformed, "6.2", "there is no token")
	case !validID(t.ID) || !validID(t.Nonce):
		return fail(ErrMalformed, "6.2", "a token's id and nonce are 1 to %d letters, digits, '-' or '_'", maxIDLen)
	case t.Action == "" || t.IssuedAt.IsZero() || t.ExpiresAt.IsZero():
		return fail(ErrMalformed, "6.2", "a token needs action, issued_at and expires_at")
	}
	return cmp.Or(checkAlgorithm(t.Algorithm), t.Target.check(), t.Issuer.check())
}

// validID admits UUIDs and their like: text that is safe in a path, a log or a
// database key.
func validID(s string) bool {
	for _, c := range []byte(s) {
		if letter := c | 0x20; (letter < 'a' || letter > 'z') && (c < '0' || c > '9') && c != '-' && c != '_' {
			return false
		}
	}
	return s != "" && len(s) <= maxIDLen
}

func (t *Token) signedForm() ([]byte, error) {
	return encode("token", func(w *canon.Writer) {
		w.Object("")
		w.String("action", t.Action)
		w.SignedTime("expires_at", t.ExpiresAt)
		w.String("id", t.ID)
		w.SignedTime("issued_at", t.IssuedAt)
		w.String("issuer_did", string(t.Issuer))
		w.String("nonce", t.Nonce)
		w.String("target_did", string(t.Target))
		w.EndObject()
	})
}

func (t *Token) write(w *canon.Writer, key string) {
	w.Object(key)
	w.String("id", t.ID)
	w.String("target_did", string(t.Target))
	w.String("action", t.Action)
	w.String("nonce", t.Nonce)
	w.String("issuer_did", string(t.Issuer))
	w.WireTime("issued_at", t.IssuedAt)
	w.WireTime("expires_at", t.ExpiresAt)
	w.String("algorithm", cmp.Or(t.Algorithm, canon.Algorithm))
	w.OptionalString("signature", t.Signature)
	w.EndObject()
}
