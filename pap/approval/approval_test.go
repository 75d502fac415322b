package approval_test

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/approval"
	"github.com/agentproto/agentproto/pap/internal/paptest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	pay        = "schema:PayAction"
	reserve    = "schema:ReserveAction"
	policyFile = `{
  "name": "Café runs",
  "scope": {"actions": [{"action": "schema:PayAction"}]},
  "max_value": 20.10,
  "authored_at": "2026-03-15T16:00:00Z"
}`
)

var economy = map[string]json.RawMessage{"class": json.RawMessage(`"economy"`)}

func mandate(t *testing.T) *pap.Mandate {
	return paptest.Chain(t, pap.Terms{
		Scope: pap.Scope{Actions: []pap.ScopeAction{{Action: pay}, {Action: reserve, Object: "schema:Flight", Conditions: economy}}},
		DisclosureSet: pap.DisclosureSet{Entries: []pap.DisclosureEntry{
			{Type: "schema:Person", Permitted: []string{"schema:name"}, Prohibited: []string{"schema:email"}},
		}},
	}).Leaf()
}

func policy(t *testing.T, actions ...pap.ScopeAction) *approval.Policy {
	p, err := approval.ParsePolicy([]byte(policyFile))
	require.NoError(t, err)
	if actions != nil {
		p.Scope.Actions = actions
	}
	return p
}

func approver(t *testing.T, policies ...*approval.Policy) *approval.Approver {
	a, err := approval.NewApprover(approval.Config{Mandate: mandate(t), Policies: policies})
	require.NoError(t, err)
	return a
}

func requireReason(t *testing.T, a *approval.Approver, tx approval.Transaction, want approval.Reason) approval.Decision {
	t.Helper()
	d, err := a.Decide(tx)
	require.NoError(t, err)
	require.Equal(t, want, d.Reason, "%+v", tx)
	require.Equal(t, want == "", d.Approved)
	return d
}

func TestConformance(t *testing.T) {
	t.Run("E-07_policy_within_mandate_accepted", func(t *testing.T) {
		a := approver(t, policy(t, pap.ScopeAction{Action: reserve, Object: "schema:Flight", Conditions: economy}))
		d := requireReason(t, a, approval.Transaction{Action: reserve, Object: "schema:Flight", Conditions: economy, Value: "1"}, "")
		require.Equal(t, "Café runs", d.Policy)
		requireReason(t, a, approval.Transaction{Action: reserve, Object: "schema:Flight", Value: "1"}, approval.ReasonNoPolicy)
		requireReason(t, a, approval.Transaction{Action: pay, Value: "1"}, approval.ReasonNoPolicy)
	})
	t.Run("E-08_policy_exceeding_mandate_rejected", func(t *testing.T) {
		for _, wider := range []pap.ScopeAction{{Action: paptest.Search}, {Action: reserve, Conditions: economy}, {Action: reserve, Object: "schema:Flight"}} {
			_, err := approval.NewApprover(approval.Config{Mandate: mandate(t), Policies: []*approval.Policy{policy(t, wider)}})
			require.ErrorIs(t, err, pap.ErrScope)
		}
	})
	t.Run("E-09_over_max_value_requires_approval", func(t *testing.T) {
		a := approver(t, policy(t))
		for value, want := range map[json.Number]approval.Reason{
			"0": "", "20.1": "", "2.01e1": "", "20.11": approval.ReasonValue, "20.10000000000000000001": approval.ReasonValue, "": approval.ReasonValue,
		} {
			requireReason(t, a, approval.Transaction{Action: pay, Value: value}, want)
		}
		for _, value := range []json.Number{"-1", "NaN", "1/2", "1,5", "1e999999999", "1\n"} {
			d, err := a.Decide(approval.Transaction{Action: pay, Value: value})
			require.ErrorIs(t, err, pap.ErrMalformed)
			require.False(t, d.Approved)
		}
	})
}

func TestDisclosure(t *testing.T) {
	strict, loose := policy(t), policy(t)
	loose.Name, loose.AllowAdditionalDisclosure = "loose", true
	needs := func(ref string) approval.Transaction {
		return approval.Transaction{Action: pay, Value: "1", Requires: []string{ref}}
	}
	requireReason(t, approver(t, strict), needs("schema:Person.name"), "")
	requireReason(t, approver(t, strict), needs("telephone"), approval.ReasonDisclosure)
	d := requireReason(t, approver(t, strict, loose), needs("telephone"), "")
	require.Equal(t, approval.Decision{Approved: true, Policy: "loose", Additional: []string{"schema:Person.schema:telephone"}}, d)
	requireReason(t, approver(t, loose), needs("email"), approval.ReasonDisclosure)
}

func TestPoliciesAreFixedAndEndWithTheMandate(t *testing.T) {
	p, now := policy(t), time.Now()
	a, err := approval.NewApprover(approval.Config{Mandate: mandate(t), Policies: []*approval.Policy{p}, Now: func() time.Time { return now }})
	require.NoError(t, err)
	p.MaxValue, p.Scope.Actions[0].Action = "", reserve
	requireReason(t, a, approval.Transaction{Action: pay, Value: "21"}, approval.ReasonValue)
	now = now.Add(2 * time.Hour)
	requireReason(t, a, approval.Transaction{Action: pay, Value: "1"}, approval.ReasonMandate)

	for _, cfg := range []approval.Config{{}, {Mandate: mandate(t), Policies: []*approval.Policy{nil}}, {Mandate: &pap.Mandate{}}} {
		_, err = approval.NewApprover(cfg)
		require.ErrorIs(t, err, pap.ErrConfig)
	}
}

func TestPolicyFiles(t *testing.T) {
	files := paptest.Saved(policyFile)
	for _, typed := range []string{" 16:00:00Z", "t16:00:00z", "T17:00:00+0100", " 17:00:00.000+01:00"} {
		files = append(files, paptest.Edit(t, []byte(policyFile), "T16:00:00Z", typed))
	}
	for _, file := range files {
		p, err := approval.ParsePolicy(file)
		require.NoError(t, err)
		data, err := json.Marshal(p)
		require.NoError(t, err)
		require.Equal(t, `{"name":"Café runs","scope":{"actions":[{"action":"schema:PayAction"}]},"max_value":20.10,`+
			`"zero_additional_disclosure":true,"authored_at":"2026-03-15T16:00:00Z"}`, string(data))
	}
	for old, with := range map[string]string{
		"max_value": "maxValue", "20.10": `"20.10"`, "20.10,": `20.10,"max_value":null,`, `PayAction"`: `PayAction","objet":"schema:Order"`,
		"schema:Pay": "Pay", "00Z": "00", "Café runs": "", `[{"action": "schema:PayAction"}]`: "null",
	} {
		_, err := approval.ParsePolicy(paptest.Edit(t, []byte(policyFile), old, with))
		require.ErrorIs(t, err, pap.ErrMalformed, with)
	}
}

func FuzzParsePolicy(f *testing.F) {
	f.Add([]byte(policyFile))
	f.Fuzz(func(t *testing.T, data []byte) {
		p, err := approval.ParsePolicy(data)
		if err != nil {
			return
		}
		if data, err = p.MarshalJSON(); err == nil && len(data) <= approval.MaxPolicySize {
			again, err := approval.ParsePolicy(data)
			require.NoError(t, err)
			require.Equal(t, p.MaxValue, again.MaxValue)
			require.True(t, again.Scope.Contains(p.Scope))
		}
	})
}
