package provider_test

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/provider"
	"github.com/agentproto/agentproto/nlp/redact"
)

// asSaved returns text as editors on different systems write it.
func asSaved(text string) [][]byte {
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	wide := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(crlf)) {
		wide = binary.LittleEndian.AppendUint16(wide, unit)
	}
	return [][]byte{[]byte(text), []byte("\ufeff" + crlf), wide, []byte(strings.TrimSpace(text))}
}

const secretsFile = `# a comment
export A=plain   # and another
db/B = 'taken $as \is'
C="two\nlines \"q\" \d"

D="first
second"
E=a#b=c ${HOME}
exported=pässword
A=plain
`

func TestParseSecrets(t *testing.T) {
	for _, file := range asSaved(secretsFile) {
		secrets, err := provider.ParseSecrets(file)
		require.NoError(t, err)
		var got []string
		for _, s := range secrets {
			got = append(got, s.Name+"="+string(s.Value))
		}
		require.Equal(t, []string{"A=plain", `db/B=taken $as \is`, "C=two\nlines \"q\" \\d", "D=first\nsecond", "E=a#b=c ${HOME}", "exported=pässword"}, got)
	}
	for _, line := range []string{"hunter2", "A=hunter2", `B="hunter2`, `B="hunter2" more`, "B=“hunter2”", "hunter2 x=y", "=hunter2", "B=hunter2\xff"} {
		_, err := provider.ParseSecrets([]byte("A='one\ntwo'\n" + line))
		require.ErrorIs(t, err, nlp.ErrMalformed, line)
		require.ErrorContains(t, err, "line 3")
		require.NotContains(t, err.Error(), "hunter2")
	}
}

func TestAddSecretsIsAllOrNothing(t *testing.T) {
	w := newWorld(t)
	good := redact.Secret{Name: "GOOD", Value: []byte("value")}
	for _, bad := range []redact.Secret{{Name: "SHORT", Value: []byte("abc")}, {Name: "a b", Value: good.Value}, {Name: "X@v1", Value: good.Value}, good} {
		require.ErrorIs(t, w.admin.AddSecrets(ctx, []redact.Secret{good, bad}), nlp.ErrMalformed)
	}
	w.add("api/TOKEN", tokenText)
	stored, err := w.admin.Secrets(ctx)
	require.NoError(t, err)
	require.Len(t, stored, 1)
}

const grantFile = `{
  "$schema": "https://nlprotocol.org/schemas/v1.0/scope-grant.json",
  "agent_uri": "nl://example.com/bot/1.0.0",
  "permissions": [{
    "action_types": ["exec"],
    "secrets": ["api/*"],
    "conditions": {"valid_until": "2030-01-02T03:04:05Z", "max_uses": 0, "allowed_ip_ranges": ["10.0.0.0/8"]}
  }],
  "revocable": true
}
`

func TestReplicasMayAddTheSameSecretAtOnce(t *testing.T) {
	store := newFaultyStore()
	w, other := newWorld(t, withStore(store)), newWorld(t, withStore(store.Store))
	store.at("AddSecret", func() error { return other.admin.AddSecret(ctx, "SAME", []byte("one-value")) })
	require.NoError(t, w.admin.AddSecret(ctx, "SAME", []byte("one-value")))

	store.at("AddSecret", func() error { return other.admin.AddSecret(ctx, "OTHER", []byte("one-value")) })
	err := w.admin.AddSecret(ctx, "OTHER", []byte("another-value"))
	require.ErrorIs(t, err, provider.ErrConflict)
	require.NotErrorIs(t, err, nlp.ErrUnavailable)
}

func TestAGrantsTimesMayBeInAnyZone(t *testing.T) {
	parse := func(until string) (provider.Grant, error) {
		return provider.ParseGrant([]byte(`{"agent_uri": "` + botURI + `", "permissions": [{"action_types": ["exec"], "secrets": ["*"],
			"conditions": {"allowed_contexts": {"valid_until": "soon"}, "valid_until": "` + until + `"}}]}`))
	}
	for _, until := range []string{"2030-01-01T00:00:00Z", "2030-01-01 00:00:00Z", "2030-01-01T05:30:00+05:30", "2029-12-31T17:00:00.000-0700"} {
		g, err := parse(until)
		require.NoError(t, err, until)
		require.Equal(t, "2030-01-01T00:00:00.000Z", g.Permissions[0].Conditions.ValidUntil.String(), until)
	}
	for _, until := range []string{"2030-01-01", "2030-01-01T00:00:00", "01/02/2030", `2030-01-01T00:00:00Z",,"`} {
		_, err := parse(until)
		require.ErrorIs(t, err, nlp.ErrMalformed, until)
		require.ErrorContains(t, err, "line 2", until)
	}
}

func TestParseGrant(t *testing.T) {
	for _, file := range asSaved(grantFile) {
		g, err := provider.ParseGrant(file)
		require.NoError(t, err)
		require.Equal(t, provider.Grant{AgentURI: botURI, Permissions: []provider.Permission{{
			ActionTypes: []nlp.ActionType{nlp.ActionExec}, Secrets: []string{"api/*"},
			Conditions: provider.Conditions{
				ValidUntil: nlp.NewTime(time.Date(2030, 1, 2, 3, 4, 5, 0, time.UTC)), MaxUses: new(0),
				AllowedIPRanges: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")},
			},
		}}}, g)
	}
	for from, to := range map[string]string{
		"max_uses": "max_use", `": 0`: `": -1`, `"exec"`: `"read"`, "api/*": "api/X@v1", "/8": "", "true": "false", "valid_until": "valid_from",
	} {
		require.ErrorIs(t, errOf(provider.ParseGrant([]byte(strings.Replace(grantFile, from, to, 1)))), nlp.ErrMalformed, to)
	}
}

func TestAnAgreementSurvivesAnEditor(t *testing.T) {
	var indented bytes.Buffer
	require.NoError(t, json.Indent(&indented, signed(t, terms(), "a.example"), "", "  "))
	for _, file := range asSaved(indented.String()) {
		document, err := provider.SignAgreement(file, keyOf("b.example"))
		require.NoError(t, err)
		p, err := provider.New(provider.Config{Domain: "b.example", Signer: keyOf("b.example"), Partners: []provider.Partner{{Agreement: document}}})
		require.NoError(t, err)
		require.NoError(t, p.Close())
	}
}

// What is read can be written in quotes and read again.
func FuzzParseSecrets(f *testing.F) {
	f.Add([]byte(secretsFile))
	quote := strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`, "\r", `\r`)
	f.Fuzz(func(t *testing.T, data []byte) {
		secrets, err := provider.ParseSecrets(data)
		if err != nil {
			require.ErrorIs(t, err, nlp.ErrMalformed)
			return
		}
		for _, s := range secrets {
			again, err := provider.ParseSecrets(fmt.Appendf(nil, "%s=\"%s\"\n", s.Name, quote.Replace(string(s.Value))))
			require.NoError(t, err)
			require.Equal(t, s.Name+"="+string(s.Value), again[0].Name+"="+string(again[0].Value))
		}
	})
}

func FuzzParseGrant(f *testing.F) {
	f.Add([]byte(grantFile))
	f.Fuzz(func(t *testing.T, data []byte) {
		g, err := provider.ParseGrant(data)
		if err != nil {
			require.NotEqual(t, nlp.ErrInternal, nlp.AsError(err).Code)
			return
		}
		again, err := provider.ParseGrant([]byte(jsonOf(t, g)))
		require.NoError(t, err)
		require.Equal(t, jsonOf(t, g), jsonOf(t, again))
	})
}

func FuzzSignAgreement(f *testing.F) {
	f.Add(signed(f, terms()))
	key := keyOf("a.example")
	f.Fuzz(func(t *testing.T, data []byte) {
		once, err := provider.SignAgreement(data, key)
		if err != nil {
			require.ErrorIs(t, err, nlp.ErrMalformed)
			return
		}
		twice, err := provider.SignAgreement(once, key)
		require.NoError(t, err)
		require.Equal(t, once, twice)
	})
}

// No input verifies but the entries that were written.
func FuzzVerifyArchive(f *testing.F) {
	w := newWorld(f)
	w.add("X", "value")
	var archive bytes.Buffer
	written, err := w.admin.ArchiveAudit(ctx, &archive)
	require.NoError(f, err)
	f.Add(archive.Bytes())
	f.Fuzz(func(t *testing.T, data []byte) {
		// Each fuzzing process has a log of its own, so only the shape can be compared.
		if report, err := provider.VerifyArchive(bytes.NewReader(data), auditKeys); err == nil && report.LastSequence > 0 {
			require.Equal(t, []int64{written.FirstSequence, written.LastSequence}, []int64{report.FirstSequence, report.LastSequence})
			require.Contains(t, string(data), "alice")
		}
	})
}
