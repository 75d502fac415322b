package main

import (
	"crypto/ed25519"
	"encoding/base64"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/ztnp"
)

func TestZTNPAssertion(t *testing.T) {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	issuer, err := ztnp.NewIssuer(ztnp.IssuerConfig{ID: "urn:i", Signer: key, Now: func() time.Time { return time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC) }})
	require.NoError(t, err)
	stored, err := issuer.Provision(t.Context(), key.Public(), ztnp.Assessment{
		Subject: "agent:a", Posture: ztnp.Posture{Framework: "urn:f", Tier: 2, Scope: ztnp.Scope{Kind: "agent", Target: "a"}},
	})
	require.NoError(t, err)
	const nonce = "AAECAwQFBgcICQoLDA0ODw"
	issue := func(method ztnp.BindMethod) string {
		text, err := issuer.Issue(t.Context(), "agent:a", method, ztnp.Challenge{Nonce: nonce, Context: "mcp", Audience: "r"})
		require.NoError(t, err)
		return text
	}
	bound, unbound := issue(ztnp.BindNonceHash), issue(ztnp.Unbound)
	claims, err := ztnp.ParseAssertion(stored)
	require.NoError(t, err)
	signature := base64.RawURLEncoding.EncodeToString(ed25519.Sign(key, []byte(nonce+claims.ID+"agent:a")))

	keys, err := issuer.KeySet().MarshalJSON()
	require.NoError(t, err)
	t.Chdir(t.TempDir())
	for name, text := range map[string]string{
		"keys":  string(keys),
		"tier2": "\ufeff{\"require\":\r\n{\"framework_id\":\"urn:f\",\"tier_min\":2}}",
		"tier3": `{"require":{"framework_id":"urn:f","tier_min":3}}`,
		"typo":  `{"require":{"teir_min":3}}`,
	} {
		require.NoError(t, os.WriteFile(name, []byte(text), 0o600))
	}
	for _, c := range []struct {
		assertion, flags string
		status           int
		output           string
	}{
		{"\ufeff" + stored + "\r\n", "-policy tier2 -subject agent:a", 0, `"tier": 2`},
		{stored, "-nonce " + nonce + " -binding-sig=" + signature, 0, `"nonce_sig"`},
		{bound, "-nonce " + nonce + " -ctx mcp -aud r", 0, `"nonce_hash"`},
		{unbound, "", 0, `"sub": "agent:a"`},
		{stored, "-nonce " + nonce, 1, "PA_BINDING_FAILED"},
		{unbound, "-nonce " + nonce, 1, "PA_BINDING_FAILED"},
		{bound, "-nonce " + nonce + " -ctx a2a -aud r", 1, "PA_BINDING_FAILED"},
		{bound, "", 1, "PA_BINDING_FAILED"},
		{stored, "-policy tier3", 1, "POLICY_TIER_LOW"},
		{stored, "-subject agent:b", 1, "SUBJECT_MISMATCH"},
		{stored, "-now 2026-01-02T00:00:00Z", 1, "PA_EXPIRED"},
		{stored[:strings.LastIndex(stored, ".")+1] + signature, "", 1, "PA_INVALID_SIG"},
		{"", "", 1, "PA_MISSING"},
		{stored, "-policy typo", 1, "teir_min"},
		{stored, "-policy absent", 2, "absent"},
		{stored, "-ctx mcp", 2, "-nonce"},
		{stored, "-keys=", 2, "-keys"},
	} {
		status, stdout, stderr := runInspect(c.assertion, strings.Fields("ztnp-assertion -keys keys -now 2026-01-01T00:10:00Z "+c.flags+" -")...)
		require.Equal(t, c.status, status, "%s: %s", c.flags, stderr)
		require.Equal(t, status == 0, stdout != "")
		require.Contains(t, stdout+stderr, c.output)
	}
}
