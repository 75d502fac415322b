package ztnp

import (
	"context"
	"time"

	"github.com/agentproto/agentproto/internal/ratelimit"
	"github.com/agentproto/agentproto/ztnp/internal/token"
)

// Presentation is what one request carries, and the request that it must be for.
type Presentation struct {
	Permit string
	// Proof is the proof of possession (section 11), if the Permit calls for one.
	Proof string
	// Method and URL are the htm and htu that Proof must name. A receiver takes
	// them from the request itself, never from the peer's word.
	Method, URL string
}

type possessionClaims struct {
	proofClaims
	Method   string `json:"htm"`
	URL      string `json:"htu"`
	PermitID string `json:"permit_id"`
}

// VerifyPermit checks the signature, times, channel binding and proof of
// possession of a Permit that arrived on ch (section 8.3), and that it was issued to
// peer: it may come from a negotiation on ch that asked for another. Pass the result
// to [Requester.Authorize] to check its constraints.
//
// Under AdoptionMonitorOnly a failure is only reported, and both results are nil.
// Under AdoptionOpportunistic a request with no Permit is given one, unless proof
// of possession is required.
func (r *Requester) VerifyPermit(ctx context.Context, ch Channel, pr Presentation, peer Peer) (*VerifiedPermit, error) {
	if e := ch.check(); e != nil {
		return nil, r.refuse(ctx, nil, e)
	}
	p, e := r.verifyPermit(ctx, ch, &pr, peer, r.now())
	if e != nil {
		return nil, r.refuse(ctx, p, e)
	}
	return p, nil
}

// verifyPermit returns the Permit if it is authentic, even when it also returns an error.
func (r *Requester) verifyPermit(ctx context.Context, ch Channel, pr *Presentation, peer Peer, now time.Time) (p *VerifiedPermit, e *Error) {
	if len(pr.Permit) > r.limits.TokenSize {
		return nil, errorf(ErrPermitInvalid, "the Permit is longer than %d bytes", r.limits.TokenSize)
	}
	p = r.recall(ch, pr.Permit, now)
	known := p != nil
	switch {
	case known:
	case pr.Permit == "":
		p, e = r.permitStranger(ctx, ch, now)
	default:
		p, e = r.checkSignature(pr.Permit)
	}
	if e != nil {
		return nil, e
	}

	var rs reasons
	rs.add(r.checkTimes(p, now))
	if p.binding != ch.binding {
		rs.addf(ErrChannelMismatch, "the Permit is bound to another connection")
	}
	if p.unbound {
		rs.addf(ErrPermitInvalid, "the Permit was earned by an unbound assertion, which admits no caller")
	}
	if !p.Opportunistic {
		peer.check(p.Subject, p.Target, &rs)
	}
	if rs.err != nil {
		return p, rs.err
	}
	if !known {
		r.remember(p, pr.Permit, now)
	}
	if p.thumbprint != "" || r.requirePossession || ch.unbound() {
		return p, r.checkPossession(ctx, p, pr, now)
	}
	return p, nil
}

func (r *Requester) checkSignature(text string) (*VerifiedPermit, *Error) {
	var w permitClaims
	tok, e := parsePermit(text, r.limits.TokenSize, &w)
	if e != nil {
		return nil, e
	}
	if w.Issuer != r.id || tok.Verify(r.key.Public()) != nil {
		return nil, errorf(ErrPermitInvalid, "the Permit was not signed by this Requester")
	}
	return r.verified(&w), nil
}

// permitStranger serves a peer that does not speak ZTNP (section 7.6).
func (r *Requester) permitStranger(ctx context.Context, ch Channel, now time.Time) (*VerifiedPermit, *Error) {
	if r.adoption != AdoptionOpportunistic || r.requirePossession || ch.unbound() {
		return nil, errNoPermit()
	}
	w := r.newPermit(ch, now)
	w.opportunistic(r.fallback)
	r.emit(ctx, Event{Kind: EventPermitIssued, ID: w.ID, Adoption: r.adoption, Err: errorf(ErrAssertionMissing, "the peer did not negotiate")})
	return r.verified(&w), nil
}

func errNoPermit() *Error {
	return errorf(ErrPermitMissing, "the request has no Permit; negotiate one first")
}

func (r *Requester) checkTimes(p *VerifiedPermit, now time.Time) *Error {
	switch {
	case !now.Before(p.Expires):
		return errorf(ErrPermitExpired, "the Permit expired at %s", p.Expires.Format(time.RFC3339))
	case p.IssuedAt.After(now.Add(r.limits.ClockSkew)):
		return errorf(ErrPermitExpired, "the Permit's iat is in the future")
	}
	return nil
}

func (r *Requester) checkPossession(ctx context.Context, p *VerifiedPermit, pr *Presentation, now time.Time) *Error {
	if pr.Proof == "" {
		return errorf(ErrPossessionInvalid, "the request has no proof of possession")
	}
	var c possessionClaims
	tok, err := token.Parse(pr.Proof, token.Possession, r.limits.TokenSize, &c)
	if err != nil {
		return malformed(ErrPossessionInvalid, "not a proof of possession", err)
	}
	key, err := supportedJWK(tok.JWK)
	switch {
	case err != nil:
		return malformed(ErrPossessionInvalid, "the proof's key", err)
	case key.Thumbprint() != p.thumbprint:
		return errorf(ErrPossessionInvalid, "the proof's key is not the one in the Permit's cnf")
	case c.PermitID != p.ID:
		return errorf(ErrPossessionInvalid, "the proof is for another Permit")
	case c.Method != pr.Method || c.URL != pr.URL:
		return errorf(ErrPossessionInvalid, "the proof is for %.32q %.200q, not %.32q %.200q", c.Method, c.URL, pr.Method, pr.URL)
	case tok.Verify(key) != nil:
		return errorf(ErrPossessionInvalid, "the proof's signature does not verify")
	}
	return c.consume(ctx, r.store, ErrPossessionInvalid, "proof of possession", p.ID, r.limits.ClockSkew, now)
}

// Authorize checks that p has not expired and covers op, and counts op against
// its rate limit. p comes from [Requester.VerifyPermit] or [Negotiation.Permit].
// Under AdoptionMonitorOnly a failure is only reported, and p may be nil.
func (r *Requester) Authorize(ctx context.Context, p *VerifiedPermit, op Operation) error {
	switch {
	case p == nil && r.adoption == AdoptionMonitorOnly:
		return nil // reported when the Permit was found wanting
	case p == nil:
		return r.refuse(ctx, nil, errNoPermit())
	case p.by != r:
		return r.refuse(ctx, nil, errorf(ErrPermitInvalid, "the Permit was not verified by this Requester"))
	}
	now := r.now()
	var rs reasons
	rs.add(r.checkTimes(p, now))
	rs.add(p.Constraints.covers(&op))
	for name, value := range p.Constraints.Custom {
		if handler := r.custom[name]; handler == nil {
			rs.addf(ErrScopeViolation, "the constraint %.64q is not understood", name)
		} else if err := handler(ctx, value, p, op); err != nil {
			e := errorf(ErrScopeViolation, "the constraint %.64q is not met", name)
			e.Err = err
			rs.add(e)
		}
	}
	if rs.err == nil && p.Constraints.RateLimit.Requests > 0 {
		rs.add(r.countRequest(p, now))
	}
	if rs.err != nil {
		return r.refuse(ctx, p, rs.err)
	}
	return nil
}

// rateKey counts by subject, so that negotiating again does not reset the count.
// All opportunistic Permits have one subject, and so share one allowance.
type rateKey struct {
	issuer, subject string
	limit           RateLimit
}

func (r *Requester) countRequest(p *VerifiedPermit, now time.Time) *Error {
	limit := p.Constraints.RateLimit
	key := rateKey{p.AssertionIssuer, p.Subject, limit}
	r.mu.Lock()
	defer r.mu.Unlock()
	limiter, ok := r.rates.Get(key, now)
	if !ok {
		limiter = ratelimit.New[struct{}](limit.Requests, limit.Per, 1)
	}
	if err := r.rates.Put(key, limiter, now.Add(limit.Per), now); err != nil {
		return unavailable("counting the request", err)
	}
	if !limiter.Allow(struct{}{}, now).Allowed {
		e := errorf(ErrScopeViolation, "the Permit allows %d requests in %v", limit.Requests, limit.Per)
		e.More = []Reason{{Code: ErrRateLimited}}
		return e
	}
	return nil
}

// refuse reports e, and returns it unless the posture is monitor-only.
func (r *Requester) refuse(ctx context.Context, p *VerifiedPermit, e *Error) error {
	event := Event{Kind: EventRequestRefused, Adoption: r.adoption, Err: e}
	if p != nil {
		event.Subject, event.ID = p.Subject, p.ID
	}
	if r.adoption == AdoptionMonitorOnly {
		event.Kind, e = EventMonitored, nil
	}
	r.emit(ctx, event)
	return orNil(e)
}
