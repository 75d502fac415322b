package provider

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/agentproto/agentproto/nlp"
)

// The retries of chapter 07 §7.5: after 1, 2, 4, 8 and 16 seconds, then an
// alert, and from there on until the partner confirms.
const (
	alertAfterRetries = 5
	maxRetryDoublings = 8
	// partnerPatience is how long Revoke waits before it leaves a partner to the retries.
	partnerPatience = 5 * time.Second
)

// propagate tells partners of revoked agents, and reports on each partner. An
// instance is named singly, so that a later one of the same URI is not barred.
func (p *Provider) propagate(ctx context.Context, r *nlp.RevocationRequest, agents []nlp.AgentRef, partners []string) []nlp.PartnerResult {
	ctx = context.WithoutCancel(ctx)
	// Partners get the reason only if it is one of the specification's words.
	reason := "administrative"
	if subset([]string{r.Reason}, []string{"compromised", "decommissioned", "policy_violation"}) {
		reason = r.Reason
	}
	results := make([]nlp.PartnerResult, len(partners))
	var telling sync.WaitGroup
	for i, domain := range partners {
		tasks := make([]*task, len(agents))
		for k, agent := range agents {
			tasks[k] = &task{Kind: taskPropagate, Partner: domain, Revocation: &nlp.RevocationRequest{
				RevocationID: r.RevocationID, AgentURI: agent.AgentURI, InstanceID: agent.InstanceID, Scope: "local",
				Reason: reason, Effective: "immediate", CancelInflight: r.CancelInflight, InitiatedBy: "nl://" + p.cfg.Domain,
			}}
		}
		telling.Go(func() { results[i] = p.propagateTo(ctx, domain, tasks) })
	}
	telling.Wait()
	return results
}

func (p *Provider) propagateTo(ctx context.Context, domain string, tasks []*task) nlp.PartnerResult {
	result := nlp.PartnerResult{Partner: domain, Status: statusFailed}
	if p.partners[domain].client == nil {
		return result
	}
	// Stored first, so that a crash loses none.
	ids := make([]string, len(tasks))
	var failed error
	for i, t := range tasks {
		if ids[i] = "propagate/" + uuid.NewString(); failed == nil {
			step, cancel := detach(ctx)
			failed = p.schedule(step, ids[i], p.now().Add(2*partnerPatience), t)
			cancel()
		}
	}
	p.fault(failed)
	ctx, cancel := context.WithTimeout(ctx, partnerPatience)
	defer cancel()
	for i, t := range tasks {
		tokens, err := p.tellPartner(ctx, ids[i], t)
		if err != nil {
			p.fault(ignore(err, errRescheduled))
			return result
		}
		p.fault(p.finishTask(ctx, ids[i]))
		result.Status = statusPartial
		result.DelegationTokensRevoked += tokens
	}
	result.Status, result.AcknowledgedAt = statusCompleted, p.now()
	return result
}

// tellPartner makes one attempt, and returns how many tokens the partner revoked.
// If it fails, the task is stored again and the error is errRescheduled.
func (p *Provider) tellPartner(ctx context.Context, id string, t *task) (int, error) {
	n := p.partners[t.Partner]
	if n == nil || n.client == nil {
		p.emit(Event{Kind: EventUndelivered, InstanceID: t.Revocation.InstanceID, AgentURI: t.Revocation.AgentURI, Err: errNoPartner(t.Partner)})
		return 0, nil
	}
	ack, failure := p.sendRevocation(ctx, n, t.Revocation)
	ctx, cancel := detach(ctx)
	defer cancel()
	entry := record{actor: systemActor("federation"), action: "revocation_propagated", target: "federation:" + n.domain, correlation: t.Revocation.RevocationID, meta: metadata{
		"revocation_id": text(t.Revocation.RevocationID), "revoked_instance_id": text(t.Revocation.InstanceID), "attempts": number(t.Failures + 1),
	}}
	if failure == nil {
		_, err := p.record(ctx, entry)
		p.fault(err)
		return max(ack.Local.DelegationTokensRevoked, 0), nil
	}
	if t.Failures == alertAfterRetries {
		failure = &nlp.Error{Code: nlp.ErrPartnerUnavailable, Detail: n.domain + " has not confirmed the revocation " + t.Revocation.RevocationID, Err: failure}
		entry.result, entry.meta["state"], entry.meta["severity"] = resultError, fixed("revoked_locally"), fixed("CRITICAL")
		p.emit(Event{Kind: EventUndelivered, InstanceID: t.Revocation.InstanceID, AgentURI: t.Revocation.AgentURI, Err: p.recordRefusal(ctx, entry, failure)})
	}
	wait := time.Second << min(t.Failures, maxRetryDoublings)
	t.Failures++
	return 0, cmp.Or(p.schedule(ctx, id, p.now().Add(wait), t), errRescheduled)
}

func (p *Provider) sendRevocation(ctx context.Context, n *partner, r *nlp.RevocationRequest) (*nlp.FederationRevocationAck, error) {
	request := &nlp.FederationRevocation{Origin: p.cfg.Domain, Target: n.domain, RevocationRequest: *r}
	var err error
	if request.Signature, err = signPayload(p.signer, request); err != nil {
		return nil, err
	}
	reply, err := n.client.Do(ctx, request)
	if err != nil {
		return nil, err
	}
	ack, ok := reply.(*nlp.FederationRevocationAck)
	if !ok || ack.RevocationID != r.RevocationID {
		return nil, errors.New("the reply does not answer the request")
	}
	if ack.Status != statusCompleted {
		return nil, fmt.Errorf("the partner's status is %.32q", ack.Status)
	}
	return ack, nil
}
