package provider

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/agentproto/agentproto/nlp"
)

// federatedSkew is how far from the clock a partner's signed request may be.
const federatedSkew = 5 * time.Minute

// federatedAction performs a partner's action with our secrets, under a grant
// to its agent (chapter 07 §6.3).
func (p *Provider) federatedAction(ctx context.Context, caller *nlp.Caller, r *nlp.FederatedAction) (*nlp.FederatedResponse, error) {
	n := p.partners[caller.ID]
	if n == nil {
		return nil, errNoPartner(caller.ID)
	}
	if err := p.checkFederated(n, r); err != nil {
		entry := record{actor: n.actor(caller.Peer), action: "denied", target: "federation:" + n.domain, correlation: r.FederationCorrelationID}
		return nil, p.recordRefusal(ctx, entry, err)
	}
	who := &principal{peer: caller.Peer, partner: n.domain, AgentIdentity: nlp.AgentIdentity{
		AgentURI: r.Agent.AgentURI, InstanceID: n.domain + "/" + cmp.Or(r.Agent.InstanceID, "unnamed"),
		TrustLevel: r.TrustLevel, Capabilities: n.agreement.Policy.ActionTypes,
	}}
	response, err := p.perform(ctx, who, &r.Action, r.FederationCorrelationID, func(ctx context.Context, j *job) (err error) {
		j.noteFederation(n, r.FederationCorrelationID)
		// The signature does not cover the envelope, whose ID a replay can change.
		key, now := markKey("federated", n.domain, r.FederationCorrelationID), p.now()
		first, err := p.store.SetMark(ctx, key, j.response.ActionID, r.IssuedAt.Add(federatedSkew+time.Second), now.Time)
		if err != nil {
			return storeError(err)
		}
		if first != j.response.ActionID {
			return nlp.Errorf(nlp.ErrReplay, "the federation_correlation_id has been used before")
		}
		if _, err = p.lapsed(ctx, who.standing()); err != nil {
			return err
		}
		if j.auth, err = p.authorityOf(ctx, who); err != nil {
			return err
		}
		if err = n.admits(j.auth, r.Action.Type, now); err != nil {
			return err
		}
		if err = j.prepare(ctx); err != nil {
			return err
		}
		return j.execute(ctx)
	})
	if err != nil {
		return nil, err
	}
	response.GrantRefs = nil // chapter 07 §6.5: no internal details
	return &nlp.FederatedResponse{FederationCorrelationID: r.FederationCorrelationID, ActionResponse: *response}, nil
}

func (p *Provider) checkFederated(n *partner, r *nlp.FederatedAction) error {
	if err := n.verify(r, r.Target, p.cfg.Domain, r.Signature); err != nil {
		return err
	}
	if _, _, _, err := nlp.ParseAgentURI(r.Agent.AgentURI); err != nil {
		return err
	}
	switch {
	case r.AgreementID != n.agreement.ID:
		return nlp.Errorf(nlp.ErrAgreementExpired, "the agreement in force is %s", n.agreement.ID)
	case p.now().Sub(r.IssuedAt.Time).Abs() > federatedSkew:
		return nlp.Errorf(nlp.ErrTimestamp, "issued_at is more than %v from the provider's clock", federatedSkew)
	case !isIdentifier(r.FederationCorrelationID) || r.Agent.InstanceID != "" && !isIdentifier(r.Agent.InstanceID):
		return nlp.Errorf(nlp.ErrMalformed, "federation_correlation_id and instance_id must be %s", identifierRule)
	case !slices.Contains(trustLevels, r.TrustLevel):
		return nlp.Errorf(nlp.ErrMalformed, "trust_level must be L0, L1, L2 or L3")
	}
	return r.Action.Validate()
}

// federatedRevocation bars one of the sender's own agents, and no other. It is
// honoured after the agreement has ended too, since it only takes access away.
func (p *Provider) federatedRevocation(ctx context.Context, caller *nlp.Caller, r *nlp.FederationRevocation) (*nlp.FederationRevocationAck, error) {
	n := p.partners[caller.ID]
	if n == nil {
		return nil, errNoPartner(caller.ID)
	}
	id, err := n.revokedAgent(r, p.cfg.Domain)
	if err != nil {
		entry := record{actor: n.actor(caller.Peer), action: "revoke", target: "federation:" + n.domain, correlation: r.RevocationID}
		return nil, p.recordRefusal(ctx, entry, err)
	}
	w, err := p.withdraw(ctx, n.actor(caller.Peer), r.RevocationID, r.Reason, func(ctx context.Context, w *withdrawal) error {
		w.noteRequest(&r.RevocationRequest)
		// It expires, since a partner could otherwise fill the store for good.
		return w.revokeForeign(ctx, id, p.now().Add(p.cfg.Limits.AgentLifetime))
	})
	if err != nil {
		return nil, err
	}
	return &nlp.FederationRevocationAck{RevocationResponse: *w.response(&r.RevocationRequest)}, nil
}

func (n *partner) revokedAgent(r *nlp.FederationRevocation, domain string) (string, error) {
	if err := n.verify(r, r.Target, domain, r.Signature); err != nil {
		return "", err
	}
	switch {
	case r.GrantID != "":
		return "", nlp.Errorf(nlp.ErrForbidden, "a partner may revoke only its own agents")
	case !isIdentifier(r.RevocationID) || r.InstanceID != "" && !isIdentifier(r.InstanceID):
		return "", nlp.Errorf(nlp.ErrMalformed, "revocation_id and instance_id must be %s", identifierRule)
	case r.InstanceID != "":
		return n.domain + "/" + r.InstanceID, nil
	}
	_, _, _, err := nlp.ParseAgentURI(r.AgentURI)
	return foreignURI(n.domain, r.AgentURI), err
}

// revokeForeign bars a partner's agent until a time, or for good if that is zero.
func (w *withdrawal) revokeForeign(ctx context.Context, id string, until time.Time) error {
	h, fact := hold{holdForeign, id}, markRevoked
	if until.IsZero() {
		fact = markBarred
	}
	w.announce(ctx, h)
	if _, err := w.p.store.SetMark(ctx, h.mark(fact), w.id, until, w.p.now().Time); err != nil {
		return storeError(err)
	}
	w.revoked[h], w.owners = h.refusal(), append(w.owners, id)
	w.note("update", agentTarget(id), metadata{"new_state": fixed(nlp.LifecycleRevoked)})
	return nil
}
