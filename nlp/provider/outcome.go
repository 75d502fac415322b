package provider

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	"github.com/agentproto/agentproto/nlp"
)

// interrupted returns why an action was stopped, if it was, and otherwise err.
// What a revoked action produced is withheld (chapter 07 §3.8).
func (j *job) interrupted(ctx context.Context, err error) error {
	cause := context.Cause(ctx)
	if stop, ok := errors.AsType[*stopError](cause); ok {
		j.response.Result = nil
		j.entry.meta["exit_reason"] = fixed("revoked")
		return j.auth.explain(j.who, stop.revoked, stop.refusal)
	}
	if cause == nil || err == nil {
		return err
	}
	j.entry.meta["exit_reason"] = fixed("cancelled")
	if errors.Is(cause, nlp.ErrClosed) {
		return cause
	}
	return nlp.Errorf(nlp.ErrUnavailable, "the request was cancelled, and the action stopped")
}

func (j *job) names() []string {
	names := []string{}
	for _, r := range j.secrets {
		intern(&names, r.name.whole)
	}
	return names
}

// target names the secrets for the log: as resolved, or else as the agent wrote them.
func (j *job) target() string {
	if j.plan == nil || len(j.plan.refs) == 0 {
		return "none"
	}
	names := j.names()
	for _, ref := range j.plan.refs[len(j.secrets):] {
		intern(&names, ref.Name())
		j.entry.unresolved = true
	}
	return strings.Join(names, ",")
}

// conclude audits the outcome, and completes the response. Output that cannot
// be audited is withheld.
func (j *job) conclude(ctx context.Context, err error) {
	r, e := &j.response, &j.entry
	r.Status, r.Error, e.result = nlp.StatusSuccess, nlp.AsError(err), resultSuccess
	switch {
	case err != nil:
		e.code, r.Error = r.Error.Code, j.scrubber.forAgent(r.Error)
		r.Status, e.result = outcomeOf(e.code)
	case j.action.DryRun:
		r.Status, r.SecretsValidated = nlp.StatusDryRunOK, j.names()
		for _, m := range j.permits {
			intern(&r.GrantRefs, m.grantID)
		}
	}
	if j.action.DryRun {
		e.meta["dry_run"] = flag(true)
	} else if j.began {
		r.SecretsUsed = j.names()
	}
	if r.RedactedCount += j.redacted.Count; r.RedactedCount > 0 {
		r.Redacted, e.meta["redacted_count"] = true, number(r.RedactedCount)
	}
	r.Timing.CompletedAt = j.p.now()
	e.duration = max(r.Timing.CompletedAt.Sub(r.Timing.ReceivedAt.Time), 0)
	r.Timing.TotalMS = int64(e.duration / time.Millisecond)
	e.action, e.secrets, e.scrubber = string(j.asked.Type), r.SecretsUsed, j.scrubber
	e.target = j.target()
	j.noteDeprecated()
	if j.who.partner != "" && r.Result != nil {
		e.meta["result_hash"] = resultHash(r.Result)
	}

	ref, auditErr := j.p.record(ctx, *e)
	if r.AuditRef = cmp.Or(ref, r.AuditRef); auditErr != nil && (j.began || err == nil) {
		refusal := *nlp.AsError(auditErr)
		if !j.action.DryRun {
			refusal.Detail = "the action ran, but its outcome could not be audited, so its result is withheld"
		}
		r.Status, r.Error, r.Result = nlp.StatusError, &refusal, nil
	}
}

// outcomeOf returns the status (chapter 02 §7.3) and the audit result of a failure.
func outcomeOf(code nlp.Code) (nlp.Status, string) {
	switch class := string(code[:len("NL-E0")]); {
	case code == nlp.ErrTimeout:
		return nlp.StatusTimeout, resultTimeout
	case class == "NL-E4":
		return nlp.StatusDenied, resultBlocked
	case class == "NL-E1", class == "NL-E2", class == "NL-E6", class == "NL-E7" && code != nlp.ErrPartnerUnavailable, code == nlp.ErrForbidden:
		return nlp.StatusDenied, resultDenied
	}
	return nlp.StatusError, resultError
}
