package provider

import (
	"cmp"
	"context"
	"errors"
	"strings"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/defense"
)

func (p *Provider) openDefense() (err error) {
	cfg := p.cfg.Defense
	cfg.Logger, cfg.Now = cmp.Or(cfg.Logger, p.cfg.Logger), p.cfg.Now
	cfg.OnChange = func(ctx context.Context, c defense.Change) error {
		if _, err := p.record(ctx, p.policyEntry(c)); err != nil || p.cfg.Defense.OnChange == nil {
			return err
		}
		return p.cfg.Defense.OnChange(ctx, c)
	}
	p.interceptor, err = defense.NewInterceptor(cfg)
	return err
}

// policyEntry is the audit entry for a change of rules (chapter 04 §4).
func (p *Provider) policyEntry(c defense.Change) record {
	entry := record{actor: p.Admin(c.By).actor, action: "update", target: "policy", meta: metadata{
		"added": text(strings.Join(c.Added, ",")), "updated": text(strings.Join(c.Updated, ",")), "removed": text(strings.Join(c.Removed, ",")),
	}}
	if p.cfg.Defense.File != "" {
		entry.actor, entry.meta["source"] = systemActor("defense"), text(c.By)
	}
	if c.Err != nil {
		entry.result, entry.code, entry.detail = resultError, nlp.ErrInterceptorUnavailable, c.Err.Error()
	}
	return entry
}

// intercept applies the deny rules, before any secret is resolved (chapter 04 §2).
func (j *job) intercept(ctx context.Context) error {
	action := &j.action
	if j.asked.Type == nlp.ActionDelegate {
		outer := *j.asked
		outer.DelegatedAction, outer.DryRun = action, action.DryRun
		action = &outer
	}
	findings, err := j.p.interceptor.Check(ctx, j.who.InstanceID, action)
	j.findings = append(j.findings, findings...)
	if refusal, ok := errors.AsType[*nlp.Error](err); ok {
		_ = strictjson.Unmarshal(refusal.Fields["rule_id"], &j.entry.ruleID) // only a rule's refusal has one
	}
	return err
}

// SetPolicy replaces the custom deny rules and the allowlist, in this process
// and until it ends. For a policy that lasts, or that replicas share, set the
// File of [Config.Defense] instead.
func (a *Admin) SetPolicy(ctx context.Context, policy defense.Policy) error {
	return a.do(ctx, func(ctx context.Context) error { return a.p.interceptor.SetPolicy(ctx, a.name, policy) })
}

// Rules returns the deny rules in force, the standard ones first.
func (a *Admin) Rules() []defense.Rule { return a.p.interceptor.Rules() }
