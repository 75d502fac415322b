package nlp_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
	"pgregory.net/rapid"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/internal/wiretest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func envelope(messageType, payload string) string {
	return `{"nl_version":"1.0","message_type":"` + messageType + `","message_id":"m1","timestamp":"2026-02-08T10:30:00.000Z","payload":` + payload + `}`
}

func encode(t require.TestingT, m *nlp.Message) string {
	data, err := m.Encode()
	require.NoError(t, err)
	return string(data)
}

func TestParseMessageRefuses(t *testing.T) {
	good := envelope("agent_get", `{"instance_id":"a"}`)
	with := func(old, replacement string) string { return strings.Replace(good, old, replacement, 1) }
	action := func(a string) string { return envelope("action_request", `{"action":`+a+`}`) }
	nested := `{"type":"exec","template":"x"}`
	for range 9 {
		nested = `{"type":"delegate","delegate_to":"x","delegation_scope":{},"delegated_action":` + nested + `}`
	}
	for name, c := range map[string]struct {
		text string
		code nlp.Code
	}{
		"empty":             {"", nlp.ErrMalformed},
		"null":              {"null", nlp.ErrMalformed},
		"array":             {"[" + good + "]", nlp.ErrMalformed},
		"byte-order mark":   {"\ufeff" + good, nlp.ErrMalformed},
		"trailing data":     {good + "{}", nlp.ErrMalformed},
		"not UTF-8":         {with(`"a"`, "\"\xff\""), nlp.ErrMalformed},
		"lone surrogate":    {with(`"a"`, `"\ud800"`), nlp.ErrMalformed},
		"raw tab":           {with(`"a"`, "\"\t\""), nlp.ErrMalformed},
		"duplicate":         {with(`"instance_id":"a"`, `"instance_id":"a","instance_id":"b"`), nlp.ErrMalformed},
		"wrong case":        {with("message_id", "Message_ID"), nlp.ErrMalformed},
		"no version":        {with("nl_version", "x"), nlp.ErrMalformed},
		"no type":           {with("message_type", "x"), nlp.ErrMalformed},
		"no timestamp":      {with("timestamp", "x"), nlp.ErrMalformed},
		"no payload":        {with("payload", "x"), nlp.ErrMalformed},
		"null payload":      {envelope("agent_get", "null"), nlp.ErrMalformed},
		"ID with line end":  {with("m1", `m\r\n1`), nlp.ErrMalformed},
		"long ID":           {with("m1", strings.Repeat("m", 129)), nlp.ErrMalformed},
		"local time":        {with(".000Z", ".000+01:00"), nlp.ErrMalformed},
		"too deep":          {with(`"a"`, `"a","x":`+strings.Repeat("[", 70)+strings.Repeat("]", 70)), nlp.ErrMalformed},
		"version 2":         {with(`"1.0"`, `"2.0"`), nlp.ErrVersionMismatch},
		"unknown type":      {with("agent_get", "secret_get"), nlp.ErrUnknownMessageType},
		"too large":         {with(`"a"`, `"`+strings.Repeat("a", nlp.MaxMessageBytes)+`"`), nlp.ErrTooLarge},
		"error without one": {envelope("error", `{"error":null}`), nlp.ErrMalformed},
		"unknown action":    {action(`{"type":"read"}`), nlp.ErrUnknownActionType},
		"no template":       {action(`{"type":"exec"}`), nlp.ErrMalformed},
		"two templates":     {action(`{"type":"template","template_content":"a","template_path":"b"}`), nlp.ErrMalformed},
		"no secret_ref":     {action(`{"type":"inject_stdin","command":"x"}`), nlp.ErrMalformed},
		"no file_refs":      {action(`{"type":"inject_tempfile","command":"x"}`), nlp.ErrMalformed},
		"long timeout":      {action(`{"type":"exec","template":"x","timeout_ms":600001}`), nlp.ErrMalformed},
		"dry_run as text":   {action(`{"type":"exec","template":"x","dry_run":"true"}`), nlp.ErrMalformed},
		"deep delegation":   {action(nested), nlp.ErrMalformed},
		"large page":        {envelope("audit_query", `{"page_size":101}`), nlp.ErrMalformed},
		"no target":         {envelope("revocation_request", `{"scope":"local"}`), nlp.ErrMalformed},
		"unknown encoding":  {envelope("action_response", `{"status":"success","result":{"stdout":"a","encoding":"rot13"}}`), nlp.ErrMalformed},
		"unknown constraint": {
			envelope("delegation_request", `{"subject":"s","scope":{"resource_constraints":{"exec":{"allowed_command":["ls"]}}}}`), nlp.ErrInvalidConstraints,
		},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := nlp.ParseMessage([]byte(c.text))
			require.ErrorIs(t, err, c.code)
			require.IsType(t, &nlp.Error{}, err)
		})
	}
}

func TestParseMessageAccepts(t *testing.T) {
	good := envelope("agent_get", `{"instance_id":"a","from_version_1_1":true}`)
	for _, text := range []string{
		good, strings.ReplaceAll(good, ",", ",\r\n  "), strings.Replace(good, `"1.0"`, `"1.1"`, 1),
		strings.Replace(good, ".000Z", "Z", 1), strings.Replace(good, ".000Z", ".000999+00:00", 1),
	} {
		m, err := nlp.ParseMessage([]byte(text))
		require.NoError(t, err, text)
		require.Equal(t, "2026-02-08T10:30:00.000Z", m.Timestamp.String())
		require.Equal(t, &nlp.AgentGet{InstanceID: "a"}, m.Payload)
	}
}

func TestRefusalKeepsTheID(t *testing.T) {
	for _, text := range []string{envelope("nothing", "{}"), strings.Replace(envelope("agent_get", "{}"), "2026", "soon", 1)} {
		m, err := nlp.ParseMessage([]byte(text))
		require.Error(t, err)
		require.Equal(t, "m1", m.ID)
		require.Nil(t, m.Payload)
	}
}

func TestAuditFilterIsNotACorrelation(t *testing.T) {
	m, err := nlp.ParseMessage([]byte(envelope("audit_query", `{"correlation_id":"c"}`)))
	require.NoError(t, err)
	require.Empty(t, m.CorrelationID)
	require.Equal(t, &nlp.AuditQuery{CorrelationID: "c"}, m.Payload)
}

func TestCredentialIsShownOnlyOnTheWire(t *testing.T) {
	const key = "nlk_live_onlyonthewire"
	m := nlp.NewMessage(&nlp.Handshake{Credential: nlp.NewCredential(key)}, time.Now())
	require.Contains(t, encode(t, m), key)

	var out bytes.Buffer
	hidden := struct{ peer nlp.Peer }{wiretest.Peer(key)}
	for _, v := range []any{m, *m, m.Payload, hidden.peer, hidden} {
		fmt.Fprintf(&out, "%v %+v %#v %s %q", v, v, v, v, v)
		slog.New(slog.NewJSONHandler(&out, nil)).Info("", "v", v)
		slog.New(slog.NewTextHandler(&out, nil)).Info("", "v", v)
		require.NoError(t, json.NewEncoder(&out).Encode(v))
	}
	for _, bad := range []string{`{"credential":"` + key + `\x"}`, `{"credential":["` + key + `"]}`, `{"credential":` + key + `}`} {
		_, err := nlp.ParseMessage([]byte(envelope("handshake", bad)))
		require.ErrorIs(t, err, nlp.ErrMalformed)
		out.WriteString(err.Error())
	}
	require.NotContains(t, out.String(), key)
}

func TestBinaryOutputTravelsInBase64(t *testing.T) {
	result := &nlp.ActionResult{Stdout: "\xff\x00", Stderr: "hi"}
	text := encode(t, nlp.NewMessage(&nlp.ActionResponse{Status: nlp.StatusSuccess, Result: result}, time.Now()))
	require.Contains(t, text, `{"stdout":"/wA=","stderr":"aGk=","exit_code":0,"encoding":"base64"}`)
	m, err := nlp.ParseMessage([]byte(text))
	require.NoError(t, err)
	require.Equal(t, result, m.Payload.(*nlp.ActionResponse).Result)
}

func TestTruncateFitsAndKeepsPrefixes(t *testing.T) {
	output := rapid.Custom(func(t *rapid.T) string {
		return strings.Join(rapid.SliceOf(rapid.SampledFrom([]string{"a", "é", "😀", "\"", "\n", "\x01", "\u2028", "aaaaaaaa", "\x01\x01\x01\x01", "\xff"})).Draw(t, "parts"), "")
	})
	rapid.Check(t, func(t *rapid.T) {
		whole := nlp.ActionResult{Stdout: output.Draw(t, "stdout"), Stderr: output.Draw(t, "stderr")}
		limit := rapid.IntRange(0, 120).Draw(t, "limit")
		size := func(r nlp.ActionResult) int {
			data, err := r.MarshalJSON()
			require.NoError(t, err)
			var w struct{ Stdout, Stderr json.RawMessage }
			require.NoError(t, json.Unmarshal(data, &w))
			return len(w.Stdout) + len(w.Stderr) - len(`""""`)
		}
		cut := whole
		cut.Truncate(limit)
		require.LessOrEqual(t, size(cut), limit)
		require.True(t, strings.HasPrefix(whole.Stdout, cut.Stdout) && strings.HasPrefix(whole.Stderr, cut.Stderr))
		require.Equal(t, size(whole) > limit, cut.Truncated)
	})
}

func TestErrors(t *testing.T) {
	cause := errors.New("/var/lib/secrets.db is locked")
	t.Run("the cause stays local", func(t *testing.T) {
		e := &nlp.Error{Code: nlp.ErrAuditWrite, Err: cause}
		require.ErrorIs(t, e, nlp.ErrAuditWrite)
		require.ErrorIs(t, e, cause)
		for _, err := range []error{e, cause, fmt.Errorf("%w: %w", nlp.ErrNoGrant, cause)} {
			require.NotContains(t, encode(t, nlp.NewMessage(nlp.AsError(err), time.Now())), "secrets.db")
		}
	})
	t.Run("chapter 02's form", func(t *testing.T) {
		var e nlp.Error
		require.NoError(t, json.Unmarshal([]byte(`{"code":"GRANT_EXPIRED","message":"m","details":{"a":1},"suggestion":"s"}`), &e))
		require.Equal(t, nlp.Error{Code: nlp.ErrGrantExpired, Detail: "m", Resolution: "s", Remote: true,
			Fields: map[string]json.RawMessage{"a": []byte("1"), "name": []byte(`"GRANT_EXPIRED"`)}}, e)
	})
	t.Run("a peer's text is tamed", func(t *testing.T) {
		text := (&nlp.Error{Code: "X\n", Detail: "\x1b[2J\n" + strings.Repeat("a", 5000)}).Error()
		require.NotContains(t, text, "\n")
		require.NotContains(t, text, "\x1b")
		require.Less(t, len(text), 600)
	})
	t.Run("local codes stay local", func(t *testing.T) {
		_, config := nlp.NewClient(nlp.ClientConfig{})
		require.EqualError(t, config, "nlp: invalid configuration: set ClientConfig.Transport")
		pipe := nlp.Pipe(nil, nlp.Peer{})
		require.NoError(t, pipe.Close())
		_, closed := pipe.RoundTrip(t.Context(), nil)
		for code, err := range map[nlp.Code]error{nlp.ErrConfig: config, nlp.ErrClosed: closed} {
			require.ErrorIs(t, err, code)
			var e *nlp.Error
			require.ErrorAs(t, err, &e)
			require.Equal(t, code, e.Code)
			require.Equal(t, nlp.ErrInternal, nlp.AsError(err).Code, "a peer is not told")

			sent := strings.Replace(encode(t, nlp.NewMessage(nlp.AsError(err), time.Now())), string(nlp.ErrInternal), string(code), 1)
			_, err = nlp.ParseMessage([]byte(sent))
			require.ErrorIs(t, err, nlp.ErrMalformed, "a peer cannot claim it")
		}
	})
	t.Run("retry after", func(t *testing.T) {
		for raw, want := range map[string]time.Duration{"15": 15 * time.Second, "-1": 0, `"soon"`: 0, "1e300": 24 * time.Hour} {
			require.Equal(t, want, (&nlp.Error{Fields: map[string]json.RawMessage{"retry_after_seconds": []byte(raw)}}).RetryAfter(), raw)
		}
	})
}

func TestSigningInput(t *testing.T) {
	r := &nlp.FederationRevocation{Origin: "a", Target: "b", RevocationRequest: nlp.RevocationRequest{
		RevocationID: "r", AgentURI: "é", Signature: &nlp.AlgorithmValue{Algorithm: "EdDSA", Value: "x"},
	}}
	input, err := nlp.SigningInput(r)
	require.NoError(t, err)
	require.Equal(t, `{"agent_uri":"é","origin":"a","revocation_id":"r","target":"b"}`, string(input))
}

func TestParseAgentURI(t *testing.T) {
	vendor, agentType, version, err := nlp.ParseAgentURI("nl://acme.corp/deploy-bot2/2.1.0-beta.1+build.42")
	require.NoError(t, err)
	require.Equal(t, []string{"acme.corp", "deploy-bot2", "2.1.0-beta.1+build.42"}, []string{vendor, agentType, version})
	for _, bad := range []string{"", "nl://Acme.corp/a/1.0.0", "nl://a:1/a/1.0.0", "nl://a./a/1.0.0", "nl://a/-a/1.0.0", "nl://a/a-/1.0.0", "nl://a/a/1.0", "nl://a/a/1.0.0\n"} {
		_, _, _, err := nlp.ParseAgentURI(bad)
		require.ErrorIs(t, err, nlp.ErrMalformed, bad)
	}
}

func FuzzParseMessage(f *testing.F) {
	f.Add([]byte(envelope("handshake", `{"instance_id":"a","credential":"k"}`)))
	f.Add([]byte(envelope("error", `{"correlation_id":"c","error":{"code":"NL-E202","detail":{"retry_after_seconds":15}}}`)))
	f.Add([]byte(envelope("action_response", `{"status":"success","result":{"stdout":"/wA=","encoding":"base64"}}`)))
	for _, p := range wiretest.Requests() {
		m := nlp.NewMessage(p, time.Now())
		f.Add([]byte(encode(f, m)))
		f.Add([]byte(encode(f, nlp.NewMessage(wiretest.Answer(m), time.Now()))))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := nlp.ParseMessage(data)
		if err != nil {
			require.NotEqual(t, nlp.ErrInternal, nlp.AsError(err).Code)
			return
		}
		once := encode(t, m)
		again, err := nlp.ParseMessage([]byte(once))
		require.NoError(t, err)
		require.Equal(t, once, encode(t, again))
		require.NotContains(t, once, "\n")
	})
}
