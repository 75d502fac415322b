package pap_test

import (
	"encoding/json"
	"flag"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/agentproto/agentproto/pap"
	fx "github.com/agentproto/agentproto/pap/internal/fixture"
)

// The universe of the property test is small, so that every use can be tried.
var (
	someActions    = []string{fx.Search, fx.Reserve}
	someObjects    = []string{"", fx.Flight, fx.Lodging}
	someConditions = []map[string]json.RawMessage{nil, {"a": []byte("1")}, {"a": []byte("2")}, {"a": []byte("1"), "b": []byte("1")}}
	someTypes      = []string{"schema:Person", "schema:Order"}
	someProperties = []string{"schema:name", "name", "schema:email"}
)

// powers lists all that a mandate allows, by a model that shares no code with
// the package: each action on each object under each set of facts, and each
// disclosure with each promise that a receiver might make.
func powers(m *pap.Mandate) []string {
	var out []string
	for _, a := range m.Scope.Actions {
		for _, object := range someObjects {
			for i, facts := range someConditions {
				met := true
				for name, value := range a.Conditions {
					met = met && string(facts[name]) == string(value)
				}
				if met && (a.Object == "" || a.Object == object) {
					out = append(out, a.Action+" "+object+" "+string(rune('0'+i)))
				}
			}
		}
	}
	for _, typ := range someTypes {
		for _, property := range []string{"name", "email"} {
			is := func(p string) bool { return strings.TrimPrefix(p, "schema:") == property }
			var permitted, prohibited, sessionOnly, noRetention bool
			for _, e := range m.DisclosureSet.Entries {
				listed := e.Type == typ && slices.ContainsFunc(e.Permitted, is)
				permitted, prohibited = permitted || listed, prohibited || e.Type == typ && slices.ContainsFunc(e.Prohibited, is)
				sessionOnly, noRetention = sessionOnly || listed && e.SessionOnly, noRetention || listed && e.NoRetention
			}
			for use, allowed := range map[string]bool{"see": true, "reuse": !sessionOnly, "keep": !noRetention} {
				if permitted && !prohibited && allowed {
					out = append(out, use+" "+typ+" "+property)
				}
			}
		}
	}
	return out
}

func drawAction(t *rapid.T) pap.ScopeAction {
	return pap.ScopeAction{
		Action: rapid.SampledFrom(someActions).Draw(t, "action"), Object: rapid.SampledFrom(someObjects).Draw(t, "object"),
		Conditions: maps.Clone(rapid.SampledFrom(someConditions).Draw(t, "conditions")),
	}
}

func drawEntry(t *rapid.T) pap.DisclosureEntry {
	property := rapid.SampledFrom(someProperties)
	return pap.DisclosureEntry{
		Type: rapid.SampledFrom(someTypes).Draw(t, "type"), Permitted: rapid.SliceOfN(property, 0, 3).Draw(t, "permitted"),
		Prohibited:  rapid.SliceOfN(property, 0, 1).Draw(t, "prohibited"),
		SessionOnly: rapid.Bool().Draw(t, "session only"), NoRetention: rapid.Bool().Draw(t, "no retention"),
	}
}

// vary keeps, drops or replaces items, so that children are often nearly legal.
func vary[T any](t *rapid.T, items []T, draw func(*rapid.T) T) []T {
	var out []T
	for _, item := range items {
		switch rapid.IntRange(0, 7).Draw(t, "edit") {
		case 5:
		case 6:
			out = append(out, draw(t))
		case 7:
			out = append(out, item, draw(t))
		default:
			out = append(out, item)
		}
	}
	return out
}

func TestNoDelegationWidensTheRoot(t *testing.T) {
	if seed := flag.Lookup("rapid.seed"); seed.Value.String() == "0" {
		require.NoError(t, seed.Value.Set("20260315"))
	}
	v := verifier(t)
	var accepted, refused int
	rapid.Check(t, func(rt *rapid.T) {
		c := root(t, t0, func(terms *pap.Terms) {
			terms.Scope.Actions = rapid.SliceOfN(rapid.Custom(drawAction), 1, 3).Draw(rt, "scope")
			terms.DisclosureSet.Entries = rapid.SliceOfN(rapid.Custom(drawEntry), 1, 3).Draw(rt, "disclosures")
		})
		for range pap.MaxChainDepth - 1 {
			child := *c.Leaf()
			child.Issuer, child.Scope.Actions = fx.Booker.DID, vary(rt, child.Scope.Actions, drawAction)
			child.DisclosureSet.Entries = vary(rt, child.DisclosureSet.Entries, drawEntry)
			child.TTL = child.TTL.Add(time.Duration(rapid.IntRange(-8, 1).Draw(rt, "ttl")) * time.Second)
			child.ParentHash, _ = c.Leaf().Hash()
			require.NoError(rt, child.Sign(fx.Booker))

			// Delegate and a Verifier must agree, and the holder may bypass Delegate.
			_, made := c.Delegate(fx.Booker, pap.Terms{Agent: child.Agent, Scope: child.Scope, DisclosureSet: child.DisclosureSet, TTL: child.TTL, IssuedAt: t0})
			longer := append(slices.Clip(c), &child)
			_, err := v.VerifyChain(t.Context(), longer)
			require.Equal(rt, made == nil, err == nil, "Delegate: %v; VerifyChain: %v", made, err)
			if err != nil {
				refused++
				continue
			}
			accepted, c = accepted+1, longer
			require.Subset(rt, powers(c[0]), powers(&child))
			require.False(rt, child.TTL.After(c[0].TTL))
		}
	})
	require.Greater(t, min(accepted, refused), 100, "the generator must reach both outcomes")
}
