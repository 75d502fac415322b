package nlp

import (
	"strings"
	"time"
)

const timeLayout = "2006-01-02T15:04:05.000Z"

// A Time is written as the protocol requires: in UTC, to the millisecond (§3.6).
type Time struct{ time.Time }

// NewTime returns t in UTC, cut to the millisecond.
func NewTime(t time.Time) Time { return Time{t.UTC().Truncate(time.Millisecond)} }

// String returns the wire form, such as 2026-02-08T10:30:00.000Z.
func (t Time) String() string { return t.UTC().Format(timeLayout) }

// AppendText appends the wire form to b.
func (t Time) AppendText(b []byte) ([]byte, error) { return t.UTC().AppendFormat(b, timeLayout), nil }

// MarshalText returns the wire form.
func (t Time) MarshalText() ([]byte, error) { return t.AppendText(nil) }

// MarshalJSON returns the wire form as a JSON string.
func (t Time) MarshalJSON() ([]byte, error) { return []byte(`"` + t.String() + `"`), nil }

// UnmarshalText reads an RFC 3339 time in UTC. It takes any precision, since
// the specification's own examples have none and its reference has six digits.
func (t *Time) UnmarshalText(text []byte) error {
	s := string(text)
	parsed, err := time.Parse(time.RFC3339Nano, s)
	if err != nil || !strings.HasSuffix(s, "Z") && !strings.HasSuffix(s, "+00:00") {
		return Errorf(ErrMalformed, "%.64q is not a UTC time such as 2026-02-08T10:30:00.000Z", s)
	}
	*t = NewTime(parsed)
	return nil
}

// UnmarshalJSON reads a JSON string as [Time.UnmarshalText] does, or null.
func (t *Time) UnmarshalJSON(data []byte) error {
	var s *string
	if err := unmarshal(data, &s); err != nil {
		return err
	}
	if s == nil {
		*t = Time{}
		return nil
	}
	return t.UnmarshalText([]byte(*s))
}
