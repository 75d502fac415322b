// Package approval decides which transactions an orchestrator may make without
// asking its principal (section 13.4).
//
//	policy, err := approval.ParsePolicy(file)
//	approver, err := approval.NewApprover(approval.Config{Mandate: chain.Leaf(), Policies: []*approval.Policy{policy}})
//	decision, err := approver.Decide(approval.Transaction{Action: "schema:PayAction", Value: "12.50"})
//	if !decision.Approved {
//		// Ask the principal, and show decision.Reason.
//	}
//
// An [Approver] copies its policies and has no way to change them, so nothing
// that an agent sends can. A decision grants nothing: a [pap.Initiator] still
// holds every request to the mandate.
package approval
