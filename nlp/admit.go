package nlp

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"time"

	"github.com/agentproto/agentproto/internal/addrfilter"
)

// An Admission is what [Server.Admit] found out. Its Rate is meaningful even
// beside an error.
type Admission struct {
	// Caller is nil unless the request may be served.
	Caller *Caller
	// Rate is the limit with the least room. Its Limit is zero if none applied.
	Rate RateStatus
	// Backpressure, if positive, is the pause that the peer should make before
	// its next request, because a limit is near (§9.6).
	Backpressure time.Duration
}

// A quota is one rate limit that applies to a request.
type quota struct {
	scope, key string
	limit      int
}

// Admit authenticates a peer and counts one request of type t against the rate
// limits. A transport calls it for each request, before [Server.Serve] and if
// it can before reading the body. It calls it with an empty t for a message
// that does not parse, since failed requests count too (§9.4). The error is an [*Error].
func (s *Server) Admit(ctx context.Context, peer Peer, t MessageType) (Admission, error) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	var a Admission
	event := Event{Type: t, Peer: peer}
	if err := s.take(ctx, &a, event, s.addressQuota("per_ip", "", peer.Addr, s.limits.PerAddress)); err != nil {
		return a, err
	}
	caller, err := s.authenticate(ctx, peer, t)
	if err != nil {
		return a, err
	}
	event.Caller = caller

	id := callerKey(caller)
	own := quota{"per_agent", id, s.callerRate(caller)}
	endpoint := quota{"per_endpoint", string(t) + " " + id, s.limits.PerType[t]}
	var organization quota
	if caller.Role == RolePartner {
		own.scope = "per_partner"
	} else if caller.OrganizationID != "" {
		organization = quota{"per_organization", string(caller.Role) + " " + strconv.Quote(caller.OrganizationID), s.limits.PerOrganization}
		if t == TypeAgentRegister {
			endpoint.key = string(t) + " of " + organization.key
		}
	}
	if err := s.take(ctx, &a, event, own, endpoint, organization); err != nil {
		return a, err
	}
	a.Caller = caller
	return a, nil
}

// Authenticate identifies a peer as [Server.Admit] does, but counts no request.
// It is for checking that the peer of an open connection still has access.
func (s *Server) Authenticate(ctx context.Context, peer Peer) (*Caller, error) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	return s.authenticate(ctx, peer, "")
}

func (s *Server) authenticate(ctx context.Context, peer Peer, t MessageType) (*Caller, error) {
	event := Event{Kind: EventAuthFailure, Type: t, Peer: peer}
	caller, err := guard(func() (*Caller, error) {
		if peer.Credential.IsZero() && peer.Partner == "" {
			return nil, ErrInvalidAgent
		}
		return s.handler.Authenticate(ctx, peer)
	})
	switch {
	case err != nil:
	case caller == nil || caller.ID == "" || caller.Role != RoleAgent && caller.Role != RoleAdmin && caller.Role != RolePartner:
		err = errors.New("Authenticate returned no caller with a role and an ID")
	case caller.Role == RolePartner && caller.ID != peer.Partner, !caller.is(peer.Agent.AgentURI, peer.Agent.InstanceID):
		// Only mTLS makes a partner (§2.6), and a handshake must name its credential's agent.
		err = ErrInvalidAgent
	}
	if err != nil {
		e := s.sendable(event, err)
		event.Err = e
		s.emit(event)
		return nil, e
	}
	c := *caller
	c.Peer = peer
	c.Peer.Credential = Credential{}
	return &c, nil
}

// is reports whether a claim to be an agent, whose parts may be empty, is true of c.
func (c *Caller) is(agentURI, instanceID string) bool {
	return (agentURI == "" || agentURI == c.AgentURI) && (instanceID == "" || instanceID == c.ID)
}

func callerKey(c *Caller) string { return string(c.Role) + " " + strconv.Quote(c.ID) }

func (s *Server) callerRate(c *Caller) int {
	switch {
	case c.RequestsPerMinute > 0:
		return c.RequestsPerMinute
	case c.Role == RolePartner:
		return s.limits.PerPartner
	}
	return s.limits.PerAgent
}

func (s *Server) addressQuota(scope, prefix string, addr netip.Addr, limit int) quota {
	if !addr.IsValid() {
		return quota{}
	}
	return quota{scope, prefix + addrfilter.Source(netip.AddrPortFrom(addr, 0).String()), limit}
}

// take counts a request against each quota in turn, narrowest first, so that a
// caller who is over its own limit uses up nothing that it shares.
func (s *Server) take(ctx context.Context, a *Admission, event Event, quotas ...quota) error {
	now := s.now()
	for _, q := range quotas {
		if q.limit <= 0 {
			continue
		}
		status, err := s.rates.Take(ctx, q.scope+" "+q.key, q.limit, rateWindow, now)
		if err != nil {
			return s.storeFault(event, err)
		}
		if !status.Allowed {
			a.Rate, a.Backpressure = status, 0
			event.Kind, event.Err = EventRateLimited, rateLimited(q, status.Reset, now)
			s.emit(event)
			return event.Err
		}
		if a.Rate.Limit == 0 || status.Remaining < a.Rate.Remaining {
			a.Rate = status
		}
		if status.Remaining <= q.limit/10 {
			a.Backpressure = max(a.Backpressure, min(max(rateWindow/time.Duration(q.limit), time.Millisecond), time.Second))
		}
	}
	if s.load.total() >= s.limits.InFlight-s.limits.InFlight/4 {
		a.Backpressure = max(a.Backpressure, 500*time.Millisecond)
	}
	return nil
}

func rateLimited(q quota, reset, now time.Time) *Error {
	seconds := max(1, int64((reset.Sub(now)+time.Second-1)/time.Second))
	e := Errorf(ErrLimitExceeded, "the rate limit of %d requests a minute (%s) has been reached", q.limit, q.scope)
	e.Resolution = fmt.Sprintf("Send the message again in %d seconds.", seconds)
	return e.With("limit", q.limit).With("window_seconds", int(rateWindow/time.Second)).With("reset_at", NewTime(reset)).
		With("retry_after_seconds", seconds).With("scope", q.scope)
}
