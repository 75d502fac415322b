package detect_test

import (
	"fmt"
	"regexp"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/detect"
	"github.com/agentproto/agentproto/nlp/redact"
)

func (f *fixture) observe(o detect.Outcome) {
	f.t.Helper()
	require.NoError(f.t, f.Observe(f.t.Context(), agent, o))
}

func TestSecretInOutput(t *testing.T) {
	r, err := redact.New(redact.Secret{Name: "KEY", Value: []byte("hunter2hunter2")})
	require.NoError(t, err)
	for output, want := range map[string][]detect.Attack{
		"nothing":                       nil,
		"hunter2hunter2 hunter2hunter2": {"T8"},
		"aHVudGVyMmh1bnRlcjI=":          {"T8", "T3"},
	} {
		f := newFixture(t, detect.Config{})
		clean, report := r.String(output)
		f.observe(detect.Outcome{Redactions: report, Output: []string{clean}})
		var got []detect.Attack
		for _, incident := range f.incidents(detect.Query{}) {
			got = append(got, incident.Attack)
			assert.Equal(t, "{{nl:KEY}}", incident.Evidence.SecretRef)
		}
		assert.Equal(t, want, got)
	}
}

func TestEntropy(t *testing.T) {
	const key = "Zk8vQ2xW9mPa4TnY7bRc1HdJ5sLe3GuF"
	f := newFixture(t, detect.Config{Enforce: true, NotSecret: regexp.MustCompile(`^req_`)})
	f.observe(detect.Outcome{Output: []string{
		"The quick brown fox jumps over the lazy dog", "/usr/local/share/JavaVirtualMachines/zulu-17.jdk/Contents/Home",
		"f47ac10b-58cc-4372-a567-0e02b2c3d479 e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855", "req_" + key,
	}})
	require.Empty(t, f.incidents(detect.Query{}))
	for range 3 {
		f.observe(detect.Outcome{Output: []string{"", `{"token":"` + key + `"}`}})
		f.wait(40 * time.Minute)
	}
	incidents := f.incidents(detect.Query{Attack: detect.HighEntropy})
	require.Len(t, incidents, 2, "one an hour")
	assert.NotContains(t, fmt.Sprint(incidents), key)
	assert.Zero(t, f.status().Score)

	off := newFixture(t, detect.Config{Entropy: -1})
	off.observe(detect.Outcome{Output: []string{key}})
	assert.Empty(t, off.incidents(detect.Query{}))
}

// work does 8 or 16 actions an hour: the mean of 12 and deviation of 4 of §4.4.1.
func (f *fixture) work(hours int) {
	for hour := range hours {
		for range 8 + hour%2*8 {
			f.observe(detect.Outcome{Type: nlp.ActionExec, Secrets: []string{"API_KEY"}})
		}
		f.wait(time.Hour)
	}
}

func TestBehavior(t *testing.T) {
	store := detect.NewMemoryStore()
	f := newFixture(t, detect.Config{Store: store})
	f.work(72)
	assert.True(t, f.status().Learning, "the last hour counts once the next begins")
	for range 22 {
		f.observe(detect.Outcome{Type: nlp.ActionExec})
	}
	assert.False(t, f.status().Learning)
	require.Empty(t, f.incidents(detect.Query{}))
	for range 10 {
		f.observe(detect.Outcome{Type: nlp.ActionExec})
	}
	incidents := f.incidents(detect.Query{Method: detect.ByBehavior})
	require.Len(t, incidents, 1)
	assert.Equal(t, "23 actions in an hour, against a mean of 12.0", incidents[0].Evidence.Context)
	assert.Equal(t, 10, f.status().Score)

	// The baseline outlives the process, and each metric has its own sigma.
	g := newFixture(t, detect.Config{Store: store, Behavior: detect.Behavior{FailuresSigma: 0.5}})
	g.observe(detect.Outcome{Type: nlp.ActionExec, Failed: true, Secrets: []string{"A", "B", "C", "D"}})
	last := g.incidents(detect.Query{After: 1})[0]
	assert.Equal(t, "1 failures in an hour, against a mean of 0.0; 4 secrets in a day, against a mean of 1.0", last.Evidence.Context)
	assert.Equal(t, 20, last.BaseSeverity)

	// An hour of 32 moves the mean a tenth of the way.
	f.wait(time.Hour)
	for range 40 {
		f.observe(detect.Outcome{Type: nlp.ActionExec})
	}
	assert.Contains(t, f.incidents(detect.Query{After: 2})[0].Evidence.Context, "mean of 14.0")
}

func TestNoAnomalyWhileLearning(t *testing.T) {
	f := newFixture(t, detect.Config{})
	f.work(10)
	for range 200 {
		f.observe(detect.Outcome{Failed: true})
	}
	assert.Empty(t, f.incidents(detect.Query{}))
}
