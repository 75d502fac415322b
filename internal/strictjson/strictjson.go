// Package strictjson is the module's one way to read JSON: exact-case names,
// no duplicate names, valid UTF-8, no trailing data, and bounded size and
// depth. Two parsers that disagree about a signed document are a forgery
// waiting to happen, so whatever is ambiguous is refused.
package strictjson

import (
	"errors"
	"fmt"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

const (
	// MaxSize is a backstop. Each protocol checks its own, smaller, limit first.
	MaxSize = 32 << 20
	// MaxDepth is the deepest nesting of objects and arrays.
	MaxDepth = 64
)

// Errors that callers tell apart with errors.Is.
var (
	ErrTooLarge      = fmt.Errorf("JSON is larger than %d bytes", MaxSize)
	ErrTooDeep       = fmt.Errorf("JSON nests deeper than %d levels", MaxDepth)
	ErrDuplicateName = jsontext.ErrDuplicateName
	ErrUnknownName   = json.ErrUnknownName
	ErrLossyNumber   = errors.New("JSON number does not survive as an IEEE 754 double")
)

// Unmarshal decodes data into v, ignoring members that v does not name.
func Unmarshal[T any](data []byte, v *T) error {
	if err := checkBounds(data); err != nil {
		return err
	}
	return json.Unmarshal(data, v)
}

// UnmarshalKnown is Unmarshal for documents in which a typo must not go
// unnoticed: a member that v does not name is an ErrUnknownName that names it.
func UnmarshalKnown[T any](data []byte, v *T) error {
	if err := checkBounds(data); err != nil {
		return err
	}
	return json.Unmarshal(data, v, json.RejectUnknownMembers(true))
}

// Check reports why data is not exactly one acceptable JSON value.
func Check(data []byte) error {
	var v jsontext.Value
	return Unmarshal(data, &v)
}

// Marshal encodes v compactly, with map keys sorted, nil slices as [], and no
// HTML escaping. Invalid UTF-8 is an error.
func Marshal[T any](v T) ([]byte, error) {
	return json.Marshal(v, json.Deterministic(true))
}

// checkBounds looks only at size and nesting; the decoder finds syntax errors.
func checkBounds(data []byte) error {
	if len(data) > MaxSize {
		return ErrTooLarge
	}
	depth := 0
	for i := 0; i < len(data); i++ {
		switch data[i] {
		case '"':
			for i++; i < len(data) && data[i] != '"'; i++ {
				if data[i] == '\\' {
					i++
				}
			}
		case '{', '[':
			if depth++; depth > MaxDepth {
				return ErrTooDeep
			}
		case '}', ']':
			depth--
		}
	}
	return nil
}
