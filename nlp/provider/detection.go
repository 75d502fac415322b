package provider

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/detect"
)

// A token that fails verification is an incident (chapter 07 §3.7). It scores
// low, since honest agents present expired ones.
const (
	attackDelegation   = detect.Attack("TX-DELEGATION")
	delegationSeverity = 5
)

func (p *Provider) openDetection() (err error) {
	cfg := p.cfg.Detection
	cfg.Store, cfg.Respond, cfg.Logger, cfg.Now = p.store, p.respond, cmp.Or(cfg.Logger, p.cfg.Logger), p.cfg.Now
	p.detector, err = detect.NewDetector(cfg)
	return err
}

// respond audits a change of level, and at Red stops the agent first (chapter 06 §5).
func (p *Provider) respond(ctx context.Context, r detect.Response) error {
	by := systemActor("detection")
	var err error
	if r.To == detect.Red {
		_, err = p.withdraw(ctx, by, r.IncidentID, "threat_level_red", func(ctx context.Context, w *withdrawal) error {
			if !p.isForeign(r.Subject) {
				return w.bar(ctx, r.Subject, nlp.LifecycleSuspended, true)
			}
			// The level itself keeps a partner's agent out.
			w.revoked[hold{holdForeign, r.Subject}], w.owners = &nlp.Error{Code: nlp.ErrRevokedByDetection}, []string{r.Subject}
			return nil
		})
	} else if r.By != "" {
		by = p.Admin(r.By).actor
	}
	_, auditErr := p.record(ctx, record{actor: by, action: "response_level_change", target: agentTarget(r.Subject), correlation: r.IncidentID, meta: metadata{
		"agent_uri": text(r.AgentURI), "from_level": fixed(r.From.String()), "to_level": fixed(r.To.String()),
		"threat_score": number(r.Score), "incident_id": text(r.IncidentID), "reason": text(r.Reason),
	}})
	if err = errors.Join(err, auditErr); err != nil || p.cfg.Detection.Respond == nil {
		return err
	}
	return p.cfg.Detection.Respond(ctx, r)
}

// inspectRequest looks for secrets in what the agent wrote: it should know none.
func (j *job) inspectRequest() error {
	written := []string{j.entry.detail, j.action.TemplateContent, string(j.action.Parameters), j.asked.Purpose, j.response.RequestID}
	_, found := j.scrubber.output.String(strings.Join(written, "\n"))
	if found.Count == 0 {
		return nil
	}
	if name := j.scrubber.honeypotIn(found); name != "" {
		return j.touched(name)
	}
	j.findings = append(j.findings, detect.Finding{
		Attack: detect.SecretInOutput, Method: detect.ByRedaction, Pattern: "REQUEST-MATCH", Secret: found.Hits[0].Name,
		Context: "the request holds the value of a secret",
	})
	return nil
}

// touched notes the use of a decoy, and returns the refusal.
func (j *job) touched(honeypot string) error {
	j.findings = append(j.findings, detect.HoneypotAccess(honeypot))
	return &nlp.Error{Code: nlp.ErrHoneypot}
}

// delegationFindings returns the incident for a refused delegation, if it is one.
func delegationFindings(err error) []detect.Finding {
	faults := []nlp.Code{nlp.ErrDelegationSubset, nlp.ErrDelegationInvalid, nlp.ErrDelegationExpired, nlp.ErrDelegationUseLimit, nlp.ErrDelegationRevoked}
	if e := nlp.AsError(err); e != nil && slices.Contains(faults, e.Code) {
		return []detect.Finding{{Attack: attackDelegation, Severity: delegationSeverity, Pattern: string(e.Code), Context: e.Code.Error(), Blocked: true}}
	}
	return nil
}

// observe reports a finished action to the detector, which may stop the agent's
// other actions and wait for them.
func (j *job) observe(ctx context.Context) {
	ctx, cancel := detach(ctx)
	defer cancel()
	r, d := &j.response, j.p.detector
	activity := detect.Activity{Subject: j.who.InstanceID, AgentURI: j.who.AgentURI, CorrelationID: r.ActionID}
	if j.scrubber != nil {
		activity.CorrelationID, activity.Command = j.scrubber.logText(cmp.Or(r.RequestID, r.ActionID)), j.scrubber.logText(j.entry.detail)
	}
	if !j.began && !j.relayed && !j.action.DryRun {
		j.findings = append(j.findings, delegationFindings(r.Err())...)
	}
	outcome := detect.Outcome{Type: j.asked.Type, Secrets: r.SecretsUsed, Failed: r.Error != nil, Redactions: j.redacted}
	if r.Result != nil {
		outcome.Output = []string{r.Result.Stdout, r.Result.Stderr, string(r.Result.Data)}
	}
	j.p.fault(errors.Join(d.Record(ctx, activity, j.findings...), d.Observe(ctx, activity, outcome)))
}

// Threat returns an agent's threat score and level.
func (a *Admin) Threat(ctx context.Context, instanceID string) (detect.Status, error) {
	return administer(ctx, a, func(ctx context.Context) (detect.Status, error) {
		if err := a.p.checkKnown(ctx, instanceID); err != nil {
			return detect.Status{}, err
		}
		return a.p.detector.Status(ctx, instanceID)
	})
}

// ResetThreat returns an agent's score to zero, and lifts the restrictions that
// came with it (chapter 06 §3.6). A reason is required. A suspension is ended by
// [Admin.Reactivate].
func (a *Admin) ResetThreat(ctx context.Context, instanceID, reason string) error {
	return a.do(ctx, func(ctx context.Context) error {
		if err := a.p.checkKnown(ctx, instanceID); err != nil {
			return err
		}
		reason, err := a.p.scrub(ctx, reason)
		if err != nil {
			return err
		}
		return a.p.detector.Reset(ctx, instanceID, a.name, reason)
	})
}

// checkKnown accepts a registered agent in any state, or a partner's.
func (p *Provider) checkKnown(ctx context.Context, instanceID string) (err error) {
	if !p.isForeign(instanceID) {
		_, err = p.agent(ctx, instanceID)
	}
	return err
}

// Incidents returns a page of the incident log, oldest first. An incident's
// subject is an instance ID.
func (a *Admin) Incidents(ctx context.Context, query detect.Query) ([]detect.Incident, error) {
	return administer(ctx, a, func(ctx context.Context) ([]detect.Incident, error) { return a.p.detector.Incidents(ctx, query) })
}

// VerifyIncidents is [detect.Detector.Verify] for the provider's incident log.
func (a *Admin) VerifyIncidents(ctx context.Context, earlier ...detect.Head) (detect.Head, error) {
	return administer(ctx, a, func(ctx context.Context) (detect.Head, error) { return a.p.detector.Verify(ctx, earlier...) })
}
