package redact

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/agentproto/agentproto/internal/redacted"
)

// Bounds on a value, in bytes.
const (
	// MinLength is the specification's (NL-2.6.5). It counts neither NUL bytes
	// nor surrounding white space.
	MinLength = 4
	// MaxLength bounds a Redactor's memory.
	MaxLength = 256 << 10
)

var (
	// ErrTooShort reports a value that cannot be told from ordinary output.
	// The specification skips such values; refusing them keeps them unseen.
	ErrTooShort = errors.New("redact: a secret needs at least 4 bytes besides surrounding white space")
	// ErrTooLong reports a value longer than MaxLength.
	ErrTooLong = errors.New("redact: a secret may have at most 256 KiB")
	// ErrClosed reports use of a finished Writer or a wiped Redactor.
	ErrClosed = errors.New("redact: closed")
)

// Secret is a value to remove and the name that its marker shows. It prints as
// a placeholder under fmt, slog and JSON.
type Secret struct {
	hidden
	Name  string
	Value []byte
}

type hidden = redacted.Value

// Encoding is the form in which a secret was found, as its marker names it.
type Encoding string

// The encodings of NL-2.6.4. Backslash, quote and HTML escapes count as Plain.
const (
	Plain  Encoding = ""
	Base64 Encoding = "base64"
	URL    Encoding = "url"
	Hex    Encoding = "hex"
)

// Hit names a secret that was found, and its form.
type Hit struct {
	Name     string
	Encoding Encoding
}

func (h Hit) appendMarker(dst []byte) []byte {
	dst = append(append(dst, "[NL-REDACTED:"...), h.Name...)
	if h.Encoding != Plain {
		dst = append(append(dst, ':'), h.Encoding...)
	}
	return append(dst, ']')
}

// Report says what was removed.
type Report struct {
	// Count is the number of markers written.
	Count int
	// Hits lists each distinct marker once, in order of first appearance.
	Hits []Hit
}

// Add merges other into r.
func (r *Report) Add(other Report) {
	r.Count += other.Count
	for _, h := range other.Hits {
		r.note(h)
	}
}

func (r *Report) note(h Hit) {
	if !slices.Contains(r.Hits, h) {
		r.Hits = append(r.Hits, h)
	}
}

// Check returns ErrTooShort or ErrTooLong for a value that New would refuse.
func Check(value []byte) error {
	if len(value) > MaxLength {
		return ErrTooLong
	}
	core := bytes.Trim(value, space+"\x00")
	if len(core)-bytes.Count(core, []byte{0}) < MinLength {
		return ErrTooShort
	}
	return nil
}

// A Redactor finds a fixed set of secrets. All its methods but Wipe are safe
// for concurrent use.
type Redactor struct {
	hidden
	names []string
	index index
}

// New returns a Redactor for secrets. It keeps no reference to their values.
func New(secrets ...Secret) (*Redactor, error) {
	r := &Redactor{names: make([]string, len(secrets))}
	for i, s := range secrets {
		if err := Check(s.Value); err != nil {
			r.Wipe()
			return nil, fmt.Errorf("%w: %q", err, s.Name)
		}
		r.names[i] = s.Name
		r.index.addSecret(i, s.Value)
	}
	return r, nil
}

// Bytes returns a redacted copy of b.
func (r *Redactor) Bytes(b []byte) ([]byte, Report) {
	out := bytes.NewBuffer(make([]byte, 0, len(b)))
	w := r.NewWriter(out)
	// A bytes.Buffer never fails, and after Wipe the output stays empty.
	_, _ = w.Write(b)
	_ = w.Close()
	return out.Bytes(), w.Report()
}

// String returns s, redacted.
func (r *Redactor) String(s string) (string, Report) {
	in := []byte(s)
	defer clear(in)
	out, report := r.Bytes(in)
	return string(out), report
}

// Wipe erases what the Redactor knows of its secrets. From then on it lets
// nothing through: Bytes and String return no text, and Writers ErrClosed.
func (r *Redactor) Wipe() { r.index.wipe() }
