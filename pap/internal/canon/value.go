package canon

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"
)

// maxDepth bounds the nesting of a free-form value. It leaves room for the
// message around the value within what a strict parser accepts.
const maxDepth = 48

// Value writes any JSON value in canonical form: compact, with keys in byte
// order at every depth. An empty raw is null.
func (w *Writer) Value(k string, raw []byte) {
	w.key(k)
	w.appendValue(raw)
}

// OptionalValue writes raw unless it is empty.
func (w *Writer) OptionalValue(k string, raw []byte) {
	if len(raw) > 0 {
		w.Value(k, raw)
	}
}

// Map writes an object whose keys are data, in canonical form.
func (w *Writer) Map(k string, m map[string]json.RawMessage) {
	w.Object(k)
	for _, name := range slices.Sorted(maps.Keys(m)) {
		if !utf8.ValidString(name) {
			w.Fail(fmt.Errorf("%q: invalid UTF-8 in a key", k))
		}
		w.key("")
		w.buf = append(appendString(w.buf, name), ':')
		w.appendValue(m[name])
	}
	w.EndObject()
}

// Value returns the canonical form of one JSON value.
func Value(raw []byte) ([]byte, error) {
	var w Writer
	w.Value("", raw)
	return w.Bytes()
}

func (w *Writer) appendValue(raw []byte) {
	if len(raw) == 0 {
		w.buf = append(w.buf, "null"...)
		return
	}
	if plain(raw) {
		w.buf = append(w.buf, raw...)
		return
	}
	// The decoder refuses duplicate keys and invalid UTF-8.
	dec := jsontext.NewDecoder(bytes.NewBuffer(raw))
	out, err := appendNext(w.buf, dec)
	if err != nil {
		w.Fail(err)
		return
	}
	if _, err := dec.ReadToken(); !errors.Is(err, io.EOF) {
		w.Fail(errors.New("data after the JSON value"))
	}
	w.buf = out
}

// plain reports whether raw is a whole number or a string of printable ASCII
// with no escape. Most conditions and claims are, and need no decoder.
func plain(raw []byte) bool {
	if n := len(raw); n >= 2 && raw[0] == '"' && raw[n-1] == '"' {
		return !slices.ContainsFunc(raw[1:n-1], func(c byte) bool { return c < ' ' || c > '~' || c == '"' || c == '\\' })
	}
	return raw[0] != '0' && !slices.ContainsFunc(raw, func(c byte) bool { return c < '0' || c > '9' })
}

func appendNext(b []byte, dec *jsontext.Decoder) ([]byte, error) {
	tok, err := dec.ReadToken()
	if err != nil {
		return nil, err
	}
	if dec.StackDepth() > maxDepth {
		return nil, fmt.Errorf("JSON value nests deeper than %d", maxDepth)
	}
	switch tok.Kind() {
	case '{':
		return appendMembers(b, dec)
	case '[':
		b = append(b, '[')
		for first := true; dec.PeekKind() != ']'; first = false {
			if !first {
				b = append(b, ',')
			}
			if b, err = appendNext(b, dec); err != nil {
				return nil, err
			}
		}
		_, err = dec.ReadToken()
		return append(b, ']'), err
	case '"':
		return appendString(b, tok.String()), nil
	case '0':
		return appendNumber(b, tok.String()), nil
	default:
		return append(b, tok.String()...), nil
	}
}

func appendMembers(b []byte, dec *jsontext.Decoder) ([]byte, error) {
	type member struct {
		name  string
		value []byte
	}
	var members []member
	for dec.PeekKind() != '}' {
		tok, err := dec.ReadToken()
		if err != nil {
			return nil, err
		}
		m := member{name: tok.String()}
		if m.value, err = appendNext(nil, dec); err != nil {
			return nil, err
		}
		members = append(members, m)
	}
	if _, err := dec.ReadToken(); err != nil {
		return nil, err
	}
	slices.SortFunc(members, func(x, y member) int { return strings.Compare(x.name, y.name) })
	b = append(b, '{')
	for i, m := range members {
		if i > 0 {
			b = append(b, ',')
		}
		b = append(append(appendString(b, m.name), ':'), m.value...)
	}
	return append(b, '}'), nil
}

// appendNumber keeps integers as they are, and spells other numbers as the
// shortest float64: 1.0, 0.00001, 1e-6, 1e+16. A number that float64 would
// round stays verbatim, so that a signature covers every digit.
func appendNumber(b []byte, lit string) []byte {
	if lit != "-0" && !strings.ContainsAny(lit, ".eE") {
		return append(b, lit...)
	}
	f, err := strconv.ParseFloat(lit, 64)
	sci := strconv.FormatFloat(f, 'e', -1, 64)
	if err != nil || significand(sci) != significand(lit) {
		return append(b, lit...)
	}
	if abs := math.Abs(f); abs != 0 && (abs < 1e-5 || abs >= 1e16) {
		return append(b, strings.Replace(sci, "e-0", "e-", 1)...)
	}
	b = strconv.AppendFloat(b, f, 'f', -1, 64)
	if f == math.Trunc(f) {
		b = append(b, ".0"...)
	}
	return b
}

// significand returns the significant digits of a number.
func significand(lit string) string {
	if i := strings.IndexAny(lit, "eE"); i >= 0 {
		lit = lit[:i]
	}
	return strings.Trim(strings.Replace(lit, ".", "", 1), "-0")
}

// StringsIn returns the string values in a JSON value, at any depth. Member
// names and JSON-LD keyword values, which are vocabulary, are left out.
func StringsIn(raw []byte) []string {
	var out []string
	dec := jsontext.NewDecoder(bytes.NewBuffer(raw))
	for {
		tok, err := dec.ReadToken()
		if err != nil {
			return out
		}
		if tok.Kind() != '"' {
			continue
		}
		text := tok.String()
		if kind, n := dec.StackIndex(dec.StackDepth()); kind != '{' || n%2 == 0 {
			out = append(out, text)
		} else if (text == "@type" || text == "@context") && dec.SkipValue() != nil {
			return out
		}
	}
}
