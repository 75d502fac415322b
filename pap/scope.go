package pap

import (
	"bytes"
	"encoding/json"
	"maps"
	"slices"

	"github.com/agentproto/agentproto/pap/internal/canon"
)

// maxItems bounds each list in a mandate, a disclosure or a receipt, and so
// the work of comparing two.
const maxItems = 256

// A Scope is the actions that a mandate permits (section 5.4). The zero Scope
// permits nothing.
type Scope struct {
	Actions []ScopeAction `json:"actions"`
}

// A ScopeAction permits one action.
type ScopeAction struct {
	// Action is a type such as "schema:ReserveAction".
	Action string `json:"action"`
	// Object is a type such as "schema:Flight". Empty permits any object.
	Object string `json:"object,omitempty"`
	// Conditions are JSON values by name, whose meaning the parties agree on.
	// A delegate may add conditions, and may not drop or change one.
	Conditions map[string]json.RawMessage `json:"conditions,omitempty"`
}

// Permits reports whether s grants action on object, conditions aside. An
// empty object stands for every object, so only an unconstrained grant fits.
func (s Scope) Permits(action, object string) bool {
	return slices.ContainsFunc(s.Actions, func(a ScopeAction) bool { return a.permits(action, object) })
}

// Contains reports whether s grants every action of child (section 5.4.5), and
// child keeps the conditions under which it does.
func (s Scope) Contains(child Scope) bool {
	return s.clone().checkContains(child.clone(), true) == nil
}

func (a ScopeAction) permits(action, object string) bool {
	return a.Action == action && (a.Object == "" || a.Object == object)
}

// checkContains compares conditions byte for byte, so both scopes must be clones.
func (s Scope) checkContains(child Scope, conditions bool) error {
	for _, c := range child.Actions {
		if !s.Permits(c.Action, c.Object) {
			return fail(ErrScope, "5.5 R1", "the parent does not grant %s", describeAction(c.Action, c.Object))
		}
		if conditions && !slices.ContainsFunc(s.Actions, c.narrows) {
			return fail(ErrScope, "5.5 R1", "%s drops or changes a condition of the parent", describeAction(c.Action, c.Object))
		}
	}
	return nil
}

func (a ScopeAction) narrows(parent ScopeAction) bool {
	if !parent.permits(a.Action, a.Object) {
		return false
	}
	for name, want := range parent.Conditions {
		got, ok := a.Conditions[name]
		if !ok || !bytes.Equal(got, want) {
			return false
		}
	}
	return true
}

func describeAction(action, object string) string {
	if object == "" {
		return quote(action) + " on any object"
	}
	return quote(action) + " on " + quote(object)
}

func (s Scope) check() error {
	n := len(s.Actions)
	for _, a := range s.Actions {
		if a.Action == "" {
			return fail(ErrMalformed, "5.4.2", "a scope action has no action type")
		}
		n += len(a.Conditions)
	}
	if n > maxItems {
		return fail(ErrLimit, "", "a scope has %d actions and conditions, over the limit of %d", n, maxItems)
	}
	return nil
}

func (s Scope) clone() Scope {
	out := Scope{Actions: make([]ScopeAction, len(s.Actions))}
	for i, a := range s.Actions {
		out.Actions[i] = a.clone()
	}
	return out
}

// clone puts conditions in canonical form. Doing that for each pair compared
// would let one message cost seconds.
func (a ScopeAction) clone() ScopeAction {
	a.Conditions = maps.Clone(a.Conditions)
	for name, v := range a.Conditions {
		value, err := canon.Value(v)
		if err != nil {
			value = bytes.Clone(v) // signing or verifying refuses it
		}
		a.Conditions[name] = value
	}
	return a
}

func (s Scope) write(w *canon.Writer) {
	w.Object("scope")
	w.Array("actions")
	for _, a := range s.Actions {
		w.Object("")
		w.String("action", a.Action)
		if len(a.Conditions) > 0 {
			w.Map("conditions", a.Conditions)
		}
		w.OptionalString("object", a.Object)
		w.EndObject()
	}
	w.EndArray()
	w.EndObject()
}
