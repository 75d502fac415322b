package detect

import (
	"cmp"
	"context"
	"errors"
	"hash/maphash"
	"slices"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/agentproto/agentproto/internal/expiry"
	"github.com/agentproto/agentproto/internal/ratelimit"
	"github.com/agentproto/agentproto/nlp"
)

const (
	// maxTracked bounds the subjects in each table that is kept in memory.
	maxTracked = 10_000
	// recordTimeout bounds work that goes on after its caller has gone.
	recordTimeout = 10 * time.Second
)

// A Detector records incidents and keeps a score and a level for each agent. It
// is safe for concurrent use, and runs no goroutine.
type Detector struct {
	cfg     Config
	limiter *ratelimit.Limiter[string]
	writing stripes

	mu       sync.Mutex
	profiles *expiry.Map[string, *profile]
}

// NewDetector returns a Detector.
func NewDetector(cfg Config) (*Detector, error) {
	if err := cfg.complete(); err != nil {
		return nil, err
	}
	return &Detector{
		cfg:      cfg,
		limiter:  ratelimit.New[string](cfg.YellowRate, time.Minute, maxTracked),
		writing:  stripes{seed: maphash.MakeSeed()},
		profiles: expiry.NewMap[string, *profile](maxTracked),
	}, nil
}

// stripes keeps the writers of one process from racing each other for a record.
type stripes struct {
	seed  maphash.Seed
	locks [64]sync.Mutex
}

func (s *stripes) lock(key string) (unlock func()) {
	mu := &s.locks[maphash.String(s.seed, key)%uint64(len(s.locks))]
	mu.Lock()
	return mu.Unlock
}

// Record scores and logs findings, and responds if the agent's level rises. It
// finishes even if ctx has ended, so hanging up does not erase an attack.
func (d *Detector) Record(ctx context.Context, a Activity, findings ...Finding) error {
	if len(findings) == 0 {
		return nil
	}
	findings = slices.Clone(findings)
	for i := range findings {
		f := &findings[i]
		if !f.Attack.Valid() || f.Severity < 0 || f.Severity > 100 {
			return configError("a finding needs a valid Attack and a Severity up to 100, not %.40q and %d", f.Attack, f.Severity)
		}
		f.Method, f.Severity = cmp.Or(f.Method, ByPattern), cmp.Or(f.Severity, f.Attack.class().severity)
	}
	ctx, cancel := detach(ctx)
	defer cancel()

	incidents := make([]Incident, len(findings))
	var from Level
	s, err := d.update(ctx, a.Subject, func(s *state) {
		from, s.AgentURI = s.Level, cmp.Or(clip(a.AgentURI), s.AgentURI)
		for i, f := range findings {
			incidents[i] = d.apply(s, a, f)
		}
	})
	if err != nil {
		return err
	}
	for _, incident := range incidents {
		err = errors.Join(err, d.log(ctx, incident))
	}
	if s.Level > from { // even if the log is down
		err = errors.Join(err, d.escalate(ctx, a.Subject, from, s))
	}
	return err
}

// apply adds a finding to s, and returns its incident.
func (d *Detector) apply(s *state, a Activity, f Finding) Incident {
	incident := d.newIncident(a, f, s.score())
	s.add(f)
	incident.ScoreAfter = s.score()
	incident.Severity = levelOf(incident.ScoreAfter)
	if (d.cfg.Enforce || f.Method == ByHoneypot) && incident.Severity > s.Level {
		s.Level, s.Cause = incident.Severity, incident.ID
		incident.Response = [...]string{Yellow: "rate_limited", Orange: "scope_restricted", Red: "agent_revoked"}[s.Level]
	} else if f.Blocked {
		incident.Response = "action_blocked"
	}
	return incident
}

func (d *Detector) newIncident(a Activity, f Finding, score int) Incident {
	incident := Incident{
		ID: uuid.NewString(), Time: nlp.NewTime(d.cfg.Now()), AgentURI: clip(a.AgentURI),
		Attack: f.Attack, Category: f.Attack.class().category, BaseSeverity: f.Severity, ScoreBefore: score,
		Evidence: Evidence{Command: clip(a.Command), Pattern: clip(f.Pattern), Method: Method(clip(string(f.Method))), Context: clip(f.Context)},
		Response: "logged", CorrelationID: clip(a.CorrelationID), Metadata: Metadata{Subject: a.Subject},
	}
	if f.Secret != "" {
		incident.Evidence.SecretRef = "{{nl:" + clip(f.Secret) + "}}"
	}
	return incident
}

// A Status is where an agent stands.
type Status struct {
	// Score is from 0 to 100.
	Score int
	// Level is the response in force. It can be above what Score gives until a
	// reset, and below it without [Config.Enforce].
	Level Level
	// IncidentID names the incident that raised Level, if one did.
	IncidentID string
	// Learning reports that the agent's behaviour has no baseline yet.
	Learning bool
}

// Status returns where an agent stands now.
func (d *Detector) Status(ctx context.Context, subject string) (Status, error) {
	s, err := d.current(ctx, subject)
	if err != nil {
		return Status{}, err
	}
	return Status{Score: s.score(), Level: s.Level, IncidentID: s.Cause, Learning: s.Baseline.Hours < d.cfg.Behavior.LearningHours}, nil
}

func detach(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.WithoutCancel(ctx), recordTimeout)
}
