package pap

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/agentproto/agentproto/pap/internal/vocab"
)

// A Code is the kind of a failure, and the code of an Error message on the
// wire. Match one with [errors.Is]. Extensions and peers may use other codes.
type Code string

// Codes that the draft names keep its spelling.
const (
	ErrConfig      Code = "Config"        // a config or an argument is unusable
	ErrClosed      Code = "Closed"        // used after Close
	ErrMalformed   Code = "Malformed"     // bad JSON, or a missing or invalid member
	ErrLimit       Code = "LimitExceeded" // too large, too many or too long-lived
	ErrBusy        Code = "Busy"          // a rate or a table is at its limit; try later
	ErrUnavailable Code = "Unavailable"   // a store or a trust hook failed, so the request is denied; try later
	ErrTransport   Code = "Transport"     // the peer could not be reached or understood
	ErrSigner      Code = "SignerFailed"  // the crypto.Signer failed

	ErrDID       Code = "InvalidDid"           // not an Ed25519 did:key, or a weak key
	ErrAlgorithm Code = "UnsupportedAlgorithm" // not EdDSA
	ErrUnsigned  Code = "Unsigned"             // a required signature is absent
	ErrSignature Code = "InvalidSignature"     // a signature does not verify
	ErrUntrusted Code = "Untrusted"            // well signed, by someone not trusted
	ErrRevoked   Code = "Revoked"              // a DID was revoked
	ErrExpired   Code = "Expired"              // past its TTL or expiry
	ErrNotYet    Code = "NotYetValid"          // issued in the future

	ErrScope      Code = "DelegationExceedsScope"      // rule R1
	ErrTTL        Code = "DelegationExceedsTtl"        // rule R2
	ErrParentHash Code = "ParentHashMismatch"          // rule R3
	ErrIssuer     Code = "IssuerMismatch"              // rule R4, or a signer that is not the issuer
	ErrPrincipal  Code = "PrincipalMismatch"           // rule R5
	ErrRoot       Code = "InvalidRoot"                 // rule R6
	ErrWidening   Code = "DelegationExceedsDisclosure" // a child may disclose more than its parent
	ErrDepth      Code = "ChainTooDeep"                // section 16.8
	ErrDecay      Code = "InvalidDecayTransition"      // section 5.7.1
	ErrSuspended  Code = "MandateSuspended"            // the mandate awaits its principal

	ErrTarget       Code = "TokenTargetMismatch" // the token is for another agent
	ErrReplay       Code = "NonceConsumed"       // the token was used before
	ErrRestart      Code = "IssuedBeforeRestart" // section 16.3: issue a new token
	ErrNoMandate    Code = "MandateRequired"     // a token came without a chain
	ErrNotPermitted Code = "ActionNotPermitted"  // the mandate does not grant the action
	ErrUnsupported  Code = "ActionUnsupported"   // the receiver does not offer the action

	ErrSession     Code = "UnknownSession"         // no such session, or it has ended
	ErrState       Code = "InvalidTransition"      // a message out of phase
	ErrUnexpected  Code = "UnexpectedMessage"      // a message of the wrong type
	ErrEnvelope    Code = "InvalidEnvelope"        // wrong sender, recipient or session
	ErrSequence    Code = "SequenceOutOfOrder"     // section 8.2.2
	ErrCommitment  Code = "DisclosureNotCommitted" // section 7.5
	ErrDisclosure  Code = "DisclosureNotPermitted" // section 16.7
	ErrUndisclosed Code = "DisclosureMissing"      // a required property was not disclosed
	ErrRetention   Code = "NoRetentionRequiresTee" // section 5.4.4.1
	ErrAttestation Code = "InvalidAttestation"     // a TEE or session attestation failed
	ErrExecution   Code = "ExecutionFailed"        // the action's handler failed
	ErrReceipt     Code = "InvalidReceipt"         // a receipt holds values or misstates its session
	ErrRejected    Code = "Rejected"               // the peer refused, and gave no usable code

	ErrPaymentRequired          Code = "PaymentRequired"
	ErrPaymentFormatUnsupported Code = "PaymentFormatUnsupported"
	ErrPaymentInvalid           Code = "PaymentInvalid"
	ErrPaymentInsufficient      Code = "PaymentInsufficient"
	ErrDoubleSpend              Code = "DoubleSpend"
)

// Error returns the code with the package prefix.
func (c Code) Error() string { return "pap: " + string(c) }

// An Error is a failure with its code and the rule that was broken. When a
// hook or handler returns one to a [Receiver], the peer is told Code, Rule and
// Detail, and never Err. Of one that an [Initiator] or a [Session] returned,
// which is about some other session, it is told nothing.
type Error struct {
	Code   Code
	Rule   string // the draft's section, such as "5.5 R1"; may be empty
	Detail string
	Remote bool  // the peer reported it; Detail is the peer's text, quoted
	Err    error // the cause; may be nil

	initiated bool // an Initiator or a Session returned it
}

func (e *Error) Error() string {
	s := "pap: "
	if e.Remote {
		s += "peer reports "
	}
	s += string(e.Code)
	if text := e.text(); text != "" {
		s += ": " + text
	}
	if e.Err != nil {
		s += ": " + strings.TrimPrefix(e.Err.Error(), "pap: ")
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

func (e *Error) text() string {
	if e.Rule == "" {
		return e.Detail
	}
	return strings.TrimSpace(e.Detail + " (section " + e.Rule + ")")
}

func fail(code Code, rule, format string, args ...any) error {
	return &Error{Code: code, Rule: rule, Detail: fmt.Sprintf(format, args...)}
}

func wrap(code Code, detail string, err error) error {
	return &Error{Code: code, Detail: detail, Err: err}
}

// typed returns a hook's error as an *Error. One that has a code of its own
// keeps it; another peer's report, or another session's failure, does not pass for ours.
func typed(code Code, detail string, err error) *Error {
	var e *Error
	if errors.As(err, &e) {
		if !e.Remote && !e.initiated {
			return e
		}
	} else if errors.As(err, &code) && errors.Unwrap(err) == nil {
		err = nil
	}
	return &Error{Code: code, Detail: detail, Err: err}
}

// markInitiated marks the error that an Initiator or a Session is returning.
func markInitiated(err *error) {
	if e, ok := (*err).(*Error); ok { //nolint:errorlint // ours are not wrapped
		marked := *e
		marked.initiated = true
		*err = &marked
	}
}

// within prefixes the detail of one of our own errors with where it arose.
func within(where string, err error) error {
	e := *typed(ErrMalformed, "", err)
	e.Detail = where + ": " + e.Detail
	return &e
}

// remoteError is the error that an Error or TokenRejected message reports.
func remoteError(m *Message) error {
	code, text := m.Code, m.Text
	if m.Type == TypeTokenRejected {
		text = m.Reason
	}
	if !vocab.IsTerm("pap:" + string(code)) {
		if code != "" {
			text = string(code) + ": " + text
		}
		code = ErrRejected
	}
	return &Error{Code: code, Detail: quoteN(text, 300), Remote: true}
}

// quote makes a peer's text safe for an error or a log.
func quote[S ~string](s S) string { return quoteN(string(s), 80) }

func quoteN(s string, n int) string {
	if len(s) > n {
		return strconv.Quote(strings.ToValidUTF8(s[:n], "")) + "..."
	}
	return strconv.Quote(s)
}
