package provider

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/agentproto/agentproto/nlp"
)

// activityStep is how stale LastActiveAt may be, which spares a write a request.
const activityStep = time.Minute

// errUnchanged tells updateAgent that there is nothing to store.
var errUnchanged = errors.New("unchanged")

func errNoAgent() error {
	return (&nlp.Error{Code: nlp.ErrInvalidAgent, Detail: "no such agent", Err: ErrNotFound}).With("reason", "not_found")
}

func agentTarget(instanceID string) string { return "agent:" + instanceID }

func (p *Provider) agent(ctx context.Context, instanceID string) (AgentRecord, error) {
	if !isIdentifier(instanceID) {
		return AgentRecord{}, errNoAgent()
	}
	agent, err := p.store.Agent(ctx, instanceID)
	if errors.Is(err, ErrNotFound) {
		return agent, errNoAgent()
	}
	return agent, storeError(err)
}

// barred returns the refusal for an agent that is suspended or revoked.
func (r *AgentRecord) barred() error {
	var code nlp.Code
	switch state := r.Identity.Lifecycle; {
	case state == nlp.LifecycleActive || state == nlp.LifecycleProvisioned:
		return nil
	case state != nlp.LifecycleSuspended:
		code = nlp.ErrAgentRevoked
	case r.ByDetection:
		code = nlp.ErrRevokedByDetection
	default:
		code = nlp.ErrAgentSuspended
	}
	return (&nlp.Error{Code: code}).With("lifecycle", r.Identity.Lifecycle)
}

// refusal says why the agent may not act now, if it may not.
func (r *AgentRecord) refusal(now nlp.Time) error {
	if id := &r.Identity; id.Lifecycle != nlp.LifecycleRevoked && !now.Before(id.ExpiresAt.Time) {
		return (&nlp.Error{Code: nlp.ErrIdentityExpired}).With("expires_at", id.ExpiresAt)
	}
	return r.barred()
}

// actingAgent returns an agent that may act now.
func (p *Provider) actingAgent(ctx context.Context, instanceID string) (*principal, error) {
	agent, err := p.agent(ctx, instanceID)
	if err == nil {
		err = agent.refusal(p.now())
	}
	if err != nil {
		return nil, err
	}
	return &principal{AgentIdentity: agent.Identity, credentialHash: agent.CredentialHash}, nil
}

func (p *Provider) authenticateAgent(ctx context.Context, peer nlp.Peer) (*nlp.AgentIdentity, error) {
	agent, err := p.agent(ctx, instanceOf(peer.Credential))
	if errors.Is(err, ErrNotFound) {
		return nil, nlp.ErrInvalidAgent
	} else if err != nil {
		return nil, err
	}
	now := p.now()
	if ok, err := p.credentials.matches(ctx, peer.Credential, agent.CredentialHash, now.Time); err != nil {
		return nil, storeError(err)
	} else if !ok {
		return nil, nlp.ErrInvalidAgent
	}
	if agent, err = p.advance(ctx, agent, now); err != nil {
		return nil, err
	}
	if err := agent.refusal(now); err != nil {
		// This comes before the rate limit for an agent, so it has its own.
		if id := agent.Identity.InstanceID; p.refusals.Allow(id, now.Time).Allowed {
			who := principal{AgentIdentity: agent.Identity, peer: peer}
			err = p.recordRefusal(ctx, record{actor: who.actor(), action: "denied", target: agentTarget(id)}, err)
		}
		return nil, err
	}
	return &agent.Identity, nil
}

// advance makes the changes that an agent's authentication brings about
// (chapter 01 §6.3), and returns the agent as it then is.
func (p *Provider) advance(ctx context.Context, agent AgentRecord, now nlp.Time) (AgentRecord, error) {
	id, by := &agent.Identity, systemActor("lifecycle")
	idle := now.Sub(id.LastActiveAt.Time)
	var err error
	switch limit := p.cfg.Limits.AgentIdle; {
	case id.Lifecycle != nlp.LifecycleActive && id.Lifecycle != nlp.LifecycleProvisioned:
		return agent, nil
	case !now.Before(id.ExpiresAt.Time):
		_, err = p.suspend(ctx, by, id.InstanceID, "aid_expired", false)
	case id.Lifecycle == nlp.LifecycleProvisioned:
		err = p.activate(ctx, by, id.InstanceID, nlp.LifecycleProvisioned, "first_authentication")
	case limit > 0 && idle > limit+activityStep:
		_, err = p.suspend(ctx, by, id.InstanceID, "inactive", false)
	case idle >= activityStep:
		_, err = p.updateAgent(ctx, id.InstanceID, func(r *AgentRecord) error {
			r.Identity.LastActiveAt = now
			return nil
		})
	default:
		return agent, nil
	}
	if err != nil {
		return agent, err
	}
	return p.agent(ctx, id.InstanceID)
}

// updateAgent applies change until it is stored, and returns the record that it
// replaced. change must not write through the record's pointers.
func (p *Provider) updateAgent(ctx context.Context, instanceID string, change func(*AgentRecord) error) (AgentRecord, error) {
	for {
		before, err := p.agent(ctx, instanceID)
		if err != nil {
			return before, err
		}
		after := before
		after.Revision++
		if err := change(&after); err != nil {
			return before, err
		}
		if err := p.store.PutAgent(ctx, after); !errors.Is(err, ErrConflict) || ctx.Err() != nil {
			return before, storeError(err)
		}
	}
}

// amendAgent audits and then makes a change to an agent that is not revoked.
// change may return errUnchanged.
func (p *Provider) amendAgent(ctx context.Context, by actor, instanceID string, meta metadata, change func(*AgentRecord) error) error {
	// Requests that arrive together would each audit the same change.
	p.amending.Lock()
	defer p.amending.Unlock()
	guarded := func(r *AgentRecord) error {
		if r.Identity.Lifecycle == nlp.LifecycleRevoked {
			return r.barred()
		}
		return change(r)
	}
	trial, err := p.agent(ctx, instanceID)
	if err == nil {
		err = guarded(&trial)
	}
	if err == nil {
		meta["agent_uri"] = text(trial.Identity.AgentURI)
		err = p.recordThen(ctx, record{actor: by, action: "update", target: agentTarget(instanceID), meta: meta}, func() error {
			_, err := p.updateAgent(ctx, instanceID, guarded)
			return ignore(err, errUnchanged)
		})
	}
	return ignore(err, errUnchanged)
}

func ignore(err, harmless error) error {
	if errors.Is(err, harmless) {
		return nil
	}
	return err
}

// activate makes an agent active if it is in the state from.
func (p *Provider) activate(ctx context.Context, by actor, instanceID string, from nlp.Lifecycle, reason string) error {
	meta := metadata{"previous_state": text(from), "new_state": text(nlp.LifecycleActive), "reason": text(reason)}
	var activated string
	err := p.amendAgent(ctx, by, instanceID, meta, func(r *AgentRecord) error {
		if activated = ""; r.Identity.Lifecycle != from {
			return errUnchanged
		}
		activated = r.Identity.AgentURI
		r.Identity.Lifecycle, r.Identity.LastActiveAt, r.ByDetection = nlp.LifecycleActive, p.now(), false
		return r.refusal(p.now())
	})
	if err == nil && activated != "" {
		p.emit(Event{Kind: EventLifecycle, InstanceID: instanceID, AgentURI: activated, Lifecycle: nlp.LifecycleActive})
	}
	return err
}

// bar suspends or revokes one agent, and its delegations (chapter 01 §6.3).
func (w *withdrawal) bar(ctx context.Context, instanceID string, to nlp.Lifecycle, byDetection bool) error {
	h := hold{holdAgent, instanceID}
	w.announce(ctx, h)
	before, err := w.p.updateAgent(ctx, instanceID, func(r *AgentRecord) error {
		if slices.Contains([]nlp.Lifecycle{to, nlp.LifecycleRevoked}, r.Identity.Lifecycle) {
			return errUnchanged
		}
		r.Identity.Lifecycle, r.ByDetection = to, byDetection
		return nil
	})
	if id := &before.Identity; err == nil {
		w.note("update", agentTarget(instanceID), metadata{"agent_uri": text(id.AgentURI), "previous_state": text(id.Lifecycle), "new_state": text(to)})
		w.p.emit(Event{Kind: EventLifecycle, InstanceID: instanceID, AgentURI: id.AgentURI, Lifecycle: to})
	} else if !errors.Is(err, errUnchanged) {
		return err
	}
	before.Identity.Lifecycle, before.ByDetection = to, byDetection
	w.revoked[h], w.owners = before.barred(), append(w.owners, instanceID)
	return w.revokeTokens(ctx, DelegationFilter{InstanceID: instanceID})
}

func (p *Provider) suspend(ctx context.Context, by actor, instanceID, reason string, byDetection bool) (*withdrawal, error) {
	return p.withdraw(ctx, by, "", reason, func(ctx context.Context, w *withdrawal) error {
		return w.bar(ctx, instanceID, nlp.LifecycleSuspended, byDetection)
	})
}

// Suspend stops an agent until [Admin.Reactivate]. Its running actions are
// killed, its rendered files removed, and its delegations revoked for good.
func (a *Admin) Suspend(ctx context.Context, instanceID, reason string) error {
	return a.do(ctx, func(ctx context.Context) error {
		_, err := a.p.suspend(ctx, a.actor, instanceID, reason, false)
		return err
	})
}

// Reactivate ends a suspension, and resets the threat score of an agent that
// detection suspended. A revoked or expired agent cannot be reactivated.
func (a *Admin) Reactivate(ctx context.Context, instanceID, reason string) error {
	return a.do(ctx, func(ctx context.Context) error {
		agent, err := a.p.agent(ctx, instanceID)
		if err != nil {
			return err
		}
		if agent.ByDetection {
			if err := a.ResetThreat(ctx, instanceID, reason); err != nil {
				return err
			}
		}
		return a.p.activate(ctx, a.actor, instanceID, nlp.LifecycleSuspended, reason)
	})
}
