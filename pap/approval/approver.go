package approval

import (
	"encoding/json"
	"fmt"
	"math/big"
	"slices"
	"time"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/vocab"
)

// Config configures an [Approver].
type Config struct {
	// Mandate is the one that the orchestrator acts under. Required.
	Mandate *pap.Mandate
	// Policies are tried in order. With none, nothing is approved.
	Policies []*Policy
	// Now is the clock. Nil: time.Now.
	Now func() time.Time
}

// An Approver applies a principal's policies. It is safe for concurrent use.
type Approver struct {
	mandate *pap.Mandate
	rules   []rule
	now     func() time.Time
}

type rule struct {
	*Policy
	limit *big.Rat // nil: none
}

// NewApprover returns an Approver. A policy whose scope the mandate does not
// contain is a [pap.ErrScope] (section 13.4.1).
func NewApprover(cfg Config) (*Approver, error) {
	if cfg.Mandate == nil {
		return nil, fault.Config("set Mandate to the orchestrator's mandate")
	}
	mandate, err := copyOf(cfg.Mandate, pap.ParseMandate)
	if err != nil {
		return nil, fault.Wrap(pap.ErrConfig, "Mandate", err)
	}
	a := &Approver{mandate: mandate, now: document.Clock(cfg.Now)}
	for i, p := range cfg.Policies {
		var r rule
		if err = p.check(); err == nil {
			r.Policy, err = copyOf(p, ParsePolicy)
		}
		if err != nil {
			return nil, fault.Wrap(pap.ErrConfig, fmt.Sprintf("Policies[%d]", i), err)
		}
		if !mandate.Scope.Contains(r.Scope) {
			return nil, fault.New(pap.ErrScope, "13.4.1", "policy %.80q permits more than the mandate, or drops one of its conditions", r.Name)
		}
		r.limit, _ = parseAmount("", r.MaxValue) // checked above
		a.rules = append(a.rules, r)
	}
	return a, nil
}

// copyOf returns a checked copy that shares no memory with v.
func copyOf[T json.Marshaler](v T, parse func([]byte) (T, error)) (T, error) {
	data, err := v.MarshalJSON()
	if err != nil {
		return v, err
	}
	return parse(data)
}

// A Transaction is what the orchestrator is about to do.
type Transaction struct {
	// Action and Object are as in [pap.Request]. Action is required.
	Action, Object string
	// Conditions are those that the transaction meets. It must repeat each
	// condition of a policy's action.
	Conditions map[string]json.RawMessage
	// Value is what it is worth. Empty means unknown, which is over any limit.
	Value json.Number
	// Requires lists the properties that the agent asks for.
	Requires []string
}

// A Reason says why the principal must be asked.
type Reason string

// The reasons.
const (
	ReasonMandate    Reason = "the mandate permits no execution"
	ReasonNoPolicy   Reason = "no policy covers the action"
	ReasonValue      Reason = "the value is unknown or over the policy's limit"
	ReasonDisclosure Reason = "the agent requires more than the mandate discloses"
)

// A Decision is the answer for one transaction. The zero value approves nothing.
type Decision struct {
	Approved bool
	// Policy names the policy that approved, or else the first that covers the action.
	Policy string
	// Reason is empty if Approved.
	Reason Reason
	// Additional lists the required properties that the mandate does not
	// permit. Disclosing them takes a new mandate, even when Approved.
	Additional []string
}

// Decide reports whether a policy approves t. No policy approves a property
// that the mandate prohibits. The error is for a malformed t.
func (a *Approver) Decide(t Transaction) (Decision, error) {
	value, err := parseAmount("the value", t.Value)
	if err != nil {
		return Decision{}, err
	}
	if !vocab.IsTerm(t.Action) {
		return Decision{}, fault.New(pap.ErrMalformed, "5.4.2", "%.80q is no action type such as schema:PayAction", t.Action)
	}
	d := Decision{Reason: ReasonNoPolicy}
	if state := (pap.DecayPolicy{}).State(a.mandate, a.now()); state != pap.DecayActive && state != pap.DecayDegraded {
		return Decision{Reason: ReasonMandate}, nil
	}
	for _, ref := range vocab.Set(t.Requires) {
		if !a.mandate.DisclosureSet.Permits(ref) {
			d.Additional = append(d.Additional, ref)
		}
	}
	prohibited := slices.ContainsFunc(d.Additional, a.prohibits)
	asked := pap.Scope{Actions: []pap.ScopeAction{{Action: t.Action, Object: t.Object, Conditions: t.Conditions}}}
	for _, r := range a.rules {
		var why Reason
		switch {
		case !r.Scope.Contains(asked):
			continue
		case r.limit != nil && (value == nil || value.Cmp(r.limit) > 0):
			why = ReasonValue
		case prohibited || len(d.Additional) > 0 && !r.AllowAdditionalDisclosure:
			why = ReasonDisclosure
		default:
			return Decision{Approved: true, Policy: r.Name, Additional: d.Additional}, nil
		}
		if d.Policy == "" {
			d.Policy, d.Reason = r.Name, why
		}
	}
	return d, nil
}

func (a *Approver) prohibits(ref string) bool {
	typ, property := vocab.Split(ref)
	return slices.ContainsFunc(a.mandate.DisclosureSet.Entries, func(e pap.DisclosureEntry) bool {
		return e.Type == typ && slices.ContainsFunc(e.Prohibited, func(p string) bool { return vocab.SameProperty(p, property) })
	})
}
