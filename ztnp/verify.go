package ztnp

import (
	"context"
	"net/url"
	"slices"
	"strings"
	"time"
)

// Peer is the party that a Requester means to deal with (section 5.3). Each
// field that is set must match; the zero Peer is anyone.
type Peer struct {
	Subject string // the sub, from whichever Issuer the policy allows
	Target  string // the scope.target
	// Origin, such as "https://api.example", matches any scope.target that is a
	// URL with that scheme, host and port.
	Origin string
}

func (p Peer) check(subject, target string, rs *reasons) {
	if p.Subject != "" && p.Subject != subject {
		rs.addf(ErrSubjectMismatch, "sub is %.100q, want %.100q", subject, p.Subject)
	}
	if p.Target != "" && p.Target != target {
		rs.addf(ErrSubjectMismatch, "scope.target is %.100q, want %.100q", target, p.Target)
	}
	if p.Origin == "" {
		return
	}
	if want := origin(p.Origin); want == "" || want != origin(target) {
		rs.addf(ErrSubjectMismatch, "scope.target %.100q is not a URL at %.100q", target, p.Origin)
	}
}

// origin returns the scheme, host and port of a URL in one spelling, or "".
func origin(rawURL string) string {
	u, err := url.Parse(rawURL)
	if err != nil || u.Host == "" || u.User != nil {
		return ""
	}
	host := strings.ToLower(u.Host)
	switch u.Scheme {
	case "https":
		host = strings.TrimSuffix(host, ":443")
	case "http":
		host = strings.TrimSuffix(host, ":80")
	}
	return u.Scheme + "://" + host
}

// VerifyAssertion checks that proof holds a valid assertion about peer, bound to
// challenge, and that it passes the policy. The error is an *Error that lists
// every reason; nothing is judged past a failed signature.
//
// It issues no Permit, ignores the adoption posture, and does not know whether
// the challenge is fresh. A [Negotiation] does all of that.
func (r *Requester) VerifyAssertion(ctx context.Context, proof Proof, challenge Challenge, peer Peer) (*VerifiedAssertion, error) {
	a, _, e := r.verify(ctx, &proof, &challenge, peer, r.now())
	if e != nil {
		return nil, e
	}
	return a, nil
}

// verify returns the assertion if it is authentic, even when it also returns an error.
func (r *Requester) verify(ctx context.Context, p *Proof, c *Challenge, peer Peer, now time.Time) (*VerifiedAssertion, Constraints, *Error) {
	v := new(VerifiedAssertion)
	a := &v.Assertion
	tok, e := a.parse(p.Assertion, r.limits.TokenSize)
	if e != nil {
		return nil, Constraints{}, e
	}
	issuer := r.issuers[a.Issuer]
	if issuer == nil {
		return nil, Constraints{}, errorf(ErrIssuerUnknown, "the issuer %.100q is not trusted", a.Issuer)
	}
	if e := verifyFrom(ctx, issuer, tok, r.algorithms, now, ErrInvalidSignature); e != nil {
		return nil, Constraints{}, e
	}

	var rs reasons
	rs.add(r.checkValidity(a, now))
	if a.Bind.Method == Unbound {
		rs.add(r.checkUnbound(a, c, now))
	} else {
		rs.add(r.checkBinding(a, c, p))
	}
	peer.check(a.Subject, a.Scope.Target, &rs)
	rs.add(a.checkTierCap(a.Enrollment))
	if !r.knowsFramework(a) {
		rs.addf(ErrFrameworkUnknown, "the framework %.100q is not known here", a.Framework)
	}
	if revoked, err := issuer.Revoked(ctx, a.Subject, a.ID); err != nil {
		rs.add(unavailable("checking for revocation", err))
	} else if revoked {
		rs.addf(ErrRevoked, "the issuer has revoked the assertion or its subject")
	}

	if r.rules != nil {
		rs.add(r.rules.judge(a, now))
		return v, r.rules.Constraints, rs.err
	}
	if rs.err != nil {
		return v, Constraints{}, rs.err
	}
	constraints, err := r.policy.Evaluate(ctx, v, now)
	if err != nil {
		return v, Constraints{}, refusal("the policy", err)
	}
	return v, constraints, constraints.check()
}

func (r *Requester) checkValidity(a *Assertion, now time.Time) *Error {
	latest := now.Add(r.limits.ClockSkew)
	switch {
	case !now.Before(a.Expires):
		return errorf(ErrAssertionExpired, "the assertion expired at %s", a.Expires.Format(time.RFC3339))
	case a.IssuedAt.After(latest), a.NotBefore.After(latest):
		return errorf(ErrAssertionExpired, "the assertion's iat or nbf is in the future")
	}
	return nil
}

func (r *Requester) checkUnbound(a *Assertion, c *Challenge, now time.Time) *Error {
	switch {
	case !r.allowUnbound, c.Mode != "" && c.Mode != ModeResource:
		return errorf(ErrBindingFailed, "the assertion is not bound to the challenge")
	case now.Sub(a.IssuedAt) > maxUnboundAge:
		return errorf(ErrFreshness, "an unbound assertion may be at most %v old", maxUnboundAge)
	}
	return nil
}

// knowsFramework reports whether the policy will be judging a known framework (section 5.2).
func (r *Requester) knowsFramework(a *Assertion) bool {
	if r.frameworks == nil || slices.Contains(r.frameworks, a.Framework) {
		return true
	}
	if r.rules == nil {
		return a.holdsAny(r.frameworks)
	}
	return slices.ContainsFunc(r.rules.frameworks(), func(f string) bool {
		_, held := a.TierIn(f)
		return held && slices.Contains(r.frameworks, f)
	})
}
