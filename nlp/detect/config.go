package detect

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"math"
	"regexp"
	"time"

	"github.com/agentproto/agentproto/nlp"
)

// A Config configures a [Detector]. The zero Config records and scores in
// memory, and restricts only an agent that touches a honeypot.
type Config struct {
	// Store holds scores and incidents. Nil: a [MemoryStore].
	Store Store

	// Enforce makes every score set the agent's [Level]. Watch the incidents of
	// your agents first: one secret echoed by curl -v scores 60, which is Orange.
	Enforce bool
	// YellowRate is how many actions a minute are admitted at Yellow and Orange,
	// by each Detector. Zero: 60, half of what a server allows by default.
	YellowRate int
	// Safe reports whether an agent at Orange may perform an action. Nil: none.
	Safe func(*nlp.Action) bool
	// Respond, if set, is told of each change of level and each reset, to audit
	// it and, at Red, to suspend the agent. If it fails for a rise, the agent
	// goes up another level; for a fall, it stays (§5.1.1). It is called
	// concurrently, with no lock held.
	Respond func(context.Context, Response) error
	// OnIncident, if set, gets each incident once it is in the log. It is called
	// concurrently, and must not block.
	OnIncident func(Incident)

	// Decay is λ of §3.3, per hour. Zero: 0.05, a half-life of about 14 hours.
	Decay float64
	// Window is how long an incident makes the next of its type count for more.
	// Zero: 24 hours.
	Window time.Duration

	// Entropy is the bits per character above which a word of output is
	// reported (§4.3). Zero: 4.5; negative: never.
	Entropy float64
	// NotSecret matches words of output that are never reported for entropy.
	NotSecret *regexp.Regexp
	Behavior  Behavior

	// Logger is told of incidents and failed responses. Nil: silent.
	Logger *slog.Logger
	// Now is the clock. Nil: time.Now.
	Now func() time.Time
}

// Behavior configures the comparison of an agent with its own past (§4.4).
type Behavior struct {
	// LearningHours is how many hours with activity make a baseline. Zero: 72;
	// negative: no analysis.
	LearningHours int
	// The standard deviations above its mean at which a metric is anomalous:
	// actions, action types and failures in an hour, and distinct secrets in a
	// day. Zero: 2.5.
	ActionsSigma, TypesSigma, FailuresSigma, SecretsSigma float64
}

func (c *Config) complete() error {
	b := &c.Behavior
	for _, v := range []*float64{&b.ActionsSigma, &b.TypesSigma, &b.FailuresSigma, &b.SecretsSigma} {
		if *v = cmp.Or(*v, 2.5); !positive(*v) {
			return configError("each sigma of Behavior must be positive")
		}
	}
	b.LearningHours = cmp.Or(b.LearningHours, 72)
	c.YellowRate, c.Window = cmp.Or(c.YellowRate, 60), cmp.Or(c.Window, 24*time.Hour)
	c.Decay, c.Entropy = cmp.Or(c.Decay, 0.05), cmp.Or(c.Entropy, 4.5)
	switch {
	case c.YellowRate < 0 || c.Window < 0 || !positive(c.Decay):
		return configError("YellowRate, Window and Decay must be positive")
	case !(c.Entropy <= 8):
		return configError("Entropy is at most 8 bits per character")
	}
	if c.Store == nil {
		c.Store = NewMemoryStore()
	}
	if c.Now == nil {
		c.Now = time.Now
	}
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	return nil
}

func positive(v float64) bool { return v > 0 && !math.IsInf(v, 0) }

func configError(format string, args ...any) error {
	return nlp.Errorf(nlp.ErrConfig, "detect: %s", fmt.Sprintf(format, args...))
}

func unavailable(err error) error {
	return &nlp.Error{Code: nlp.ErrUnavailable, Detail: "attack detection cannot keep its records now", Err: err}
}
