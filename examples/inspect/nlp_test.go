package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func nlpMessage(messageType, payload string) string {
	return `{"nl_version":"1.0","message_type":"` + messageType + `","message_id":"m1","timestamp":"2026-02-08T10:30:00.000Z","payload":` + payload + `}`
}

func TestNLP(t *testing.T) {
	action := func(a string) string { return nlpMessage("action_request", `{"action":`+a+`}`) }
	good := action(`{"type":"exec","template":"echo <{{nl:api/TOKEN@v3}}>"}`)
	const entry = `{"sequence":%d,"timestamp":"2026-02-08T10:30:00.000Z","agent":{"uri":"nl://a.com/b/1.0.0"},` +
		`"action":"exec","target":"T","result":"success","chain":{"prev_hash":"p","hash":"sha256:%s"}}`
	// The hashes are from sha256sum.
	first := fmt.Sprintf(entry, 1, "8c7d54f43aad6d3ac6654944925b41add2c5c56be432f847b70370d5331eaf52")
	second := fmt.Sprintf(entry, 2, "e1b1e044ea81d5389a1b4accc3b9be90387b18edf51562cbbab7d1f89a3ba9f8")
	audit := func(entries string) string { return nlpMessage("audit_query_response", `{"results":[`+entries+`]}`) }

	for name, c := range map[string]struct {
		text   string
		status int
		want   string
	}{
		"action":          {good, 0, `"template": "echo <{{nl:api/TOKEN@v3}}>"`},
		"saved by editor": {"\ufeff" + strings.ReplaceAll(good, ",", ",\r\n") + "\r\n", 0, `"message_id": "m1"`},
		"handshake":       {nlpMessage("handshake", `{"credential":"nlk_live_hidden"}`), 0, `"credential": "[redacted]"`},
		"audit entry":     {audit(first), 0, `"sequence": 1`},
		"empty":           {"", 1, "NL-E800"},
		"version":         {strings.Replace(good, "1.0", "2.0", 1), 1, "NL-E801"},
		"stale":           {strings.Replace(good, "10:30", "10:25", 1), 1, "NL-E805"},
		"type":            {nlpMessage("secret_get", "{}"), 1, "NL-E806"},
		"action type":     {action(`{"type":"read"}`), 1, "NL-E300"},
		"placeholder":     {strings.Replace(good, "@v3", "@3", 1), 1, "NL-E301"},
		"reference":       {action(`{"type":"inject_stdin","command":"cat","secret_ref":"a b"}`), 1, "NL-E301"},
		"changed entry":   {audit(strings.Replace(first, "success", "denied", 1)), 1, "NL-E500: audit entry 1 does not match"},
		"broken link":     {audit(first + "," + second), 1, "NL-E500: audit entry 2 does not follow"},
	} {
		t.Run(name, func(t *testing.T) {
			status, stdout, stderr := runInspect(c.text, "nlp", "-now", "2026-02-08T10:31:00Z", "-")
			require.Equal(t, c.status, status, stderr)
			require.Contains(t, []string{stdout, stderr}[status], c.want)
			require.Empty(t, []string{stderr, stdout}[status])
		})
	}
}
