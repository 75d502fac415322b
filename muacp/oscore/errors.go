package oscore

import "fmt"

// Code is a kind of failure. RFC 8613 has no codes of its own, so these are
// local names.
type Code string

// Kinds of failure, for errors.Is.
const (
	ErrConfig Code = "invalid configuration"
	// ErrMalformed is a CoAP message or OSCORE option that cannot be used.
	ErrMalformed Code = "malformed message"
	// ErrUnprotected is a message with no OSCORE option.
	ErrUnprotected Code = "message is not protected"
	// ErrTooLarge is a message past the 65,535 bytes that the cipher holds.
	ErrTooLarge Code = "message too large"
	// ErrUnknownContext is a request for a context that is not held.
	ErrUnknownContext Code = "security context not found"
	ErrDecrypt        Code = "decryption failed"
	ErrReplay         Code = "replay detected"
	// ErrNotFresh is an authentic request that may be a replay from before a
	// restart. Do not act on it; send [Exchange.Challenge].
	ErrNotFresh Code = "request is not known to be fresh"
	// ErrExhausted means that the 2^40 sequence numbers are spent.
	ErrExhausted Code = "sequence numbers exhausted"
	// ErrNoState is a context that the store does not hold.
	ErrNoState Code = "no stored state"
	// ErrRetired is a context that was replaced or removed.
	ErrRetired Code = "security context retired"
	// ErrConflict is a secret or recipient ID that is already in use.
	ErrConflict Code = "security context already in use"
	// ErrFull is a keyring at its limit of peers.
	ErrFull Code = "too many peers"
	// ErrUnavailable is a failure of the store.
	ErrUnavailable Code = "store failed"
)

func (c Code) Error() string { return "oscore: " + string(c) }

// Error is the type of the errors that contexts and keyrings return.
type Error struct {
	Code   Code
	Detail string
	Err    error // the cause, if any
}

func (e *Error) Error() string {
	s := e.Code.Error()
	if e.Detail != "" {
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
