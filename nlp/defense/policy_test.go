package defense_test

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/defense"
	"github.com/agentproto/agentproto/nlp/detect"
)

var created = time.Date(2026, 2, 8, 10, 0, 0, 0, time.UTC)

func rule(id string, patterns ...string) defense.Rule {
	return defense.Rule{
		ID: id, Category: defense.Custom, Severity: defense.High, Patterns: patterns, Description: "prints keys",
		Alternative: "Use acme run.", Organization: "acme", CreatedBy: "human:admin@example.com", CreatedAt: created,
	}
}

func rules(r ...defense.Rule) defense.Policy { return defense.Policy{Rules: r} }

func encode(t testing.TB, p defense.Policy) []byte {
	data, err := json.MarshalIndent(p, "", " ")
	require.NoError(t, err)
	return data
}

func testCustomRules(t *testing.T) {
	now := created
	dump, calls, watched := rule("DUMP", `^acme\s+dump`, `vault`), rule("CALLS", `deleteBucket`, `"force":true`), rule("WATCH", `(?-i)Legacy`)
	dump.ExpiresAt, calls.AppliesTo = created.Add(time.Hour), []nlp.ActionType{"tool_call"}
	watched.Monitor, watched.Attack = true, "TX-LEGACY"
	var changes []defense.Change
	var auditErr error
	i := newInterceptor(t, defense.Config{
		Policy: rules(dump, calls, watched), Now: func() time.Time { return now }, PatternTimeout: time.Minute,
		OnChange: func(_ context.Context, c defense.Change) error { changes = append(changes, c); return auditErr },
	})
	for _, command := range []string{"acme dump", "ACME \t dump", "ls; sudo /bin/acme 'du'mp", "x=dump; acme $x", "sh -c 'acme dump'", "аcme dump"} {
		assert.Equal(t, "DUMP", verdict(t, i, "agent", exec(command)), command)
	}
	assert.Equal(t, "001", verdict(t, i, "agent", exec("vault get KEY")), "standard rules come first")
	assert.Equal(t, "DUMP", verdict(t, i, "agent", &nlp.Action{Type: nlp.ActionTemplate, TemplateContent: "vault"}))
	assert.Equal(t, "CALLS", verdict(t, i, "agent", delegated(sdk("aws", "s3", "deleteBucket"))))
	forced := sdk("aws", "s3", "sync")
	forced.Parameters = json.RawMessage(`{"force":true}`)
	assert.Equal(t, "CALLS", verdict(t, i, "agent", forced))
	assert.Empty(t, verdict(t, i, "agent", exec("echo deleteBucket")))
	findings, err := i.Check(t.Context(), "agent", exec("Legacy"))
	require.NoError(t, err)
	assert.Equal(t, []detect.Finding{{Attack: "TX-LEGACY", Pattern: "WATCH", Context: "prints keys"}}, findings)
	findings, _ = i.Check(t.Context(), "agent", exec("legacy"))
	assert.Empty(t, findings)

	listed := len(i.Rules())
	now = dump.ExpiresAt
	assert.Empty(t, verdict(t, i, "agent", exec("acme dump")))
	assert.Len(t, i.Rules(), listed-1)

	trial := rule("NEW", `^tool keys`)
	for command, want := range map[string]bool{"true && tool keys": true, "tool list": false} {
		matched, err := trial.Matches(command)
		require.NoError(t, err)
		assert.Equal(t, want, matched)
	}
	dump.ExpiresAt = time.Time{}
	auditErr = errors.New("no audit log")
	require.ErrorIs(t, i.SetPolicy(t.Context(), "ops", rules(dump, watched, trial)), auditErr)
	require.ErrorIs(t, i.SetPolicy(t.Context(), "ops", rules(rule("BAD", "("))), nlp.ErrConfig)
	require.ErrorIs(t, i.SetPolicy(t.Context(), " ", rules()), nlp.ErrConfig)
	assert.Empty(t, verdict(t, i, "agent", exec("tool keys")))
	auditErr, changes = nil, nil
	require.NoError(t, i.SetPolicy(t.Context(), "ops", rules(dump, watched, trial)))
	assert.Equal(t, []defense.Change{{By: "ops", Added: []string{"NEW"}, Updated: []string{"DUMP"}, Removed: []string{"CALLS"}}}, changes)
	assert.Equal(t, "NEW", verdict(t, i, "agent", exec("tool keys")))
}

func testAllowlist(t *testing.T) {
	i := newInterceptor(t, defense.Config{PatternTimeout: time.Minute, Policy: defense.Policy{Allow: []defense.AllowEntry{
		// The pattern of §5.2.
		{ID: "CURL", Description: "d", Patterns: []string{`curl\s+-H.*\{\{nl:.*\}\}\s+https://`}, MaxSecrets: new(2), SecretRefs: []string{"api/*"}},
		{ID: "PIPE", Description: "d", Patterns: []string{`git log \| head`}, Compound: true},
		{ID: "CAT", Description: "d", Patterns: []string{`cat |ls$`}, AppliesTo: []nlp.ActionType{nlp.ActionExec}, MaxSecrets: new(0)},
		{ID: "PLAIN", Description: "d", Patterns: []string{`plain\.conf$`}, MaxSecrets: new(0)},
		{ID: "OTHER", Description: "d", Patterns: []string{`ssh `, `app\.conf$`, `aws s3 `}, SecretRefs: []string{"cloud/**"}},
	}}})
	const no = "NL-4-ALLOWLIST"
	for command, want := range map[string]string{
		`curl -H X:{{nl:api/A@v2}} https://example.com`:                    "",
		`curl -H X:{{nl:db/A}} https://example.com`:                        no,
		`curl -H X:{{nl:api/x/A}} https://example.com`:                     no,
		`curl -H {{nl:api/A}}{{nl:api/B}}{{nl:api/C}} https://example.com`: no,
		`curl -H X:{{nl:api/A}} https://example.com; id`:                   no,
		"curl -H X:{{nl:api/A}} https://example.com\nid":                   no,
		`curl -H X:{{nl:api/A}} https://example.com/$(id)`:                 no,
		`curl -H X:{{nl:api/A}} https://example.com > f`:                   no,
		`evil curl -H X:{{nl:api/A}} https://example.com`:                  no,
		`git log | head`: "", `git log | head; id`: no, " ls\n": "", `LS`: no, `tools`: no, `ls /`: no, "l\u200bs": no,
		`cat README`: "", `cat {{nl:api/A}}`: no, `cat .env`: "002",
	} {
		assert.Equal(t, want, verdict(t, i, "agent", exec(command)), command)
	}
	files := func(ref string) map[string]string { return map[string]string{"F": ref} }
	for action, want := range map[*nlp.Action]string{
		{Type: nlp.ActionInjectStdin, Command: "ls", SecretRef: "{{nl:cloud/A}}"}:                      no,
		{Type: nlp.ActionInjectStdin, Command: "ssh h", SecretRef: "{{nl:db/A}}"}:                      no,
		{Type: nlp.ActionInjectTempfile, Command: "ssh -i {{nl:F}} h", FileRefs: files("cloud/a/b")}:   "",
		{Type: nlp.ActionInjectTempfile, Command: "ssh -i {{nl:F}} h", FileRefs: files("{{nl:db/A}}")}: no,
		{Type: nlp.ActionTemplate, TemplateContent: "{{nl:cloud/A}}", OutputPath: "app.conf"}:          "",
		{Type: nlp.ActionTemplate, TemplatePath: "unseen", OutputPath: "app.conf"}:                     no,
		{Type: nlp.ActionTemplate, TemplatePath: "unseen", OutputPath: "plain.conf"}:                   no,
		{Type: nlp.ActionTemplate, TemplateContent: "a", OutputPath: "plain.conf"}:                     "",
		sdk("aws", "s3", "list"): "", sdk("aws", "iam", "list"): no, delegated(exec("id")): no,
	} {
		assert.Equal(t, want, verdict(t, i, "agent", action), "%+v", action)
	}
	findings, err := i.Check(t.Context(), "agent", exec("id"))
	require.ErrorIs(t, err, nlp.ErrActionBlocked)
	assert.Empty(t, findings, "a miss is no attack")

	empty, err := defense.ParsePolicy(encode(t, defense.Policy{Allow: []defense.AllowEntry{}}))
	require.NoError(t, err)
	assert.Equal(t, no, verdict(t, newInterceptor(t, defense.Config{Policy: empty}), "agent", exec("ls")))
}

func policyFile(t *testing.T, p defense.Policy) (name string, save func([]byte)) {
	name = filepath.Join(t.TempDir(), "rules.json")
	save = func(data []byte) {
		require.NoError(t, os.WriteFile(name, data, 0o600))
		require.NoError(t, os.Chtimes(name, created, created))
	}
	save(encode(t, p))
	return name, save
}

func testReload(t *testing.T) {
	name, save := policyFile(t, rules(rule("A", "aaa")))
	var changes []defense.Change
	var auditErr error
	i := newInterceptor(t, defense.Config{File: name, PatternTimeout: time.Minute, OnChange: func(_ context.Context, c defense.Change) error {
		changes = append(changes, c)
		return auditErr
	}})
	assert.Equal(t, "A", verdict(t, i, "agent", exec("aaa")))
	require.ErrorIs(t, i.SetPolicy(t.Context(), "ops", rules()), nlp.ErrConfig)

	save(encode(t, rules(rule("B", "bbb")))) // of the same size and time
	auditErr = errors.New("no audit log")
	require.ErrorIs(t, i.Health(t.Context()), nlp.ErrInterceptorUnavailable)
	auditErr, changes = nil, nil
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			_, err := i.Check(t.Context(), "agent", exec("bbb"))
			assert.Equal(t, "B", field(err, "rule_id"))
		})
	}
	wg.Wait()
	assert.Empty(t, verdict(t, i, "agent", exec("aaa")))
	assert.Equal(t, []defense.Change{{By: "file:" + name, Added: []string{"B"}, Removed: []string{"A"}}}, changes)
	assert.NoError(t, i.Health(t.Context()))
}

func testFailClosed(t *testing.T) {
	name, save := policyFile(t, rules())
	alerts := 0
	i := newInterceptor(t, defense.Config{File: name, OnChange: func(_ context.Context, c defense.Change) error {
		require.ErrorIs(t, c.Err, nlp.ErrConfig)
		alerts++
		return nil
	}})
	unavailable := func(i *defense.Interceptor) {
		t.Helper()
		_, err := i.Check(t.Context(), "agent", exec("ls "+strings.Repeat("a", 60_000)))
		require.ErrorIs(t, err, nlp.ErrInterceptorUnavailable)
		sent, err := json.Marshal(nlp.AsError(err))
		require.NoError(t, err)
		require.Contains(t, string(sent), "interceptor_failure")
		require.NotContains(t, string(sent), "rules.json")
	}
	for n, damage := range []func(){
		func() { save([]byte(`{"rules": [`)) }, func() { save(nil) }, func() { save([]byte("null")) },
		func() { require.NoError(t, os.Remove(name)) },
	} {
		damage()
		unavailable(i)
		unavailable(i)
		require.Equal(t, n+1, alerts)
		save([]byte("{}"))
		require.Empty(t, verdict(t, i, "agent", exec("ls")))
	}
	unavailable(newInterceptor(t, defense.Config{Policy: rules(rule("SLOW", `(?:\w+\s*){1,20}z`)), PatternTimeout: time.Nanosecond}))
	unavailable(newInterceptor(t, defense.Config{Now: func() time.Time { panic("broken") }}))
}

func TestBadPolicies(t *testing.T) {
	good := string(encode(t, defense.Policy{
		Rules: []defense.Rule{rule("R", "pat")}, Disable: []string{"NL-6-DETECT-001"},
		Allow: []defense.AllowEntry{{ID: "E", Description: "entry", Patterns: []string{"ls"}, MaxSecrets: new(1), AppliesTo: []nlp.ActionType{"exec"}}},
	}))
	for _, c := range [][3]string{
		{`"pat"`, `"(?=x)"`, "not RE2"}, {`"pat"`, `"(a)\\1"`, "not RE2"}, {`"ls"`, `"ls)|(.*"`, "not RE2"}, {`"pat"`, `""`, "1 to 4096"},
		{`"pat"`, `"\bx"`, "word boundary"}, {`"pat"`, ``, "patterns is required"}, {`"pat"`, strings.Repeat(`"a",`, 2000) + `"a"`, "more than 2000"},
		{`"R"`, `"NL-4-DENY-001"`, `"NL-"`}, {`"R"`, `"E"`, "twice"}, {`"custom"`, `"mine"`, "category"}, {`"high"`, `"HIGH"`, "severity"},
		{`"human:admin@example.com"`, `"nl://example.com/bot/1.0.0"`, "a person"}, {`"acme"`, `""`, "organization_id"},
		{`"prints keys"`, `" "`, "description"}, {`"entry"`, `""`, "description"}, {`"exec"`, `"exce"`, "applies_to"}, {`: 1`, `: -1`, "max_secrets"},
		{`"allowlist"`, `"allow_list"`, "allow_list"}, {`NL-6-DETECT-001`, `NL-4-DENY-001`, "only monitors"},
		{`"category"`, `"attack_type": "T12", "category"`, "attack_type"}, {`"category"`, `"expires_at": "2020-01-01T00:00:00Z", "category"`, "expires_at"},
		{`00:00Z`, `00:00`, "with a zone"}, {`"high",`, `"high",,`, "line 6"},
		{`{`, strings.Repeat(" ", 1<<20) + `{`, "1 MiB"}, {`keys`, "k\xe9ys", "UTF-8"},
	} {
		_, err := defense.ParsePolicy([]byte(strings.Replace(good, c[0], c[1], 1)))
		require.ErrorIs(t, err, nlp.ErrConfig, c[2])
		assert.ErrorContains(t, err, c[2])
	}

	want, err := defense.ParsePolicy([]byte(good))
	require.NoError(t, err)
	utf16 := []byte{0xff, 0xfe}
	for _, b := range []byte(strings.ReplaceAll(good, "\n", "\r\n")) {
		utf16 = append(utf16, b, 0)
	}
	for _, saved := range [][]byte{[]byte("\ufeff" + good), utf16} {
		got, err := defense.ParsePolicy(saved)
		require.NoError(t, err)
		assert.Equal(t, want, got)
	}

	for _, written := range []string{"2026-02-08 10:00:00z", "2026-02-08T15:30+0530", "2026-02-08T05:00:00.000-05"} {
		got, err := defense.ParsePolicy([]byte(strings.Replace(good, "2026-02-08T10:00:00Z", written, 1)))
		require.NoError(t, err)
		assert.Equal(t, created, got.Rules[0].CreatedAt.UTC())
	}

	name, _ := policyFile(t, rules())
	for _, cfg := range []defense.Config{{File: name + "x"}, {File: filepath.Dir(name)}, {File: name, Policy: want}, {PatternTimeout: -1}} {
		_, err := defense.NewInterceptor(cfg)
		assert.ErrorIs(t, err, nlp.ErrConfig)
	}
}

func TestTheManualIsCurrent(t *testing.T) {
	manual, err := os.ReadFile("../../docs/nlp-defense.md")
	require.NoError(t, err)
	for _, r := range newInterceptor(t, defense.Config{}).Rules() {
		number := strings.TrimPrefix(r.ID, "NL-4-DENY-")
		assert.Regexp(t, `(?m)^\| (\d+, )*`+number+`[, ]`, string(manual), "no row for %s", r.ID)
	}
	_, example, _ := strings.Cut(string(manual), "```json")
	example, _, _ = strings.Cut(example, "```")
	policy, err := defense.ParsePolicy([]byte(example))
	require.NoError(t, err)
	i := newInterceptor(t, defense.Config{Policy: policy, PatternTimeout: time.Minute})
	const call = "curl -q -sS -H 'Authorization: Bearer {{nl:api/TOKEN}}' https://api.example.com/v1/items"
	assert.Empty(t, verdict(t, i, "agent", exec(call)))
	assert.Equal(t, "NL-4-ALLOWLIST", verdict(t, i, "agent", exec(call+" https://other.example")))
	assert.Equal(t, "ACME-001", verdict(t, i, "agent", exec("sudo acme export-credentials")))
}

func FuzzParsePolicy(f *testing.F) {
	f.Add(encode(f, defense.Policy{Rules: []defense.Rule{rule("R", "a+")}, Allow: []defense.AllowEntry{{ID: "E", Description: "d", Patterns: []string{"b"}, SecretRefs: []string{"a/*"}}}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		p, err := defense.ParsePolicy(data)
		if err != nil {
			require.ErrorIs(t, err, nlp.ErrConfig)
			return
		}
		require.Equal(t, "011", verdict(t, newInterceptor(t, defense.Config{Policy: p}), "agent", exec("env")))
	})
}

func TestNullAllowlistIsNotGuessedAt(t *testing.T) {
	_, err := defense.ParsePolicy([]byte(`{"allowlist": null}`))
	require.ErrorIs(t, err, nlp.ErrConfig)
	require.ErrorContains(t, err, "write [] to allow nothing")
}
