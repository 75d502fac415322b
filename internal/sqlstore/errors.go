package sqlstore

import (
	"context"
	"errors"
	"fmt"
	"strings"
)

// A Code is a kind of failure, for errors.Is.
type Code string

// The public packages document these.
const (
	ErrConfig      Code = "invalid configuration"
	ErrClosed      Code = "the store is closed"
	ErrUnavailable Code = "the database is unavailable"
	ErrFull        Code = "the database is full"
	ErrSchema      Code = "unsupported schema"
	ErrKey         Code = "missing encryption key"
	ErrCorrupt     Code = "stored data is damaged"
)

func (c Code) Error() string { return string(c) }

// An Error is a failure of a store, as opposed to an outcome that the store's
// interface names.
type Error struct {
	Code   Code
	Detail string
	Err    error // the cause, such as the driver's error; may be nil

	protocol string
	also     error
}

func (e *Error) Error() string {
	s := e.protocol + "sql: " + string(e.Code)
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
	errs := []error{e.Code}
	for _, err := range []error{e.Err, e.also} {
		if err != nil {
			errs = append(errs, err)
		}
	}
	return errs
}

// Errorf returns an [*Error] of this schema's package.
func (s *Schema) Errorf(code Code, format string, args ...any) *Error {
	e := &Error{Code: code, Detail: fmt.Sprintf(format, args...), protocol: s.Protocol}
	if code == ErrFull {
		e.also = s.Full
	}
	return e
}

// Errorf returns an [*Error] of this store's package.
func (db *DB) Errorf(code Code, format string, args ...any) error {
	return db.schema.Errorf(code, format, args...)
}

// failure classifies a driver's error.
func (db *DB) failure(ctx context.Context, err error) error {
	code := ErrUnavailable
	switch state := sqlState(err); {
	case state == "53100" || sqliteSays(err, "database or disk is full"):
		code = ErrFull
	case state == "XX001" || state == "XX002" || sqliteSays(err, "disk image is malformed", "is not a database"):
		code = ErrCorrupt
	}
	if cause := ctx.Err(); cause != nil && !errors.Is(err, cause) {
		err = fmt.Errorf("%w: %w", cause, err)
	}
	e := db.schema.Errorf(code, "")
	e.Err = err
	return e
}

// transient reports an error after which the statement had no effect, and can
// be sent again.
func transient(err error) bool {
	state := sqlState(err)
	return state == "40001" || state == "40P01" || sqliteSays(err, "database is locked", "table is locked", "locking protocol")
}

func sqlState(err error) string {
	var pg interface{ SQLState() string }
	if errors.As(err, &pg) {
		return pg.SQLState()
	}
	return ""
}

// sqliteSays matches SQLite's own messages, which its drivers have in common
// where their error types differ.
func sqliteSays(err error, messages ...string) bool {
	if err == nil || sqlState(err) != "" {
		return false
	}
	for _, message := range messages {
		if strings.Contains(err.Error(), message) {
			return true
		}
	}
	return false
}
