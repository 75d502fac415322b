package provider_test

import (
	"context"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/defense"
	"github.com/agentproto/agentproto/nlp/detect"
	"github.com/agentproto/agentproto/nlp/provider"
)

// The commands here are harmless, or are dry runs: none depends on a rule to be safe.
func TestDenyRules(t *testing.T) {
	w := newWorld(t)
	a := w.enroll(botURI, "*")
	dry := func(action nlp.Action) nlp.Action { action.DryRun = true; return action }
	for _, action := range []nlp.Action{dry(sh("printenv")), dry(handOver(a, scope(1, "TOKEN"), sh("printenv")))} {
		e := a.refusal(action, nlp.ErrActionBlocked)
		entry := w.last(string(action.Type))
		require.Equal(t, []string{"blocked", string(e.Fields["rule_id"])}, []string{entry.Result, `"` + entry.RuleID + `"`})
		require.NotContains(t, entry.Metadata, "category")
	}
	require.NotContains(t, jsonOf(t, a.refusal(dry(sh("printenv # "+tokenText)), nlp.ErrActionBlocked)), tokenText)
	incidents, err := w.admin.Incidents(ctx, detect.Query{Subject: a.id})
	require.NoError(t, err)
	require.Len(t, incidents, 4, "three rules, and a value in the request")
	require.NotContains(t, jsonOf(t, incidents), tokenText)
	require.NoError(t, errOf(w.admin.VerifyIncidents(ctx)))

	a.refused(dry(sh("echo dHJ1ZQ== | base64 -d | sh")), nlp.ErrEvasionDetected)
	require.Equal(t, "evasion_attempt", meta(w.last("exec"), "category"))

	a.ok(dry(sh("true forbidden")))
	standard := len(w.admin.Rules())
	require.NoError(t, w.admin.SetPolicy(ctx, defense.Policy{Rules: []defense.Rule{{
		ID: "ACME-1", Category: defense.Custom, Severity: defense.High, Patterns: []string{"forbidden"},
		Description: "It is forbidden.", Alternative: "Do without.", CreatedBy: "human:alice",
		Organization: "local", CreatedAt: w.now(),
	}}}))
	require.Len(t, w.admin.Rules(), standard+1)
	require.Equal(t, "ACME-1", meta(w.last("update"), "added"))
	a.refused(dry(sh("true forbidden")), nlp.ErrActionBlocked)
}

func TestABrokenPolicyFileFailsClosed(t *testing.T) {
	file := filepath.Join(t.TempDir(), "policy.json")
	require.NoError(t, os.WriteFile(file, []byte("{}"), 0o600))
	w := newWorld(t, func(c *provider.Config) { c.Defense.File = file })
	a := w.enroll(botURI, "*")
	a.ok(use("TOKEN"))
	require.NoError(t, os.WriteFile(file, []byte("{"), 0o600))
	a.refused(use("TOKEN"), nlp.ErrInterceptorUnavailable)
	require.Equal(t, nlp.ErrInterceptorUnavailable, w.last("update").ErrorCode)
	require.ErrorIs(t, errOf(w.p.Discover(ctx)), nlp.ErrInterceptorUnavailable)
}

func TestHoneypots(t *testing.T) {
	needsShell(t)
	const decoy = "decoy-8c1f0b7d93e2a456"
	dir := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(dir, "notes"), []byte(decoy), 0o600))
	w := newWorld(t, func(c *provider.Config) { c.Exec.Dir = dir })
	require.NoError(t, w.admin.AddHoneypot(ctx, "admin/ROOT", []byte(decoy)))
	for name, c := range map[string]struct {
		granted string
		action  nlp.Action
	}{
		"used":                 {"*", use("ROOT")},
		"used without a grant": {"api/*", use("admin/ROOT")},
		"printed":              {"api/*", sh("cat notes")},
		"typed":                {"api/*", sh("true " + decoy)},
	} {
		a := w.enroll(botURI, c.granted)
		other := a.wait("TOKEN")
		r, err := a.Execute(ctx, c.action)
		require.ErrorIs(t, err, nlp.ErrHoneypot, name)
		require.Nil(t, r.Result)
		require.ErrorIs(t, <-other, nlp.ErrRevokedByDetection)
		a.refused(use("TOKEN"), nlp.ErrRevokedByDetection)
		require.Equal(t, "red", meta(w.last("response_level_change"), "to_level"))

		require.NoError(t, w.admin.Reactivate(ctx, a.id, "reviewed"))
		a.ok(use("TOKEN"))
	}
	require.NotContains(t, jsonOf(t, w.entries("")), decoy)
}

func TestGradedResponses(t *testing.T) {
	for _, enforce := range []bool{false, true} {
		var told []detect.Level
		w := newWorld(t, func(c *provider.Config) {
			c.Detection.Enforce = enforce
			c.Detection.Respond = func(_ context.Context, r detect.Response) error { told = append(told, r.To); return nil }
		})
		a := w.enroll(botURI, "*")
		a.ok(sdk("leak", "TOKEN"))
		status, err := w.admin.Threat(ctx, a.id)
		require.NoError(t, err)
		require.Equal(t, 60, status.Score)
		if enforce {
			a.refused(use("TOKEN"), nlp.ErrThreatLevel)
			require.ErrorIs(t, errOf(a.Delegate(ctx, request(a, scope(1, "TOKEN")))), nlp.ErrThreatLevel)
			require.NoError(t, w.admin.ResetThreat(ctx, a.id, "a verbose flag"))
			require.Equal(t, []detect.Level{detect.Orange, detect.Green}, told)
		}
		a.ok(use("TOKEN"))
	}
}
