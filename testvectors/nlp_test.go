package testvectors_test

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/nlp"
)

func TestNLPExampleMessages(t *testing.T) {
	envelope := func(messageType, payload string) string {
		return `{"nl_version":"1.0","message_type":"` + messageType + `","message_id":"m1","timestamp":"2026-02-08T10:30:00.000Z","payload":` + payload + `}`
	}
	// The only differences: a default that is left out, and one that is spelt out.
	normal := strings.NewReplacer(`,"dry_run":false`, ``, `"redacted":false,"audit_ref"`, `"redacted":false,"redacted_count":0,"audit_ref"`)
	cases := map[string]string{"7.2 discovery": envelope("discovery_response", nlpDiscovery), "9.3 rate limit": envelope("error", nlpRateLimit)}
	for name, text := range nlpMessages {
		cases[name] = text
	}
	require.Len(t, cases, 9)
	for name, text := range cases {
		t.Run(name, func(t *testing.T) {
			m, err := nlp.ParseMessage([]byte(text))
			require.NoError(t, err)
			data, err := m.Encode()
			require.NoError(t, err)
			require.JSONEq(t, normal.Replace(text), string(data))
		})
	}
}

func TestNLPErrorStatuses(t *testing.T) {
	require.Len(t, nlpStatuses, 51)
	for n := 100; n < 900; n++ {
		code := nlp.Code(fmt.Sprint("NL-E", n))
		status, defined := nlpStatuses[string(code)]
		if !defined {
			require.Equal(t, nlp.ErrInternal, nlp.AsError(code).Code, "%s is reserved, and must not be sent", string(code))
			continue
		}
		require.Equal(t, code, nlp.AsError(code).Code)
		require.Equal(t, status, code.HTTPStatus(), string(code))
	}
}

// TestNLPCanonicalHashes runs the five vectors of chapter 05 §3.3.1.
func TestNLPCanonicalHashes(t *testing.T) {
	for input, want := range map[string]string{
		`{"zebra": 1, "alpha": 2}`:           "b38943f3398f7057224689aa44865d70c1143669a51b010f27e8495094c97b6e",
		`{"b": {"z": 1, "a": 2}, "a": 3}`:    "b375125e33a203b70f14be432a2d7b0823e92ae82f505063e8b21ca5b7a73f42",
		`{"key": "café"}`:                    "6f0a62bb4f435d032b67c7a8719afe68a157bfa0a90897f977ba38dbd9be9d8e",
		`{"val": 1.0, "big": 1e2}`:           "c2ee8c03a063b35bf4b71b34c34508544022597b6b06f0990f0cc592b91a1ab6",
		`{"n": null, "t": true, "f": false}`: "22e00dc2f7b01420f940fbdbfbdf34fa0667cc6500186495023ba37722cbd05e",
	} {
		canonical, err := strictjson.Canonicalize([]byte(input))
		require.NoError(t, err)
		require.Equal(t, want, fmt.Sprintf("%x", sha256.Sum256(canonical)), input)
	}
}

// TestJCS runs the six pairs of RFC 8785's author, alone and as the parameters
// of an action that a provider signs.
func TestJCS(t *testing.T) {
	for _, name := range []string{"arrays", "french", "structures", "unicode", "values", "weird"} {
		t.Run(name, func(t *testing.T) {
			input, want := readVector(t, "jcs/input/"+name+".json"), string(readVector(t, "jcs/output/"+name+".json"))
			canonical, err := strictjson.Canonicalize(input)
			require.NoError(t, err)
			require.Equal(t, want, string(canonical))

			signed, err := nlp.SigningInput(&nlp.FederatedAction{Action: nlp.Action{Parameters: json.RawMessage(`{"v":` + string(input) + `}`)}})
			require.NoError(t, err)
			require.Contains(t, string(signed), `"parameters":{"v":`+want+`}`)
		})
	}
}
