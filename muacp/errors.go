package muacp

import (
	"context"
	"errors"
	"fmt"
	"strings"
)

// Code is a kind of failure, for errors.Is. Values up to 255 travel in a TELL
// (section 6.2), and 128 to 255 are free for applications.
type Code uint32

// The error codes of section 6.2.
const (
	ErrMalformed Code = 1 + iota
	ErrUnsupportedVerb
	ErrUnsupportedTLV
	ErrForbidden
	ErrResourceExhausted
	ErrVersionMismatch
	// ErrTimeout leaves open whether the peer acted on the request.
	ErrTimeout
	ErrInternal
)

// Local failures, which never travel.
const (
	ErrConfig Code = 1<<16 + iota
	// ErrClosed is an agent or subscription that has ended.
	ErrClosed
	// ErrUnreachable is a peer for which the transport has no address or keys,
	// or which does not speak µACP.
	ErrUnreachable
	// ErrUnavailable is a failure of the store that holds the transport's keys.
	ErrUnavailable
)

var codeNames = map[Code]string{
	ErrMalformed:         "ERR_MALFORMED",
	ErrUnsupportedVerb:   "ERR_UNSUPPORTED_VERB",
	ErrUnsupportedTLV:    "ERR_UNSUPPORTED_TLV",
	ErrForbidden:         "ERR_FORBIDDEN",
	ErrResourceExhausted: "ERR_RESOURCE_EXHAUSTED",
	ErrVersionMismatch:   "ERR_VERSION_MISMATCH",
	ErrTimeout:           "ERR_TIMEOUT",
	ErrInternal:          "ERR_INTERNAL",
	ErrConfig:            "invalid configuration",
	ErrClosed:            "closed",
	ErrUnreachable:       "peer unreachable",
	ErrUnavailable:       "unavailable",
}

func (c Code) Error() string {
	if name, ok := codeNames[c]; ok {
		return "muacp: " + name
	}
	return fmt.Sprintf("muacp: error code %d", uint32(c))
}

// Error is a failure with its code. A handler returns one, or a bare [Code], to
// choose the error that the peer receives.
type Error struct {
	Code Code
	// Detail is the diagnostic text, which is sent with the code.
	Detail string
	// Remote reports that the peer sent the error, and so wrote Detail.
	Remote bool
	// Err is the cause, if any. It is never sent.
	Err error
}

// maxDetail bounds the diagnostic text that is sent or kept.
const maxDetail = 200

func (e *Error) Error() string {
	s := e.Code.Error()
	if e.Remote {
		s += " from peer"
	}
	switch {
	case e.Detail != "" && e.Remote:
		s += fmt.Sprintf(": %q", e.Detail)
	case e.Detail != "":
		s += ": " + e.Detail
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

func errorf(code Code, format string, args ...any) error {
	return &Error{Code: code, Detail: fmt.Sprintf(format, args...)}
}

// forPeer returns what a peer may learn of err. Anything but a wire code that
// was raised here is ERR_INTERNAL, with no text.
func forPeer(err error) (Code, string) {
	e, ok := errors.AsType[*Error](err)
	if !ok {
		code, _ := errors.AsType[Code](err)
		e = &Error{Code: code}
	}
	if e.Remote || e.Code == 0 || e.Code > 0xFF {
		return ErrInternal, ""
	}
	return e.Code, shorten(e.Detail)
}

func shorten(s string) string { return strings.ToValidUTF8(s[:min(len(s), maxDetail)], "") }

// isRemote reports whether err is the peer's answer.
func isRemote(err error) bool {
	e, ok := errors.AsType[*Error](err)
	return ok && e.Remote
}

// contextError reports why ctx ended. A deadline is also an ErrTimeout.
func contextError(ctx context.Context) error {
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return &Error{Code: ErrTimeout, Err: context.Cause(ctx)}
	}
	return context.Cause(ctx)
}
