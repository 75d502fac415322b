package pap

import (
	"context"
	"encoding/json"
	"maps"
	"slices"

	"github.com/agentproto/agentproto/pap/internal/vocab"
)

// An Action is something that a [Receiver] does.
type Action struct {
	// Type is the action type, such as "schema:ReserveAction". Required.
	Type string
	// Object is the type that it acts on, such as "schema:Flight". Empty means
	// any, which only a mandate with no object constraint grants.
	Object string
	// Requires lists the properties that the initiator must disclose.
	Requires []string
	// Conditions names the mandate conditions that the handler enforces, from
	// [Call].Grant. A grant with any other condition does not open a session.
	Conditions []string
	// Handler runs the action, at most once a session. Its error ends the
	// session; the initiator learns the text only of an [Error]. Required
	// unless Stream is set.
	Handler func(ctx context.Context, call *Call) (Result, error)
	// Stream, if set, holds a conversation (section 13.8.3). It runs in its own
	// goroutine after a result of type schema:Conversation, which is the result
	// when Handler is nil. Its return concludes the conversation. It must
	// return once ctx is done.
	Stream func(ctx context.Context, call *Call, stream *Stream)
}

// A Call is a verified request to act. It prints as a placeholder.
type Call struct {
	hidden
	// Initiator is the initiator's session DID. On [BindingBare] nothing proves it
	// until the receipt, so authorize by Chain or Issuer.
	Initiator DID
	// Issuer signed the token.
	Issuer DID
	// Chain is the issuer's authority. It is nil for a bare token.
	Chain *VerifiedChain
	// Grant is the action of the leaf mandate that permits the call. For a bare
	// token it is the action's own type and object.
	Grant ScopeAction
	// Object is the type to act on: the action's, or else the one requested. It
	// is empty if neither names one.
	Object string
	// Claims are the disclosures that verified against a commitment. Never nil.
	Claims *Claims
	// ClaimsIssuer signed that commitment. It is empty if there was none.
	ClaimsIssuer DID
	// Unverified holds the disclosures of a bare-token session that sent no
	// commitment, as they came.
	Unverified []json.RawMessage
	// SessionOnly is set if a claim is valid for this session alone.
	SessionOnly bool
	// Retention forbids keeping the claims, unless it is RetentionNotRequired.
	Retention Retention
	// Input and Continuity are the initiator's, from its [Request]; nil if none.
	Input, Continuity json.RawMessage
}

// A Result is what a handler returns.
type Result struct {
	// Value is a Schema.org JSON-LD object. Nil is {}.
	Value json.RawMessage
	// Statements are categories for the receipt, such as "operator:booking_confirmed".
	Statements []string
	// Outcome is the receiver's attestation. Empty: OutcomeFulfilled.
	Outcome Outcome
	// Continuity goes to the initiator when it closes the session (section 13.3).
	Continuity json.RawMessage
}

func checkActions(actions []Action) ([]Action, error) {
	if len(actions) == 0 {
		return nil, fail(ErrConfig, "", "set ReceiverConfig.Actions")
	}
	out := make([]Action, len(actions))
	for i, a := range actions {
		a.Requires, a.Conditions = vocab.Set(a.Requires), slices.Clone(a.Conditions)
		switch {
		case !vocab.IsTerm(a.Type):
			return nil, fail(ErrConfig, "5.4.2", "set Action.Type to a prefixed type such as schema:SearchAction, not %q", a.Type)
		case a.Object != "" && !vocab.IsTerm(a.Object):
			return nil, fail(ErrConfig, "5.4.2", "set Action.Object to a prefixed type such as schema:Flight, not %q", a.Object)
		case a.Handler == nil && a.Stream == nil:
			return nil, fail(ErrConfig, "", "set Handler or Stream in the action %s", a.Type)
		case checkReferences("", a.Requires) != nil:
			return nil, fail(ErrConfig, "5.4.4", "set Requires in the action %s to property references", a.Type)
		case slices.ContainsFunc(out[:i], func(b Action) bool { return a.Type == b.Type && a.Object == b.Object }):
			return nil, fail(ErrConfig, "", "the action %s is set twice", describeAction(a.Type, a.Object))
		}
		out[i] = a
	}
	return out, nil
}

// chooseAction returns the first action that serves the request and that the
// token's authority grants, with the grant.
func chooseAction(actions []Action, t *VerifiedToken, object string) (*Action, ScopeAction, error) {
	err := fail(ErrUnsupported, "6.3.1", "this agent does not offer %s", describeAction(t.token.Action, object))
	for i := range actions {
		a := &actions[i]
		if a.Type != t.token.Action || object != "" && a.Object != "" && a.Object != object {
			continue
		}
		if t.chain == nil {
			return a, ScopeAction{Action: a.Type, Object: a.Object}, nil
		}
		var grant ScopeAction
		if grant, err = a.grantIn(t.mandates().Leaf().Scope); err == nil {
			return a, grant, nil
		}
	}
	return nil, ScopeAction{}, err
}

func (a *Action) grantIn(s Scope) (ScopeAction, error) {
	err := fail(ErrNotPermitted, "5.4.1", "the mandate does not grant %s", describeAction(a.Type, a.Object))
	for _, grant := range s.Actions {
		if !grant.permits(a.Type, a.Object) {
			continue
		}
		names := slices.Sorted(maps.Keys(grant.Conditions))
		i := slices.IndexFunc(names, func(name string) bool { return !slices.Contains(a.Conditions, name) })
		if i < 0 {
			return grant.clone(), nil
		}
		err = fail(ErrNotPermitted, "5.4.2", "this agent does not enforce the mandate's condition %s", quote(names[i]))
	}
	return ScopeAction{}, err
}
