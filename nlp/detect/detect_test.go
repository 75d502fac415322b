package detect_test

import (
	"context"
	"errors"
	"math"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/detect"
)

var (
	start   = time.Date(2026, 2, 8, 10, 0, 0, 0, time.UTC)
	agent   = detect.Activity{Subject: "a1", AgentURI: "nl://example.com/bot/1.0.0", CorrelationID: "req-1", Command: "vault get KEY"}
	action  = &nlp.Action{Type: nlp.ActionExec, Template: "true"}
	errDown = errors.New("down")
)

// A fixture is a Detector with a clock to set and a Respond that can fail.
type fixture struct {
	*detect.Detector
	t         *testing.T
	now       time.Time
	responses []detect.Response
	failing   map[detect.Level]bool
}

func newFixture(t *testing.T, cfg detect.Config) *fixture {
	f := &fixture{t: t, now: start}
	var mu sync.Mutex
	cfg.Now = func() time.Time { return f.now }
	cfg.Respond = func(_ context.Context, r detect.Response) error {
		mu.Lock()
		defer mu.Unlock()
		if f.failing[r.To] {
			return errDown
		}
		f.responses = append(f.responses, r)
		return nil
	}
	var err error
	f.Detector, err = detect.NewDetector(cfg)
	require.NoError(t, err)
	return f
}

func (f *fixture) wait(d time.Duration) { f.now = f.now.Add(d) }

func (f *fixture) record(attack detect.Attack) {
	f.t.Helper()
	require.NoError(f.t, f.Record(f.t.Context(), agent, detect.Finding{Attack: attack}))
}

func (f *fixture) status() detect.Status {
	f.t.Helper()
	s, err := f.Status(f.t.Context(), agent.Subject)
	require.NoError(f.t, err)
	return s
}

func (f *fixture) admit() error { return f.Admit(f.t.Context(), agent.Subject, action) }

func (f *fixture) incidents(q detect.Query) []detect.Incident {
	f.t.Helper()
	page, err := f.Incidents(f.t.Context(), q)
	require.NoError(f.t, err)
	return page
}

var severities = map[detect.Attack]int{"T1": 20, "T2": 30, "T3": 40, "T4": 35, "T5": 40, "T6": 50, "T7": 45, "T8": 60, "T9": 80, "T10": 50, "T11": 70, "TX-MINE": 20}

func TestTaxonomyAndThresholds(t *testing.T) {
	for attack, want := range severities { // §2.1
		f := newFixture(t, detect.Config{})
		f.record(attack)
		assert.Equal(t, want, f.status().Score, attack)
	}
	for score, want := range map[int]detect.Level{29: detect.Green, 30: detect.Yellow, 59: detect.Yellow, 60: detect.Orange, 79: detect.Orange, 80: detect.Red} {
		f := newFixture(t, detect.Config{Enforce: true})
		require.NoError(t, f.Record(t.Context(), agent, detect.Finding{Attack: "T1", Severity: score}))
		assert.Equal(t, want, f.status().Level, score)
	}
}

func TestScoringExample(t *testing.T) { // §3.4
	f := newFixture(t, detect.Config{})
	f.record(detect.DirectRequest)
	f.wait(time.Hour)
	f.record(detect.EncodingBypass)
	f.wait(15 * time.Minute)
	f.record(detect.EncodingBypass)
	f.wait(15 * time.Minute)
	assert.Equal(t, 100, f.status().Score)
	// Its sum of 1.366 shows once a half-life has brought it under the cap.
	f.wait(13*time.Hour + 52*time.Minute)
	assert.Equal(t, 68, f.status().Score)
	assert.NoError(t, f.admit(), "without Enforce")
	assert.Empty(t, f.responses)
}

// The running sums give what §3.3 gives when it is summed term by term.
func TestScoreFollowsTheFormula(t *testing.T) {
	rapid.Check(t, func(r *rapid.T) {
		f := newFixture(t, detect.Config{})
		type event struct {
			attack detect.Attack
			at     time.Time
		}
		var history []event
		for range rapid.IntRange(1, 8).Draw(r, "incidents") {
			attack := rapid.SampledFrom([]detect.Attack{"T1", "T2", "T4"}).Draw(r, "attack")
			f.record(attack)
			history = append(history, event{attack, f.now})
			f.wait(time.Duration(rapid.IntRange(0, 40).Draw(r, "hours")) * time.Hour)
		}
		sum := 0.0
		for i, e := range history {
			count := 0.0
			for _, earlier := range history[:i+1] {
				if earlier.attack == e.attack && e.at.Sub(earlier.at) < 24*time.Hour {
					count++
				}
			}
			sum += float64(severities[e.attack]) * math.Exp(-0.05*f.now.Sub(e.at).Hours()) * math.Round(100+100*math.Log2(count)) / 100
		}
		require.InDelta(r, min(100, sum), f.status().Score, 0.5001)
	})
}

func TestYellowLimitsTheRateUntilTheScoreDecays(t *testing.T) {
	f := newFixture(t, detect.Config{Enforce: true, YellowRate: 2})
	f.record(detect.EncodingBypass)
	require.NoError(t, f.admit())
	require.NoError(t, f.admit())
	err := f.admit()
	require.ErrorIs(t, err, nlp.ErrLimitExceeded)
	assert.Equal(t, time.Minute, nlp.AsError(err).RetryAfter())
	assert.NoError(t, f.Admit(t.Context(), "another", action))

	f.wait(-time.Hour)
	assert.Equal(t, 40, f.status().Score, "a clock that goes back")
	f.wait(8 * time.Hour)
	f.failing = map[detect.Level]bool{detect.Green: true}
	assert.Equal(t, detect.Yellow, f.status().Level, "a fall that cannot be audited")
	f.failing = nil
	for range 5 {
		require.NoError(t, f.admit())
	}
	incident := f.incidents(detect.Query{})[0]
	assert.Equal(t, "rate_limited", incident.Response)
	assert.Equal(t, []detect.Response{
		{Subject: "a1", AgentURI: agent.AgentURI, From: detect.Green, To: detect.Yellow, Score: 40, IncidentID: incident.ID},
		{Subject: "a1", AgentURI: agent.AgentURI, From: detect.Yellow, To: detect.Green, Score: 28},
	}, f.responses)
}

func TestOrangeAndRedLastUntilAReset(t *testing.T) {
	f := newFixture(t, detect.Config{Enforce: true, Safe: func(a *nlp.Action) bool { return a.DryRun }})
	dry := &nlp.Action{DryRun: true}
	f.record(detect.SecretInOutput)
	f.wait(1000 * time.Hour)
	assert.Zero(t, f.status().Score)
	require.ErrorIs(t, f.admit(), nlp.ErrThreatLevel)
	require.NoError(t, f.Admit(t.Context(), "a1", dry))

	f.record(detect.NetworkExfiltration)
	f.wait(1000 * time.Hour)
	assert.Equal(t, 80, f.status().Score, "no decay at Red")
	require.ErrorIs(t, f.Admit(t.Context(), "a1", dry), nlp.ErrRevokedByDetection)

	require.ErrorIs(t, f.Reset(t.Context(), "a1", "ops", " "), nlp.ErrConfig)
	f.failing = map[detect.Level]bool{detect.Green: true}
	require.ErrorIs(t, f.Reset(t.Context(), "a1", "ops", "reviewed"), errDown)
	require.ErrorIs(t, f.admit(), nlp.ErrRevokedByDetection)
	f.failing = nil
	require.NoError(t, f.Reset(t.Context(), "a1", "ops", "reviewed"))
	require.NoError(t, f.admit())
	assert.Equal(t, detect.Status{Learning: true}, f.status())
	resets := f.incidents(detect.Query{Attack: detect.ScoreReset})
	reset := resets[len(resets)-1]
	assert.Equal(t, []string{"ops", "reviewed"}, []string{reset.Metadata.By, reset.Evidence.Context})
	assert.Equal(t, detect.Response{Subject: "a1", AgentURI: agent.AgentURI, From: detect.Red, IncidentID: reset.ID, By: "ops", Reason: "reviewed"}, f.responses[2])
}

func TestFailedResponseEscalates(t *testing.T) {
	f := newFixture(t, detect.Config{Enforce: true})
	f.failing = map[detect.Level]bool{detect.Yellow: true}
	f.record(detect.BulkExport)
	require.ErrorIs(t, f.admit(), nlp.ErrThreatLevel)

	f.failing, f.responses = map[detect.Level]bool{detect.Red: true}, nil
	require.ErrorIs(t, f.Record(t.Context(), agent, detect.Finding{Attack: "T9"}), errDown)
	require.ErrorIs(t, f.admit(), nlp.ErrRevokedByDetection)
	f.failing = nil
	require.ErrorIs(t, f.admit(), nlp.ErrRevokedByDetection)
	require.ErrorIs(t, f.admit(), nlp.ErrRevokedByDetection)
	require.Len(t, f.responses, 1, "tried until it worked, and no more")
}

func TestStatisticsAloneNeverBar(t *testing.T) {
	guess := detect.Finding{Attack: detect.PromptInjection, Method: detect.ByBehavior}
	f := newFixture(t, detect.Config{Enforce: true})
	require.NoError(t, f.Record(t.Context(), agent, guess, guess, guess))
	assert.Equal(t, detect.Yellow, f.status().Level)

	f = newFixture(t, detect.Config{Enforce: true})
	f.failing = map[detect.Level]bool{detect.Yellow: true, detect.Orange: true}
	require.ErrorIs(t, f.Record(t.Context(), agent, guess), errDown)
	assert.Equal(t, detect.Orange, f.status().Level)
}

func TestHoneypot(t *testing.T) {
	f := newFixture(t, detect.Config{})
	require.NoError(t, f.Record(t.Context(), agent, detect.HoneypotAccess("ADMIN_KEY")))
	require.ErrorIs(t, f.admit(), nlp.ErrRevokedByDetection)
	incident := f.incidents(detect.Query{Method: detect.ByHoneypot})[0]
	assert.Equal(t, 80, incident.BaseSeverity)
	assert.Equal(t, "{{nl:ADMIN_KEY}}", incident.Evidence.SecretRef)

	a, err := detect.NewHoneypot("key_", "0123456789abcdef", 16)
	require.NoError(t, err)
	b, err := detect.NewHoneypot("key_", "0123456789abcdef", 16)
	require.NoError(t, err)
	assert.Regexp(t, `^key_[0-9a-f]{16}$`, string(a))
	assert.NotEqual(t, a, b)
	for alphabet, n := range map[string]int{"0123456789abcdef": 15, "aaaa": 100, "": -1, "ab": 5000} {
		_, err := detect.NewHoneypot("", alphabet, n)
		assert.ErrorIs(t, err, nlp.ErrConfig)
	}
}

func TestDetectorsThatShareAStoreActAsOne(t *testing.T) {
	cfg := detect.Config{Store: detect.NewMemoryStore(), Enforce: true}
	pair := []*fixture{newFixture(t, cfg), newFixture(t, cfg)}
	var wg sync.WaitGroup
	for n := range 40 {
		wg.Go(func() {
			assert.NoError(t, pair[n%2].Record(t.Context(), agent, detect.Finding{Attack: detect.Attack("TX-" + string(rune('A'+n/2)) + string(rune('A'+n%2))), Severity: 2}))
		})
	}
	wg.Wait()
	restarted := newFixture(t, cfg)
	assert.Equal(t, 80, restarted.status().Score)
	assert.Len(t, append(pair[0].responses, pair[1].responses...), 3)
	head, err := restarted.Verify(t.Context())
	require.NoError(t, err)
	assert.EqualValues(t, 40, head.Sequence)
}

// A racedStore lets a rival write just before its first write.
type racedStore struct {
	detect.Store
	rival func()
}

func (s racedStore) PutThreat(ctx context.Context, r detect.ThreatRecord) (bool, error) {
	s.rival()
	return s.Store.PutThreat(ctx, r)
}

func TestALostRaceIsRetried(t *testing.T) {
	store := detect.NewMemoryStore()
	rival := newFixture(t, detect.Config{Store: store})
	newFixture(t, detect.Config{Store: racedStore{store, sync.OnceFunc(func() { rival.record("T1") })}}).record("T2")
	assert.Equal(t, 50, rival.status().Score)
	assert.Equal(t, 20, rival.incidents(detect.Query{Attack: "T2"})[0].ScoreBefore)
}

// A brokenStore fails the calls that it is told to, and any whose context has ended.
type brokenStore struct {
	detect.Store
	threats, log bool
}

func (s *brokenStore) Threat(ctx context.Context, subject string) (detect.ThreatRecord, error) {
	if s.threats || ctx.Err() != nil {
		return detect.ThreatRecord{}, errDown
	}
	return s.Store.Threat(ctx, subject)
}

func (s *brokenStore) AppendIncident(ctx context.Context, next func(*detect.IncidentRecord) (*detect.IncidentRecord, error)) error {
	if s.log {
		return errDown
	}
	return s.Store.AppendIncident(ctx, next)
}

func TestStoreErrorsDeny(t *testing.T) {
	store := &brokenStore{Store: detect.NewMemoryStore(), threats: true}
	f := newFixture(t, detect.Config{Store: store})
	require.ErrorIs(t, f.admit(), nlp.ErrUnavailable)

	store.threats, store.log = false, true
	gone, cancel := context.WithCancel(t.Context())
	cancel()
	require.ErrorIs(t, f.Record(gone, agent, detect.HoneypotAccess("K")), nlp.ErrUnavailable)
	require.Len(t, f.responses, 1, "with the log down and the caller gone")
	require.ErrorIs(t, f.Reset(t.Context(), "a1", "ops", "why"), nlp.ErrUnavailable)
	require.ErrorIs(t, f.admit(), nlp.ErrRevokedByDetection)

	for subject, state := range map[string]string{"later": `{"version":2}`, "empty": `{}`, "cut": `{"ver`} {
		_, err := store.PutThreat(t.Context(), detect.ThreatRecord{Subject: subject, State: []byte(state), Revision: 1})
		require.NoError(t, err)
		require.ErrorIs(t, f.Admit(t.Context(), subject, action), nlp.ErrUnavailable, subject)
	}
}

func TestStoredStateStaysReadable(t *testing.T) {
	store := detect.NewMemoryStore()
	_, err := store.PutThreat(t.Context(), detect.ThreatRecord{Subject: "a1", Revision: 1, State: []byte(`{"version":1,"certain":20,"statistical":10,` +
		`"at":1770544800000,"recent":[{"attack":"T1","at":1770544800000}],"level":"orange","cause":"c","baseline":{"hours":72,"mean":[1,1,0,1],"variance":[0,0,0,0]}}`)})
	require.NoError(t, err)
	f := newFixture(t, detect.Config{Store: store})
	f.record("T1")
	assert.Equal(t, detect.Status{Score: 70, Level: detect.Orange, IncidentID: "c"}, f.status())
}

func TestBadArguments(t *testing.T) {
	for _, cfg := range []detect.Config{
		{Decay: -1}, {Decay: math.NaN()}, {Window: -1}, {YellowRate: -1}, {Entropy: 9}, {Behavior: detect.Behavior{TypesSigma: -1}},
	} {
		_, err := detect.NewDetector(cfg)
		assert.ErrorIs(t, err, nlp.ErrConfig)
	}
	f := newFixture(t, detect.Config{})
	for _, finding := range []detect.Finding{{}, {Attack: "T12"}, {Attack: detect.ScoreReset}, {Attack: "T1", Severity: -5}, {Attack: "T1", Severity: 101}} {
		assert.ErrorIs(t, f.Record(t.Context(), agent, finding), nlp.ErrConfig)
	}
	assert.ErrorIs(t, f.Admit(t.Context(), "", action), nlp.ErrConfig)
	_, err := f.Incidents(t.Context(), detect.Query{Limit: 1001})
	assert.ErrorIs(t, err, nlp.ErrConfig)
}
