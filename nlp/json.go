package nlp

import (
	"bytes"
	"errors"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/agentproto/agentproto/internal/strictjson"
)

func marshal[T any](v T) ([]byte, error)            { return strictjson.Marshal(v) }
func unmarshal[T any](data []byte, v *T) error      { return strictjson.Unmarshal(data, v) }
func unmarshalKnown[T any](data []byte, v *T) error { return strictjson.UnmarshalKnown(data, v) }

func isObject(data []byte) bool {
	return bytes.HasPrefix(bytes.TrimLeft(data, " \t\r\n"), []byte("{"))
}

// malformed turns a JSON error into one that says where the fault is. It does
// not repeat the input, which may hold a credential.
func malformed(err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	if e, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		if errors.Is(err, strictjson.ErrDuplicateName) {
			return Errorf(ErrMalformed, "the member %s appears twice", quote(string(e.JSONPointer), 64))
		}
		return Errorf(ErrMalformed, "not valid UTF-8 JSON at byte %d", e.ByteOffset)
	}
	if e, ok := errors.AsType[*json.SemanticError](err); ok {
		if e.JSONPointer == "" {
			return Errorf(ErrMalformed, "a JSON object is required")
		}
		return Errorf(ErrMalformed, "the member %s has the wrong type or is out of range", quote(string(e.JSONPointer), 64))
	}
	if errors.Is(err, strictjson.ErrTooDeep) {
		return Errorf(ErrMalformed, "%v", strictjson.ErrTooDeep)
	}
	return &Error{Code: ErrMalformed, Err: err}
}

func missing(name string) error { return Errorf(ErrMalformed, "%s is required", name) }

// required takes names and values in turn, and reports the first empty value.
func required(pairs ...string) error {
	for i := 0; i+1 < len(pairs); i += 2 {
		if pairs[i+1] == "" {
			return missing(pairs[i])
		}
	}
	return nil
}
