package nlp

import (
	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/agentproto/agentproto/internal/redacted"
)

type hidden = redacted.Value

// A Credential is an API key, a bearer token or a binding key. It prints as a
// placeholder under fmt, slog and JSON; only [Message.Encode] and
// [Credential.Reveal] give its value. The zero Credential is empty.
type Credential struct {
	hidden
	// A pointer, so that fmt shows an address where it reaches a Credential
	// through an unexported field and cannot call its methods.
	value *string
}

// NewCredential wraps value.
func NewCredential(value string) Credential {
	if value == "" {
		return Credential{}
	}
	return Credential{value: &value}
}

// Reveal returns the value.
func (c Credential) Reveal() string {
	if c.value == nil {
		return ""
	}
	return *c.value
}

// IsZero reports whether the credential is empty.
func (c Credential) IsZero() bool { return c.value == nil }

// UnmarshalText sets the value.
func (c *Credential) UnmarshalText(text []byte) error {
	*c = NewCredential(string(text))
	return nil
}

var revealCredentials = json.WithMarshalers(json.MarshalToFunc(func(enc *jsontext.Encoder, c Credential) error {
	return enc.WriteToken(jsontext.String(c.Reveal()))
}))
