package provider

import (
	"cmp"
	"context"

	"github.com/google/uuid"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/detect"
	"github.com/agentproto/agentproto/nlp/redact"
)

// A job is one action on its way through the provider. Its steps are those of
// chapter 00 §4: identity, deny rules, grants and conditions, execution, audit.
type job struct {
	p *Provider
	// who sent the request, and answers for it.
	who *principal
	// asked is the action as it was sent, and action the one to perform: the
	// innermost of a delegate action, with its template read.
	asked  *nlp.Action
	action nlp.Action

	auth    *authority
	plan    *plan
	partner *partner // whose secrets the plan uses, if not ours
	secrets []resolved
	permits []permit
	// approved reports that a person's approval was needed, and has been taken.
	approved bool
	leaseID  string

	run      *runningAction
	scrubber *scrubber
	// began reports that a secret may have been used, so the use is not given back.
	began bool
	// relayed reports that the action's error is a partner's word.
	relayed bool
	// redacted is what was removed from the output.
	redacted redact.Report
	findings []detect.Finding

	entry    record
	response nlp.ActionResponse
}

// perform runs steps as one audited action. An error means that nothing was
// done, and that the request may be sent again.
func (p *Provider) perform(ctx context.Context, who *principal, action *nlp.Action, requestID string, steps func(context.Context, *job) error) (*nlp.ActionResponse, error) {
	j := &job{p: p, who: who, asked: action, action: *action}
	j.response = nlp.ActionResponse{RequestID: requestID, ActionID: "act_" + uuid.NewString(), SecretsUsed: []string{}}
	j.response.Timing.ReceivedAt = p.now()
	j.entry = record{actor: who.actor(), correlation: requestID, meta: metadata{"action_id": fixed(j.response.ActionID), "purpose": text(action.Purpose)}}

	running, run, err := p.running.enter(ctx, p.cfg.Limits.Running)
	if err != nil {
		return nil, err
	}
	j.run = run
	defer func() { j.scrubber.release() }()
	err = func() error {
		defer p.running.leave(run)
		defer j.releaseLease(ctx)
		if j.scrubber, err = p.watched(running); err != nil {
			return err
		}
		return j.interrupted(running, steps(running, j))
	}()
	j.conclude(ctx, err)
	j.observe(ctx)
	p.emit(Event{Kind: EventAction, InstanceID: who.InstanceID, AgentURI: who.AgentURI, Err: j.response.Err()})
	if e := j.response.Error; e != nil && e.RetryAfter() > 0 && !j.began {
		return nil, e // so that it is not kept as the answer to this request
	}
	return &j.response, nil
}

func (p *Provider) actionRequest(ctx context.Context, who *principal, r *nlp.ActionRequest, sent nlp.Time) (*nlp.ActionResponse, error) {
	if err := r.Action.Validate(); err != nil {
		return nil, err
	}
	return p.perform(ctx, who, &r.Action, r.RequestID, func(ctx context.Context, j *job) (err error) {
		if err = p.attest(ctx, who, r.Agent.Attestation); err != nil {
			return err
		}
		if err = j.prepare(ctx); err != nil {
			return err
		}
		if r.DelegationTokenID == "" {
			j.auth, err = p.authorityOf(ctx, who)
		} else {
			j.entry.meta["delegation_token_id"] = text(r.DelegationTokenID)
			j.auth, err = p.presented(ctx, who, r.DelegationTokenID, r.BindingProof, sent)
		}
		if err != nil {
			return err
		}
		if err = j.delegate(ctx); err != nil {
			return err
		}
		return j.execute(ctx)
	})
}

func (p *Provider) accessCheck(ctx context.Context, who *principal, r *nlp.AccessCheck, requestID string) (*nlp.ActionResponse, error) {
	action := &nlp.Action{Type: cmp.Or(r.ActionType, nlp.ActionExec), Context: r.Context, DryRun: true}
	return p.perform(ctx, who, action, requestID, func(ctx context.Context, j *job) (err error) {
		if err = p.attestPeer(ctx, who); err != nil {
			return err
		}
		if err = p.detector.Admit(ctx, who.InstanceID, action); err != nil {
			return err
		}
		j.plan = new(plan)
		if err = j.plan.addFirst(r.SecretName); err != nil {
			j.plan = nil
			return err
		}
		if err = j.route(); err != nil {
			return err
		}
		if j.auth, err = p.authorityOf(ctx, who); err != nil {
			return err
		}
		return j.authorize(ctx)
	})
}

// prepare does all that needs no grant: detection's gate, the deny rules, parsing.
func (j *job) prepare(ctx context.Context) (err error) {
	p, a := j.p, &j.action
	for a.Type == nlp.ActionDelegate {
		inner := *a.DelegatedAction
		inner.DryRun, inner.TimeoutMS = a.DryRun || inner.DryRun, cmp.Or(inner.TimeoutMS, a.TimeoutMS)
		if a.TimeoutMS > 0 {
			inner.TimeoutMS = min(inner.TimeoutMS, a.TimeoutMS)
		}
		if inner.Context == nil {
			inner.Context = a.Context
		}
		*a = inner
	}
	if a.Type == nlp.ActionSDKProxy {
		j.entry.detail = a.Provider + " " + a.Service + " " + a.Operation
	} else {
		j.entry.detail = commandOf(a)
	}
	if err = p.detector.Admit(ctx, j.who.InstanceID, a); err != nil {
		return err
	}
	if err = j.inspectRequest(); err != nil {
		return err
	}
	if a.Type == nlp.ActionTemplate && a.TemplatePath != "" {
		j.entry.detail = a.TemplatePath
		if a.TemplateContent, err = p.readTemplate(a.TemplatePath); err != nil {
			return err
		}
		a.TemplatePath = ""
	}
	if err = j.intercept(ctx); err != nil {
		return err
	}
	if j.plan, err = newPlan(a, p.cfg.Limits.SecretsPerAction); err != nil {
		return err
	}
	return j.route()
}

// execute authorizes the action, and performs it once the log has said so.
func (j *job) execute(ctx context.Context) error {
	if err := j.authorize(ctx); err != nil {
		return err
	}
	if j.partner != nil {
		return j.forward(ctx)
	}
	if j.action.Type == nlp.ActionSDKProxy && j.p.cfg.SDKs[j.action.Provider] == nil {
		return errNoSDK(j.p.cfg.SDKs, j.action.Provider)
	}
	if j.action.DryRun {
		return nil
	}
	values, err := j.read(ctx)
	if err != nil {
		return err
	}
	defer wipeSecrets(values)
	if err := j.begin(ctx, values); err != nil {
		return err
	}
	switch j.action.Type {
	case nlp.ActionTemplate:
		return j.render(values)
	case nlp.ActionSDKProxy:
		return j.callSDK(ctx, values[0])
	}
	return j.runCommand(ctx, values)
}

// begin is the last step before a secret is used: no audit entry, no action
// (chapter 05 §11).
func (j *job) begin(ctx context.Context, values []redact.Secret) (err error) {
	scrubber, err := j.p.scrubberFor(ctx, values)
	if err != nil {
		return err
	}
	j.scrubber.release()
	j.scrubber, j.response.Timing.ResolvedAt = scrubber, j.p.now()
	intent := j.entry
	intent.action, intent.target, intent.scrubber = "authorize", j.target(), scrubber
	intent.meta = metadata{"action_id": j.entry.meta["action_id"], "action_type": fixed(j.asked.Type)}
	if j.response.AuditRef, err = j.p.record(ctx, intent); err != nil {
		return err
	}
	if err := context.Cause(ctx); err != nil {
		return err
	}
	j.began, j.response.Timing.ExecutedAt = true, j.p.now()
	return nil
}
