package edhoc

import (
	"errors"
	"fmt"

	"github.com/agentproto/agentproto/internal/muacpcose"
)

// Code is a kind of failure, for errors.Is. Any failure ends the exchange.
type Code string

// Kinds of failure.
const (
	ErrConfig    Code = "invalid configuration"
	ErrMalformed Code = "malformed message"
	// ErrUnsupported is a method, a type of credential identifier or critical
	// authorization data that this party cannot serve.
	ErrUnsupported Code = "unsupported"
	// ErrSuite is error code 2 of section 6.3.
	ErrSuite Code = "wrong selected cipher suite"
	// ErrUnknownCredential is error code 3 of section 6.4: a credential that is
	// not trusted, or not that of the intended peer.
	ErrUnknownCredential Code = "unknown credential"
	ErrAuthentication    Code = "authentication failed"
	// ErrRefused is any other error message from the peer.
	ErrRefused Code = "refused"
	// ErrKey is a failure of this party's own signer or key exchanger.
	ErrKey Code = "private key failed"
	// ErrFinished is a second call to Finish.
	ErrFinished Code = "exchange already finished"
)

func (c Code) Error() string { return "edhoc: " + string(c) }

// Error is the type of this package's errors.
type Error struct {
	Code   Code
	Detail string
	// Remote reports an error message from the peer. Those are not
	// authenticated.
	Remote bool
	// Suites lists the responder's cipher suites, with ErrSuite.
	Suites []int
	Err    error // the cause, if any
}

func (e *Error) Error() string {
	s := e.Code.Error()
	if e.Remote {
		s += " (from peer)"
	}
	switch {
	case e.Detail != "" && e.Remote:
		s += fmt.Sprintf(": %.100q", e.Detail)
	case e.Detail != "":
		s += ": " + e.Detail
	}
	if len(e.Suites) > 0 {
		s += fmt.Sprintf(": the responder supports %v", e.Suites)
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

// The ERR_CODE values of section 6.
const (
	wireUnspecified = 1
	wireSuite       = 2
	wireCredential  = 3
)

// ErrorMessage returns the error message to send for err (section 6). It gives
// away only the kind of failure. It is nil for an error that came from the peer,
// which must not be answered.
func ErrorMessage(err error) []byte {
	e, ok := errors.AsType[*Error](err)
	switch {
	case !ok:
		return muacpcose.AppendText([]byte{wireUnspecified}, "failed")
	case e.Remote:
		return nil
	case e.Code == ErrSuite && len(e.Suites) > 0:
		return appendSuites([]byte{wireSuite}, e.Suites)
	case e.Code == ErrUnknownCredential:
		return []byte{wireCredential, muacpcose.True}
	}
	return muacpcose.AppendText([]byte{wireUnspecified}, string(e.Code))
}

// peerError returns the error that msg states, or nil if it is not an error
// message. Those start with an integer, and messages 2 to 4 with a byte string.
func peerError(msg []byte) error {
	s := muacpcose.Sequence(msg)
	code, ok := s.Int()
	if !ok {
		return nil
	}
	e := &Error{Code: ErrRefused, Remote: true}
	switch code {
	case wireUnspecified:
		e.Detail, _ = s.Text()
	case wireSuite:
		e.Code = ErrSuite
		e.Suites, _ = readSuites(&s)
	case wireCredential:
		e.Code = ErrUnknownCredential
	default:
		e.Detail = fmt.Sprintf("error code %d", code)
	}
	return e
}
