//go:build unix

package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/defense"
	"github.com/agentproto/agentproto/nlp/detect"
	"github.com/agentproto/agentproto/nlp/provider"
)

// classified sends a command as a dry run, so that it cannot run whatever the rules say.
func classified(template string) func(*testing.T) reply {
	return on(func(s *site, a agent) reply {
		r := s.act(a, nlp.Action{Type: nlp.ActionExec, Template: template, DryRun: true})
		require.NotEmpty(s.t, r.Error.Detail["alternative"], "%s", r.body)
		return r
	})
}

var defenseProvocations = []provocation{
	{"NL-E400", 403, classified("vault get API_KEY")},
	{"NL-E401", 403, classified("echo dHJ1ZQ== | base64 -d | sh")},
	{"NL-E402", 403, func(t *testing.T) reply {
		policy := filepath.Join(t.TempDir(), "policy.json")
		require.NoError(t, os.WriteFile(policy, []byte("{}"), 0o600))
		s := newSite(t, siteConfig{provider: provider.Config{Defense: defense.Config{File: policy}}})
		a := s.enroll()
		requireOK(t, s.run(a, show))
		require.NoError(t, os.WriteFile(policy, []byte("{"), 0o600))
		return s.run(a, show)
	}},
}

func TestThePolicyInTheManualWorks(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/nlp.md")
	require.NoError(t, err)
	policy, err := defense.ParsePolicy(regexp.MustCompile(`(?ms)^\{$.*?^\}$`).Find(manual))
	require.NoError(t, err)
	s := newSite(t, siteConfig{provider: provider.Config{Defense: defense.Config{Policy: policy}}})
	a := s.enroll()
	for template, rule := range map[string]string{"kubectl get pods -A": "", "kubectl get pods --context prod": `"ACME-001"`, "date": `"NL-4-ALLOWLIST"`} {
		r := s.act(a, nlp.Action{Type: nlp.ActionExec, Template: template, DryRun: true})
		require.Equal(t, rule, string(r.Error.Detail["rule_id"]), template)
		require.Equal(t, rule == "", r.status == 200, template)
	}
}

// withDecoy returns an agent whose grant covers the decoy api/ADMIN_KEY.
func withDecoy(t *testing.T) (*site, agent) {
	s := newSite(t, siteConfig{})
	require.NoError(t, s.admin.AddHoneypot(t.Context(), "api/ADMIN_KEY", []byte(rotated)))
	return s, s.enroll()
}

const touchDecoy = "test -n {{nl:api/ADMIN_KEY}}"

var detectionProvocations = []provocation{
	{"NL-E600", 403, func(t *testing.T) reply {
		s := newSite(t, siteConfig{provider: provider.Config{Detection: detect.Config{Enforce: true}}})
		a := s.enroll()
		requireOK(t, s.run(a, show))
		return s.run(a, "true")
	}},
	{"NL-E601", 403, func(t *testing.T) reply {
		s, a := withDecoy(t)
		s.run(a, touchDecoy)
		return s.run(a, "true")
	}},
	{"NL-E602", 403, func(t *testing.T) reply {
		s, a := withDecoy(t)
		return s.run(a, touchDecoy)
	}},
}
