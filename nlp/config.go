package nlp

import (
	"cmp"
	"log/slog"
	"maps"
	"time"
)

// A ServerConfig configures a [Server].
type ServerConfig struct {
	// Handler is required.
	Handler Handler
	// Store holds message IDs and replies. Nil: a [MemoryStore], which forgets
	// them on a restart and shares them with no replica.
	Store ReplyStore
	// RateStore holds the rate limits' counts. Nil: a [MemoryStore].
	RateStore RateStore
	Limits    Limits
	// Logger gets the causes that peers are not told. Nil: silent.
	Logger *slog.Logger
	// OnEvent, if set, is called concurrently and must not block.
	OnEvent func(Event)
	// Now is the clock. Nil: time.Now.
	Now func() time.Time
}

// Limits bound what a [Server] takes on. A zero field has its default. The
// rates are requests in any span of one minute (§9.5); a negative rate is no limit.
type Limits struct {
	// PerAgent is the rate for one agent instance or administrator. Default 120.
	PerAgent int
	// PerPartner is the rate for one federation partner (§11.7). Default 60.
	PerPartner int
	// PerAddress is the rate for one IPv4 address or IPv6 /64, counted before
	// authentication. Default 600.
	PerAddress int
	// PerOrganization is the rate for all of an organization's agents. Its
	// administrators are counted apart, so that agents cannot lock them out.
	// Default 1000.
	PerOrganization int
	// PerType overrides the rates of §5.4 for single endpoints:
	// agent_register 10 for an organization; discovery_request 60 for an address;
	// and for each caller, revocation_request 10, delegation_request and
	// audit_query 30, agent_get and delegation_revoke 60.
	PerType map[MessageType]int
	// Health is the rate of health checks from one address. Default 300.
	Health int

	// InFlight is how many requests may be under way at once, and
	// InFlightPerCaller how many of one caller's. An administrator is held
	// only to the second. Defaults 1024 and 128.
	InFlight          int
	InFlightPerCaller int
	// ClockSkew is how far a timestamp may be from the clock (§11.2). Message
	// IDs are kept for twice as long, and at least ten minutes. Default 5 minutes.
	ClockSkew time.Duration
}

const (
	rateWindow = time.Minute
	// handlerTimeout leaves the longest action time to be killed and audited.
	handlerTimeout = MaxActionTimeout + time.Minute
	// storeTimeout bounds a call to a store, to Authenticate or to Discover.
	storeTimeout = 10 * time.Second
)

func (l Limits) withDefaults() (Limits, error) {
	if l.InFlight < 0 || l.InFlightPerCaller < 0 || l.ClockSkew < 0 {
		return l, configError("Limits.InFlight, InFlightPerCaller and ClockSkew must not be negative")
	}
	perType := map[MessageType]int{
		TypeAgentRegister: 10, TypeAgentGet: 60, TypeDelegationRequest: 30, TypeDelegationRevoke: 60,
		TypeAuditQuery: 30, TypeRevocationRequest: 10, TypeDiscoveryRequest: 60,
	}
	for t, rate := range maps.All(l.PerType) {
		if t.Reply() == "" {
			return l, configError("Limits.PerType: %q is not the type of a request", t)
		}
		perType[t] = cmp.Or(rate, perType[t])
	}
	return Limits{
		PerAgent:          cmp.Or(l.PerAgent, 120),
		PerPartner:        cmp.Or(l.PerPartner, 60),
		PerAddress:        cmp.Or(l.PerAddress, 600),
		PerOrganization:   cmp.Or(l.PerOrganization, 1000),
		PerType:           perType,
		Health:            cmp.Or(l.Health, 300),
		InFlight:          cmp.Or(l.InFlight, 1024),
		InFlightPerCaller: cmp.Or(l.InFlightPerCaller, 128),
		ClockSkew:         cmp.Or(l.ClockSkew, 5*time.Minute),
	}, nil
}

// An EventKind says what an [Event] reports.
type EventKind string

// The kinds of event.
const (
	// EventReply is every answer of [Server.Serve], with the error in it, if any.
	EventReply       EventKind = "reply"
	EventAuthFailure EventKind = "auth_failure"
	EventRateLimited EventKind = "rate_limited"
	// EventRepeat is a request answered from the reply cache, and EventReplay
	// one that is refused with [ErrReplay].
	EventRepeat EventKind = "repeat"
	EventReplay EventKind = "replay"
	// EventFault is a store's error, or a Handler's panic or unusable answer.
	EventFault EventKind = "fault"
)

// An Event is something that a [Server] did, for counters and alerts.
type Event struct {
	Kind EventKind
	Type MessageType
	// Caller is nil before authentication.
	Caller *Caller
	// Peer has no credential.
	Peer Peer
	Err  error
}
