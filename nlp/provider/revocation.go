package provider

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/agentproto/agentproto/nlp"
)

// The states of a revocation (chapter 07 §7.6), and ours for one that is not due.
const (
	statusCompleted = "completed"
	statusPartial   = "partial"
	statusFailed    = "failed"
	statusScheduled = "scheduled"
)

// Revoke revokes a grant, one instance of an agent, or all its instances, for
// good (chapter 07 §7). Sub-agents and delegations go with it, whatever
// RevokeDelegations says. When it returns, none of them is authorized again,
// and their actions here have been killed; other replicas follow within about a
// second. To repeat it is no error.
//
// An InstanceID of domain/instance bars a partner's agent. A partner that does
// not confirm makes the Status "partial", and is told again until it does. A
// revocation for a later time has the Status "scheduled".
func (a *Admin) Revoke(ctx context.Context, request nlp.RevocationRequest) (*nlp.RevocationResponse, error) {
	return administer(ctx, a, func(ctx context.Context) (*nlp.RevocationResponse, error) {
		p, r := a.p, &request
		if _, err := nlp.NewMessage(r, p.cfg.Now()).Encode(); err != nil {
			return nil, err
		}
		if r.RevocationID = cmp.Or(r.RevocationID, uuid.NewString()); !isIdentifier(r.RevocationID) {
			return nil, nlp.Errorf(nlp.ErrMalformed, "revocation_id must be %s", identifierRule)
		}
		if r.Effective != statusScheduled || !r.EffectiveAt.After(p.cfg.Now()) {
			return p.revoke(ctx, a.actor, r)
		}
		if _, _, err := p.targetsOf(ctx, r); err != nil {
			return nil, err
		}
		entry := record{actor: a.actor, action: "schedule_revocation", target: "revocation:" + r.RevocationID, correlation: r.RevocationID, meta: metadata{
			"agent_uri": text(r.AgentURI), "revoked_instance_id": text(r.InstanceID), "grant_id": text(r.GrantID),
			"effective_at": fixed(r.EffectiveAt.String()), "reason": text(r.Reason),
		}}
		err := p.recordThen(ctx, entry, func() (err error) {
			if r.Reason, err = p.scrub(ctx, r.Reason); err != nil {
				return err
			}
			return p.schedule(ctx, "revoke/"+uuid.NewString(), r.EffectiveAt.Time, &task{Kind: taskRevoke, Admin: a.name, Revocation: r})
		})
		if err != nil {
			return nil, err
		}
		return &nlp.RevocationResponse{RevocationID: r.RevocationID, Status: statusScheduled}, nil
	})
}

// targetsOf returns the agents that a request names, and the partners to tell.
// It fails unless all that the request names exists.
func (p *Provider) targetsOf(ctx context.Context, r *nlp.RevocationRequest) (agents []nlp.AgentRef, partners []string, err error) {
	switch {
	case r.Scope == "global" || r.Scope == "federated" && slices.Contains(r.PropagateTo, "*"):
		partners = slices.Sorted(maps.Keys(p.partners))
	case r.Scope == "federated" && len(r.PropagateTo) == 0:
		return nil, nil, nlp.Errorf(nlp.ErrMalformed, "a federated revocation needs propagate_to")
	case r.Scope == "federated":
		for _, domain := range r.PropagateTo {
			if p.partners[domain] == nil {
				return nil, nil, errNoPartner(domain)
			}
			intern(&partners, domain)
		}
	}
	var found []AgentRecord
	switch {
	case r.GrantID != "" && r.AgentURI+r.InstanceID != "":
		// It could mean the agent's grant, or both; the second cannot be undone.
		return nil, nil, nlp.Errorf(nlp.ErrMalformed, "a revocation names either a grant or an agent")
	case r.GrantID != "":
		_, err = p.grant(ctx, r.GrantID)
		return nil, nil, err
	case p.isForeign(r.InstanceID):
		return nil, nil, nil
	case r.InstanceID != "":
		found = make([]AgentRecord, 1)
		found[0], err = p.agent(ctx, r.InstanceID)
	default:
		if _, _, _, err = nlp.ParseAgentURI(r.AgentURI); err == nil {
			found, err = p.store.Agents(ctx, r.AgentURI)
		}
	}
	if err != nil {
		return nil, nil, storeError(err)
	}
	for _, agent := range found {
		if id := &agent.Identity; cmp.Or(r.AgentURI, id.AgentURI) == id.AgentURI {
			agents = append(agents, nlp.AgentRef{AgentURI: id.AgentURI, InstanceID: id.InstanceID})
		}
	}
	if len(agents) == 0 {
		return nil, nil, errNoAgent()
	}
	return agents, partners, nil
}

func (p *Provider) revoke(ctx context.Context, by actor, r *nlp.RevocationRequest) (*nlp.RevocationResponse, error) {
	agents, partners, err := p.targetsOf(ctx, r)
	if err != nil {
		return nil, err
	}
	w, err := p.withdraw(ctx, by, r.RevocationID, r.Reason, func(ctx context.Context, w *withdrawal) (err error) {
		w.noteRequest(r)
		switch {
		case r.GrantID != "":
			return w.revokeGrant(ctx, r.GrantID)
		case p.isForeign(r.InstanceID):
			return w.revokeForeign(ctx, r.InstanceID, time.Time{})
		}
		if agents, err = w.revokeAgents(ctx, agents); r.InstanceID == "" {
			err = errors.Join(err, w.revokeTokens(ctx, DelegationFilter{SubjectURI: r.AgentURI}))
		}
		return err
	})
	// The partners are told even if the log is down.
	response := w.response(r)
	response.Federation = p.propagate(ctx, r, agents, partners)
	if err != nil {
		return nil, err
	}
	if slices.ContainsFunc(response.Federation, func(f nlp.PartnerResult) bool { return f.Status != statusCompleted }) {
		response.Status = statusPartial
	}
	response.CompletedAt = p.now()
	return response, nil
}

// revokeScheduled does not let a partner that has left the Config hold back the rest.
func (p *Provider) revokeScheduled(ctx context.Context, t *task) error {
	r := t.Revocation
	r.PropagateTo = slices.DeleteFunc(r.PropagateTo, func(domain string) bool {
		gone := r.Scope == "federated" && domain != "*" && p.partners[domain] == nil
		if gone {
			p.emit(Event{Kind: EventUndelivered, InstanceID: r.InstanceID, AgentURI: r.AgentURI, Err: errNoPartner(domain)})
		}
		return gone
	})
	if r.Scope == "federated" && len(r.PropagateTo) == 0 {
		r.Scope = "local"
	}
	_, err := p.revoke(ctx, p.Admin(t.Admin).actor, r)
	return err
}

// noteRequest logs the request itself, also one that changes nothing (chapter 07 §7.5).
func (w *withdrawal) noteRequest(r *nlp.RevocationRequest) {
	w.spare = r.CancelInflight != nil && !*r.CancelInflight
	w.note("revoke", "revocation:"+w.id, metadata{
		"agent_uri": text(r.AgentURI), "revoked_instance_id": text(r.InstanceID), "grant_id": text(r.GrantID),
		"scope": text(cmp.Or(r.Scope, "local")), "initiated_by": text(r.InitiatedBy), "evidence_refs": text(strings.Join(r.EvidenceRefs, ",")),
	})
}

func (w *withdrawal) response(r *nlp.RevocationRequest) *nlp.RevocationResponse {
	response := &nlp.RevocationResponse{RevocationID: w.id, Status: statusCompleted, CompletedAt: w.p.now()}
	response.Local.AIDRevoked = r.GrantID == ""
	response.Local.DelegationTokensRevoked, response.Local.InflightActionsCancelled = w.tokens, w.stopped
	return response
}

// RevokeDelegation withdraws a token and all that derive from it.
func (a *Admin) RevokeDelegation(ctx context.Context, request nlp.DelegationRevoke) (*nlp.DelegationRevokeAck, error) {
	return administer(ctx, a, func(ctx context.Context) (*nlp.DelegationRevokeAck, error) {
		return a.p.revokeDelegation(ctx, a.actor, nil, &request)
	})
}

// revokeDelegation serves an administrator if who is nil, and otherwise an agent
// that issued the token or one above it (chapter 07 §3.8).
func (p *Provider) revokeDelegation(ctx context.Context, by actor, who *principal, r *nlp.DelegationRevoke) (*nlp.DelegationRevokeAck, error) {
	records, err := p.lineage(ctx, r.TokenID)
	if errors.Is(err, ErrNotFound) {
		return nil, &nlp.Error{Code: nlp.ErrUnknownTrustDomain, Detail: "no such delegation token", Err: ErrNotFound}
	} else if err != nil {
		return nil, storeError(err)
	}
	if who != nil && !slices.ContainsFunc(records, func(t DelegationRecord) bool { return t.IssuerID == who.InstanceID }) {
		refusal := nlp.Errorf(nlp.ErrForbidden, "only its issuer, an issuer above it or an administrator may revoke a token")
		return nil, p.recordRefusal(ctx, record{actor: by, action: "delete", target: tokenTarget(r.TokenID)}, refusal)
	}
	w, err := p.withdraw(ctx, by, "", r.Reason, func(ctx context.Context, w *withdrawal) error {
		return w.revokeTokens(ctx, DelegationFilter{TokenID: r.TokenID})
	})
	if err != nil {
		return nil, err
	}
	ack := &nlp.DelegationRevokeAck{TokenID: r.TokenID, Status: "revoked", CascadeCount: w.tokens}
	if w.revoked[hold{holdToken, r.TokenID}] != nil {
		ack.CascadeCount--
	}
	return ack, nil
}
