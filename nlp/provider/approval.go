package provider

import (
	"context"
	"strings"

	"github.com/agentproto/agentproto/nlp"
)

// An approval is a person's consent to one action, good for one use.
type approval struct {
	by      string
	counter Counter
}

// approvalKey ties a token to an agent and to all of an action that bears on
// what it does.
func approvalKey(token, instanceID string, action nlp.Action) (string, error) {
	action.ApprovalToken, action.Purpose, action.DryRun = "", "", false
	data, err := canonical(&action)
	if err != nil {
		return "", nlp.Errorf(nlp.ErrMalformed, "the action has no canonical JSON form: %v", err)
	}
	return markKey("approval", token, instanceID, string(data)), nil
}

// Approve returns a token for [nlp.Action.ApprovalToken] that lets one agent
// perform exactly this action once, within [Limits.ApprovalLifetime], under a
// permission that requires it. [EventApprovalRequired] gives both arguments.
func (a *Admin) Approve(ctx context.Context, instanceID string, action nlp.Action) (string, error) {
	return administer(ctx, a, func(ctx context.Context) (string, error) {
		p, now, token := a.p, a.p.now(), "apr_"+randomKey()
		if err := action.Validate(); err != nil {
			return "", err
		}
		if !p.isForeign(instanceID) {
			if _, err := p.actingAgent(ctx, instanceID); err != nil {
				return "", err
			}
		}
		key, err := approvalKey(token, instanceID, action)
		if err != nil {
			return "", err
		}
		until := nlp.NewTime(now.Add(p.cfg.Limits.ApprovalLifetime))
		entry := record{actor: a.actor, action: "approve", target: agentTarget(instanceID), detail: commandOf(&action), meta: metadata{
			"action_type": fixed(action.Type), "expires_at": fixed(until.String()),
		}}
		err = p.recordThen(ctx, entry, func() error {
			_, err := p.store.SetMark(ctx, key, until.String()+" "+a.name, until.Time, now.Time)
			return err
		})
		if err != nil {
			return "", err
		}
		return token, nil
	})
}

// approvalFor returns nil unless the action carries a live approval of itself.
func (p *Provider) approvalFor(ctx context.Context, who *principal, action *nlp.Action, now nlp.Time) (*approval, error) {
	if action.ApprovalToken == "" {
		return nil, nil
	}
	key, err := approvalKey(action.ApprovalToken, who.InstanceID, *action)
	if err != nil {
		return nil, err
	}
	mark, err := p.store.Mark(ctx, key, now.Time)
	if err != nil || mark == "" {
		return nil, storeError(err)
	}
	var until nlp.Time
	expiry, by, _ := strings.Cut(mark, " ")
	if err := until.UnmarshalText([]byte(expiry)); err != nil {
		return nil, err
	}
	return &approval{by, Counter{Key: key, MaxUses: 1, MaxConcurrent: -1, KeepUntil: until.Add(counterMargin)}}, nil
}
