package approval_test

import (
	"crypto/ed25519"
	"encoding/json"
	"fmt"
	"time"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/approval"
)

func Example() {
	_, principal, _ := ed25519.GenerateKey(nil)
	chain := must(pap.Issue(principal, pap.Terms{
		Agent: "did:key:z6MkhaXgBZDvotDkL5257faiztiGiC2QtKLGpbnnEGta2doK",
		Scope: pap.Scope{Actions: []pap.ScopeAction{{Action: "schema:PayAction"}}},
		TTL:   time.Now().Add(time.Hour),
	}))
	policy := must(approval.ParsePolicy([]byte(`{
		"name": "small payments",
		"scope": {"actions": [{"action": "schema:PayAction"}]},
		"max_value": 20,
		"authored_at": "2026-03-15T16:00:00Z"
	}`)))
	approver := must(approval.NewApprover(approval.Config{Mandate: chain.Leaf(), Policies: []*approval.Policy{policy}}))

	for _, value := range []json.Number{"12.50", "20.01"} {
		if d := must(approver.Decide(approval.Transaction{Action: "schema:PayAction", Value: value})); d.Approved {
			fmt.Println(value, "is approved under", d.Policy)
		} else {
			fmt.Println(value, "needs the principal:", d.Reason)
		}
	}
	// Output:
	// 12.50 is approved under small payments
	// 20.01 needs the principal: the value is unknown or over the policy's limit
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
