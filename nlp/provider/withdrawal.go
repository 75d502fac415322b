package provider

import (
	"cmp"
	"context"
	"errors"

	"github.com/google/uuid"

	"github.com/agentproto/agentproto/nlp"
)

// A withdrawal takes access away: first in the store, then from the running
// actions, and only then does it write to the audit log, which may be down.
type withdrawal struct {
	p          *Provider
	by         actor
	id, reason string
	// spare lets the running actions finish.
	spare bool
	// scrubber, if set, is for the notes, and is released after them.
	scrubber *scrubber

	notes   []record
	revoked map[hold]error
	// owners are the agents that lose their files and subscriptions.
	owners []string
	// tokens and stopped count the tokens revoked and the actions ended.
	tokens, stopped int
}

// withdraw calls take, and follows through on all that it did, even if it
// failed halfway or ctx ends. An empty id is a new one.
func (p *Provider) withdraw(ctx context.Context, by actor, id, reason string, take func(context.Context, *withdrawal) error) (*withdrawal, error) {
	ctx, cancel := detach(ctx)
	defer cancel()
	w := &withdrawal{p: p, by: by, id: cmp.Or(id, uuid.NewString()), reason: reason, revoked: map[hold]error{}}
	err := take(ctx, w)
	defer w.scrubber.release()
	if !w.spare {
		w.stopped = p.running.stop(w.revoked)
		w.endSparing(ctx)
	}
	for _, owner := range w.owners {
		p.removeFiles(owner)
		p.subscribers.dropAgent(owner)
	}
	for _, note := range w.notes {
		note.scrubber = w.scrubber
		if _, auditErr := p.record(ctx, note); auditErr != nil {
			return w, errors.Join(err, auditErr)
		}
	}
	return w, err
}

func (w *withdrawal) note(action, target string, meta metadata) {
	if _, given := meta["reason"]; !given {
		meta["reason"] = text(w.reason)
	}
	meta["revocation_id"] = text(w.id)
	w.notes = append(w.notes, record{actor: w.by, action: action, target: target, correlation: w.id, meta: meta})
}

// announce must come before h is revoked in the store, so that no replica stops
// an action that is to be spared.
func (w *withdrawal) announce(ctx context.Context, h hold) {
	if w.spare {
		w.markRunning(ctx, h, markSpared)
	}
}

// endSparing has other replicas stop what an earlier revocation let finish.
func (w *withdrawal) endSparing(ctx context.Context) {
	ctx, cancel := detach(ctx)
	defer cancel()
	for h := range w.revoked {
		if h.kind != holdToken && h.kind != holdSecret && w.p.spared(ctx, h) {
			w.markRunning(ctx, h, markStopped)
		}
	}
}

// markRunning notes a fact about h for as long as an action can run.
func (w *withdrawal) markRunning(ctx context.Context, h hold, fact string) {
	now := w.p.now()
	_, err := w.p.store.SetMark(ctx, h.mark(fact), fact, now.Add(nlp.MaxActionTimeout+leaseMargin), now.Time)
	w.p.fault(err)
}

// revokeTokens revokes what filter selects and all below it, with an audit entry
// for each (chapter 07 §3.8.1).
func (w *withdrawal) revokeTokens(ctx context.Context, filter DelegationFilter) error {
	ctx, cancel := detach(ctx)
	defer cancel()
	tokens, err := w.p.store.RevokeDelegations(ctx, filter)
	if err != nil {
		return storeError(err)
	}
	parents := make(map[string]string, len(tokens))
	for _, t := range tokens {
		parents[t.TokenID] = t.ParentID
	}
	for _, t := range tokens {
		h, meta := hold{holdToken, t.TokenID}, metadata{}
		if t.TokenID != filter.TokenID {
			depth := 0
			for id := t.ParentID; id != filter.TokenID && depth < len(tokens); depth++ {
				var withIt bool
				if id, withIt = parents[id]; !withIt {
					break
				}
			}
			meta = metadata{"reason": fixed("cascade_from_parent"), "root_revocation_id": text(w.id), "cascade_depth": number(depth)}
		}
		w.revoked[h] = h.refusal()
		w.note("delete", tokenTarget(t.TokenID), meta)
	}
	w.tokens += len(tokens)
	return nil
}

func (w *withdrawal) revokeGrant(ctx context.Context, id string) error {
	h := hold{holdGrant, id}
	w.announce(ctx, h)
	if err := w.p.store.RevokeGrant(ctx, id); err != nil {
		return storeError(err)
	}
	w.revoked[h] = h.refusal()
	w.note("delete", grantTarget(id), metadata{})
	return w.revokeTokens(ctx, DelegationFilter{GrantID: id})
}

// revokeAgents revokes instances, and the sub-agents below them (chapter 01
// §10.3). It returns all of them.
func (w *withdrawal) revokeAgents(ctx context.Context, agents []nlp.AgentRef) ([]nlp.AgentRef, error) {
	var err error
	var hung bool
	taken := map[string]bool{}
	// The agents are listed after each round, so that a sub-agent that is being
	// registered either is on the list or finds its parent revoked.
	for done := 0; done < len(agents); {
		for _, agent := range agents[done:] {
			taken[agent.InstanceID] = true
			// Each has its own time, since a URI may have any number of instances.
			step, cancel := detach(ctx)
			failed := w.bar(step, agent.InstanceID, nlp.LifecycleRevoked, false)
			err, hung = errors.Join(err, failed), failed != nil && step.Err() != nil
			if cancel(); hung {
				return agents, err
			}
		}
		done = len(agents)
		step, cancel := detach(ctx)
		all, listErr := w.p.store.Agents(step, "")
		cancel()
		err = errors.Join(err, storeError(listErr))
		for _, r := range all {
			if id := &r.Identity; !taken[id.InstanceID] && id.DelegatedBy != nil && taken[id.DelegatedBy.ParentInstanceID] {
				agents = append(agents, nlp.AgentRef{AgentURI: id.AgentURI, InstanceID: id.InstanceID})
			}
		}
	}
	return agents, err
}
