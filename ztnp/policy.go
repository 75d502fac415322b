package ztnp

import (
	"context"
	"fmt"
	"slices"
	"time"
)

// A Policy decides what a verified assertion earns (section 7.7).
type Policy interface {
	// Evaluate returns the constraints of the Permit. To deny, it returns a Code
	// or an *Error, which the Prover is told; any other error denies as
	// ErrUnavailable. It must be safe for concurrent use.
	Evaluate(ctx context.Context, a *VerifiedAssertion, now time.Time) (Constraints, error)
}

// PolicyFunc is a Policy written in Go. It sees only assertions that have passed
// every other check.
type PolicyFunc func(ctx context.Context, a *VerifiedAssertion, now time.Time) (Constraints, error)

// Evaluate calls f.
func (f PolicyFunc) Evaluate(ctx context.Context, a *VerifiedAssertion, now time.Time) (Constraints, error) {
	return f(ctx, a, now)
}

// Rules is the Policy of appendix C.1. A zero field requires nothing, and an
// empty list is an error. Do not modify Rules that are in use.
type Rules struct {
	// Framework must be the primary or an additional framework of the assertion.
	Framework string
	// FrameworksAllowed, in place of Framework, accepts any of several. It cannot
	// go with TierMin: tiers do not compare across frameworks (section 5.2).
	FrameworksAllowed []string
	// TierMin is the lowest tier in Framework. Without Framework it needs
	// IssuersAllowed, and applies to the primary framework.
	TierMin int

	// IssuersAllowed narrows the Requester's Issuers; it never adds to them.
	IssuersAllowed  []string
	SubjectsAllowed []string
	// Freshness is the greatest age of the assertion.
	Freshness time.Duration
	// Flags must each be in the assertion, with this value.
	Flags                    map[string]bool
	AssessmentMethodsAllowed []string
	PolicyIDsAllowed         []string

	// Constraints go into the Permit.
	Constraints Constraints
}

func (p *Rules) check() *Error {
	for _, list := range [...]struct {
		name   string
		values []string
	}{
		{"frameworks_allowed", p.FrameworksAllowed}, {"issuers_allowed", p.IssuersAllowed}, {"subjects_allowed", p.SubjectsAllowed},
		{"assessment_method_allowed", p.AssessmentMethodsAllowed}, {"policy_id_allowed", p.PolicyIDsAllowed},
	} {
		if list.values != nil && len(list.values) == 0 || slices.Contains(list.values, "") {
			return errorf(ErrPolicyIncomplete, "%s is empty or has an empty entry; fill it or leave it out", list.name)
		}
	}
	for _, f := range p.frameworks() {
		if !validURI(f) {
			return errorf(ErrPolicyIncomplete, "framework %.100q is not a URI", f)
		}
	}
	switch {
	case p.FrameworksAllowed != nil && (p.Framework != "" || p.TierMin != 0):
		return errorf(ErrPolicyIncomplete, "frameworks_allowed cannot go with framework_id or tier_min: tiers do not compare across frameworks")
	case p.TierMin != 0 && p.Framework == "" && p.IssuersAllowed == nil:
		return errTierAlone()
	case p.TierMin < 0 || p.Freshness < 0:
		return errorf(ErrPolicyIncomplete, "tier_min or freshness_seconds is negative")
	}
	return p.Constraints.check()
}

func errTierAlone() *Error {
	return errorf(ErrPolicyIncomplete, "tier_min needs framework_id or issuers_allowed")
}

func (p *Rules) frameworks() []string {
	if p.Framework != "" {
		return []string{p.Framework}
	}
	return p.FrameworksAllowed
}

// Evaluate implements Policy. Its error lists every rule that a fails.
func (p *Rules) Evaluate(_ context.Context, a *VerifiedAssertion, now time.Time) (Constraints, error) {
	e := p.check()
	if e == nil {
		e = p.judge(&a.Assertion, now)
	}
	if e != nil {
		return Constraints{}, e
	}
	return p.Constraints, nil
}

// judge applies rules that have passed check.
func (p *Rules) judge(a *Assertion, now time.Time) *Error {
	var rs reasons
	fail := func(code Code, detail, advice string) {
		rs.add(&Error{Code: code, Detail: detail, RequiredImprovements: []string{advice}})
	}
	outside := func(list []string, value string) bool { return list != nil && !slices.Contains(list, value) }

	if outside(p.IssuersAllowed, a.Issuer) {
		rs.addf(ErrIssuerUnknown, "the policy does not allow the issuer %.100q", a.Issuer)
	}
	if outside(p.SubjectsAllowed, a.Subject) {
		rs.addf(ErrSubjectMismatch, "the policy does not allow the subject %.100q", a.Subject)
	}
	tier, held := a.Tier, p.FrameworksAllowed == nil || a.holdsAny(p.FrameworksAllowed)
	if p.Framework != "" {
		tier, held = a.TierIn(p.Framework)
	}
	if !held {
		fail(ErrFrameworkMismatch, fmt.Sprintf("the policy does not accept the framework %.100q", a.Framework),
			fmt.Sprintf("be assessed against one of %q", p.frameworks()))
	} else if tier < p.TierMin || tier < 0 {
		fail(ErrTierLow, fmt.Sprintf("tier %d is below %d", tier, p.TierMin), fmt.Sprintf("reach tier %d", p.TierMin))
	}
	if age := now.Sub(a.IssuedAt); p.Freshness > 0 && age > p.Freshness {
		fail(ErrFreshness, fmt.Sprintf("the assertion is %v old, and the limit is %v", age.Round(time.Second), p.Freshness),
			"get a new assertion")
	}
	for _, name := range p.failedFlags(a.Flags) {
		state := "missing"
		if value, ok := a.Flags[name]; ok {
			state = fmt.Sprint(value)
		}
		fail(ErrFlagBlocked, fmt.Sprintf("flag %q is %s", name, state), fmt.Sprintf("have flag %q attested as %t", name, p.Flags[name]))
	}
	if outside(p.AssessmentMethodsAllowed, a.AssessmentMethod) {
		fail(ErrMethodMismatch, fmt.Sprintf("assessment_method %.64q is not allowed", a.AssessmentMethod),
			fmt.Sprintf("be assessed by one of %q", p.AssessmentMethodsAllowed))
	}
	if outside(p.PolicyIDsAllowed, a.PolicyID) {
		fail(ErrMethodMismatch, fmt.Sprintf("policy_id %.100q is not allowed", a.PolicyID),
			fmt.Sprintf("be assessed under one of %q", p.PolicyIDsAllowed))
	}
	return rs.err
}

func (p *Rules) failedFlags(flags map[string]bool) (names []string) {
	for name, want := range p.Flags {
		if got, ok := flags[name]; !ok || got != want {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}
