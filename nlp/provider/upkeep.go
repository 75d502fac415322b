package provider

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/nlp"
)

const (
	// upkeepInterval is how soon a replica acts on what another has stored.
	upkeepInterval = time.Second
	// A task that has not ended after taskTimeout is taken up again at taskRetry.
	taskTimeout = 2 * time.Minute
	taskRetry   = 3 * time.Minute
	maxTasks    = 32 // at once
	taskVersion = 1
)

type taskKind string

const (
	taskNotify    taskKind = "rotation_notify"
	taskGraceEnd  taskKind = "rotation_grace_end"
	taskCleanup   taskKind = "rotation_cleanup"
	taskRevoke    taskKind = "revoke"
	taskPropagate taskKind = "propagate"
)

// A task is the stored form of [Task.Data].
type task struct {
	Version int      `json:"version"`
	Kind    taskKind `json:"kind"`

	// Of a rotation: the new version, and the connections that have been told.
	Secret     SecretID `json:"secret,omitzero"`
	RotationID string   `json:"rotation_id,omitempty"`
	Notified   int      `json:"notified,omitzero"`

	// Of a revocation: who ordered it, or whom to tell and how often that failed.
	Revocation *nlp.RevocationRequest `json:"revocation,omitzero"`
	Admin      string                 `json:"admin,omitempty"`
	Partner    string                 `json:"partner,omitempty"`
	Failures   int                    `json:"failures,omitzero"`
}

// errRescheduled is returned by a task that has stored its next attempt.
var errRescheduled = errors.New("rescheduled")

// upkeep is the state of the provider's one background loop.
type upkeep struct {
	wake chan struct{}
	// slots holds a token for each task under way.
	slots chan struct{}
}

func newUpkeep() upkeep {
	return upkeep{wake: make(chan struct{}, 1), slots: make(chan struct{}, maxTasks)}
}

func (u *upkeep) nudge() {
	select {
	case u.wake <- struct{}{}:
	default:
	}
}

func (p *Provider) schedule(ctx context.Context, id string, due time.Time, t *task) error {
	t.Version = taskVersion
	data, err := strictjson.Marshal(t)
	if err == nil {
		err = p.store.PutTask(ctx, Task{ID: id, Due: nlp.NewTime(due).Time, Data: data})
	}
	return storeError(err)
}

// keepUp starts the tasks that are due, and follows other replicas, until Close.
func (p *Provider) keepUp() {
	ticker := time.NewTicker(upkeepInterval)
	defer ticker.Stop()
	failing := false
	for {
		select {
		case <-p.ctx.Done():
			return
		case <-ticker.C:
		case <-p.upkeep.wake:
		}
		ctx, cancel := context.WithTimeout(p.ctx, storeTimeout)
		p.stopLapsed(ctx)
		err := errors.Join(p.startTasks(ctx), p.followRotations(ctx))
		p.removeLapsedFiles(ctx)
		cancel()
		if !failing { // once for an outage, not once a second
			p.fault(err)
		}
		failing = err != nil
	}
}

// keepCheckpoints verifies the log's new entries and publishes its end, until Close.
func (p *Provider) keepCheckpoints() {
	ticker := time.NewTicker(p.cfg.Limits.CheckpointInterval)
	defer ticker.Stop()
	for {
		select {
		case <-p.ctx.Done():
			return
		case <-ticker.C:
		}
		c, err := p.checkpoint(p.ctx)
		if p.fault(ignore(err, nlp.ErrAuditIntegrity)); err == nil {
			p.publish(c)
		}
	}
}

func (p *Provider) startTasks(ctx context.Context) error {
	now, free := p.now(), maxTasks-len(p.upkeep.slots)
	if free == 0 {
		return nil
	}
	due, err := p.store.ClaimTasks(ctx, now.Time, now.Add(taskRetry), free)
	for _, stored := range due {
		p.upkeep.slots <- struct{}{}
		p.busy.Go(func() {
			p.fault(p.runTask(stored))
			if <-p.upkeep.slots; len(due) == free {
				p.upkeep.nudge() // more may be due
			}
		})
	}
	return err
}

func (p *Provider) runTask(stored Task) error {
	ctx, cancel := context.WithTimeout(p.ctx, taskTimeout)
	defer cancel()
	// A task of a later release stays for a replica that knows it.
	var t task
	err := strictjson.Unmarshal(stored.Data, &t)
	switch {
	case err != nil:
	case t.Version != taskVersion:
		err = fmt.Errorf("its version is %d", t.Version)
	case t.Kind == taskNotify, t.Kind == taskGraceEnd, t.Kind == taskCleanup:
		err = p.rotationPhase(ctx, &t)
	case t.Kind == taskRevoke && t.Revocation != nil:
		err = p.revokeScheduled(ctx, &t)
	case t.Kind == taskPropagate && t.Revocation != nil:
		_, err = p.tellPartner(ctx, stored.ID, &t)
	default:
		err = fmt.Errorf("its kind is %.64q", t.Kind)
	}
	if err == nil {
		err = p.finishTask(ctx, stored.ID)
	}
	if err = ignore(err, errRescheduled); err != nil {
		return fmt.Errorf("nlp: task %s: %w", stored.ID, err)
	}
	return nil
}

func (p *Provider) finishTask(ctx context.Context, id string) error {
	ctx, cancel := detach(ctx)
	defer cancel()
	return p.store.DeleteTask(ctx, id)
}
