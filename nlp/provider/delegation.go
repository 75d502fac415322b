package provider

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"slices"
	"strings"

	"github.com/google/uuid"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/detect"
)

func (p *Provider) delegationRequest(ctx context.Context, who *principal, r *nlp.DelegationRequest, m *nlp.Message) (*nlp.DelegationResponse, error) {
	entry := record{actor: who.actor(), action: "delegate", target: tokenTarget("new"), correlation: m.ID, meta: metadata{"subject": text(r.Subject)}}
	d, err := p.requestedDraft(ctx, who, r, m.Timestamp)
	if err != nil {
		err = p.recordRefusal(ctx, entry, err)
		p.fault(p.detector.Record(ctx, detect.Activity{Subject: who.InstanceID, AgentURI: who.AgentURI}, delegationFindings(err)...))
		return nil, err
	}
	response := &nlp.DelegationResponse{TokenID: d.token.ID, ExpiresAt: d.token.ExpiresAt}
	if p.cfg.RequireTokenBinding || r.SubjectInstanceID == "" {
		response.BindingKey = nlp.NewCredential(randomKey())
	}
	if err := p.issue(ctx, d, response.BindingKey, entry); err != nil {
		return nil, err
	}
	return response, nil
}

func (p *Provider) requestedDraft(ctx context.Context, who *principal, r *nlp.DelegationRequest, sent nlp.Time) (*draft, error) {
	if err := p.attestPeer(ctx, who); err != nil {
		return nil, err
	}
	if err := p.detector.Admit(ctx, who.InstanceID, nil); err != nil {
		return nil, err
	}
	var from *authority
	var err error
	if r.ParentTokenID == "" {
		from, err = p.authorityOf(ctx, who)
	} else {
		from, err = p.presented(ctx, who, r.ParentTokenID, r.BindingProof, sent)
	}
	if err != nil {
		return nil, err
	}
	d := &draft{from: from, addr: who.peer.Addr}
	return d, p.compose(ctx, d, r, nil)
}

// delegate makes a token for each level of a delegate action, and leaves the
// job with the authority of the last. An agent cannot be called, so the
// provider performs the action in the delegate's name (chapter 02 §5.7).
func (j *job) delegate(ctx context.Context) error {
	for a := j.asked; a.Type == nlp.ActionDelegate; a = a.DelegatedAction {
		r := &nlp.DelegationRequest{Subject: a.DelegateTo, Scope: *a.DelegationScope}
		if len(r.Scope.Actions) == 0 {
			r.Scope.Actions = []nlp.ActionType{j.action.Type}
		}
		d := &draft{from: j.auth, addr: j.who.peer.Addr, inline: true}
		if err := j.p.compose(ctx, d, r, j.action.Context); err != nil {
			return err
		}
		if !j.action.DryRun {
			// Nobody is given the key, so the token serves this action alone.
			entry := record{actor: j.entry.actor, correlation: j.entry.correlation, meta: metadata{"subject": text(r.Subject)}}
			if err := j.p.issue(ctx, d, nlp.NewCredential(randomKey()), entry); err != nil {
				return err
			}
		}
		j.auth = d.authority()
	}
	if n := len(j.auth.tokens); n > 0 {
		last := j.auth.tokens[n-1]
		j.entry.meta["delegation_token_id"] = fixed(last.ID)
		j.entry.meta["delegation_chain"] = text(strings.Join(append(slices.Clone(last.Chain), last.Subject), " > "))
		if j.asked.Type != nlp.ActionDelegate {
			j.entry.actor.delegatedBy = "agent:" + last.Issuer
		}
	}
	return nil
}

// issue signs, audits and stores a token.
func (p *Provider) issue(ctx context.Context, d *draft, key nlp.Credential, entry record) (err error) {
	t, now := d.token, p.now()
	nonce := make([]byte, 16)
	rand.Read(nonce)
	t.Nonce, t.Bound = base64.StdEncoding.EncodeToString(nonce), !key.IsZero()
	signed := *t
	if signed.Signature, err = signJSON(p.signer, t); err != nil {
		return err
	}
	stored := DelegationRecord{
		TokenID: t.ID, ParentID: t.parent(), GrantID: t.GrantID, IssuerID: t.IssuerID, SubjectID: t.SubjectID,
		SubjectURI: t.Subject, BindingKey: key, KeepUntil: t.ExpiresAt.Add(counterMargin),
	}
	if stored.Token, err = strictjson.Marshal(&signed); err != nil {
		return err
	}
	scope, err := strictjson.Marshal(t.Scope)
	if err != nil {
		return err
	}
	entry.action, entry.target, entry.grantID, entry.detail = "create", tokenTarget(t.ID), t.GrantID, string(scope)
	entry.meta["subject_instance_id"], entry.meta["parent_token_id"] = text(t.SubjectID), text(t.parent())
	entry.meta["expires_at"], entry.meta["delegation_chain"] = fixed(t.ExpiresAt.String()), text(strings.Join(t.Chain, " > "))
	err = p.recordThen(ctx, entry, func() error {
		if err := p.countIssue(ctx, d, now); err != nil {
			return err
		}
		return p.store.AddDelegation(ctx, stored, now.Time)
	})
	if err != nil {
		return err
	}
	// A revocation may have passed the new token by, and a suspension can end.
	holds := []hold{{holdGrant, t.GrantID}}
	for _, agent := range d.from.agents {
		holds = append(holds, hold{holdAgent, agent.InstanceID})
	}
	for _, above := range d.from.tokens {
		holds = append(holds, hold{holdToken, above.ID})
	}
	if h, refusal := p.lapsed(ctx, holds); refusal != nil {
		_, err := p.withdraw(ctx, systemActor("delegation"), "", "revoked_while_issued", func(ctx context.Context, w *withdrawal) error {
			return w.revokeTokens(ctx, DelegationFilter{TokenID: t.ID})
		})
		p.fault(err)
		return d.from.explain(d.from.acting(), h, refusal)
	}
	return nil
}

// countIssue holds a permission of n uses to n tokens.
func (p *Provider) countIssue(ctx context.Context, d *draft, now nlp.Time) error {
	lease := Lease{ID: uuid.NewString(), Until: now.Add(storeTimeout)}
	for _, m := range d.permits {
		if c := m.counter(); c.MaxUses >= 0 && len(d.from.tokens) == 0 && !d.inline {
			c.Key, c.MaxConcurrent = "issued/"+c.Key, -1
			lease.Counters = append(lease.Counters, c)
		}
	}
	if len(lease.Counters) == 0 {
		return nil
	}
	err := p.store.TakeLease(ctx, lease, now.Time)
	if _, atLimit := errors.AsType[*LimitError](err); atLimit {
		return nlp.Errorf(nlp.ErrLimitExceeded, "the grant has been delegated as many times as it has uses")
	}
	return err
}

// delegateOf returns the instance that a token is for or, if it is for any
// instance of a URI, the newest that may act.
func (p *Provider) delegateOf(ctx context.Context, r *nlp.DelegationRequest) (*principal, error) {
	if _, _, _, err := nlp.ParseAgentURI(r.Subject); err != nil {
		return nil, err
	}
	instances, err := p.store.Agents(ctx, r.Subject)
	if err != nil {
		return nil, storeError(err)
	}
	var newest *principal
	for _, agent := range instances {
		id := &agent.Identity
		if cmp.Or(r.SubjectInstanceID, id.InstanceID) == id.InstanceID && agent.refusal(p.now()) == nil &&
			(newest == nil || cmp.Or(id.CreatedAt.Compare(newest.CreatedAt.Time), cmp.Compare(id.InstanceID, newest.InstanceID)) > 0) {
			newest = &principal{AgentIdentity: *id}
		}
	}
	if newest == nil {
		return nil, nlp.Errorf(nlp.ErrInvalidConstraints, "the subject is not a registered agent that may act")
	}
	return newest, nil
}
