// Package canon writes the JSON that PAP signs and hashes.
//
// The draft leaves key order, time spelling, escapes and number format open
// (section 16.10). This package makes the choices of the reference
// implementation, so that signatures verify in both directions. It is not JCS.
package canon

import (
	"errors"
	"fmt"
	"strconv"
	"time"
	"unicode/utf8"
)

// A Writer builds compact JSON. Members appear in call order, so the writer of
// a signed form calls in byte order of the keys. A key of "" writes a bare
// value: the top level, or an array element. The first error sticks.
type Writer struct {
	buf []byte
	err error
}

// NewWriter returns a Writer that appends to buf[:0].
func NewWriter(buf []byte) *Writer { return &Writer{buf: buf[:0]} }

// Bytes returns what was written, or the first error.
func (w *Writer) Bytes() ([]byte, error) {
	if w.err != nil {
		return nil, w.err
	}
	return w.buf, nil
}

// Fail records err unless an earlier error stands.
func (w *Writer) Fail(err error) {
	if w.err == nil {
		w.err = err
	}
}

// key starts a value. Keys are the caller's constants and need no escapes.
func (w *Writer) key(k string) {
	if n := len(w.buf); n > 0 && w.buf[n-1] != '{' && w.buf[n-1] != '[' {
		w.buf = append(w.buf, ',')
	}
	if k != "" {
		w.buf = append(w.buf, '"')
		w.buf = append(w.buf, k...)
		w.buf = append(w.buf, '"', ':')
	}
}

// Object opens an object.
func (w *Writer) Object(k string) { w.key(k); w.buf = append(w.buf, '{') }

// EndObject closes an object.
func (w *Writer) EndObject() { w.buf = append(w.buf, '}') }

// Array opens an array.
func (w *Writer) Array(k string) { w.key(k); w.buf = append(w.buf, '[') }

// EndArray closes an array.
func (w *Writer) EndArray() { w.buf = append(w.buf, ']') }

// Null writes null.
func (w *Writer) Null(k string) { w.key(k); w.buf = append(w.buf, "null"...) }

// Bool writes a boolean.
func (w *Writer) Bool(k string, v bool) { w.key(k); w.buf = strconv.AppendBool(w.buf, v) }

// Uint writes an integer.
func (w *Writer) Uint(k string, v uint64) { w.key(k); w.buf = strconv.AppendUint(w.buf, v, 10) }

// String writes a string, which must be valid UTF-8.
func (w *Writer) String(k, v string) {
	if !utf8.ValidString(v) {
		w.Fail(fmt.Errorf("%q: invalid UTF-8", k))
	}
	w.key(k)
	w.buf = appendString(w.buf, v)
}

// StringOrNull writes v, or null when it is empty.
func (w *Writer) StringOrNull(k, v string) {
	if v == "" {
		w.Null(k)
		return
	}
	w.String(k, v)
}

// OptionalString writes v unless it is empty.
func (w *Writer) OptionalString(k, v string) {
	if v != "" {
		w.String(k, v)
	}
}

// Strings writes an array of strings; nil is the empty array.
func (w *Writer) Strings(k string, vs []string) {
	w.Array(k)
	for _, v := range vs {
		w.String("", v)
	}
	w.EndArray()
}

// SignedTime writes t as signed forms spell it: UTC with "+00:00".
func (w *Writer) SignedTime(k string, t time.Time) { w.time(k, t, `+00:00"`) }

// WireTime writes t as messages spell it: UTC with "Z".
func (w *Writer) WireTime(k string, t time.Time) { w.time(k, t, `Z"`) }

var errYear = errors.New("time is outside the years 0 to 9999")

// time writes the shortest exact fraction of 0, 3, 6 or 9 digits.
func (w *Writer) time(k string, t time.Time, suffix string) {
	t = t.UTC()
	if y := t.Year(); y < 0 || y > 9999 {
		w.Fail(errYear)
	}
	w.key(k)
	b := t.AppendFormat(append(w.buf, '"'), time.RFC3339)
	b = b[:len(b)-1]
	if ns := t.Nanosecond(); ns != 0 {
		// Adding 1e9 pads with zeros; its leading 1 becomes the point.
		at := len(b)
		b = strconv.AppendInt(b, int64(ns)+1e9, 10)
		b[at] = '.'
		for ; ns%1000 == 0; ns /= 1000 {
			b = b[:len(b)-3]
		}
	}
	b = append(b, suffix...)
	w.buf = b
}

// appendString escapes only the quote, the backslash and control characters.
func appendString(b []byte, s string) []byte {
	const hex = "0123456789abcdef"
	b = append(b, '"')
	start := 0
	for i := 0; i < len(s); i++ {
		c := s[i]
		if c >= 0x20 && c != '"' && c != '\\' {
			continue
		}
		b = append(b, s[start:i]...)
		start = i + 1
		switch c {
		case '"', '\\':
			b = append(b, '\\', c)
		case '\b':
			b = append(b, `\b`...)
		case '\f':
			b = append(b, `\f`...)
		case '\n':
			b = append(b, `\n`...)
		case '\r':
			b = append(b, `\r`...)
		case '\t':
			b = append(b, `\t`...)
		default:
			b = append(b, '\\', 'u', '0', '0', hex[c>>4], hex[c&15])
		}
	}
	return append(append(b, s[start:]...), '"')
}
