package nlp

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// An Error is the error object of §6.2, and the payload of an error message.
// Everything in it but Err and Remote goes to the peer, so it must hold no secret.
type Error struct {
	Code Code
	// Detail says what went wrong in words. On the wire it is "message".
	// Empty: what the code means.
	Detail string
	// Fields is context for programs. On the wire it is "detail".
	Fields map[string]json.RawMessage
	// Resolution says what to do about it. Empty: the code's own advice.
	Resolution string
	DocURL     string
	// Err is the local cause. It is never sent.
	Err error
	// Remote reports that the error was read from a message, such as a
	// provider's reply, and not raised here.
	Remote bool
}

// Errorf returns an Error whose Detail is formatted as by [fmt.Sprintf].
func Errorf(code Code, format string, args ...any) *Error {
	return &Error{Code: code, Detail: fmt.Sprintf(format, args...)}
}

// With returns a copy of e with the JSON encoding of value in Fields. A value
// that has no JSON encoding is given as null.
func (e *Error) With(name string, value any) *Error {
	raw, err := marshal(value)
	if err != nil {
		raw = []byte("null")
	}
	c := *e
	c.Fields = make(map[string]json.RawMessage, len(e.Fields)+1)
	maps.Copy(c.Fields, e.Fields)
	c.Fields[name] = raw
	return &c
}

// RetryAfter returns how long the provider asks the caller to wait before
// sending the same message again, from the field retry_after_seconds (§9.3).
// It is zero for an error that waiting does not cure.
func (e *Error) RetryAfter() time.Duration {
	seconds, err := strconv.ParseFloat(string(e.Fields["retry_after_seconds"]), 64)
	if err != nil || !(seconds > 0) {
		return 0
	}
	return time.Duration(min(seconds, 24*60*60) * float64(time.Second))
}

func (e *Error) Error() string {
	s := e.Code.Error()
	switch {
	case e.Detail == "":
	case e.Code.local() && !e.Remote:
		s += ": " + e.Detail
	default:
		s = "nlp: " + e.Code.label() + ": " + printable(e.Detail)
	}
	if e.Err != nil {
		s += ": " + e.Err.Error()
	}
	return s
}

// Unwrap returns the code and the cause.
func (e *Error) Unwrap() []error {
	if e.Err == nil {
		return []error{e.Code}
	}
	return []error{e.Code, e.Err}
}

// MessageType returns [TypeError].
func (*Error) MessageType() MessageType { return TypeError }

func (e *Error) validate() error {
	if e.Code.local() {
		return Errorf(ErrMalformed, "%s is not a code of the protocol", string(e.Code))
	}
	return required("error.code", string(e.Code))
}

type errorJSON struct {
	Code       string                     `json:"code"`
	Message    string                     `json:"message"`
	Detail     map[string]json.RawMessage `json:"detail"`
	Resolution string                     `json:"resolution"`
	DocURL     string                     `json:"doc_url,omitempty"`
	// Chapter 02 §7.4 names two members differently. They are read, never sent.
	Details    map[string]json.RawMessage `json:"details,omitzero"`
	Suggestion string                     `json:"suggestion,omitempty"`
}

// MarshalJSON returns the error object of §6.2.
func (e *Error) MarshalJSON() ([]byte, error) {
	w := errorJSON{Code: string(e.Code), Message: e.Detail, Detail: e.Fields, Resolution: e.Resolution, DocURL: e.DocURL}
	if w.Message == "" {
		w.Message = e.Code.info().text
	}
	if w.Resolution == "" {
		w.Resolution = e.Code.Resolution()
	}
	// Text cut short in the middle of a character must not cost the whole reply.
	w.Message = strings.ToValidUTF8(w.Message, "\uFFFD")
	w.Resolution = strings.ToValidUTF8(w.Resolution, "\uFFFD")
	return marshal(w)
}

// UnmarshalJSON reads an error object of §6.2 or of chapter 02 §7.4. A named
// code of chapter 02 becomes its NL-E code, and stays in the field "name".
func (e *Error) UnmarshalJSON(data []byte) error {
	var w errorJSON
	if err := unmarshal(data, &w); err != nil {
		return err
	}
	*e = Error{Code: Code(w.Code), Detail: w.Message, Fields: w.Detail, Resolution: w.Resolution, DocURL: w.DocURL, Remote: true}
	if len(e.Fields) == 0 {
		e.Fields = w.Details
	}
	if e.Resolution == "" {
		e.Resolution = w.Suggestion
	}
	if code, ok := namedCodes[w.Code]; ok {
		*e = *e.With("name", w.Code)
		e.Code = code
	}
	return nil
}

// namedCodes maps the registry of chapter 02 §7.5 onto that of chapter 08.
var namedCodes = map[string]Code{
	"SECRET_NOT_FOUND":             ErrSecretNotFound,
	"SCOPE_VIOLATION":              ErrNoGrant,
	"GRANT_DENIED":                 ErrNoGrant,
	"CONDITION_FAILED":             ErrNoGrant,
	"DRY_RUN_FAILED":               ErrNoGrant,
	"GRANT_EXPIRED":                ErrGrantExpired,
	"GRANT_EXHAUSTED":              ErrLimitExceeded,
	"AMBIGUOUS_REFERENCE":          ErrAmbiguousReference,
	"CROSS_PROVIDER_NOT_SUPPORTED": ErrBackendNotConfigured,
	"PROVIDER_NOT_CONFIGURED":      ErrBackendNotConfigured,
	"PROVIDER_UNREACHABLE":         ErrBackendUnavailable,
	"INVALID_PLACEHOLDER":          ErrInvalidPlaceholder,
}

// AsError returns err as a peer may see it. An error that holds no [*Error] or
// [Code], or whose code is in neither the registry nor the NL-EX range, becomes
// [ErrInternal] with its text kept in Err, since that text may hold anything.
// AsError(nil) is nil.
func AsError(err error) *Error {
	if err == nil {
		return nil
	}
	if e, ok := errors.AsType[*Error](err); ok {
		if e == nil {
			return &Error{Code: ErrInternal}
		}
		if e.Code.sendable() {
			return e
		}
	} else if code, ok := errors.AsType[Code](err); ok && code.sendable() {
		return &Error{Code: code}
	}
	return &Error{Code: ErrInternal, Err: err}
}

func quote(s string, runes int) string { return fmt.Sprintf("%.*q", runes, s) }

// printable returns s, quoted and cut if a peer could use it to forge a log
// line or drive a terminal.
func printable(s string) string {
	const most = 512
	if len(s) > most || strings.ContainsFunc(s, func(r rune) bool { return !unicode.IsPrint(r) || r == unicode.ReplacementChar }) {
		return quote(s, most)
	}
	return s
}

func configError(format string, args ...any) error {
	return Errorf(ErrConfig, format, args...)
}

func errClosed() error { return &Error{Code: ErrClosed} }

// refusalIn returns the error of the protocol that err holds, if it holds one.
func refusalIn(err error) (*Error, bool) {
	e, ok := errors.AsType[*Error](err)
	return e, ok && !e.Code.local()
}
