package ztnp

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/go-json-experiment/json/jsontext"
)

// Posture is what an assessment found: the part of an assertion that a Policy judges.
type Posture struct {
	// Framework is the URI that gives Tier its meaning (section 5.2).
	Framework string
	Tier      int
	// AdditionalFrameworks lists others that the same assessment satisfies.
	AdditionalFrameworks []FrameworkTier

	Scope Scope
	// Flags holds such facts as "critical_open" (section 16.6).
	Flags map[string]bool
	// AssessmentMethod is, for instance, "human_review" (section 5.4.2).
	AssessmentMethod string
	// PolicyID is the URI of the appraisal policy applied (section 5.4.1).
	PolicyID string
	// Details is claims.posture: an object whose shape the framework defines.
	Details json.RawMessage

	// Private holds the top-level claims that the draft does not define
	// (section 5.1.1), and PrivateClaims those inside the claims object.
	Private, PrivateClaims map[string]json.RawMessage
}

// FrameworkTier is a tier within a framework.
type FrameworkTier struct {
	Framework string
	Tier      int
}

// Scope says what an assertion covers (section 5.3).
type Scope struct {
	Kind       string   `json:"kind"`   // agent, service, tool, model or environment
	Target     string   `json:"target"` // the instance; for a server, its URL
	Env        string   `json:"env,omitempty"`
	Components []string `json:"components,omitempty"`
}

// TierIn returns the tier held in framework, be it the primary or an additional one.
func (p *Posture) TierIn(framework string) (tier int, ok bool) {
	if framework == p.Framework {
		return p.Tier, true
	}
	for _, f := range p.AdditionalFrameworks {
		if f.Framework == framework {
			return f.Tier, true
		}
	}
	return 0, false
}

func (p *Posture) frameworks() []string {
	all := []string{p.Framework}
	for _, f := range p.AdditionalFrameworks {
		all = append(all, f.Framework)
	}
	return all
}

func (p *Posture) holdsAny(frameworks []string) bool {
	return slices.ContainsFunc(frameworks, func(f string) bool { _, ok := p.TierIn(f); return ok })
}

// checkTierCap enforces section 10.2 in every framework.
func (p *Posture) checkTierCap(mode EnrollmentMode) *Error {
	highest := p.Tier
	for _, f := range p.AdditionalFrameworks {
		highest = max(highest, f.Tier)
	}
	if mode == EnrollSelf && highest > maxSelfTier {
		return errorf(ErrTierExceeded, "a self-enrolled subject claims tier %d, and the cap is %d", highest, maxSelfTier)
	}
	return nil
}

func validKind(kind string) bool {
	return slices.Contains([]string{"agent", "service", "tool", "model", "environment"}, kind)
}

// The wire form of a Posture. Pointers tell an absent or null member from a zero.
type (
	postureClaims struct {
		frameworkClaims
		Additional []frameworkClaims `json:"additional_frameworks,omitempty"`
		Scope      Scope             `json:"scope"`
		Claims     struct {
			Flags    flagSet                    `json:"flags"`
			Details  json.RawMessage            `json:"posture,omitzero"`
			Method   string                     `json:"assessment_method,omitempty"`
			PolicyID string                     `json:"policy_id,omitempty"`
			Private  map[string]json.RawMessage `json:",embed"`
		} `json:"claims"`
	}
	frameworkClaims struct {
		Framework string `json:"framework_id"`
		Tier      *int   `json:"tier"`
	}
)

// flagSet refuses a null flag, which a plain map would read as false.
type flagSet map[string]bool

func (f *flagSet) UnmarshalJSONFrom(dec *jsontext.Decoder) error {
	if tok, err := dec.ReadToken(); err != nil || tok.Kind() != '{' {
		return cmp.Or(err, errors.New("flags must be an object"))
	}
	*f = flagSet{}
	for {
		tok, err := dec.ReadToken()
		if err != nil || tok.Kind() == '}' {
			return err
		}
		name := tok.String()
		if tok, err = dec.ReadToken(); err != nil {
			return err
		}
		if tok.Kind() != 't' && tok.Kind() != 'f' {
			return fmt.Errorf("flag %.64q must be true or false", name)
		}
		(*f)[name] = tok.Bool()
	}
}

func (p *Posture) wire() postureClaims {
	w := postureClaims{frameworkClaims: frameworkClaims{p.Framework, new(p.Tier)}, Scope: p.Scope}
	for _, f := range p.AdditionalFrameworks {
		w.Additional = append(w.Additional, frameworkClaims{f.Framework, &f.Tier})
	}
	c := &w.Claims
	c.Flags, c.Details, c.Method, c.PolicyID, c.Private = p.Flags, p.Details, p.AssessmentMethod, p.PolicyID, p.PrivateClaims
	if c.Flags == nil {
		c.Flags = flagSet{}
	}
	return w
}

// posture applies the rules of sections 5.2 to 5.4.
func (w *postureClaims) posture() (p Posture, err error) {
	c := &w.Claims
	switch {
	case !validKind(w.Scope.Kind):
		return p, fmt.Errorf("scope.kind is %.32q, want agent, service, tool, model or environment", w.Scope.Kind)
	case w.Scope.Target == "":
		return p, errors.New("scope.target is missing")
	case c.Flags == nil:
		return p, errors.New("claims.flags is missing")
	case c.PolicyID != "" && !validURI(c.PolicyID):
		return p, errors.New("claims.policy_id is not a URI")
	case c.Details != nil && jsontext.Value(c.Details).Kind() != '{':
		return p, errors.New("claims.posture is not an object")
	}
	if err := w.check(); err != nil {
		return p, err
	}
	p = Posture{
		Framework: w.Framework, Tier: *w.Tier, Scope: w.Scope, Flags: c.Flags,
		AssessmentMethod: c.Method, PolicyID: c.PolicyID, Details: c.Details, PrivateClaims: c.Private,
	}
	for _, f := range w.Additional {
		if err := f.check(); err != nil {
			return p, fmt.Errorf("additional_frameworks: %w", err)
		}
		if _, twice := p.TierIn(f.Framework); twice {
			return p, fmt.Errorf("framework %.100q is listed twice", f.Framework)
		}
		p.AdditionalFrameworks = append(p.AdditionalFrameworks, FrameworkTier{f.Framework, *f.Tier})
	}
	return p, nil
}

func (f frameworkClaims) check() error {
	if !validURI(f.Framework) {
		return fmt.Errorf("framework_id %.100q is not a URI", f.Framework)
	}
	if f.Tier == nil {
		return errors.New("tier is missing")
	}
	return nil
}

// checkPrivate refuses a private claim that redefines one of ours (section 5.1.1).
func (p *Posture) checkPrivate() error {
	if err := checkUnreserved(p.PrivateClaims, "flags", "posture", "assessment_method", "policy_id"); err != nil {
		return err
	}
	return checkUnreserved(p.Private, "ver", "iss", "sub", "iat", "nbf", "exp", "jti", "framework_id", "tier",
		"additional_frameworks", "scope", "claims", "bind", "enrollment_mode", "cnf")
}

func checkUnreserved(members map[string]json.RawMessage, reserved ...string) error {
	for _, name := range reserved {
		if _, ok := members[name]; ok {
			return fmt.Errorf("the name %q is reserved", name)
		}
	}
	return nil
}
