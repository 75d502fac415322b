package provider

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/redact"
)

const (
	maxRotations       = 500 // in one reply
	maxRotationReason  = 256
	maxRotationPattern = 64
)

// A Rotation says how a secret's old version is retired (chapter 08 §8.2).
type Rotation struct {
	// Grace is how long the old version stays in good standing. Zero: one hour;
	// negative: none.
	Grace time.Duration
	// Deprecation is how long after that it can still be used, with a warning
	// in the audit log. Then it is destroyed. Zero: 24 hours; negative: none.
	Deprecation time.Duration
	// Reason goes to the audit log, and to the agents. Empty: "scheduled_rotation".
	Reason string
}

// Rotate stores a copy of value as a secret's next version, and tells the agents
// that may use it. From its return, @latest is the new version; running actions
// keep the old one. For a secret that has leaked, use [Admin.RemoveSecret].
// A value that the secret has already is [ErrConflict].
func (a *Admin) Rotate(ctx context.Context, name string, value []byte, rotation Rotation) (*nlp.RotationNotification, error) {
	return administer(ctx, a, func(ctx context.Context) (*nlp.RotationNotification, error) {
		p := a.p
		v, err := p.rotatedVersion(ctx, redact.Secret{Name: name, Value: value}, rotation)
		if err != nil {
			return nil, err
		}
		scrubber, err := p.scrubberFor(ctx, []redact.Secret{{Name: name, Value: value}})
		if err != nil {
			return nil, err
		}
		defer scrubber.release()
		v.Reason = cut(scrubber.logText(v.Reason), maxRotationReason)
		entry := rotationEntry(v, "rotate", metadata{"new_version": versionDatum(v.Version), "initiated_by": text(a.actor.delegatedBy), "reason": text(v.Reason)})
		entry.actor, entry.scrubber = a.actor, scrubber

		// The tasks go first, so that a crash leaves no version without them.
		notify := &task{Kind: taskNotify, Secret: v.SecretID, RotationID: v.RotationID}
		err = p.recordThen(ctx, entry, func() error {
			soonest := v.CreatedAt.Add(taskRetry)
			err := errors.Join(p.schedulePhase(ctx, *notify, soonest),
				p.schedulePhase(ctx, task{Kind: taskGraceEnd, Secret: v.SecretID, RotationID: v.RotationID}, v.GraceEnds.Time))
			if err != nil {
				return err
			}
			return p.store.AddSecret(ctx, *v, value)
		})
		if err != nil {
			return nil, err
		}
		p.watch.changed()
		p.fault(p.startNotifying(ctx, notify, v))
		return noticeOf(v), nil
	})
}

func (p *Provider) rotatedVersion(ctx context.Context, s redact.Secret, r Rotation) (*SecretRecord, error) {
	if err := checkSecret(s); err != nil {
		return nil, err
	}
	h, err := p.historyOf(ctx, s.Name)
	if err != nil || !h.live() {
		return nil, cmp.Or(err, errNoSecret(s.Name))
	}
	if _, err := p.nextVersion(ctx, s, h.latest().Honeypot); !errors.Is(err, ErrConflict) {
		return nil, cmp.Or(err, fmt.Errorf("%w: %s has this value already", ErrConflict, s.Name))
	}
	v := &SecretRecord{
		SecretID: SecretID{s.Name, h.latest().Version + 1}, CreatedAt: p.now(), Honeypot: h.latest().Honeypot,
		RotationID: "rot_" + uuid.NewString(), Reason: cmp.Or(r.Reason, "scheduled_rotation"),
	}
	v.GraceEnds = nlp.NewTime(v.CreatedAt.Add(max(cmp.Or(r.Grace, time.Hour), 0)))
	v.CleanupAt = nlp.NewTime(v.GraceEnds.Add(max(cmp.Or(r.Deprecation, 24*time.Hour), 0)))
	return v, nil
}

func (t *task) phaseID() string { return t.RotationID + "/" + string(t.Kind) }

func (p *Provider) schedulePhase(ctx context.Context, t task, due time.Time) error {
	return p.schedule(ctx, t.phaseID(), due, &t)
}

// startNotifying tells the open connections, and leaves webhooks, which may be
// slow, to the background.
func (p *Provider) startNotifying(ctx context.Context, t *task, v *SecretRecord) error {
	ctx, cancel := detach(ctx)
	defer cancel()
	t.Notified = p.subscribers.announce(ctx, p, v)
	defer p.upkeep.nudge()
	if len(p.webhooksFor(v)) > 0 {
		return p.schedulePhase(ctx, *t, v.CreatedAt.Time)
	}
	if err := p.rotationPhase(ctx, t); err != nil {
		return err
	}
	return p.finishTask(ctx, t.phaseID())
}

// rotationPhase does and audits one of the phases of chapter 08 §8.4.
func (p *Provider) rotationPhase(ctx context.Context, t *task) error {
	h, err := p.historyOf(ctx, t.Secret.Name)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(h, func(v SecretRecord) bool { return v.RotationID == t.RotationID })
	if i < 0 {
		return p.awaitRotation(ctx, t)
	}
	v, old := &h[i], SecretID{t.Secret.Name, t.Secret.Version - 1}
	switch t.Kind {
	case taskNotify:
		delivered := p.callWebhooks(ctx, v)
		if p.ctx.Err() != nil {
			return errClosed() // the next provider on this store takes it up
		}
		_, err = p.record(ctx, rotationEntry(v, "rotation_notification", metadata{"recipients_notified": number(t.Notified + delivered)}))
	case taskGraceEnd:
		if _, err = p.record(ctx, rotationEntry(v, "rotation_grace_expired", metadata{"deprecated_version": versionDatum(old.Version)})); err == nil {
			err = p.schedulePhase(ctx, task{Kind: taskCleanup, Secret: t.Secret, RotationID: t.RotationID}, v.CleanupAt.Time)
			p.upkeep.nudge()
		}
	default:
		if err = p.store.RemoveSecret(ctx, old); err == nil {
			p.watch.changed()
			_, err = p.record(ctx, rotationEntry(v, "rotation_cleanup", metadata{"removed_version": versionDatum(old.Version)}))
		}
	}
	return err
}

// awaitRotation handles a task whose version is not stored. With no grace it may
// be ahead of it; after that long the rotation has failed, and the task goes.
func (p *Provider) awaitRotation(ctx context.Context, t *task) error {
	if t.Failures++; time.Duration(t.Failures)*upkeepInterval > taskRetry {
		return nil
	}
	return cmp.Or(p.schedulePhase(ctx, *t, p.now().Add(upkeepInterval)), errRescheduled)
}

func rotationEntry(v *SecretRecord, action string, meta metadata) record {
	meta["secret_ref"], meta["rotation_id"] = fixed(v.Name), fixed(v.RotationID)
	return record{actor: systemActor("rotation"), action: action, target: v.Name, correlation: v.RotationID, meta: meta}
}

func noticeOf(v *SecretRecord) *nlp.RotationNotification {
	return &nlp.RotationNotification{
		SecretRef: v.Name, PreviousVersion: nlp.SecretVersion(v.Version - 1).String(), NewVersion: nlp.SecretVersion(v.Version).String(),
		RotationID: v.RotationID, GracePeriodEnds: v.GraceEnds, Reason: v.Reason, RotatedAt: v.CreatedAt,
	}
}

// listRotations serves a poll (chapter 08 §8.3).
func (p *Provider) listRotations(ctx context.Context, who *principal, q *nlp.RotationQuery) (*nlp.RotationList, error) {
	if len(q.Secrets) > maxRotationPattern || !validPatterns(q.Secrets) {
		return nil, nlp.Errorf(nlp.ErrMalformed, "secrets takes up to %d names or patterns such as api/*", maxRotationPattern)
	}
	usable, err := p.usableSecrets(ctx, who)
	if err != nil {
		return nil, err
	}
	found := slices.DeleteFunc(slices.Concat(usable...), func(v SecretRecord) bool {
		return v.RotationID == "" || v.CreatedAt.Before(q.Since.Time) || len(q.Secrets) > 0 && !storedName(v.Name).matches(q.Secrets)
	})
	slices.SortStableFunc(found, func(a, b SecretRecord) int { return a.CreatedAt.Compare(b.CreatedAt.Time) })
	list := &nlp.RotationList{HasMore: len(found) > maxRotations}
	for i := range min(len(found), maxRotations) {
		list.Rotations = append(list.Rotations, *noticeOf(&found[i]))
	}
	return list, nil
}
