package detect

import (
	"context"
	"fmt"
	"hash/maphash"
	"maps"
	"math"
	"strings"
	"time"
)

const (
	// smoothing is α of §4.4.1.
	smoothing = 0.1
	// pointsPerAnomaly is the severity that each anomalous metric adds.
	pointsPerAnomaly = 10
	profileLifetime  = 7 * 24 * time.Hour
	// maxDistinct bounds the secrets and the action types in a profile.
	maxDistinct = 256
)

// metrics holds the required metrics of §4.4.1, in the order of metricNames.
type metrics [4]float64

var metricNames = [...]string{"actions in an hour", "action types in an hour", "failures in an hour", "secrets in a day"}

// A baseline is what is usual for an agent in an hour in which it is active.
type baseline struct {
	Hours    int     `json:"hours"`
	Mean     metrics `json:"mean"`
	Variance metrics `json:"variance"`
}

// learn takes in one hour: with equal weight while learning, then as §4.4.1 says.
func (b *baseline) learn(m metrics, learningHours int) {
	b.Hours++
	for i, v := range m {
		delta := v - b.Mean[i]
		if b.Hours <= learningHours {
			b.Mean[i] += delta / float64(b.Hours)
			b.Variance[i] += (delta*(v-b.Mean[i]) - b.Variance[i]) / float64(b.Hours)
		} else {
			b.Mean[i] += smoothing * delta
			b.Variance[i] = smoothing*(v-b.Mean[i])*(v-b.Mean[i]) + (1-smoothing)*b.Variance[i]
		}
	}
}

// anomalies describes the metrics that are far above the baseline.
func (b *baseline) anomalies(m metrics, cfg Behavior) (found []string) {
	for i, sigma := range (metrics{cfg.ActionsSigma, cfg.TypesSigma, cfg.FailuresSigma, cfg.SecretsSigma}) {
		// These are counts. Without a floor, one more than a steady rate is an anomaly.
		if m[i]-b.Mean[i] > sigma*max(1, math.Sqrt(b.Variance[i])) {
			found = append(found, fmt.Sprintf("%.0f %s, against a mean of %.1f", m[i], metricNames[i], b.Mean[i]))
		}
	}
	return found
}

// A profile is an agent's recent activity, as this process has seen it.
type profile struct {
	minutes        [60]minute
	types, secrets lastSeen
	// hourEnd is when the hour being sampled for the baseline is over, and
	// sample is the metrics at its latest action.
	hourEnd time.Time
	sample  metrics

	entropyQuiet, behaviorQuiet time.Time
}

type minute struct {
	at                int64
	actions, failures int32
}

// lastSeen maps the hash of a name to its latest use, in Unix seconds.
type lastSeen map[uint64]int64

// count notes names, and returns how many distinct ones were used within span.
func (l lastSeen) count(seed maphash.Seed, now time.Time, span time.Duration, names ...string) float64 {
	oldest := now.Add(-span).Unix()
	maps.DeleteFunc(l, func(_ uint64, at int64) bool { return at <= oldest })
	for _, name := range names {
		if key := maphash.String(seed, name); len(l) < maxDistinct || l[key] != 0 {
			l[key] = now.Unix()
		}
	}
	return float64(len(l))
}

// A sighting is what one action changed in a profile.
type sighting struct {
	now metrics
	// finished is the hour that has just ended, if one has.
	finished   *metrics
	entropyDue bool
}

func (d *Detector) track(subject string, o Outcome, randomOutput bool) (seen sighting) {
	now := d.cfg.Now()
	d.mu.Lock()
	defer d.mu.Unlock()
	p, ok := d.profiles.Get(subject, now)
	if !ok {
		p = &profile{types: lastSeen{}, secrets: lastSeen{}}
	}
	d.profiles.PutEvicting(subject, p, now.Add(profileLifetime), now)
	if !now.Before(p.hourEnd) {
		if ok {
			seen.finished = new(p.sample)
		}
		p.hourEnd = now.Add(time.Hour)
	}
	actions, failures := p.count(now, o.Failed)
	p.sample = metrics{
		actions, p.types.count(d.writing.seed, now, time.Hour, string(o.Type)),
		failures, p.secrets.count(d.writing.seed, now, 24*time.Hour, o.Secrets...),
	}
	seen.now, seen.entropyDue = p.sample, randomOutput && due(&p.entropyQuiet, now)
	return seen
}

// count notes an action, and returns the totals of the last hour.
func (p *profile) count(now time.Time, failed bool) (actions, failures float64) {
	at := now.Unix() / 60
	m := &p.minutes[uint64(at)%uint64(len(p.minutes))]
	if m.at != at {
		*m = minute{at: at}
	}
	if m.actions++; failed {
		m.failures++
	}
	for _, m := range p.minutes {
		if at-m.at < int64(len(p.minutes)) {
			actions, failures = actions+float64(m.actions), failures+float64(m.failures)
		}
	}
	return actions, failures
}

// due reports whether a quiet time is over, and if so starts the next.
func due(quietUntil *time.Time, now time.Time) bool {
	if now.Before(*quietUntil) {
		return false
	}
	*quietUntil = now.Add(quietTime)
	return true
}

// compare brings the baseline up to date, and holds the agent against it.
func (d *Detector) compare(ctx context.Context, subject string, seen sighting) (_ []Finding, err error) {
	cfg := d.cfg.Behavior
	if cfg.LearningHours < 0 {
		return nil, nil
	}
	ctx, cancel := detach(ctx)
	defer cancel()
	var s *state
	if seen.finished != nil {
		s, err = d.update(ctx, subject, func(s *state) { s.Baseline.learn(*seen.finished, cfg.LearningHours) })
	} else {
		s, _, err = d.load(ctx, subject)
	}
	if err != nil || s.Baseline.Hours < cfg.LearningHours {
		return nil, err
	}
	found, now := s.Baseline.anomalies(seen.now, cfg), d.cfg.Now()
	d.mu.Lock()
	defer d.mu.Unlock()
	if p, ok := d.profiles.Get(subject, now); !ok || len(found) == 0 || !due(&p.behaviorQuiet, now) {
		return nil, nil
	}
	return []Finding{{
		Attack: PromptInjection, Method: ByBehavior, Severity: pointsPerAnomaly * len(found),
		Pattern: "BEHAVIOR-DEVIATION", Context: strings.Join(found, "; "),
	}}, nil
}
