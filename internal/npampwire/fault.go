// Package npampwire encodes and decodes N-PAMP frames, and holds the protocol's
// registries. Section numbers are those of draft-bubblefish-npamp-00.
package npampwire

import "fmt"

// Code classifies a Fault. Values below 256 are those of the ERROR frame.
type Code uint16

// The registry of draft -02, then the faults that it does not name.
const (
	UnexpectedMessage Code = 1 + iota
	DecryptFailed
	ReplayDetected
	UnknownChannel
	UnknownCriticalTLV
	HandshakeTimeout
	DowngradeDetected
	CloseIncomplete
	KeyUpdateOutOfOrder
	FlowControlError

	Malformed   Code = 256
	TooLarge    Code = 257
	Negotiation Code = 258
)

// A Fault is input that breaks a rule of the protocol.
type Fault struct {
	Code   Code
	Detail string
	Remote bool // the peer reported it, and Detail is the peer's text
}

func (f *Fault) Error() string { return f.Detail }

// Faultf returns a *Fault.
func Faultf(code Code, format string, args ...any) error {
	return &Fault{Code: code, Detail: fmt.Sprintf(format, args...)}
}
