package provider

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/agentproto/agentproto/nlp"
)

const (
	defaultTokenLifetime = 5 * time.Minute // chapter 07 §3.2
	maxCommandPatterns   = 64
	maxCommandPattern    = 1024
)

// A draft is a token that is checked against chapter 07 §3.6 before it is issued.
// All of it is checked again at each use, so a chain cannot exceed any link.
type draft struct {
	from *authority
	addr netip.Addr
	// inline marks the token of a delegate action. Its life is cut to fit.
	inline bool

	subject *principal
	grant   Grant
	permits []permit
	token   *token
}

// authority returns what the draft's subject has by it.
func (d *draft) authority() *authority {
	return &authority{
		agents: append(slices.Clone(d.from.agents), d.subject), grants: []Grant{d.grant},
		tokens: append(slices.Clone(d.from.tokens), d.token),
	}
}

func exceeds(format string, args ...any) error {
	return nlp.Errorf(nlp.ErrDelegationSubset, format, args...)
}

func badScope(format string, args ...any) error {
	return nlp.Errorf(nlp.ErrInvalidConstraints, format, args...)
}

// compose fills in d for a request. where guides the lookup of short names.
func (p *Provider) compose(ctx context.Context, d *draft, r *nlp.DelegationRequest, where map[string]string) (err error) {
	issuer, limits, now := d.from.acting(), &p.cfg.Limits, p.now()
	if err := issuer.capableOf(nlp.ActionDelegate); err != nil {
		return err
	}
	t := &token{
		ID: uuid.NewString(), Type: "delegation", Issuer: issuer.AgentURI, IssuerID: issuer.InstanceID, Subject: r.Subject, SubjectID: r.SubjectInstanceID,
		Scope: r.Scope, Chain: []string{d.from.agents[0].actor().delegatedBy}, DepthRemaining: limits.DelegationDepth - len(d.from.tokens) - 1, IssuedAt: now,
	}
	d.token, t.Scope.TTLSeconds = t, 0
	if n := len(d.from.tokens); n > 0 {
		parent := d.from.tokens[n-1]
		t.ParentID, t.DepthRemaining = &parent.ID, min(t.DepthRemaining, parent.DepthRemaining-1)
	}
	if t.DepthRemaining < 0 {
		return (&nlp.Error{Code: nlp.ErrDelegationDepth}).With("max_delegation_depth", max(limits.DelegationDepth, 0))
	}
	for _, agent := range d.from.agents {
		t.Chain = append(t.Chain, agent.AgentURI)
	}
	seconds := int64(cmp.Or(r.TTLSeconds, r.Scope.TTLSeconds))
	if most := int64(limits.DelegationLifetime / time.Second); seconds < 0 || seconds > most {
		return badScope("ttl_seconds must be between 1 and %d", most)
	}
	if err := checkScope(&t.Scope, limits.SecretsPerAction); err != nil {
		return err
	}
	if d.subject, err = p.delegateOf(ctx, r); err != nil {
		return err
	}
	if d.inline {
		// The delegate sends no request of its own that would check this.
		if err := p.attest(ctx, d.subject, ""); errors.Is(err, nlp.ErrUnavailable) {
			return err
		} else if err != nil {
			return nlp.Errorf(nlp.ErrTrustLevel, "the delegate has no current attestation")
		}
		t.SubjectID = d.subject.InstanceID
	}
	if t.Scope.Secrets, err = p.delegatedNames(ctx, d.from, r.Scope.Secrets, where); err != nil {
		return err
	}
	if err := d.checkChain(); err != nil {
		return err
	}
	if err := p.chooseGrant(ctx, d, now); err != nil {
		return err
	}
	return d.setExpiry(time.Duration(seconds)*time.Second, limits.DelegationLifetime)
}

func checkScope(s *nlp.DelegationScope, mostSecrets int) error {
	switch {
	case s.MaxUses <= 0 || int64(s.MaxUses) > 1<<31-1:
		return badScope("max_uses must be a positive number below 2^31")
	case len(s.Secrets) == 0 || len(s.Secrets) > mostSecrets:
		return badScope("secrets needs 1 to %d names or patterns", mostSecrets)
	case len(s.Actions) == 0 || len(s.Actions) > len(actionTypes) || !subset(s.Actions, actionTypes):
		return badScope("actions needs one or more action types, each once")
	}
	for t, c := range s.ResourceConstraints {
		unfit := func(pattern string) bool { return strings.TrimSpace(pattern) == "" || len(pattern) > maxCommandPattern }
		switch {
		case !slices.Contains(s.Actions, t):
			return badScope("resource_constraints names an action type that is not in actions")
		case c.NetworkDestinations != nil:
			return badScope("this provider cannot enforce network_destinations; use allowed_commands")
		case c.AllowedCommands != nil && t != nlp.ActionExec && t != nlp.ActionInjectStdin && t != nlp.ActionInjectTempfile:
			return badScope("%s actions run no command for allowed_commands to constrain", t)
		case len(c.AllowedCommands) > maxCommandPatterns || slices.ContainsFunc(c.AllowedCommands, unfit):
			return badScope("allowed_commands takes up to %d patterns of 1 to %d bytes", maxCommandPatterns, maxCommandPattern)
		}
	}
	return nil
}

// delegatedNames turns each reference into the whole name that it has for the
// issuer. Patterns stay as they are.
func (p *Provider) delegatedNames(ctx context.Context, from *authority, secrets []string, where map[string]string) (names []string, err error) {
	for _, s := range secrets {
		if isPattern(s) && validPatterns([]string{s}) {
			intern(&names, s)
			continue
		}
		ref, err := nlp.ParseReference(s)
		if err != nil || ref.Version != nlp.VersionLatest {
			return nil, badScope("secrets takes names such as api/TOKEN and patterns such as api/*, with no version")
		}
		r, _, err := p.find(ctx, from, ref, where)
		if errors.Is(err, errUncovered) {
			return nil, exceeds("the issuer may not use %s", ref.Name())
		} else if err != nil {
			return nil, err
		}
		intern(&names, r.name.whole)
	}
	return names, nil
}

// checkChain holds the token within the agents and tokens above it.
func (d *draft) checkChain() error {
	s := &d.token.Scope
	for _, agent := range d.from.agents {
		if !subset(s.Actions, agent.Capabilities) {
			return exceeds("the issuer lacks the capability for one of the actions")
		}
	}
	for _, above := range d.from.tokens {
		switch {
		case !subset(s.Actions, above.Scope.Actions):
			return exceeds("the actions are not all in the parent token")
		case s.MaxUses > above.Scope.MaxUses:
			return exceeds("max_uses is more than the parent token's %d", above.Scope.MaxUses)
		case slices.ContainsFunc(s.Secrets, func(name string) bool { return isPattern(name) && !coversPattern(above.Scope.Secrets, name) }):
			return exceeds("a pattern is wider than the parent token's")
		}
		for t, c := range s.ResourceConstraints {
			// A * of the child is matched, as text, only by a * of the parent.
			if outer := above.Scope.ResourceConstraints[t].AllowedCommands; outer != nil &&
				slices.ContainsFunc(c.AllowedCommands, func(inner string) bool { return !matchesCommand(outer, inner) }) {
				return exceeds("allowed_commands is wider than the parent token's")
			}
		}
	}
	return nil
}

// chooseGrant finds the one grant that covers the whole scope.
func (p *Provider) chooseGrant(ctx context.Context, d *draft, now nlp.Time) error {
	var refusal error
	for _, g := range d.from.grants {
		permits, err := p.permitsFor(ctx, d, g, now)
		if err == nil {
			d.grant, d.permits, d.token.GrantID = g, permits, g.ID
			return nil
		}
		if refusal == nil || errors.Is(refusal, nlp.ErrDelegationSubset) {
			refusal = err
		}
	}
	return cmp.Or(refusal, exceeds("the issuer has no grant"))
}

func (p *Provider) permitsFor(ctx context.Context, d *draft, g Grant, now nlp.Time) (chosen []permit, err error) {
	one := &authority{agents: d.from.agents, tokens: d.from.tokens, grants: []Grant{g}}
	for _, name := range d.token.Scope.Secrets {
		candidates := one.permits(func(m *Permission) bool { return coversPattern(m.Secrets, name) })
		if ref, err := nlp.ParseReference(name); err == nil {
			candidates = one.covering(nameOf(ref))
		}
		for _, t := range d.token.Scope.Actions {
			err = exceeds("no one grant lets the issuer delegate all of this: %s for %s is missing", name, t)
			for _, m := range candidates {
				if !m.allows(t) || !m.allows(nlp.ActionDelegate) {
					continue
				}
				if err = p.checkPermit(ctx, d, m, now); err == nil {
					intern(&chosen, m)
					break
				}
			}
			if err != nil {
				return nil, err
			}
		}
	}
	return chosen, nil
}

// checkPermit applies the conditions that do not depend on an action.
func (p *Provider) checkPermit(ctx context.Context, d *draft, m permit, now nlp.Time) error {
	if _, refusal := d.from.checkStanding(m, now); refusal != nil {
		return refusal
	}
	if refusal := m.checkAddress(d.addr); refusal != nil {
		return refusal
	}
	c := m.counter()
	if c.MaxConcurrent = -1; c.MaxUses < 0 {
		return nil
	}
	err := p.store.CheckLease(ctx, Lease{ID: d.token.ID, Until: now.Add(storeTimeout), Counters: []Counter{c}}, now.Time)
	if limit, atLimit := errors.AsType[*LimitError](err); atLimit {
		return errAtLimit(limit)
	}
	if err == nil && int64(d.token.Scope.MaxUses) > c.MaxUses {
		return exceeds("max_uses is more than the grant's %d", c.MaxUses)
	}
	return storeError(err)
}

// setExpiry refuses a life that was asked for and outlasts the issuer's access.
// The default life is cut to fit.
func (d *draft) setExpiry(asked, most time.Duration) error {
	t := d.token
	ends := []time.Time{d.from.acting().ExpiresAt.Time}
	for _, m := range d.permits {
		ends = append(ends, m.Conditions.ValidUntil.Time)
	}
	for _, above := range d.from.tokens {
		ends = append(ends, above.ExpiresAt.Time)
	}
	end := nlp.NewTime(slices.MinFunc(ends, time.Time.Compare))
	if t.ExpiresAt = nlp.NewTime(t.IssuedAt.Add(cmp.Or(asked, min(defaultTokenLifetime, most)))); !t.ExpiresAt.After(end.Time) {
		return nil
	}
	if t.ExpiresAt = end; asked > 0 && !d.inline || !end.After(t.IssuedAt.Time) {
		return exceeds("the token would outlast the issuer's access, which ends at %v", end)
	}
	return nil
}
