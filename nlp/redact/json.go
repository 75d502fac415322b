package redact

import (
	"bytes"
	"errors"
	"io"
	"slices"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/agentproto/agentproto/internal/strictjson"
)

// ErrUnsafeJSON reports a document that cannot be both redacted and valid. It
// carries no detail, since a parser's message would quote the document.
var ErrUnsafeJSON = errors.New("redact: the JSON is invalid, or holds a secret that spans its structure")

// JSON returns doc, compacted, with its names, strings and numbers redacted. A
// number that holds a secret becomes a string.
func (r *Redactor) JSON(doc []byte) ([]byte, Report, error) {
	if r.index.wiped {
		return nil, Report{}, ErrClosed
	}
	if strictjson.Check(doc) != nil {
		return nil, Report{}, ErrUnsafeJSON
	}
	var (
		buf    bytes.Buffer
		report Report
		dec    = jsontext.NewDecoder(bytes.NewReader(doc))
		// A match can end inside a character.
		enc = jsontext.NewEncoder(&buf, jsontext.AllowInvalidUTF8(true))
	)
	for {
		token, err := dec.ReadToken()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return nil, Report{}, ErrUnsafeJSON
		}
		if kind := token.Kind(); kind == '"' || kind == '0' {
			if clean, found := r.String(token.String()); found.Count > 0 {
				token = jsontext.String(clean)
				report.Add(found)
			}
		}
		// This fails when two names have become the same marker.
		if enc.WriteToken(token) != nil {
			return nil, Report{}, ErrUnsafeJSON
		}
	}
	out := bytes.TrimSuffix(buf.Bytes(), []byte("\n"))

	// A secret that is itself JSON can be in the document without being in any
	// one token.
	_, before := r.Bytes(doc)
	_, after := r.Bytes(out)
	missed := slices.ContainsFunc(before.Hits, func(h Hit) bool {
		return !slices.ContainsFunc(report.Hits, func(seen Hit) bool { return seen.Name == h.Name })
	})
	if missed || after.Count > 0 {
		return nil, Report{}, ErrUnsafeJSON
	}
	return out, report, nil
}
