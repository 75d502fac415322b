// Package papbhttp encodes and decodes Binary HTTP (RFC 9292), the message
// format that Oblivious HTTP encapsulates.
//
// Decoding accepts the known-length and the indeterminate-length forms, with
// truncation and padding. Encoding writes the known-length form.
package papbhttp

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// Limits on a decoded message. The caller bounds its size in bytes.
const (
	MaxFields        = 128 // in one header or trailer section
	MaxInformational = 8   // 1xx responses before the final one
)

// ErrInvalid matches every error of this package (RFC 9292 §4).
var ErrInvalid = errors.New("invalid binary HTTP message")

// Framing indicators (§3.3).
const (
	knownRequest = iota
	knownResponse
	indeterminateRequest
	indeterminateResponse
)

// A Field is one header or trailer line.
type Field struct{ Name, Value string }

// Sections holds what follows the control data in a request or a response.
type Sections struct {
	Header  []Field
	Content []byte
	Trailer []Field
}

// A Request is an HTTP request. An absent authority is empty.
type Request struct {
	Method, Scheme, Authority, Path string
	Sections
}

// An Informational is a 1xx response that precedes the final one.
type Informational struct {
	Status int
	Header []Field
}

// A Response is a final HTTP response and the informational ones before it.
type Response struct {
	Informational []Informational
	Status        int
	Sections
}

func invalid(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrInvalid, fmt.Sprintf(format, args...))
}

// check applies §3.6. No pseudo-field is a token, so all of them are refused.
func (f Field) check() error {
	if !httpguts.ValidHeaderFieldName(f.Name) {
		return invalid("field name %.40q", f.Name)
	}
	if !httpguts.ValidHeaderFieldValue(f.Value) || strings.Trim(f.Value, " \t") != f.Value {
		return invalid("value of field %.40q", f.Name)
	}
	return nil
}

// checkControl keeps the control data from being read as further HTTP/1.1 syntax.
func (r *Request) checkControl() error {
	if !httpguts.ValidHeaderFieldName(r.Method) {
		return invalid("method %.40q", r.Method)
	}
	for _, s := range []string{r.Scheme, r.Authority, r.Path} {
		if strings.ContainsFunc(s, func(c rune) bool { return c <= ' ' || c >= 0x7f }) {
			return invalid("control data %.40q", s)
		}
	}
	return nil
}
