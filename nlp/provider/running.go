package provider

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/agentproto/agentproto/nlp"
)

// stopWait bounds how long a revocation waits for the actions that it stops.
const stopWait = 5 * time.Second

// A hold is something that a running action rests on, and that can be revoked.
type hold struct {
	kind holdKind
	id   string
}

type holdKind string

const (
	holdAgent holdKind = "agent"
	// holdForeign is a partner's agent, by instance or by URI.
	holdForeign holdKind = "foreign"
	holdGrant   holdKind = "grant"
	holdToken   holdKind = "token"
	holdSecret  holdKind = "secret"
)

func secretHold(id SecretID) hold { return hold{holdSecret, id.Name + "@" + strconv.Itoa(id.Version)} }

// secret is the inverse of secretHold.
func (h hold) secret() SecretID {
	name, number, _ := strings.Cut(h.id, "@")
	version, _ := strconv.Atoi(number)
	return SecretID{name, version}
}

// The facts that are marked about a hold.
const (
	// markRevoked is a partner's revocation of its agent, which expires, and
	// markBarred ours, which does not.
	markRevoked = "revoked"
	markBarred  = "barred"
	// markSpared lets running actions finish, unless markStopped has followed it.
	markSpared  = "spared"
	markStopped = "stopped"
)

// mark returns the key of a fact about h.
func (h hold) mark(fact string) string { return markKey(fact, string(h.kind), h.id) }

// refusal is what an action gets once h has been revoked.
func (h hold) refusal() error {
	switch h.kind {
	case holdGrant:
		return nlp.Errorf(nlp.ErrNoGrant, "the grant has been revoked").With("grant_id", h.id)
	case holdToken:
		return &nlp.Error{Code: nlp.ErrDelegationRevoked}
	case holdSecret:
		return errNoSecret(h.secret().Name)
	}
	return &nlp.Error{Code: nlp.ErrAgentRevoked}
}

// A stopError is the cause with which a revocation ends an action's context.
type stopError struct {
	revoked hold
	refusal error
}

func (e *stopError) Error() string { return e.refusal.Error() }

type runningAction struct {
	cancel context.CancelCauseFunc
	done   chan struct{}
}

// runningActions is the actions under way in this process.
type runningActions struct {
	mu sync.Mutex
	// holds is nil for an action that has not been authorized yet.
	holds map[*runningAction][]hold
}

func (r *runningActions) enter(ctx context.Context, most int) (context.Context, *runningAction, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.holds) >= most {
		return nil, nil, nlp.Errorf(nlp.ErrUnavailable, "%d actions are running, which is the most", most).With("retry_after_seconds", 1)
	}
	if r.holds == nil {
		r.holds = map[*runningAction][]hold{}
	}
	a := &runningAction{done: make(chan struct{})}
	ctx, a.cancel = context.WithCancelCause(ctx)
	r.holds[a] = nil
	return ctx, a, nil
}

func (r *runningActions) hold(a *runningAction, holds ...hold) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.holds[a] = append(r.holds[a], holds...)
}

func (r *runningActions) leave(a *runningAction) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.holds, a)
	a.cancel(nil)
	close(a.done)
}

func (r *runningActions) authorized() map[*runningAction][]hold {
	r.mu.Lock()
	defer r.mu.Unlock()
	found := map[*runningAction][]hold{}
	for a, holds := range r.holds {
		if holds != nil {
			found[a] = holds
		}
	}
	return found
}

// stop ends the actions that rest on any of revoked, waits until they are gone,
// and counts them.
func (r *runningActions) stop(revoked map[hold]error) int {
	var stopped []*runningAction
	for a, holds := range r.authorized() {
		for _, h := range holds {
			if refusal := revoked[h]; refusal != nil {
				a.cancel(&stopError{h, refusal})
				stopped = append(stopped, a)
				break
			}
		}
	}
	ctx, cancel := context.WithTimeout(context.Background(), stopWait)
	defer cancel()
	for _, a := range stopped {
		select {
		case <-a.done:
		case <-ctx.Done():
		}
	}
	return len(stopped)
}

// lapsed returns the first of holds that the store no longer upholds, and why.
func (p *Provider) lapsed(ctx context.Context, holds []hold) (hold, error) {
	for _, h := range holds {
		if err := p.upheld(ctx, h); err != nil {
			return h, err
		}
	}
	return hold{}, nil
}

func (p *Provider) upheld(ctx context.Context, h hold) error {
	var revoked bool
	var err error
	switch h.kind {
	case holdAgent:
		var agent AgentRecord
		if agent, err = p.agent(ctx, h.id); err == nil {
			return agent.barred()
		}
	case holdForeign:
		if revoked, err = p.marked(ctx, h, markRevoked); err == nil && !revoked {
			revoked, err = p.marked(ctx, h, markBarred)
		}
	case holdGrant:
		var g Grant
		g, err = p.store.Grant(ctx, h.id)
		revoked = g.Revoked
	case holdToken:
		var t DelegationRecord
		t, err = p.store.Delegation(ctx, h.id)
		revoked = t.Revoked
	case holdSecret:
		var versions history
		versions, err = p.historyOf(ctx, h.secret().Name)
		revoked = err == nil && versions.withdrawn(h.secret().Version)
	}
	if revoked {
		return h.refusal()
	}
	return storeError(err)
}

func (p *Provider) marked(ctx context.Context, h hold, fact string) (bool, error) {
	mark, err := p.store.Mark(ctx, h.mark(fact), p.now().Time)
	return err == nil && mark != "", err
}

// spared reports whether the actions that rest on a revoked h may finish.
func (p *Provider) spared(ctx context.Context, h hold) bool {
	if spared, _ := p.marked(ctx, h, markSpared); !spared {
		return false
	}
	stopped, err := p.marked(ctx, h, markStopped)
	return err == nil && !stopped
}

// stopLapsed ends the running actions that another replica has revoked. A store
// that cannot be read stops nothing: those actions were authorized.
func (p *Provider) stopLapsed(ctx context.Context) {
	for a, holds := range p.running.authorized() {
		spared := false
		for _, h := range holds {
			refusal := p.upheld(ctx, h)
			// A token goes with the agent or grant that was spared.
			if refusal == nil || errors.Is(refusal, nlp.ErrUnavailable) || spared && h.kind == holdToken {
				continue
			}
			if spared = p.spared(ctx, h); !spared {
				a.cancel(&stopError{h, refusal})
				break
			}
		}
	}
}

// explain returns what an agent is told when h has been revoked. It is told of
// another agent's fate, or of another's grant, only as the end of its delegation.
func (a *authority) explain(who *principal, h hold, refusal error) error {
	others := h.kind == holdAgent && h.id != who.InstanceID || h.kind == holdGrant && a.agents[0].InstanceID != who.InstanceID
	if others && !errors.Is(refusal, nlp.ErrUnavailable) {
		return &nlp.Error{Code: nlp.ErrDelegationRevoked}
	}
	return refusal
}
