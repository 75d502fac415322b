package canon

import (
	"bytes"

	"github.com/go-json-experiment/json/jsontext"
)

// A Layout names the members of a document whose content is not decoded.
type Layout map[string]Opacity

// An Opacity says how much of a member's value a decoder keeps as raw JSON.
type Opacity int

// The opacities.
const (
	Raw      Opacity = iota + 1 // the whole value
	RawItems                    // each element or member of it
)

// Overfull reports whether the lists in data have over limit items in all. An
// item as short as {} can decode to hundreds of bytes, so a bound on size alone
// does not bound memory. Syntax errors are left for the decoder to find.
func (l Layout) Overfull(data []byte, limit int) bool {
	if len(data) <= 2*limit {
		return false
	}
	dec := jsontext.NewDecoder(bytes.NewBuffer(data), jsontext.AllowDuplicateNames(true))
	for items := 0; items <= limit; {
		kind, n := dec.StackIndex(dec.StackDepth())
		tok, err := dec.ReadToken()
		switch {
		case err != nil:
			return false
		case kind == '[' && tok.Kind() != ']':
			items++
		case kind == '{' && n%2 == 0 && tok.Kind() == '"':
			switch l[tok.String()] {
			case Raw:
				_ = dec.SkipValue() // the next read fails too
			case RawItems:
				items += skipItems(dec, limit)
			}
		}
	}
	return true
}

// skipItems reads into a list or an object, and counts what it holds.
func skipItems(dec *jsontext.Decoder, limit int) (n int) {
	open := dec.PeekKind()
	if open != '[' && open != '{' {
		return 0
	}
	_, _ = dec.ReadToken() // it was peeked
	for n <= 2*limit && dec.PeekKind() != ']' && dec.PeekKind() != '}' && dec.SkipValue() == nil {
		n++
	}
	if open == '{' {
		return (n + 1) / 2
	}
	return n
}
