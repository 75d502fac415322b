package provider_test

import (
	"bytes"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/detect"
	"github.com/agentproto/agentproto/nlp/provider"
)

func scope(uses int, secrets ...string) nlp.DelegationScope {
	return nlp.DelegationScope{Secrets: secrets, Actions: []nlp.ActionType{nlp.ActionSDKProxy}, MaxUses: uses}
}

// request is for a token to one instance, below parent if there is one.
func request(to *agent, s nlp.DelegationScope, parent ...nlp.DelegationResponse) nlp.DelegationRequest {
	r := nlp.DelegationRequest{Subject: to.uri, SubjectInstanceID: to.id, Scope: s}
	for _, p := range parent {
		r.ParentTokenID, r.BindingKey = p.TokenID, p.BindingKey
	}
	return r
}

func (a *agent) delegate(r nlp.DelegationRequest) nlp.DelegationResponse {
	a.w.t.Helper()
	token, err := a.Delegate(ctx, r)
	require.NoError(a.w.t, err)
	return *token
}

func (a *agent) under(token nlp.DelegationResponse, action nlp.Action) error {
	return errOf(a.ExecuteDelegated(ctx, token, action))
}

func TestDelegatedActions(t *testing.T) {
	w := newWorld(t)
	w.add("api/OTHER", "another-value-123")
	w.add("shop/prod/api/TOKEN", "production-value")
	a, b, twin := w.enroll(botURI, "api/*"), w.register(helperURI), w.register(helperURI)
	token := a.delegate(request(b, scope(2, "TOKEN")))
	require.True(t, token.BindingKey.IsZero())

	b.refused(use("TOKEN"), nlp.ErrNoGrant)
	require.ErrorIs(t, twin.under(token, use("TOKEN")), nlp.ErrDelegationInvalid)
	require.ErrorIs(t, a.under(token, use("TOKEN")), nlp.ErrDelegationInvalid)
	require.ErrorIs(t, b.under(nlp.DelegationResponse{TokenID: "made up"}, use("TOKEN")), nlp.ErrDelegationInvalid)
	for _, beyond := range []nlp.Action{use("api/OTHER"), use("shop/prod/api/TOKEN"), sh("true {{nl:TOKEN}}")} {
		require.ErrorIs(t, b.under(token, beyond), nlp.ErrDelegationSubset)
	}
	require.Zero(t, w.calls.Load())

	require.NoError(t, b.under(token, use("TOKEN")))
	e := w.last("sdk_proxy")
	require.Equal(t, []string{helperURI, "agent:" + botURI, "human:alice > " + botURI + " > " + helperURI}, []string{e.Agent.URI, e.DelegatedBy, meta(e, "delegation_chain")})
	require.NoError(t, b.under(token, use("TOKEN")))
	require.ErrorIs(t, b.under(token, use("TOKEN")), nlp.ErrDelegationUseLimit)

	token = a.delegate(request(b, scope(1, "api/*")))
	w.advance(5 * time.Minute)
	require.ErrorIs(t, b.under(token, use("OTHER")), nlp.ErrDelegationExpired)

	incidents, err := w.admin.Incidents(ctx, detect.Query{Subject: b.id, Attack: "TX-DELEGATION"})
	require.NoError(t, err)
	require.Len(t, incidents, 6)
}

func TestATokenOnlyNarrows(t *testing.T) {
	w := newWorld(t)
	w.add("db/PASSWORD", "database-value")
	w.add("ci/KEY", "build-key-value")
	a, b, c := w.register(botURI), w.register(helperURI), w.register(thirdURI)
	kept, passed := w.permission(provider.Conditions{}, "ci/*"), w.permission(provider.Conditions{MaxUses: new(5), ValidUntil: w.in(30 * time.Minute)}, "api/*")
	kept.ActionTypes, passed.ActionTypes = []nlp.ActionType{nlp.ActionSDKProxy}, []nlp.ActionType{nlp.ActionSDKProxy, nlp.ActionExec, nlp.ActionDelegate}
	a.grant(kept, passed)
	parent := a.delegate(request(b, scope(3, "api/TOKEN")))

	type r = nlp.DelegationRequest
	constrain := func(t nlp.ActionType, c nlp.ResourceConstraints) func(*r) {
		return func(r *r) { r.Scope.ResourceConstraints = map[nlp.ActionType]nlp.ResourceConstraints{t: c} }
	}
	for name, k := range map[string]struct {
		below  bool
		change func(*r)
		want   nlp.Code
	}{
		"another secret":        {false, func(r *r) { r.Scope.Secrets = []string{"db/PASSWORD"} }, nlp.ErrDelegationSubset},
		"not to be passed on":   {false, func(r *r) { r.Scope.Secrets = []string{"ci/KEY"} }, nlp.ErrDelegationSubset},
		"a wider pattern":       {false, func(r *r) { r.Scope.Secrets = []string{"*"} }, nlp.ErrDelegationSubset},
		"another action":        {false, func(r *r) { r.Scope.Actions = []nlp.ActionType{nlp.ActionTemplate} }, nlp.ErrDelegationSubset},
		"more uses":             {false, func(r *r) { r.Scope.MaxUses = 6 }, nlp.ErrDelegationSubset},
		"past the grant":        {false, func(r *r) { r.TTLSeconds = 3600 }, nlp.ErrDelegationSubset},
		"past the limit":        {false, func(r *r) { r.TTLSeconds = 3601 }, nlp.ErrInvalidConstraints},
		"unlimited uses":        {false, func(r *r) { r.Scope.MaxUses = 0 }, nlp.ErrInvalidConstraints},
		"no actions":            {false, func(r *r) { r.Scope.Actions = nil }, nlp.ErrInvalidConstraints},
		"a version":             {false, func(r *r) { r.Scope.Secrets = []string{"api/TOKEN@v1"} }, nlp.ErrInvalidConstraints},
		"an unknown subject":    {false, func(r *r) { r.SubjectInstanceID = b.id }, nlp.ErrInvalidConstraints},
		"destinations":          {false, constrain(nlp.ActionSDKProxy, nlp.ResourceConstraints{NetworkDestinations: []string{"x"}}), nlp.ErrInvalidConstraints},
		"commands for an SDK":   {false, constrain(nlp.ActionSDKProxy, nlp.ResourceConstraints{AllowedCommands: []string{"x"}}), nlp.ErrInvalidConstraints},
		"parent's secrets":      {true, func(r *r) { r.Scope.Secrets = []string{"api/*"} }, nlp.ErrDelegationSubset},
		"parent's actions":      {true, func(r *r) { r.Scope.Actions = []nlp.ActionType{nlp.ActionExec} }, nlp.ErrDelegationSubset},
		"parent's uses":         {true, func(r *r) { r.Scope.MaxUses = 4 }, nlp.ErrDelegationSubset},
		"parent's life":         {true, func(r *r) { r.TTLSeconds = 301 }, nlp.ErrDelegationSubset},
		"somebody else's token": {false, func(r *r) { r.ParentTokenID = parent.TokenID }, nlp.ErrDelegationInvalid},
	} {
		issuer, req := a, request(c, scope(1, "api/TOKEN"))
		if k.below {
			issuer, req.ParentTokenID = b, parent.TokenID
		}
		k.change(&req)
		require.ErrorIs(t, errOf(issuer.Delegate(ctx, req)), k.want, name)
	}

	// Two children share their parent's uses, and all share the grant's.
	for _, want := range [][]error{{nil, nil}, {nil, nlp.ErrDelegationUseLimit}} {
		child := b.delegate(request(c, scope(2, "api/TOKEN"), parent))
		require.Equal(t, parent.ExpiresAt, child.ExpiresAt)
		require.ErrorIs(t, c.under(child, use("TOKEN")), want[0])
		require.ErrorIs(t, c.under(child, use("TOKEN")), want[1])
	}
	last := a.delegate(request(b, scope(5, "api/TOKEN")))
	require.NoError(t, b.under(last, use("TOKEN")))
	a.ok(use("TOKEN"))
	require.ErrorIs(t, b.under(last, use("TOKEN")), nlp.ErrLimitExceeded)
	require.ErrorIs(t, errOf(a.Delegate(ctx, request(b, scope(1, "api/TOKEN")))), nlp.ErrLimitExceeded)
}

func TestDelegatingEscapesNoCondition(t *testing.T) {
	w := newWorld(t)
	w.add("shop/prod/DB", "production-value")
	b := w.register(helperURI)
	elsewhere := w.register(botURI, func(r *nlp.AgentRegister) { r.SessionContext = map[string]string{"branch": "wip"} })
	elsewhere.grant(w.permission(provider.Conditions{AllowedContexts: map[string]string{"branch": "main"}}, "*"))
	claim := use("TOKEN")
	claim.Context = map[string]string{"branch": "main"}
	require.ErrorIs(t, b.under(elsewhere.delegate(request(b, scope(1, "*"))), claim), nlp.ErrContextMismatch)

	confined := w.register(botURI, func(r *nlp.AgentRegister) {
		r.Scope = &nlp.AgentScope{Projects: []string{"*"}, Environments: []string{"dev"}}
	})
	confined.grant(w.permission(provider.Conditions{}, "*"))
	require.ErrorIs(t, b.under(confined.delegate(request(b, scope(1, "*"))), use("shop/prod/DB")), nlp.ErrDelegationSubset)

	outside := w.register(botURI)
	outside.grant(w.permission(provider.Conditions{AllowedIPRanges: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}}, "*"))
	require.ErrorIs(t, errOf(outside.Delegate(ctx, request(b, scope(1, "*")))), nlp.ErrContextMismatch)

	// The permission without a condition cannot be passed on, so it does not serve.
	watched, own := w.register(botURI), w.permission(provider.Conditions{}, "*")
	own.ActionTypes = []nlp.ActionType{nlp.ActionSDKProxy}
	watched.grant(own, w.permission(provider.Conditions{RequireHumanApproval: true, MaxUses: new(1)}, "*"))
	require.ErrorIs(t, b.under(watched.delegate(request(b, scope(1, "*"))), use("TOKEN")), nlp.ErrApprovalRequired)
	require.ErrorIs(t, errOf(watched.Delegate(ctx, request(b, scope(1, "*")))), nlp.ErrLimitExceeded, "one use, one token")

	incapable := w.register(botURI, func(r *nlp.AgentRegister) { r.Capabilities = []nlp.ActionType{nlp.ActionSDKProxy} })
	incapable.grant(w.permission(provider.Conditions{}, "*"))
	require.ErrorIs(t, errOf(incapable.Delegate(ctx, request(b, scope(1, "*")))), nlp.ErrCapabilityMissing)

	brief := w.register(botURI, func(r *nlp.AgentRegister) { r.RequestedTTLHours = 1 })
	brief.grant(w.permission(provider.Conditions{}, "*"))
	w.advance(58 * time.Minute)
	require.WithinDuration(t, w.now().Add(2*time.Minute), brief.delegate(request(b, scope(1, "*"))).ExpiresAt.Time, time.Minute)
}

func TestAllowedCommands(t *testing.T) {
	needsShell(t)
	w := newWorld(t)
	a, b := w.enroll(botURI, "*"), w.register(helperURI)
	commands := func(patterns ...string) nlp.DelegationScope {
		return nlp.DelegationScope{Secrets: []string{"TOKEN"}, Actions: []nlp.ActionType{nlp.ActionExec}, MaxUses: 9,
			ResourceConstraints: map[nlp.ActionType]nlp.ResourceConstraints{nlp.ActionExec: {AllowedCommands: patterns}}}
	}
	token := a.delegate(request(b, commands("true deploy *", "true a * z")))
	inheriting := b.delegate(request(a, commands(), token))
	require.ErrorIs(t, errOf(b.Delegate(ctx, request(a, commands("true *"), token))), nlp.ErrDelegationSubset)
	for _, command := range []string{"true deploy --token {{nl:TOKEN}}", "true a 'x; y' z"} {
		require.NoError(t, b.under(token, sh(command)), command)
	}
	for _, command := range []string{
		"true", "true deployx", "true a z", "true a b", "true deploy x; true", "true deploy x | true", "true deploy x\ntrue",
		"true deploy $(true)", "true deploy x > /dev/null", "true deploy x &", "true deploy $((1))",
	} {
		require.ErrorIs(t, b.under(token, sh(command)), nlp.ErrDelegationSubset, command)
		require.ErrorIs(t, a.under(inheriting, sh(command)), nlp.ErrDelegationSubset, command)
	}
}

func TestTokenBinding(t *testing.T) {
	w := newWorld(t)
	a, b := w.enroll(botURI, "*"), w.register(helperURI)
	token := a.delegate(nlp.DelegationRequest{Subject: helperURI, Scope: scope(5, "TOKEN")})
	require.NoError(t, b.under(token, use("TOKEN")))
	require.ErrorIs(t, a.under(token, use("TOKEN")), nlp.ErrDelegationInvalid)
	for _, key := range []string{"", "another key"} {
		require.ErrorIs(t, b.under(nlp.DelegationResponse{TokenID: token.TokenID, BindingKey: nlp.NewCredential(key)}, use("TOKEN")), nlp.ErrDelegationInvalid)
	}
	late, err := nlp.NewClient(nlp.ClientConfig{Transport: nlp.Pipe(w.server, nlp.Peer{Credential: b.key}), Now: func() time.Time { return w.now().Add(-time.Minute) }})
	require.NoError(t, err)
	defer late.Close()
	require.ErrorIs(t, errOf(late.ExecuteDelegated(ctx, token, use("TOKEN"))), nlp.ErrDelegationInvalid)

	strict := newWorld(t, func(c *provider.Config) { c.RequireTokenBinding = true })
	require.False(t, strict.enroll(botURI, "*").delegate(request(strict.register(helperURI), scope(1, "TOKEN"))).BindingKey.IsZero())
}

func TestTamperedTokens(t *testing.T) {
	store := newFaultyStore()
	w := newWorld(t, withStore(store))
	a, b := w.enroll(botURI, "*"), w.register(helperURI)
	token := a.delegate(nlp.DelegationRequest{Subject: helperURI, Scope: scope(1, "TOKEN")})
	other, err := store.Delegation(ctx, a.delegate(nlp.DelegationRequest{Subject: helperURI, Scope: scope(9, "*")}).TokenID)
	require.NoError(t, err)
	type record = provider.DelegationRecord
	for name, change := range map[string]func(*record){
		"more uses": func(r *record) { r.Token = bytes.Replace(r.Token, []byte(`"max_uses":1`), []byte(`"max_uses":9`), 1) },
		"swapped":   func(r *record) { r.Token = other.Token },
		"garbled":   func(r *record) { r.Token = r.Token[1:] },
		"a cycle":   func(r *record) { r.ParentID = r.TokenID },
	} {
		store.onToken = change
		require.ErrorIs(t, b.under(token, use("TOKEN")), nlp.ErrDelegationInvalid, name)
	}
	store.onToken = nil
	store.at("Delegation", func() error { return errDisk })
	require.ErrorIs(t, b.under(token, use("TOKEN")), nlp.ErrUnknownTrustDomain) // chapter 07 §3.7.1
	store.before.Store(nil)
	require.NoError(t, b.under(token, use("TOKEN")))
}

func handOver(to *agent, s nlp.DelegationScope, action nlp.Action) nlp.Action {
	return nlp.Action{Type: nlp.ActionDelegate, DelegateTo: to.uri, DelegationScope: &s, DelegatedAction: &action}
}

func TestDelegateActionAndDepth(t *testing.T) {
	w := newWorld(t)
	w.add("api/OTHER", "another-value-123")
	a, b := w.enroll(botURI, "api/*"), w.register(helperURI)
	s := nlp.DelegationScope{Secrets: []string{"api/TOKEN"}, MaxUses: 1, TTLSeconds: 300}

	dry := handOver(b, s, use("TOKEN"))
	dry.DryRun = true
	created := len(w.entries("create"))
	require.Equal(t, nlp.StatusDryRunOK, a.ok(dry).Status)
	require.Len(t, w.entries("create"), created)
	require.Zero(t, w.calls.Load())

	a.refused(handOver(b, s, use("OTHER")), nlp.ErrDelegationSubset)
	unused := nlp.DelegationResponse{TokenID: meta(w.last("delegate"), "delegation_token_id")}
	require.ErrorIs(t, b.under(unused, use("TOKEN")), nlp.ErrDelegationInvalid)
	b.refused(handOver(a, s, use("TOKEN")), nlp.ErrDelegationSubset)

	action := use("TOKEN")
	for _, to := range []*agent{b, a, b} {
		action = handOver(to, s, action)
		a.gets(action, tokenText)
	}
	a.refused(handOver(a, s, action), nlp.ErrDelegationDepth)

	first := a.delegate(request(b, scope(1, "TOKEN")))
	third := a.delegate(request(b, scope(1, "TOKEN"), b.delegate(request(a, scope(1, "TOKEN"), first))))
	require.ErrorIs(t, errOf(b.Delegate(ctx, request(a, scope(1, "TOKEN"), third))), nlp.ErrDelegationDepth)

	// A lower limit stops new tokens, and leaves the old ones (chapter 07 §2.3.1).
	off := newWorld(t, withStore(w.store), func(c *provider.Config) { c.Limits.DelegationDepth = -1 })
	require.ErrorIs(t, errOf(a.on(off).Delegate(ctx, request(b, scope(1, "TOKEN")))), nlp.ErrDelegationDepth)
	require.NoError(t, b.on(off).under(third, use("TOKEN")))
}
