package provider

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"net"
	"slices"

	"github.com/google/uuid"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/redact"
)

// route finds the partner whose secrets the action uses, if it is not ours.
func (j *job) route() error {
	domain, err := j.plan.localize(j.p.cfg.Domain)
	if err != nil || domain == "" {
		return err
	}
	if j.who.partner != "" {
		return nlp.Errorf(nlp.ErrFederationNotAllowed, "a partner's action is not passed on to a third")
	}
	if j.partner = j.p.partners[domain]; j.partner == nil {
		return errNoPartner(domain)
	}
	if j.partner.client == nil {
		return nlp.Errorf(nlp.ErrPartnerUnavailable, "this provider has no connection to %s", domain)
	}
	return nil
}

// noteFederation adds what both sides' logs must have (chapter 07 §6.5).
func (j *job) noteFederation(n *partner, correlationID string) {
	meta := j.entry.meta
	meta["federation_correlation_id"], meta["federation_partner"] = text(correlationID), fixed(n.domain)
	meta["federation_agreement_id"] = fixed(n.agreement.ID)
}

// resultHash is of a redacted result, so it gives no hold on a secret.
func resultHash(r *nlp.ActionResult) datum {
	data, _ := strictjson.Marshal(r) // one that does not encode is not sent either
	sum := sha256.Sum256(data)
	return fixed(hashAlgorithm + ":" + hex.EncodeToString(sum[:]))
}

// forward has the partner perform the action. It goes in the name of the agent
// whose grant it rests on, so that delegating borrows nobody's standing there.
func (j *job) forward(ctx context.Context) (err error) {
	p, n, holder := j.p, j.partner, j.auth.agents[0]
	request := &nlp.FederatedAction{
		FederationCorrelationID: uuid.NewString(), AgreementID: n.agreement.ID, Origin: p.cfg.Domain, Target: n.domain,
		Agent: nlp.AgentRef{AgentURI: holder.AgentURI, InstanceID: holder.InstanceID}, TrustLevel: j.auth.trust(), Action: j.action, IssuedAt: p.now(),
	}
	if request.Action.ApprovalToken = j.asked.ApprovalToken; j.approved {
		request.Action.ApprovalToken = ""
	}
	if request.Signature, err = signPayload(p.signer, request); err != nil {
		return err
	}
	j.noteFederation(n, request.FederationCorrelationID)
	if err := j.begin(ctx, nil); err != nil {
		return err
	}
	reply, err := n.client.Do(ctx, request)
	if err != nil {
		return j.unanswered(err)
	}
	answer, ok := reply.(*nlp.FederatedResponse)
	if !ok || answer.FederationCorrelationID != request.FederationCorrelationID ||
		answer.Err() == nil && (answer.Status == nlp.StatusDryRunOK) != j.action.DryRun {
		return nlp.Errorf(nlp.ErrPartnerUnavailable, "the reply from %s does not answer the request", n.domain)
	}
	j.began = answer.Status != nlp.StatusDenied || len(answer.SecretsUsed) > 0
	j.response.RedactedCount = min(max(answer.RedactedCount, 0), nlp.MaxMessageBytes)
	if answer.Result != nil {
		j.entry.meta["result_hash"] = resultHash(answer.Result)
		if err := j.deliverForeign(*answer.Result); err != nil {
			return err
		}
	}
	if failure := answer.Err(); failure != nil {
		return j.relay(nlp.AsError(failure))
	}
	return nil
}

// unanswered gives the use back only where the action is known not to have run.
func (j *job) unanswered(err error) error {
	refusal, refused := errors.AsType[*nlp.Error](err)
	op, _ := errors.AsType[*net.OpError](err)
	_, badCertificate := errors.AsType[*tls.CertificateVerificationError](err)
	passed := []nlp.Code{nlp.ErrUnknownTrustDomain, nlp.ErrAgreementExpired, nlp.ErrFederationNotAllowed, nlp.ErrLimitExceeded}
	if refused && slices.Contains(passed, refusal.Code) {
		j.began = false
		return j.relay(refusal)
	}
	j.began = !badCertificate && (op == nil || op.Op != "dial") && !errors.Is(err, nlp.ErrInvalidAgent)
	// Only the text is kept, so that the partner's code is not taken for ours.
	cause := errors.New(cut(j.scrubber.logText(err.Error()), maxAuditText))
	return (&nlp.Error{Code: nlp.ErrPartnerUnavailable, Err: cause}).With("federation_partner", j.partner.domain)
}

// deliverForeign redacts a partner's result again (chapter 08 §11.7).
func (j *job) deliverForeign(r nlp.ActionResult) error {
	var removed redact.Report
	for _, s := range []*string{&r.Stdout, &r.Stderr, &r.OutputPath, &r.Permissions} {
		clean, report := j.scrubber.output.String(*s)
		*s = clean
		removed.Add(report)
	}
	if len(r.Data) > 0 {
		clean, report, err := j.scrubber.output.JSON(r.Data)
		if err != nil {
			return &nlp.Error{Code: nlp.ErrSanitizationFailure, Err: err}
		}
		r.Data = clean
		removed.Add(report)
	}
	return j.deliver(&r, removed)
}

// relay returns a partner's error for the agent: its code and its redacted words.
func (j *job) relay(e *nlp.Error) error {
	clean := func(s string) string {
		s, report := j.scrubber.output.String(s)
		j.redacted.Add(report)
		return cut(s, maxAuditText)
	}
	j.relayed = true
	detail := j.partner.domain + " says: " + clean(cmp.Or(e.Detail, e.Code.Error()))
	return (&nlp.Error{Code: e.Code, Detail: detail, Resolution: clean(e.Resolution)}).With("federation_partner", j.partner.domain)
}
