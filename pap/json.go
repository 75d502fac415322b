package pap

import (
	"errors"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/internal/textfile"
	"github.com/agentproto/agentproto/pap/internal/canon"
)

// MaxMessageSize is the most bytes of JSON that any parser here accepts.
const MaxMessageSize = 1 << 20

// maxListItems bounds all the lists of one document together. The fullest chain
// has 5,130 items.
const maxListItems = 8192

// freeForm names the members that hold users' JSON, whose lists are not bounded.
var freeForm = canon.Layout{
	"payload": canon.Raw, "credentialSubject": canon.Raw, "attestation": canon.Raw, "input": canon.Raw,
	"continuity_token": canon.Raw, "result": canon.Raw, "content": canon.Raw,
	"disclosures": canon.RawItems, "conditions": canon.RawItems, "claims": canon.RawItems,
}

func checkSize(what string, data []byte) error {
	if len(data) > MaxMessageSize {
		return fail(ErrLimit, "", "%s of %d bytes is over the limit of %d", what, len(data), MaxMessageSize)
	}
	return nil
}

// decode reads wire input. Unknown members are dropped, as the reference drops
// them: signatures are checked over the typed fields alone.
func decode[T any](what string, data []byte) (*T, error) {
	if err := checkSize(what, data); err != nil {
		return nil, err
	}
	if freeForm.Overfull(data, maxListItems) {
		return nil, fail(ErrLimit, "", "%s has over %d list items", what, maxListItems)
	}
	v := new(T)
	if err := strictjson.Unmarshal(data, v); err != nil {
		return nil, fail(ErrMalformed, "", "%s: %s", what, canon.Explain(err))
	}
	return v, nil
}

// decodeFile also reads what an editor or a shell saved: a byte-order mark, UTF-16.
func decodeFile[T any](what string, data []byte) (*T, error) {
	// Plain JSON needs no conversion, which would copy it twice.
	v, err := decode[T](what, data)
	if !errors.Is(err, ErrMalformed) {
		return v, err
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, wrap(ErrMalformed, what, err)
	}
	return decode[T](what, text)
}

// parseFile decodes a stored object and checks its members.
func parseFile[T any](what string, data []byte, check func(*T) error) (*T, error) {
	v, err := decodeFile[T](what, data)
	if err == nil {
		err = check(v)
	}
	if err != nil {
		return nil, err
	}
	return v, nil
}

// encode returns what write produces.
func encode(what string, write func(*canon.Writer)) ([]byte, error) {
	w := canon.NewWriter(make([]byte, 0, 1024))
	write(w)
	b, err := w.Bytes()
	if err != nil {
		return nil, wrap(ErrMalformed, what, err)
	}
	return b, nil
}
