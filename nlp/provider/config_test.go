package provider_test

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/provider"
	"github.com/agentproto/agentproto/nlp/redact"
)

func TestConfigRefusals(t *testing.T) {
	both := signed(t, terms(), "a.example", "b.example")
	partner := func(domain, signer string, documents ...[]byte) provider.Config {
		c := provider.Config{Domain: domain, Signer: keyOf(signer)}
		for _, document := range documents {
			c.Partners = append(c.Partners, provider.Partner{Agreement: document})
		}
		return c
	}
	for want, cfg := range map[string]provider.Config{
		"Organization":      {Organization: "a b"},
		"Domain":            {Domain: "Example.com"},
		"set Signer":        {Store: provider.NewMemoryStore()},
		"needs Issuers":     {RequireAttestation: true},
		"Admins":            {Admins: map[string]nlp.Credential{"root": nlp.NewCredential("short")}},
		"AuditKeys[0]":      {AuditKeys: []provider.AuditKey{{ID: "k"}}},
		"https URL":         {Issuers: []provider.Issuer{{Domain: "example.com", URL: "http://127.0.0.1/keys"}}},
		"Webhooks[0]":       {Webhooks: []provider.Webhook{{Secrets: []string{"*"}}}},
		"Backends":          {Backends: map[string]provider.Backend{"kv": nil}},
		"may be negative":   {Limits: provider.Limits{Running: -1}},
		"DelegationDepth":   {Limits: provider.Limits{DelegationDepth: 33}},
		"KillAfter":         {Exec: provider.ExecConfig{KillAfter: 2 * time.Minute}},
		"a lost key":        {AuditKeys: []provider.AuditKey{auditKeys[0], {ID: "lost"}}},
		"TemplateDir":       {Exec: provider.ExecConfig{TemplateDir: filepath.Join(t.TempDir(), "absent")}},
		"both parties":      partner("a.example", "a.example", signed(t, terms(), "a.example")),
		"both parties' sig": partner("a.example", "a.example", bytes.Replace(both, []byte(`"L1"`), []byte(`"L0"`), 1)),
		"have both":         partner("a.example", "a.example", signed(t, terms(), "b.example")),
		"neither party":     partner("c.example", "a.example", both),
		"our key":           partner("a.example", "b.example", both),
		"the same domain":   partner("a.example", "a.example", both, both),
	} {
		_, err := provider.New(cfg)
		require.ErrorIs(t, err, nlp.ErrConfig, want)
		require.ErrorContains(t, err, want)
	}
	require.ErrorIs(t, errOf(provider.SignAgreement(both, keyOf("c.example"))), nlp.ErrMalformed)
	for _, change := range []func(*provider.Agreement){
		func(a *provider.Agreement) { a.Until = time.Time{} },
		func(a *provider.Agreement) { a.B.Key = nil },
		func(a *provider.Agreement) { a.B.Key = a.A.Key },
		func(a *provider.Agreement) { a.ActionTypes = allActions },
	} {
		require.ErrorIs(t, errOf(terms(change).Document()), nlp.ErrMalformed)
	}
}

func TestDiscoveryClaimsOnlyWhatIsOn(t *testing.T) {
	bare := newWorld(t, func(c *provider.Config) { c.SDKs, c.Limits.DelegationDepth = nil, -1 })
	d, err := bare.p.Discover(ctx)
	require.NoError(t, err)
	require.Equal(t, allActions[:4], d.Capabilities.ActionTypes)
	require.NotContains(t, d.Capabilities.SupportedLevels, 7)
	require.False(t, d.Capabilities.SupportsDelegation || d.Federation.Enabled)
	bare.enroll(botURI, "*").refused(use("TOKEN"), nlp.ErrUnknownActionType)

	full, _, _ := federate(t)
	d, err = full.p.Discover(ctx)
	require.NoError(t, err)
	require.Equal(t, allActions, d.Capabilities.ActionTypes)
	require.True(t, d.Capabilities.SupportsDelegation && d.Federation.Enabled)
}

func TestSecretsDoNotPrint(t *testing.T) {
	w := newWorld(t)
	w.enroll(botURI, "*").ok(use("TOKEN"))
	secret := redact.Secret{Name: "X", Value: []byte(tokenText)}
	call, cfg := provider.SDKCall{Credential: nlp.NewCredential(tokenText)}, provider.Config{AuditKeys: []provider.AuditKey{{Key: nlp.NewCredential(tokenText)}}}
	for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%x"} {
		out := fmt.Sprintf(strings.Repeat(verb, 6), secret, call, cfg, w.p, w.admin, w.store)
		for _, form := range []string{tokenText, hex.EncodeToString([]byte(tokenText)), strings.Trim(fmt.Sprintf("%d", []byte(tokenText)), "[]")} {
			require.NotContains(t, out, form)
		}
	}
}
