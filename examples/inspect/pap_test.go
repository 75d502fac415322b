package main

import (
	"crypto/ed25519"
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
)

func TestPAPChain(t *testing.T) {
	// The did:key of the seed of zeros, and another, from the method's test vectors.
	const did, other = "did:key:z6MkiTBz1ymuepAQ4HEHYSF1H8quG5GLVVQR3djdX3mDooWp", "did:key:z6MkvqoYXQfDDJRv8L4wKzxYeuKyVZBfi9Qo6Ro8MiLH3kDQ"
	key, issued := ed25519.NewKeyFromSeed(make([]byte, 32)), time.Date(2026, 3, 15, 16, 0, 0, 0, time.UTC)
	terms := pap.Terms{Agent: did, Scope: pap.Scope{Actions: []pap.ScopeAction{{Action: "schema:SearchAction"}}}, IssuedAt: issued, TTL: issued.Add(4 * time.Hour)}
	chain, err := pap.Issue(key, terms)
	require.NoError(t, err)
	terms.Agent = other
	chain, err = chain.Delegate(key, terms)
	require.NoError(t, err)
	good, _ := json.Marshal(chain)
	chain[1].DisclosureSet.Entries = []pap.DisclosureEntry{{Type: "schema:Person", Permitted: []string{"schema:email"}}}
	require.NoError(t, chain[1].Sign(key))
	wider, _ := json.Marshal(chain)

	for name, c := range map[string]struct {
		text, flags string
		status      int
		want        string
	}{
		"valid":           {string(good), "", 0, `"agent": "` + other},
		"saved by editor": {"\ufeff" + strings.ReplaceAll(string(good), ",", ",\r\n"), "", 0, `"state": "Active"`},
		"degraded":        {string(good), "-now 2026-03-15T19:50:00Z", 0, `"state": "Degraded"`},
		"expired":         {string(good), "-now 2026-03-16T00:00:00Z", 1, "Expired: mandate 0"},
		"other principal": {string(good), "-principal " + other, 1, "Untrusted"},
		"no principal":    {string(good), "-principal=", 2, "set -principal"},
		"changed":         {strings.ReplaceAll(string(good), "Search", "Pay"), "", 1, "InvalidSignature: mandate 0"},
		"wider":           {string(wider), "", 1, "DelegationExceedsDisclosure: mandate 1"},
		"loose":           {string(wider), "-loose", 0, "schema:Person.schema:email"},
		"empty":           {"", "", 1, "Malformed"},
	} {
		t.Run(name, func(t *testing.T) {
			status, stdout, stderr := runInspect(c.text, strings.Fields("pap-chain -now 2026-03-15T17:00:00Z -principal "+did+" "+c.flags+" -")...)
			require.Equal(t, c.status, status, stderr)
			require.Contains(t, []string{stdout, stderr, stderr}[status], c.want)
			require.Empty(t, []string{stderr, stdout, stdout}[status])
		})
	}
}
