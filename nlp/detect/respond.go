package detect

import (
	"context"
	"math"
	"strings"

	"github.com/agentproto/agentproto/nlp"
)

// A Response is a change of an agent's level, or a reset (§5.6).
type Response struct {
	Subject, AgentURI string
	From, To          Level
	Score             int
	// IncidentID names the incident behind it. It is empty for decay.
	IncidentID string
	// By and Reason are set for [Detector.Reset].
	By, Reason string
}

// Admit reports whether an agent may perform an action at its level. The error
// is an [*nlp.Error]: [nlp.ErrLimitExceeded] past [Config.YellowRate],
// [nlp.ErrThreatLevel] at Orange, or [nlp.ErrRevokedByDetection] at Red. It
// never tells the score.
func (d *Detector) Admit(ctx context.Context, subject string, action *nlp.Action) error {
	s, err := d.current(ctx, subject)
	switch {
	case err != nil:
		return err
	case s.Level == Green:
		return nil
	case s.Level == Red:
		return &nlp.Error{
			Code: nlp.ErrRevokedByDetection, Detail: "attack detection has barred the agent",
			Resolution: "Ask an administrator to review the agent's incidents.",
		}
	case s.Level == Orange && (d.cfg.Safe == nil || action == nil || !d.cfg.Safe(action)):
		return &nlp.Error{Code: nlp.ErrThreatLevel, Resolution: "Ask an administrator to review the agent's incidents; waiting does not lift this."}
	}
	if decision := d.limiter.Allow(subject, d.cfg.Now()); !decision.Allowed {
		err := nlp.Errorf(nlp.ErrLimitExceeded, "after suspicious actions, the agent is limited to %d a minute", d.cfg.YellowRate)
		err.Resolution = "Wait, and stop sending actions that are refused."
		return err.With("retry_after_seconds", max(1, int(math.Ceil(decision.Reset.Seconds()))))
	}
	return nil
}

// current returns a subject's state after any response that is due.
func (d *Detector) current(ctx context.Context, subject string) (*state, error) {
	s, _, err := d.load(ctx, subject)
	if err != nil || !s.Unanswered && !s.calmed() {
		return s, err
	}
	ctx, cancel := detach(ctx)
	defer cancel()
	// Whoever makes the change responds to it.
	var retry, calmed bool
	var cause string
	s, err = d.update(ctx, subject, func(s *state) {
		retry, calmed, cause, s.Unanswered = s.Unanswered, s.calmed(), s.Cause, false
		if calmed {
			s.Level, s.Cause = Green, ""
		}
	})
	switch {
	case err != nil:
		return nil, err
	case retry:
		_ = d.escalate(ctx, subject, Red, s) // logged; the agent is barred either way
	case calmed && d.respond(ctx, s.response(subject, Yellow)) != nil:
		return d.update(ctx, subject, func(s *state) {
			if s.Level == Green {
				s.Level, s.Cause = Yellow, cause
			}
		})
	}
	return s, nil
}

func (s *state) calmed() bool { return s.Level == Yellow && levelOf(s.score()) == Green }

func (s *state) response(subject string, from Level) Response {
	return Response{Subject: subject, AgentURI: s.AgentURI, From: from, To: s.Level, Score: s.score(), IncidentID: s.Cause}
}

func (d *Detector) respond(ctx context.Context, r Response) error {
	if d.cfg.Respond == nil {
		return nil
	}
	if err := d.cfg.Respond(ctx, r); err != nil {
		d.cfg.Logger.ErrorContext(ctx, "detect: a response failed", "subject", r.Subject, "from", r.From, "to", r.To, "err", err)
		return unavailable(err)
	}
	return nil
}

// escalate responds to a rise to s.Level, going up for as long as that fails.
func (d *Detector) escalate(ctx context.Context, subject string, from Level, s *state) error {
	for {
		failure := d.respond(ctx, s.response(subject, from))
		if failure == nil {
			return nil
		}
		// Statistics alone never bar an agent (§10).
		failed, ceiling := s.Level, Red
		if math.Round(s.Certain) == 0 && failed < Red {
			ceiling = Orange
		}
		var err error
		s, err = d.update(ctx, subject, func(s *state) {
			s.Level, s.Unanswered = max(s.Level, min(failed+1, ceiling)), s.Unanswered || failed == Red
		})
		if err != nil || failed == ceiling {
			return failure
		}
	}
}

// Reset returns an agent to Green with a score of 0, and starts a new learning
// period. by names the administrator; it and reason are required, and are logged
// as an incident (§3.6). If that or [Config.Respond] fails, nothing is reset.
func (d *Detector) Reset(ctx context.Context, subject, by, reason string) error {
	if strings.TrimSpace(by) == "" || strings.TrimSpace(reason) == "" {
		return configError("a reset needs an administrator's name and a reason")
	}
	s, _, err := d.load(ctx, subject)
	if err != nil {
		return err
	}
	incident := d.newIncident(Activity{Subject: subject, AgentURI: s.AgentURI}, Finding{Attack: ScoreReset, Context: reason}, s.score())
	incident.Metadata.By = clip(by)
	if err := d.log(ctx, incident); err != nil {
		return err
	}
	r := Response{Subject: subject, AgentURI: s.AgentURI, From: s.Level, To: Green, IncidentID: incident.ID, By: by, Reason: reason}
	if err := d.respond(ctx, r); err != nil {
		return err
	}
	d.mu.Lock()
	d.profiles.Delete(subject)
	d.mu.Unlock()
	_, err = d.update(ctx, subject, func(s *state) { *s = state{Version: stateVersion, AgentURI: s.AgentURI, At: s.At} })
	return err
}
