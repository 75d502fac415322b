package npamp

import (
	"errors"
	"fmt"
	"net"
	"strconv"

	wire "github.com/agentproto/agentproto/internal/npampwire"
)

// Code classifies an [Error]. It is itself an error, for use with errors.Is.
// Values below 256 are those of the ERROR frame.
type Code uint16

// The registered codes (draft -02).
const (
	ErrUnexpectedMessage   = Code(wire.UnexpectedMessage)   // a frame that the state does not allow
	ErrDecryptFailed       = Code(wire.DecryptFailed)       // a frame or signature that does not verify; from a peer, also its refusal of our key
	ErrReplayDetected      = Code(wire.ReplayDetected)      // a frame seen before
	ErrUnknownChannel      = Code(wire.UnknownChannel)      // a channel that one side has not enabled
	ErrUnknownCriticalTLV  = Code(wire.UnknownCriticalTLV)  // an extension that must be understood
	ErrHandshakeTimeout    = Code(wire.HandshakeTimeout)    // Limits.HandshakeTimeout passed
	ErrDowngradeDetected   = Code(wire.DowngradeDetected)   // a profile or algorithm below the minimum, or not offered
	ErrCloseIncomplete     = Code(wire.CloseIncomplete)     // messages may be lost: Limits.CloseTimeout passed, or the peer missed frames
	ErrKeyUpdateOutOfOrder = Code(wire.KeyUpdateOutOfOrder) // a key update that skips an epoch
	ErrFlowControl         = Code(wire.FlowControlError)    // more data than was granted
)

// Codes of this package, for failures that the drafts do not name.
const (
	ErrMalformed     = Code(wire.Malformed)   // input that does not parse
	ErrTooLarge      = Code(wire.TooLarge)    // a frame or message past the size limit
	ErrNegotiation   = Code(wire.Negotiation) // no revision, profile or algorithm in common
	ErrUntrustedPeer = Code(259)              // the peer proved a key that we do not trust
	ErrMessageLost   = Code(260)              // frames were removed on the way; the association lives on
	ErrReadOnly      = Code(261)              // Config.AllowReadOnly does not allow the message
	ErrUnsupported   = Code(262)              // the transport lacks the feature
	ErrLimit         = Code(263)              // a count is past its limit
	ErrIdleTimeout   = Code(264)              // the peer stopped answering
	ErrTransport     = Code(265)              // the connection failed, or ended without CLOSE
	ErrUnavailable   = Code(266)              // the identity's signer failed
	ErrConfig        = Code(267)              // a configuration or argument that cannot work
	ErrClosed        = Code(268)              // either side has closed; it also matches net.ErrClosed
)

var codeNames = map[Code]string{
	ErrUnexpectedMessage: "unexpected_message", ErrDecryptFailed: "decrypt_failed",
	ErrReplayDetected: "replay_detected", ErrUnknownChannel: "unknown_channel",
	ErrUnknownCriticalTLV: "unknown_critical_tlv", ErrHandshakeTimeout: "handshake_timeout",
	ErrDowngradeDetected: "downgrade_detected", ErrCloseIncomplete: "close_incomplete",
	ErrKeyUpdateOutOfOrder: "key_update_out_of_order", ErrFlowControl: "flow_control_error",
	ErrMalformed: "malformed", ErrTooLarge: "too_large", ErrNegotiation: "negotiation_failed",
	ErrUntrustedPeer: "untrusted_peer", ErrMessageLost: "message_lost", ErrReadOnly: "read_only",
	ErrUnsupported: "unsupported", ErrLimit: "limit_reached", ErrIdleTimeout: "idle_timeout",
	ErrTransport: "transport_failed", ErrUnavailable: "unavailable", ErrConfig: "bad_configuration",
	ErrClosed: "closed",
}

// Error returns the name of the code, as the registry has it.
func (c Code) Error() string {
	if name, ok := codeNames[c]; ok {
		return "npamp: " + name
	}
	return "npamp: code " + strconv.Itoa(int(c))
}

// Error is a failure of a handshake, an association or a call.
type Error struct {
	Code   Code
	Detail string
	Err    error // the local cause, if any
	// Remote reports that the peer ended the association, and that Detail is its text.
	Remote bool
}

// Error quotes any text that came from the peer.
func (e *Error) Error() string {
	s := e.Code.Error()
	switch {
	case e.Remote && e.Detail != "":
		s += " (from the peer): " + strconv.Quote(e.Detail)
	case e.Remote:
		s += " (from the peer)"
	case e.Detail != "":
		s += ": " + e.Detail
	}
	if e.Err != nil {
		s += ": " + e.Err.Error()
	}
	return s
}

// Is reports whether target is e's code.
func (e *Error) Is(target error) bool {
	return target == error(e.Code) || e.Code == ErrClosed && target == net.ErrClosed
}

// Unwrap returns the local cause.
func (e *Error) Unwrap() error { return e.Err }

// alert returns what to tell the peer of a failure. Local causes stay local.
func (e *Error) alert() (code uint8, context string) {
	switch {
	case e.Code == ErrUntrustedPeer:
		return uint8(ErrDecryptFailed), "identity is not trusted"
	case e.Code < ErrMalformed:
		return uint8(e.Code), e.Detail
	}
	return uint8(ErrUnexpectedMessage), e.Detail
}

func errorf(code Code, format string, args ...any) *Error {
	return &Error{Code: code, Detail: fmt.Sprintf(format, args...)}
}

// typed returns a non-nil err as an *Error. What is neither ours nor a fault of
// the wire format came from the transport.
func typed(err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	if f, ok := errors.AsType[*wire.Fault](err); ok {
		return &Error{Code: Code(f.Code), Detail: f.Detail, Remote: f.Remote}
	}
	return &Error{Code: ErrTransport, Err: unexpectedEOF(err)}
}
