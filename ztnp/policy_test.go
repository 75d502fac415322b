package ztnp_test

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"github.com/agentproto/agentproto/ztnp"
	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
)

// asSaved returns text as editors and shells save it.
func asSaved(text string) map[string][]byte {
	crlf := strings.ReplaceAll(text, "\n", "\r\n") + "\r\n"
	utf16 := func(order unicode.Endianness, mark unicode.BOMPolicy) []byte {
		return must(unicode.UTF16(order, mark).NewEncoder().Bytes([]byte(crlf)))
	}
	return map[string][]byte{
		"clean": []byte(text), "CRLF": []byte(crlf), "BOM": []byte("\ufeff" + crlf),
		"UTF-16LE": utf16(unicode.LittleEndian, unicode.UseBOM), "UTF-16BE": utf16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16LE, unmarked": utf16(unicode.LittleEndian, unicode.IgnoreBOM),
	}
}

func TestPolicyAsPeopleSaveIt(t *testing.T) {
	w := zt.New(t)
	for name, data := range asSaved(zt.PolicyC1) {
		t.Run(name, func(t *testing.T) {
			rules, err := ztnp.ParsePolicy(data)
			require.NoError(t, err)
			require.Equal(t, &ztnp.Rules{
				Framework: zt.NIST, TierMin: 3, IssuersAllowed: []string{"https://issuer-x.example", "https://issuer-y.example"},
				Freshness: 24 * time.Hour, Flags: map[string]bool{"critical_open": false, "incident_open": false},
			}, rules)
			r := w.Requester(func(c *ztnp.RequesterConfig) { c.Policy = rules })
			require.NoError(t, verify(r, assertionOf(w, claimsC2())))
			zt.Refused(t, verify(r, assertionOf(w, claimsC2().with("tier", 2))), ztnp.ErrTierLow)
		})
	}
}

const fullPolicy = `{"version":1,
"require":{"frameworks_allowed":["urn:a"],"subjects_allowed":["s"],"assessment_method_allowed":["hybrid"],"policy_id":"urn:p"},
"constraints":{"data":["d"],"actions":[],"tools":["t"],"rate_limit":{"requests":5,"per_seconds":2},"ttl":30,"redaction":["ssn"]},
"custom_constraints":{"geo":{"only":null}}}`

func TestPolicyMembers(t *testing.T) {
	require.Equal(t, &ztnp.Rules{
		FrameworksAllowed: []string{"urn:a"}, SubjectsAllowed: []string{"s"}, AssessmentMethodsAllowed: []string{"hybrid"}, PolicyIDsAllowed: []string{"urn:p"},
		Constraints: ztnp.Constraints{
			Data: []string{"d"}, Actions: []string{}, Tools: []string{"t"}, Redaction: []string{"ssn"}, TTL: 30 * time.Second,
			RateLimit: ztnp.RateLimit{Requests: 5, Per: 2 * time.Second}, Custom: map[string]json.RawMessage{"geo": json.RawMessage(`{"only":null}`)},
		},
	}, must(ztnp.ParsePolicy([]byte(fullPolicy))))
}

func TestPolicyErrorsNameTheCause(t *testing.T) {
	for text, named := range map[string]string{
		`{"requier":{}}`:                                                         "requier",
		`{"require":{"teir_min":3}}`:                                             "teir_min",
		`{"require":{"Framework_ID":"urn:a"}}`:                                   "Framework_ID",
		`{"require":{},"constraints":{"tool":["a"]}}`:                            `"tool"`,
		`{"require":{},"constraints":{"rate_limit":{"request":1}}}`:              `"request"`,
		`{"require":{},"constraints":{"rate_limit":{}}}`:                         "rate_limit",
		`{"require":{},"constraints":{"ttl":0}}`:                                 "ttl",
		`{"require":{},"constraints":{"tools":null}}`:                            "tools",
		`{"require":{},"custom_constraints":{"tools":[]}}`:                       "tools",
		`{"require":{"framework_id":"urn:a","tier_min":3,"tier_min":1}}`:         "tier_min",
		`{"require":{"framework_id":"urn:a","tier_min":"3"}}`:                    "tier_min",
		`{"require":{"framework_id":"urn:a","tier_min":-1}}`:                     "tier_min",
		`{"require":{"frameworks_allowed":["urn:a"],"tier_min":2}}`:              "frameworks_allowed",
		`{"require":{"framework_id":""}}`:                                        "framework_id",
		`{"require":{"framework_id":"NIST RMF"}}`:                                "NIST RMF",
		`{"require":{"issuers_allowed":[],"tier_min":3}}`:                        "issuers_allowed",
		`{"require":{"freshness_seconds":0}}`:                                    "freshness_seconds",
		`{"require":{"flags":{"critical_open":"false"}}}`:                        "critical_open",
		`{"require":{"policy_id":"urn:a","policy_id_allowed":["urn:b"]}}`:        "policy_id",
		`{"version":2,"require":{"new":1}}`:                                      "version is 2",
		`{}`:                                                                     "require",
		"{\n\"require\":{\n\"tier_min\":3,\n}}":                                  "line 4",
		"{\"require\":{}}\n{}":                                                   "line 2",
		" \r\n":                                                                  "empty",
		`{"require":{}}` + strings.Repeat(" ", ztnp.MaxMessageSize):              "limit",
		`{"require":{"flags":{"critical_open":false}},"require":{"flags":null}}`: "require",
	} {
		_, err := ztnp.ParsePolicy([]byte(text))
		zt.Refused(t, err, ztnp.ErrPolicyIncomplete)
		require.ErrorContains(t, err, named)
	}
}

func TestRules(t *testing.T) {
	w := zt.New(t)
	assertion := assertionOf(w, claimsC2().with("claims.policy_id", "urn:p"))
	for want, rules := range map[ztnp.Code][2]ztnp.Rules{ // one that passes, and one that does not
		ztnp.ErrIssuerUnknown:     {{IssuersAllowed: []string{zt.IssuerID}}, {IssuersAllowed: []string{zt.IssuerID + "/"}}},
		ztnp.ErrSubjectMismatch:   {{SubjectsAllowed: []string{"agent:acme-corp/data-processor"}}, {SubjectsAllowed: []string{"agent:b"}}},
		ztnp.ErrFrameworkMismatch: {{FrameworksAllowed: []string{zt.ISO, zt.NIST}}, {FrameworksAllowed: []string{zt.ISO}}},
		ztnp.ErrTierLow:           {{IssuersAllowed: []string{zt.IssuerID}, TierMin: 3}, {IssuersAllowed: []string{zt.IssuerID}, TierMin: 4}},
		ztnp.ErrFlagBlocked:       {{Flags: map[string]bool{"pii_access_allowed": true}}, {Flags: map[string]bool{"incident_open": true}}},
		ztnp.ErrMethodMismatch:    {{PolicyIDsAllowed: []string{"urn:p"}}, {PolicyIDsAllowed: []string{"urn:P"}}},
	} {
		// Rules judge alike as the Policy, and called from one.
		for _, as := range []func(*ztnp.Rules) ztnp.Policy{
			func(r *ztnp.Rules) ztnp.Policy { return r },
			func(r *ztnp.Rules) ztnp.Policy { return ztnp.PolicyFunc(r.Evaluate) },
		} {
			require.NoError(t, verify(w.Requester(func(c *ztnp.RequesterConfig) { c.Policy = as(&rules[0]) }), assertion))
			zt.Refused(t, verify(w.Requester(func(c *ztnp.RequesterConfig) { c.Policy = as(&rules[1]) }), assertion), want)
		}
	}
}

func TestPolicyFunc(t *testing.T) {
	w, calls := zt.New(t), 0
	returning := func(c ztnp.Constraints, err error) *ztnp.Requester {
		return w.Requester(func(cfg *ztnp.RequesterConfig) {
			cfg.Policy = ztnp.PolicyFunc(func(context.Context, *ztnp.VerifiedAssertion, time.Time) (ztnp.Constraints, error) {
				calls++
				return c, err
			})
		})
	}
	p, tools := w.Prover(), ztnp.Constraints{Tools: []string{"a"}}
	zt.Refused(t, verify(returning(tools, nil), assertionOf(w, claimsC2().with("exp", zt.Start))), ztnp.ErrAssertionExpired)
	require.Zero(t, calls)

	require.Equal(t, tools, present(t, p, returning(tools, nil)).ok(t).resource.Permit().Constraints)
	present(t, p, returning(ztnp.Constraints{TTL: time.Millisecond}, nil)).denied(t, ztnp.ErrPolicyIncomplete)
	present(t, p, returning(tools, (*ztnp.Error)(nil))).denied(t, ztnp.ErrUnavailable)
	for err, want := range map[error]ztnp.Code{errDisk: ztnp.ErrUnavailable, fmt.Errorf("%w: %w", ztnp.ErrPolicyDenied, errDisk): ztnp.ErrPolicyDenied} {
		s := present(t, p, returning(tools, err))
		s.denied(t, want)
		require.ErrorIs(t, s.resourceErr, errDisk)
		require.NotContains(t, s.callerErr.Error(), "/var/secret")
	}
}
