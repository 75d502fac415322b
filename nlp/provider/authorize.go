package provider

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/agentproto/agentproto/nlp"
)

// leaseMargin leaves an action time to fetch its secrets, and to be killed.
const leaseMargin = 2 * time.Minute

// authorize resolves the plan's references, finds a permission for each, and
// takes one use of all that is counted. A dry run takes nothing.
func (j *job) authorize(ctx context.Context) error {
	p, a, now := j.p, j.auth, j.p.now()
	for _, agent := range a.agents {
		if err := agent.capableOf(j.action.Type); err != nil {
			return err
		}
	}
	for _, t := range a.tokens {
		if err := t.allows(&j.action, j.plan); err != nil {
			return err
		}
	}
	if j.partner != nil {
		if err := j.partner.admits(a, j.action.Type, now); err != nil {
			return err
		}
	}
	if err := j.resolve(ctx, now); err != nil {
		return err
	}
	err := j.takeLease(ctx, now)
	if errors.Is(err, nlp.ErrApprovalRequired) && !j.action.DryRun {
		asked := *j.asked
		p.emit(Event{Kind: EventApprovalRequired, InstanceID: j.who.InstanceID, AgentURI: j.who.AgentURI, Action: &asked})
	}
	if err != nil {
		return err
	}
	j.entry.grantID = j.permits[0].grantID
	if j.action.DryRun {
		return nil
	}
	// From here a revocation finds the action; one that came earlier is in the store.
	holds := j.holds()
	p.running.hold(j.run, holds...)
	if h, refusal := p.lapsed(ctx, holds); refusal != nil {
		return a.explain(j.who, h, refusal)
	}
	return nil
}

func (j *job) resolve(ctx context.Context, now nlp.Time) error {
	for _, ref := range j.plan.refs {
		r, h, err := j.p.find(ctx, j.auth, ref, j.action.Context)
		if r.honeypot && !j.action.DryRun {
			return j.touched(r.name.whole)
		}
		if errors.Is(err, errUncovered) {
			return j.auth.noGrant(j.action.Type, r.name)
		}
		if err == nil && h != nil {
			err = r.pick(h, now)
		}
		if err != nil {
			return err
		}
		j.secrets = append(j.secrets, r)
	}
	return nil
}

// takeLease goes on to the next permission when one turns out to be spent.
func (j *job) takeLease(ctx context.Context, now nlp.Time) error {
	approval, err := j.p.approvalFor(ctx, j.who, j.asked, now)
	if err != nil {
		return err
	}
	s := &situation{now: now, addr: j.who.peer.Addr, context: j.action.Context, approved: approval != nil}
	for spent := map[string]*nlp.Error{}; ; {
		if err := j.choosePermits(s, spent); err != nil {
			return err
		}
		j.approved = slices.ContainsFunc(j.permits, func(m permit) bool { return m.Conditions.RequireHumanApproval })
		lease := Lease{Until: now.Add(j.action.Timeout() + leaseMargin), Counters: j.counters(approval)}
		if len(lease.Counters) == 0 {
			return nil
		}
		if lease.ID = uuid.NewString(); j.action.DryRun {
			err = j.p.store.CheckLease(ctx, lease, now.Time)
		} else if err = j.p.store.TakeLease(ctx, lease, now.Time); err == nil {
			j.leaseID = lease.ID
		}
		limit, atLimit := errors.AsType[*LimitError](err)
		switch {
		case !atLimit:
			if err == nil && j.approved {
				j.entry.meta["approved_by"] = text(approval.by)
			}
			return storeError(err)
		case j.approved && limit.Key == approval.counter.Key:
			s.approved = false
		case slices.ContainsFunc(j.auth.tokens, func(t *token) bool { return t.counter().Key == limit.Key }):
			return &nlp.Error{Code: nlp.ErrDelegationUseLimit}
		case spent[limit.Key] != nil:
			return storeError(err) // the store names a counter that it was not given
		default:
			spent[limit.Key] = errAtLimit(limit)
		}
	}
}

func errAtLimit(limit *LimitError) *nlp.Error {
	if limit.Concurrent {
		return &nlp.Error{Code: nlp.ErrConcurrencyLimit}
	}
	return nlp.Errorf(nlp.ErrLimitExceeded, "the grant has no uses left")
}

// choosePermits finds a permission for each secret. An action without secrets
// still runs a command here, so it needs one for its type.
func (j *job) choosePermits(s *situation, spent map[string]*nlp.Error) error {
	secrets := j.secrets
	if len(secrets) == 0 {
		secrets = []resolved{{}}
	}
	j.permits = j.permits[:0]
	for _, r := range secrets {
		m, err := j.auth.choose(j.action.Type, r.name, s, spent)
		if err != nil {
			return err
		}
		intern(&j.permits, m)
	}
	return nil
}

func (j *job) counters(approval *approval) []Counter {
	var counters []Counter
	for _, t := range j.auth.tokens {
		counters = append(counters, t.counter())
	}
	if j.approved {
		counters = append(counters, approval.counter)
	}
	for _, m := range j.permits {
		if c := m.counter(); c.MaxUses >= 0 || c.MaxConcurrent >= 0 {
			counters = append(counters, c)
		}
	}
	return counters
}

// releaseLease gives the use back if the action never began (chapter 02 §8.4.2).
func (j *job) releaseLease(ctx context.Context) {
	if j.leaseID == "" {
		return
	}
	ctx, cancel := detach(ctx)
	defer cancel()
	j.p.fault(j.p.store.ReleaseLease(ctx, j.leaseID, !j.began))
}

// holds lists the authority that the action rests on, causes before what they cascade to.
func (j *job) holds() []hold {
	var holds []hold
	for _, w := range j.auth.agents {
		holds = append(holds, w.standing()...)
	}
	for _, m := range j.permits {
		intern(&holds, hold{holdGrant, m.grantID})
	}
	for _, t := range j.auth.tokens {
		holds = append(holds, hold{holdToken, t.ID})
	}
	return holds
}
