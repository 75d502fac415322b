package pap

import (
	"context"
	"log/slog"
)

// An EventKind says what an [Event] reports.
type EventKind string

// The kinds of event.
const (
	EventAccepted EventKind = "accepted" // a token opened a session
	EventRefused  EventKind = "refused"  // a message was refused, or a step failed; see Err
	EventExecuted EventKind = "executed" // the action ran
	EventReceipt  EventKind = "receipt"  // a receipt was co-signed
	EventEnded    EventKind = "ended"    // a session ended; Err says why, unless a party closed it
)

// An Event is something to count or audit. It holds no claim value, and no
// session ID, which is a bearer secret over bare HTTP.
type Event struct {
	Kind    EventKind
	Session DID    // this side's session DID; empty if there is no session
	Action  string // empty if there is no session
	Err     error
}

// A reporter passes events to the hook and the log.
type reporter struct {
	logger  *slog.Logger
	onEvent func(Event)
}

func (r reporter) report(e Event) {
	if r.onEvent != nil {
		r.onEvent(e)
	}
	if r.logger == nil {
		return
	}
	level, attrs := slog.LevelDebug, []slog.Attr{slog.String("session", string(e.Session)), slog.String("action", e.Action)}
	if e.Err != nil {
		level, attrs = slog.LevelWarn, append(attrs, slog.String("error", e.Err.Error()))
	}
	r.logger.LogAttrs(context.Background(), level, "pap: "+string(e.Kind), attrs...)
}
