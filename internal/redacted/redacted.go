// Package redacted keeps secrets out of logs.
package redacted

import (
	"fmt"
	"io"
	"log/slog"
)

// Placeholder is what is printed in a secret's place.
const Placeholder = "[redacted]"

// Value makes a struct that embeds it print as Placeholder under every fmt
// verb, slog and JSON.
//
// fmt calls no method on a value that it reaches through an unexported field,
// so also keep the secret itself behind a pointer, which it does not follow there.
type Value struct{}

// String returns Placeholder.
func (Value) String() string { return Placeholder }

// Format prints Placeholder.
func (Value) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, Placeholder) }

// LogValue returns Placeholder.
func (Value) LogValue() slog.Value { return slog.StringValue(Placeholder) }

// MarshalJSON returns Placeholder as a JSON string.
func (Value) MarshalJSON() ([]byte, error) { return []byte(`"` + Placeholder + `"`), nil }
