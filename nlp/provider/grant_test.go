package provider_test

import (
	"cmp"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/provider"
)

func TestMaxUsesUnderConcurrency(t *testing.T) {
	needsShell(t)
	dir := t.TempDir()
	w := newWorld(t, func(c *provider.Config) { c.Exec.Dir = dir })
	a := w.register(botURI)
	a.grant(w.permission(provider.Conditions{MaxUses: new(10)}, "api/*"))
	var requests sync.WaitGroup
	var ran, spent atomic.Int32
	for range 100 {
		requests.Go(func() {
			if _, err := a.Execute(ctx, sh(`test -n {{nl:TOKEN}} && echo x >> ran`)); err == nil {
				ran.Add(1)
			} else if errors.Is(err, nlp.ErrLimitExceeded) {
				spent.Add(1)
			}
		})
	}
	requests.Wait()
	require.Equal(t, []int32{10, 90}, []int32{ran.Load(), spent.Load()})
	lines, err := os.ReadFile(filepath.Join(dir, "ran"))
	require.NoError(t, err)
	require.Equal(t, strings.Repeat("x\n", 10), string(lines))
	require.NoError(t, errOf(w.admin.VerifyAudit(ctx)))
}

func TestUses(t *testing.T) {
	w := newWorld(t)
	a := w.register(botURI)
	first := a.grant(w.permission(provider.Conditions{MaxUses: new(1)}, "api/*"))
	w.advance(time.Second)
	second := a.grant(w.permission(provider.Conditions{MaxUses: new(1)}, "api/TOKEN"))

	dry := use("TOKEN")
	dry.DryRun = true
	r := a.ok(dry)
	require.Equal(t, nlp.StatusDryRunOK, r.Status)
	require.Equal(t, [][]string{{"api/TOKEN"}, {first}, {}}, [][]string{r.SecretsValidated, r.GrantRefs, r.SecretsUsed})
	require.Zero(t, w.calls.Load())

	require.ErrorIs(t, errOf(a.Execute(ctx, sdk("fail", "TOKEN"))), nlp.ErrCommandFailed) // counts all the same
	a.ok(use("TOKEN"))
	require.Equal(t, second, w.last("sdk_proxy").ScopeID)
	require.Zero(t, a.refusal(use("TOKEN"), nlp.ErrLimitExceeded).RetryAfter())
	a.refused(dry, nlp.ErrLimitExceeded)
	require.ErrorIs(t, errOf(a.CheckAccess(ctx, nlp.AccessCheck{SecretName: "TOKEN"})), nlp.ErrLimitExceeded)
}

func TestMaxConcurrent(t *testing.T) {
	w := newWorld(t)
	a := w.register(botURI)
	a.grant(w.permission(provider.Conditions{MaxConcurrent: 1}, "*"))
	done := a.wait("TOKEN")
	a.refused(use("TOKEN"), nlp.ErrConcurrencyLimit)
	close(w.release)
	require.NoError(t, <-done)
	a.ok(use("TOKEN"))
}

func TestConditions(t *testing.T) {
	w := newWorld(t)
	w.add("shop/prod/DB", "production-value")
	w.add("shop/dev/DB", "development-value")
	a := w.register(botURI, func(r *nlp.AgentRegister) { r.SessionContext = map[string]string{"repository": "ours"} })
	type where = map[string]string
	type conditions = provider.Conditions
	dev, lan := []string{"dev"}, []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}
	for name, c := range map[string]struct {
		conditions conditions
		ref        string
		context    where
		addr       string
		want       error
	}{
		"expired":                        {conditions: conditions{ValidUntil: w.in(-time.Second)}, want: nlp.ErrGrantExpired},
		"not yet valid":                  {conditions: conditions{ValidFrom: w.in(time.Hour)}, want: nlp.ErrNoGrant},
		"trust met":                      {conditions: conditions{MinTrustLevel: nlp.TrustOrganization}},
		"trust too low":                  {conditions: conditions{MinTrustLevel: nlp.TrustVendor}, want: nlp.ErrTrustLevel},
		"no uses":                        {conditions: conditions{MaxUses: new(0)}, want: nlp.ErrLimitExceeded},
		"environment of the secret":      {conditions: conditions{AllowedEnvironments: dev}, ref: "shop/dev/DB"},
		"environment claimed falsely":    {conditions: conditions{AllowedEnvironments: dev}, ref: "shop/prod/DB", context: where{"environment": "dev"}, want: nlp.ErrEnvironmentRestricted},
		"environment of the action":      {conditions: conditions{AllowedEnvironments: dev}, context: where{"environment": "dev"}},
		"environment missing":            {conditions: conditions{AllowedEnvironments: dev}, want: nlp.ErrEnvironmentRestricted},
		"an empty list allows nothing":   {conditions: conditions{AllowedEnvironments: []string{}}, ref: "shop/dev/DB", want: nlp.ErrEnvironmentRestricted},
		"registered context":             {conditions: conditions{AllowedContexts: where{"repository": "ours"}}},
		"registered context overridden":  {conditions: conditions{AllowedContexts: where{"repository": "x"}}, context: where{"repository": "x"}, want: nlp.ErrContextMismatch},
		"project claimed falsely":        {conditions: conditions{AllowedContexts: where{"project": "x"}}, ref: "shop/dev/DB", context: where{"project": "x"}, want: nlp.ErrContextMismatch},
		"context of the action":          {conditions: conditions{AllowedContexts: where{"branch": "main"}}, context: where{"branch": "main"}},
		"address in range":               {conditions: conditions{AllowedIPRanges: lan}, addr: "::ffff:10.1.2.3"},
		"address out of range":           {conditions: conditions{AllowedIPRanges: lan}, addr: "192.0.2.1", want: nlp.ErrContextMismatch},
		"a local peer is not in the LAN": {conditions: conditions{AllowedIPRanges: lan}, want: nlp.ErrContextMismatch},
		"time comes before trust":        {conditions: conditions{ValidUntil: w.in(-time.Second), MinTrustLevel: nlp.TrustVendor}, want: nlp.ErrGrantExpired},
	} {
		t.Run(name, func(t *testing.T) {
			id := a.grant(w.permission(c.conditions, "*"))
			addr, _ := netip.ParseAddr(c.addr)
			action := use(cmp.Or(c.ref, "api/TOKEN"))
			action.Context = c.context
			_, err := w.client(nlp.Peer{Credential: a.key, Addr: addr}).Execute(ctx, action)
			require.NoError(t, errOf(w.admin.Revoke(ctx, nlp.RevocationRequest{GrantID: id})))
			require.ErrorIs(t, err, c.want)
		})
	}
}

func TestWhatAGrantCovers(t *testing.T) {
	w := newWorld(t)
	w.add("db/PASSWORD", "database-value")
	w.add("shop/prod/api/KEY", "production-value")
	w.add("shop/dev/api/KEY", "development-value")

	a := w.register(botURI, func(r *nlp.AgentRegister) {
		r.Capabilities = []nlp.ActionType{nlp.ActionSDKProxy, nlp.ActionExec}
		r.Scope = &nlp.AgentScope{Projects: []string{"shop"}, Environments: []string{"dev"}}
	})
	a.refused(use("api/TOKEN"), nlp.ErrNoGrant)
	only := w.permission(provider.Conditions{}, "api/*")
	only.ActionTypes = []nlp.ActionType{nlp.ActionSDKProxy, nlp.ActionTemplate}
	a.grant(only)

	a.gets(use("KEY"), "development-value")
	a.refused(use("shop/prod/api/KEY"), nlp.ErrNoGrant)
	a.refused(sh("true {{nl:TOKEN}}"), nlp.ErrNoGrant)
	a.refused(sh("true"), nlp.ErrNoGrant)
	a.refused(nlp.Action{Type: nlp.ActionTemplate, TemplateContent: "{{nl:TOKEN}}"}, nlp.ErrCapabilityMissing)
	a.refused(use("api/ABSENT"), nlp.ErrSecretNotFound)
	// A secret that exists looks like one that does not.
	require.Equal(t, strings.ReplaceAll(jsonOf(t, a.refusal(use("PASSWORD"), nlp.ErrNoGrant)), "PASSWORD", "ABSENT"), jsonOf(t, a.refusal(use("ABSENT"), nlp.ErrNoGrant)))

	list, err := a.Secrets(ctx, nlp.SecretQuery{})
	require.NoError(t, err)
	require.Equal(t, []string{"api/TOKEN", "shop/dev/api/KEY"}, list.Secrets)

	twin := w.register(botURI)
	twin.refused(use("api/TOKEN"), nlp.ErrNoGrant)
	require.NoError(t, errOf(w.admin.AddGrant(ctx, provider.Grant{AgentURI: botURI, Permissions: []provider.Permission{only}})))
	twin.ok(use("api/TOKEN"))
}

func TestShortReferences(t *testing.T) {
	w := newWorld(t)
	for _, name := range []string{"K", "api/K", "shop/prod/K", "shop/dev/K", "blog/prod/K", "shop/prod/db/J", "shop/dev/db/J"} {
		w.add(name, "value of "+name)
	}
	a := w.enroll(botURI, "*")
	for _, c := range []struct{ ref, project, environment, want string }{
		{"K", "", "", "K"},
		{"api/K", "shop", "prod", "api/K"},
		{"K", "shop", "dev", "shop/dev/K"},
		{"K", "blog", "", "blog/prod/K"},
		{"K", "", "dev", "shop/dev/K"},
		{"K", "blog", "dev", "K"},
		{"shop/prod/K", "blog", "prod", "shop/prod/K"},
		{"db/J", "shop", "prod", "shop/prod/db/J"},
		{"K", "shop", "", ""},
		{"J", "", "", ""},
	} {
		action := use(c.ref)
		action.Context = map[string]string{"project": c.project, "environment": c.environment}
		if c.want != "" {
			a.gets(action, "value of "+c.want)
		} else {
			require.Contains(t, string(a.refusal(action, nlp.ErrAmbiguousReference).Fields["matches"]), `"shop/dev/`)
		}
	}
	a.refused(use("blog/dev/K"), nlp.ErrSecretNotFound)
}

func TestApproval(t *testing.T) {
	w := newWorld(t)
	a, b := w.register(botURI), w.register(botURI)
	for _, each := range []*agent{a, b} {
		each.grant(w.permission(provider.Conditions{RequireHumanApproval: true}, "*"))
	}
	action := use("TOKEN")
	a.refused(action, nlp.ErrApprovalRequired)
	asked := w.eventsOf(provider.EventApprovalRequired)
	require.Len(t, asked, 1)
	approve := func() {
		var err error
		action.ApprovalToken, err = w.admin.Approve(ctx, asked[0].InstanceID, *asked[0].Action)
		require.NoError(t, err)
	}
	approve()
	b.refused(action, nlp.ErrApprovalRequired)
	changed := action
	changed.Operation = "leak"
	a.refused(changed, nlp.ErrApprovalRequired)
	a.ok(action)
	require.Equal(t, "alice", meta(w.last("sdk_proxy"), "approved_by"))
	a.refused(action, nlp.ErrApprovalRequired)

	approve()
	w.advance(15 * time.Minute)
	a.refused(action, nlp.ErrApprovalRequired)
	require.NotContains(t, jsonOf(t, w.entries("")), action.ApprovalToken)
}

func TestAddGrantRefusals(t *testing.T) {
	w := newWorld(t)
	a := w.register(botURI)
	good := provider.Grant{ID: "g1", AgentURI: botURI, Permissions: []provider.Permission{w.permission(provider.Conditions{}, "*")}}
	for _, c := range []struct {
		change func(*provider.Grant)
		want   error
	}{
		{func(g *provider.Grant) { g.InstanceID = "absent" }, provider.ErrNotFound},
		{func(g *provider.Grant) { g.InstanceID, g.AgentURI = a.id, helperURI }, nlp.ErrMalformed},
		{func(g *provider.Grant) { g.Partner = "nobody.example" }, nlp.ErrUnknownTrustDomain},
		{func(g *provider.Grant) { g.OrganizationID = "other" }, nlp.ErrMalformed},
		{func(g *provider.Grant) { g.Revoked = true }, nlp.ErrMalformed},
		{func(*provider.Grant) {}, nil},
		{func(*provider.Grant) {}, provider.ErrConflict},
	} {
		g := good
		c.change(&g)
		require.ErrorIs(t, errOf(w.admin.AddGrant(ctx, g)), c.want)
	}
	// What the caller holds is not what the store holds.
	good.Permissions[0].Secrets[0] = "changed"
	grants, err := w.admin.Grants(ctx, "")
	require.NoError(t, err)
	require.Len(t, grants, 1)
	grants[0].Permissions[0].Secrets[0] = "changed"
	a.ok(use("TOKEN"))
}
