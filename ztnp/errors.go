package ztnp

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// Code is a denial reason code. It is an error, for use with errors.Is.
type Code string

// The registered codes (section 16.9).
const (
	ErrAssertionMissing  Code = "PA_MISSING"
	ErrAssertionExpired  Code = "PA_EXPIRED"     // also: not valid yet
	ErrInvalidSignature  Code = "PA_INVALID_SIG" // also: not a well-formed assertion, or an unknown key
	ErrBindingFailed     Code = "PA_BINDING_FAILED"
	ErrIssuerUnknown     Code = "PA_ISSUER_UNKNOWN"
	ErrFrameworkUnknown  Code = "PA_FRAMEWORK_UNKNOWN"
	ErrTierLow           Code = "POLICY_TIER_LOW"
	ErrFlagBlocked       Code = "POLICY_FLAG_BLOCKED"
	ErrFreshness         Code = "POLICY_FRESHNESS"
	ErrFrameworkMismatch Code = "POLICY_FRAMEWORK_MISMATCH"
	ErrPolicyIncomplete  Code = "POLICY_INCOMPLETE"
	ErrMethodMismatch    Code = "POLICY_METHOD_MISMATCH"
	ErrSubjectMismatch   Code = "SUBJECT_MISMATCH"
	ErrPermitExpired     Code = "PERMIT_EXPIRED"
	ErrChannelMismatch   Code = "PERMIT_CHANNEL_MISMATCH"
	ErrScopeViolation    Code = "PERMIT_SCOPE_VIOLATION"
	ErrPossessionInvalid Code = "POP_PROOF_INVALID"
	ErrTierExceeded      Code = "ENROLL_TIER_EXCEEDED"
)

// Codes of this package, for failures that the draft does not name.
const (
	ErrRevoked          Code = "PA_REVOKED"          // the Issuer has withdrawn the assertion or its subject
	ErrPolicyDenied     Code = "POLICY_DENIED"       // for a PolicyFunc whose reason has no code
	ErrPermitMissing    Code = "PERMIT_MISSING"      // a request carries no Permit
	ErrPermitInvalid    Code = "PERMIT_INVALID"      // not a Permit that this Requester signed
	ErrEnrollmentDenied Code = "ENROLL_DENIED"       // the Issuer will not enroll, or does not know, the subject
	ErrSponsorship      Code = "SPONSORSHIP_INVALID" // a Sponsor's statement is not acceptable
	ErrRateLimited      Code = "RATE_LIMITED"        // too many requests for now
	ErrMalformed        Code = "MALFORMED"           // input that does not parse, or is past a limit
	ErrUnavailable      Code = "UNAVAILABLE"         // a store, signer or key set failed; try again
	ErrNoChannel        Code = "CHANNEL_UNAVAILABLE" // the connection exports no keying material
	ErrConfig           Code = "CONFIG"              // a configuration or argument that cannot work
	ErrClosed           Code = "CLOSED"              // use after Close
)

func (c Code) Error() string { return "ztnp: " + printable(string(c)) }

// Reason is one entry of a DENY (section 7.4).
type Reason struct {
	Code    Code   `json:"code"`
	Message string `json:"message,omitempty"`
}

// Error is a refusal. errors.Is matches the code of each of its reasons.
type Error struct {
	Code   Code   // the first reason
	Detail string // its explanation, which a peer may be told
	Err    error  // the local cause, if any, which a peer is never told

	// More holds the reasons after the first.
	More []Reason
	// RequiredImprovements is the Requester's advice on how to pass.
	RequiredImprovements []string
	// Remote reports that the peer refused us, and that the text is the peer's.
	Remote bool
}

// Reasons returns every reason, the first included.
func (e *Error) Reasons() []Reason { return append([]Reason{{e.Code, e.Detail}}, e.More...) }

func (e *Error) Error() string {
	var b strings.Builder
	b.WriteString("ztnp: ")
	if e.Remote {
		b.WriteString("denied by peer: ")
	}
	for i, r := range e.Reasons() {
		if i > 0 {
			b.WriteString("; ")
		}
		b.WriteString(printable(string(r.Code)))
		switch {
		case r.Message == "":
		case e.Remote:
			fmt.Fprintf(&b, ": %.200q", r.Message)
		default:
			b.WriteString(": " + r.Message)
		}
	}
	if e.Err != nil && e.Err != error(ErrMalformed) { //nolint:errorlint // the bare marker adds no information
		b.WriteString(": " + e.Err.Error())
	}
	return b.String()
}

// Is reports whether target is the code of one of the reasons.
func (e *Error) Is(target error) bool {
	code, ok := target.(Code)
	return ok && (code == e.Code || slices.ContainsFunc(e.More, func(r Reason) bool { return r.Code == code }))
}

// Unwrap returns the local cause.
func (e *Error) Unwrap() error { return e.Err }

// printable cuts text that may be a peer's short, and quotes it if it could forge a log line.
func printable(s string) string {
	const limit = 300
	if len(s) > limit {
		s = strings.ToValidUTF8(s[:limit], "") + "..."
	}
	if strings.ContainsFunc(s, func(r rune) bool { return !unicode.IsPrint(r) || r == unicode.ReplacementChar }) {
		return strconv.Quote(s)
	}
	return s
}

func errorf(code Code, format string, args ...any) *Error {
	return &Error{Code: code, Detail: fmt.Sprintf(format, args...)}
}

// malformed reports input that does not parse. It matches both code and ErrMalformed.
func malformed(code Code, what string, cause error) *Error {
	return &Error{Code: code, Detail: what + ": " + printable(cause.Error()), Err: ErrMalformed}
}

func unavailable(what string, cause error) *Error {
	return &Error{Code: ErrUnavailable, Detail: what + " failed", Err: cause}
}

// refusal reads the error of a user's callback. A code of ours is that refusal;
// anything else is a fault whose text stays local.
func refusal(what string, err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		if e == nil {
			return errorf(ErrUnavailable, "%s returned a nil *Error as its error", what)
		}
		c := *e
		return &c
	}
	if code, ok := errors.AsType[Code](err); ok {
		e := &Error{Code: code}
		if err != error(code) { //nolint:errorlint // asks whether anything wraps the code
			e.Err = err
		}
		return e
	}
	return unavailable(what, err)
}

// reasons gathers everything that is wrong, so that a DENY can list it all.
type reasons struct{ err *Error }

func (r *reasons) addf(code Code, format string, args ...any) { r.add(errorf(code, format, args...)) }

func (r *reasons) add(e *Error) {
	switch {
	case e == nil:
	case r.err == nil:
		r.err = e
	default:
		r.err.More = slices.Concat(r.err.More, e.Reasons())
		r.err.RequiredImprovements = slices.Concat(r.err.RequiredImprovements, e.RequiredImprovements)
		if r.err.Err == nil {
			r.err.Err = e.Err
		} else if e.Err != nil {
			r.err.Err = fmt.Errorf("%w; %w", r.err.Err, e.Err)
		}
	}
}

// orNil keeps a nil *Error from becoming a non-nil error.
func orNil(e *Error) error {
	if e == nil {
		return nil
	}
	return e
}
