package provider

import (
	"context"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/agentproto/agentproto/nlp"
)

// counterMargin keeps a count past its end, for a replica whose clock is behind.
const counterMargin = time.Hour

// An authority is all that an agent's request can rest on: its own grants, or a
// chain of delegation tokens and the one grant at its root.
type authority struct {
	// agents runs from the holder of the grants to the agent that acts. What
	// bounds any one of them bounds the request.
	agents []*principal
	grants []Grant
	// tokens[i] is from agents[i] to agents[i+1].
	tokens []*token
}

func (p *Provider) authorityOf(ctx context.Context, who *principal) (*authority, error) {
	grants, err := p.grants(ctx, who.AgentURI)
	return &authority{agents: []*principal{who}, grants: slices.DeleteFunc(grants, func(g Grant) bool { return !who.holds(&g) })}, err
}

func (a *authority) acting() *principal { return a.agents[len(a.agents)-1] }

// trust is the lowest level along the chain.
func (a *authority) trust() nlp.TrustLevel {
	level := a.agents[0].TrustLevel
	for _, agent := range a.agents {
		level = min(level, agent.TrustLevel)
	}
	return level
}

// A permit is one permission of one grant.
type permit struct {
	*Permission
	grantID string
	index   int
}

func (m permit) counter() Counter {
	c := &m.Conditions
	counter := Counter{Key: "grant/" + m.grantID + "/" + strconv.Itoa(m.index), MaxUses: -1, MaxConcurrent: -1, KeepUntil: c.ValidUntil.Add(counterMargin)}
	if c.MaxUses != nil {
		counter.MaxUses = int64(*c.MaxUses)
	}
	if c.MaxConcurrent > 0 {
		counter.MaxConcurrent = int64(c.MaxConcurrent)
	}
	return counter
}

func (m permit) current(now nlp.Time) bool {
	return !now.Before(m.Conditions.ValidFrom.Time) && !now.After(m.Conditions.ValidUntil.Time)
}

// permits returns the permissions for which keep is true. Under a delegation,
// only those that allow delegating count.
func (a *authority) permits(keep func(*Permission) bool) []permit {
	var found []permit
	for _, g := range a.grants {
		for i := range g.Permissions {
			if m := &g.Permissions[i]; keep(m) && (len(a.tokens) == 0 || m.allows(nlp.ActionDelegate)) {
				found = append(found, permit{m, g.ID, i})
			}
		}
	}
	return found
}

// bounds reports whether a name is within every identity's scope and every token.
func (a *authority) bounds(n secretName) bool {
	return !slices.ContainsFunc(a.agents, func(w *principal) bool { return !n.within(w.Scope) }) &&
		!slices.ContainsFunc(a.tokens, func(t *token) bool { return !t.covers(n) })
}

// covering returns the permissions that name a secret, whatever their action
// types and conditions. The zero name stands for an action without secrets.
func (a *authority) covering(n secretName) []permit {
	if n.whole == "" {
		// A permission for partners' secrets alone runs nothing here.
		local := func(pattern string) bool { return !strings.HasPrefix(pattern, "@") }
		return a.permits(func(m *Permission) bool { return slices.ContainsFunc(m.Secrets, local) })
	}
	if !a.bounds(n) {
		return nil
	}
	return a.permits(func(m *Permission) bool { return n.matches(m.Secrets) })
}

// mayUse reports whether the agent may know of a secret: it has a current
// permission for it, whose conditions on trust and on the secret itself hold.
func (a *authority) mayUse(n secretName, now nlp.Time) bool {
	return slices.ContainsFunc(a.covering(n), func(m permit) bool {
		c := &m.Conditions
		elsewhere := func(key, own string) bool {
			want, set := c.AllowedContexts[key]
			return set && want != own
		}
		return m.current(now) && a.trust() >= c.MinTrustLevel && (n.project == "" || !elsewhere("project", n.project) && !elsewhere("environment", n.environment) &&
			(c.AllowedEnvironments == nil || listed(c.AllowedEnvironments, n.environment)))
	})
}

// A situation is what conditions are compared with, besides the secret.
type situation struct {
	now      nlp.Time
	addr     netip.Addr
	context  map[string]string
	approved bool
}

// The conditions, in the order of chapter 02 §8.4.1. Of several refusals, the
// agent is told the one that got furthest.
const (
	stageGrant = iota
	stageTime
	stageTrust
	stageApproval
	stageContext
	stageEnvironment
	stageAddress
	stageUses
)

// check returns the first condition of m that fails, and the refusal.
func (a *authority) check(m permit, n secretName, s *situation) (stage int, refusal *nlp.Error) {
	c := &m.Conditions
	if stage, refusal = a.checkStanding(m, s.now); refusal != nil {
		return stage, refusal
	}
	if c.RequireHumanApproval && !s.approved {
		return stageApproval, &nlp.Error{Code: nlp.ErrApprovalRequired}
	}
	for key, want := range c.AllowedContexts {
		if !a.contextIs(key, n, s, func(got string) bool { return got == want }) {
			return stageContext, nlp.Errorf(nlp.ErrContextMismatch, "the grant does not allow this %s", key).With("context_key", key)
		}
	}
	if allowed := c.AllowedEnvironments; allowed != nil && !a.contextIs("environment", n, s, func(got string) bool { return listed(allowed, got) }) {
		return stageEnvironment, (&nlp.Error{Code: nlp.ErrEnvironmentRestricted}).With("allowed_environments", allowed)
	}
	return stageAddress, m.checkAddress(s.addr)
}

func (a *authority) checkStanding(m permit, now nlp.Time) (stage int, refusal *nlp.Error) {
	switch c := &m.Conditions; {
	case now.After(c.ValidUntil.Time):
		return stageTime, (&nlp.Error{Code: nlp.ErrGrantExpired}).With("valid_until", c.ValidUntil)
	case now.Before(c.ValidFrom.Time):
		return stageTime, nlp.Errorf(nlp.ErrNoGrant, "the grant is not valid until %v", c.ValidFrom).With("valid_from", c.ValidFrom)
	case a.trust() < c.MinTrustLevel:
		return stageTrust, errTrust(a.trust(), c.MinTrustLevel)
	}
	return 0, nil
}

func errTrust(has, needs nlp.TrustLevel) *nlp.Error {
	return nlp.Errorf(nlp.ErrTrustLevel, "this needs the trust level %s, not %s", needs, has).With("trust_level", has).With("required_trust_level", needs)
}

func (m permit) checkAddress(addr netip.Addr) *nlp.Error {
	if !addr.IsValid() {
		addr = netip.AddrFrom4([4]byte{127, 0, 0, 1})
	}
	addr = addr.Unmap().WithZone("")
	if ranges := m.Conditions.AllowedIPRanges; ranges != nil && !slices.ContainsFunc(ranges, func(r netip.Prefix) bool { return r.Contains(addr) }) {
		return nlp.Errorf(nlp.ErrContextMismatch, "the grant does not allow requests from %v", addr).With("context_key", "source_ip")
	}
	return nil
}

// contextIs applies ok to the best evidence for a key: the secret's own place,
// else each agent's registered context, and only then the action's word.
func (a *authority) contextIs(key string, n secretName, s *situation, ok func(string) bool) bool {
	switch {
	case key == "project" && n.project != "":
		return ok(n.project)
	case key == "environment" && n.project != "":
		return ok(n.environment)
	}
	return !slices.ContainsFunc(a.agents, func(w *principal) bool {
		value, registered := w.SessionContext[key]
		if !registered {
			value = s.context[key]
		}
		return !ok(value)
	})
}

// choose returns the first permission that allows t on a secret, and is not
// among those whose counters are known to be spent.
func (a *authority) choose(t nlp.ActionType, n secretName, s *situation, spent map[string]*nlp.Error) (permit, error) {
	furthest, refusal := stageGrant, (*nlp.Error)(nil)
	for _, m := range a.covering(n) {
		if !m.allows(t) {
			continue
		}
		stage, e := a.check(m, n, s)
		if e == nil && len(spent) > 0 {
			stage, e = stageUses, spent[m.counter().Key]
		}
		if e == nil {
			return m, nil
		}
		if stage > furthest {
			furthest, refusal = stage, e.With("grant_id", m.grantID)
		}
	}
	if refusal == nil {
		return permit{}, a.noGrant(t, n)
	}
	if n.whole != "" {
		refusal = refusal.With("secret_ref", n.whole)
	}
	return permit{}, refusal
}

func (a *authority) noGrant(t nlp.ActionType, n secretName) error {
	switch {
	case n.whole == "":
		return nlp.Errorf(nlp.ErrNoGrant, "no grant allows this agent %s actions", t).With("action_type", t)
	case len(a.tokens) > 0:
		return nlp.Errorf(nlp.ErrDelegationSubset, "the delegation does not cover %s for %s", n.whole, t).With("secret_ref", n.whole).With("action_type", t)
	}
	return nlp.Errorf(nlp.ErrNoGrant, "no grant covers %s for %s", n.whole, t).With("secret_ref", n.whole).With("action_type", t)
}
