//go:build unix

package e2e

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
)

// TestConformance runs the list of chapter 08 §10. NL-8.28 to NL-8.30 are
// optional and not built: their subtests check that nothing claims them.
func TestConformance(t *testing.T) {
	for _, c := range []struct {
		name string
		run  func(*testing.T)
	}{
		{"NL-8.1_messages_are_JSON", messagesAreJSON},
		{"NL-8.2_envelope", envelopeIsRequired},
		{"NL-8.3_message_types", everyMessageTypeIsServed},
		{"NL-8.4_idempotency_and_replay", messageIDsAreUsedOnce},
		{"NL-8.5_timestamps", timestampsConform},
		{"NL-8.6_TLS", tlsIsRequired},
		{"NL-8.7_content_type", contentTypeIsChecked},
		{"NL-8.8_bearer_token", bearerTokenIsRequired},
		{"NL-8.9_error_format", errorsHaveOneFormat},
		{"NL-8.10_error_codes_are_used", everyCodeIsProvoked},
		{"NL-8.11_no_secret_in_errors", errorsHoldNoSecret},
		{"NL-8.12_discovery_endpoint", discoveryIsPublic},
		{"NL-8.13_discovery_fields", discoveryIsCompleteAndTrue},
		{"NL-8.14_secret_versions", versionsResolve},
		{"NL-8.15_grace_period", gracePeriodIsConfigurable},
		{"NL-8.16_rotation_audit", rotationIsAudited},
		{"NL-8.17_rate_limit_per_agent", agentsHaveTheirOwnLimit},
		{"NL-8.18_429_with_Retry-After", rateLimitSaysWhenToReturn},
		{"NL-8.19_NDJSON", stdioIsNDJSON},
		{"NL-8.20_mutual_TLS", federationNeedsMutualTLS},
		{"NL-8.21_MCP_tools", toolsAreOffered},
		{"NL-8.22_rate_limit_headers", rateHeadersAreSent},
		{"NL-8.23_discovery_caching", discoveryIsCacheable},
		{"NL-8.24_webhook_signature", webhooksAreSigned},
		{"NL-8.25_previous_version", previousResolves},
		{"NL-8.26_backpressure", backpressureIsSignalled},
		{"NL-8.27_canonical_JSON", signaturesCoverCanonicalJSON},
		{"NL-8.28_gRPC_is_not_offered", refusesMediaType("application/grpc")},
		{"NL-8.29_batches_are_not_offered", batchesAreNotOffered},
		{"NL-8.30_Protocol_Buffers_are_not_offered", refusesMediaType("application/x-protobuf")},
		{"NL-8.31_every_code_is_covered", noCodeLacksAProvocation},
		{"NL-8.32_vendor_codes", vendorCodesStayInTheirRange},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			c.run(t)
		})
	}
}

func provocations() []provocation {
	return slices.Concat(identityProvocations, grantProvocations, actionProvocations, defenseProvocations,
		auditProvocations, detectionProvocations, delegationProvocations, federationProvocations, wireProvocations)
}

func everyCodeIsProvoked(t *testing.T) {
	for _, p := range provocations() {
		t.Run(string(p.code), func(t *testing.T) {
			t.Parallel()
			r := p.do(t)
			requireError(t, r, p.status, p.code)
		})
	}
}

// requireError checks an error's status, code and form (§6.2).
func requireError(t *testing.T, r reply, status int, code nlp.Code) {
	t.Helper()
	require.Equal(t, string(code), r.Error.Code, "%s", r.body)
	require.Equal(t, status, r.status)
	require.NotEmpty(t, r.Error.Message)
	require.NotEmpty(t, r.Error.Resolution)
	require.NotNil(t, r.Error.Detail)
}

func noCodeLacksAProvocation(t *testing.T) {
	var want, got []string
	for chapter, count := range map[int]int{1: 9, 2: 7, 3: 9, 4: 3, 5: 3, 6: 3, 7: 10, 8: 7} { // §6.4 to §6.11
		for n := range count {
			want = append(want, fmt.Sprintf("NL-E%d%02d", chapter, n))
		}
	}
	for _, p := range provocations() {
		got = append(got, string(p.code))
	}
	require.ElementsMatch(t, want, got)
}

func errorsHaveOneFormat(t *testing.T) {
	s := newSite(t, siteConfig{})
	a := s.enroll()
	for messageType, r := range map[string]reply{"error": s.post(a, []byte("[]")), "action_response": s.run(a, "test -n {{nl:db/PASSWORD}}")} {
		var body struct {
			Type    string `json:"message_type"`
			Error   json.RawMessage
			Payload struct{ Error json.RawMessage }
		}
		require.NoError(t, json.Unmarshal(r.body, &body))
		require.Equal(t, messageType, body.Type)
		require.JSONEq(t, string(body.Error), string(body.Payload.Error))
		require.Equal(t, []string{"code", "detail", "message", "resolution"}, members(t, body.Error))
	}
}

func errorsHoldNoSecret(t *testing.T) {
	s := newSite(t, siteConfig{})
	r := s.run(s.enroll(), "cd '{{nl:api/TOKEN}}'")
	require.Equal(t, "NL-EX01", r.Error.Code)
	require.Contains(t, string(r.body), "[NL-REDACTED:api/TOKEN]")
	require.Empty(t, leak(string(r.body), token))
}

func vendorCodesStayInTheirRange(t *testing.T) {
	s := newSite(t, siteConfig{})
	a := s.enroll()
	requireError(t, s.run(a, "exit 1"), 200, "NL-EX01")
	requireError(t, s.request(http.MethodPost, "/nl/v1/revocations", a.key, s.encode(&nlp.RevocationRequest{InstanceID: a.InstanceID})), 403, "NL-EX04")
	require.NoError(t, s.p.Close())
	requireError(t, s.run(a, show), 503, "NL-EX02")
	require.Equal(t, nlp.Code("NL-EX03"), nlp.AsError(nlp.Code("NL-E199")).Code, "a back end cannot send a reserved code")
}

// members returns the names in a JSON object, in order.
func members(t *testing.T, object []byte) []string {
	t.Helper()
	var m map[string]json.RawMessage
	require.NoError(t, json.Unmarshal(object, &m))
	return slices.Sorted(maps.Keys(m))
}
