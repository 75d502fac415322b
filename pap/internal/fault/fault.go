// Package fault builds the *pap.Error values that the extensions and
// transports return.
package fault

import (
	"errors"
	"fmt"

	"github.com/agentproto/agentproto/pap"
)

// New returns an error under the draft's section rule, which may be empty. A
// peer may be shown the text. Format a peer's own text with %.80q.
func New(code pap.Code, rule, format string, args ...any) error {
	return &pap.Error{Code: code, Rule: rule, Detail: fmt.Sprintf(format, args...)}
}

// Wrap returns an error with a cause, which no peer is shown. It is nil if err is.
func Wrap(code pap.Code, detail string, err error) error {
	if err == nil {
		return nil
	}
	return &pap.Error{Code: code, Detail: detail, Err: err}
}

// Keep is Wrap for the error of a caller's hook, which keeps a code that it has.
func Keep(code pap.Code, detail string, err error) error {
	if e, ok := errors.AsType[*pap.Error](err); ok {
		return e
	}
	if own, ok := errors.AsType[pap.Code](err); ok {
		code = own
	}
	return Wrap(code, detail, err)
}

// Config returns an ErrConfig whose text says what to set.
func Config(format string, args ...any) error { return New(pap.ErrConfig, "", format, args...) }
