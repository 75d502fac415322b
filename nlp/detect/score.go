package detect

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/agentproto/agentproto/internal/strictjson"
)

const (
	stateVersion = 1
	maxSubject   = 512
	// maxRecent bounds the incidents that count towards a frequency factor.
	maxRecent = 256
	// maxStatistical keeps statistics alone from taking an agent past Yellow (§10).
	maxStatistical = 59
	// maxAttempts bounds the retries of a write that other detectors keep winning.
	maxAttempts = 100
)

// A state is the stored form of what is known of a subject. Times are Unix
// milliseconds.
type state struct {
	Version  int    `json:"version"`
	AgentURI string `json:"agent_uri,omitempty"`
	// Every term of §3.3 decays at one rate, so sums taken at one time stand
	// for all the incidents so far.
	Certain     float64 `json:"certain"`
	Statistical float64 `json:"statistical"`
	At          int64   `json:"at"`
	Recent      []mark  `json:"recent,omitempty"`

	Level Level `json:"level"`
	// Cause is the incident that last raised Level.
	Cause string `json:"cause,omitempty"`
	// Unanswered reports that Respond failed for Red, and is to be tried again.
	Unanswered bool     `json:"unanswered,omitzero"`
	Baseline   baseline `json:"baseline,omitzero"`
}

type mark struct {
	Attack Attack `json:"attack"`
	At     int64  `json:"at"`
}

// age moves the sums forward to now. They stand still at Red (§5.1.1), and
// while the clock is behind.
func (s *state) age(now time.Time, cfg *Config) {
	elapsed := now.UnixMilli() - s.At
	if elapsed <= 0 {
		return
	}
	if s.Level != Red {
		recency := math.Exp(-cfg.Decay * float64(elapsed) / float64(time.Hour.Milliseconds()))
		s.Certain *= recency
		s.Statistical *= recency
	}
	s.At = now.UnixMilli()
	s.Recent = slices.DeleteFunc(s.Recent, func(m mark) bool { return s.At-m.At >= cfg.Window.Milliseconds() })
}

// add counts a finding. As in §3.4, its frequency factor is fixed when it occurs.
func (s *state) add(f Finding) {
	if f.Severity == 0 {
		return
	}
	count := 1
	for _, m := range s.Recent {
		if m.Attack == f.Attack {
			count++
		}
	}
	s.Recent = append(s.Recent[max(0, len(s.Recent)-maxRecent+1):], mark{f.Attack, s.At})
	points := float64(f.Severity) * math.Round(100*(1+math.Log2(float64(count)))) / 100
	if f.Method.statistical() {
		s.Statistical = min(s.Statistical+points, maxStatistical)
	} else {
		s.Certain += points
	}
}

func (s *state) score() int { return int(min(100, math.Round(s.Certain+s.Statistical))) }

func checkSubject(subject string) error {
	if subject == "" || len(subject) > maxSubject || !utf8.ValidString(subject) || strings.ContainsRune(subject, 0) {
		return configError("a subject is 1 to %d bytes of text", maxSubject)
	}
	return nil
}

// load returns a subject's state as of now, and its revision.
func (d *Detector) load(ctx context.Context, subject string) (*state, int64, error) {
	if err := checkSubject(subject); err != nil {
		return nil, 0, err
	}
	record, err := d.cfg.Store.Threat(ctx, subject)
	if err != nil {
		return nil, 0, unavailable(err)
	}
	s := &state{Version: stateVersion}
	if record.Revision != 0 {
		s.Version = 0
		if err := strictjson.Unmarshal(record.State, s); err != nil {
			return nil, 0, unavailable(err)
		}
		if s.Version != stateVersion {
			return nil, 0, unavailable(fmt.Errorf("a threat record has the unknown version %d", s.Version))
		}
	}
	s.age(d.cfg.Now(), &d.cfg)
	return s, record.Revision, nil
}

// update applies change atomically, and returns the result. It may call change
// more than once.
func (d *Detector) update(ctx context.Context, subject string, change func(*state)) (*state, error) {
	defer d.writing.lock(subject)()
	for range maxAttempts {
		s, revision, err := d.load(ctx, subject)
		if err != nil {
			return nil, err
		}
		change(s)
		data, err := strictjson.Marshal(s)
		if err != nil {
			return nil, unavailable(err)
		}
		stored, err := d.cfg.Store.PutThreat(ctx, ThreatRecord{Subject: subject, State: data, Revision: revision + 1})
		if err != nil {
			return nil, unavailable(err)
		}
		if stored {
			return s, nil
		}
	}
	return nil, unavailable(errors.New("a threat record keeps changing"))
}
