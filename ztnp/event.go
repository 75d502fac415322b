package ztnp

import (
	"context"
	"log/slog"
)

// EventKind says what happened.
type EventKind string

// The kinds of Event.
const (
	EventPermitIssued      EventKind = "permit_issued" // Err is set if the Permit is opportunistic
	EventDenied            EventKind = "denied"        // a negotiation ended in DENY
	EventRequestRefused    EventKind = "request_refused"
	EventMonitored         EventKind = "monitored" // a failure that monitor-only let pass
	EventPermitReceived    EventKind = "permit_received"
	EventEnrolled          EventKind = "enrolled"
	EventEnrollmentRefused EventKind = "enrollment_refused"
	EventAssertionIssued   EventKind = "assertion_issued"
	EventAssertionRefused  EventKind = "assertion_refused"
	EventRevoked           EventKind = "revoked"
)

// Event is a security event. Fields that do not apply are empty.
type Event struct {
	Kind      EventKind
	Subject   string   // set only once it is authentic
	ID        string   // the permit_id or jti
	Adoption  Adoption // the posture applied (section 7.6)
	Rationale string   // why a Permit has no channel binding (section 8.2)
	Err       error
}

// observer reports to a configuration's Logger and OnEvent.
type observer struct {
	logger  *slog.Logger
	onEvent func(Event)
}

func (o observer) emit(ctx context.Context, e Event) {
	if o.onEvent != nil {
		o.onEvent(e)
	}
	if o.logger == nil {
		return
	}
	var attrs []slog.Attr
	for _, a := range [][2]string{{"subject", e.Subject}, {"id", e.ID}, {"adoption_posture", string(e.Adoption)}, {"rationale", e.Rationale}} {
		if a[1] != "" {
			attrs = append(attrs, slog.String(a[0], printable(a[1])))
		}
	}
	level := slog.LevelInfo
	if e.Err != nil {
		level, attrs = slog.LevelWarn, append(attrs, slog.String("error", e.Err.Error()))
	}
	o.logger.LogAttrs(ctx, level, "ztnp: "+string(e.Kind), attrs...)
}
