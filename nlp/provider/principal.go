package provider

import (
	"cmp"
	"strings"

	"github.com/agentproto/agentproto/nlp"
)

// A principal is an agent that acts. For a partner's agent, InstanceID is
// domain/instance, and the rest of the identity is the partner's word.
type principal struct {
	nlp.AgentIdentity
	peer nlp.Peer
	// partner is empty for an agent that is registered here.
	partner string
	// credentialHash tells a connection of the current credential from an earlier one's.
	credentialHash string
}

// standing returns what is revoked to stop the agent.
func (w *principal) standing() []hold {
	if w.partner == "" {
		return []hold{{holdAgent, w.InstanceID}}
	}
	return []hold{{holdForeign, w.InstanceID}, {holdForeign, foreignURI(w.partner, w.AgentURI)}}
}

func (w *principal) actor() actor {
	a := actor{uri: w.AgentURI, instanceID: w.InstanceID, session: w.InstanceID, peer: w.peer, delegatedBy: "partner:" + w.partner}
	if by := w.DelegatedBy; by != nil {
		a.delegatedBy = by.Type + ":" + by.Identifier
	}
	return a
}

// holds reports whether a grant was made to this agent.
func (w *principal) holds(g *Grant) bool {
	instance := strings.TrimPrefix(w.InstanceID, w.partner+"/")
	return !g.Revoked && g.AgentURI == w.AgentURI && g.Partner == w.partner && cmp.Or(g.InstanceID, instance) == instance
}

func (w *principal) capableOf(t nlp.ActionType) error {
	if !subset([]nlp.ActionType{t}, w.Capabilities) {
		return nlp.Errorf(nlp.ErrCapabilityMissing, "%s is not registered for %s actions", w.AgentURI, t).With("action_type", t)
	}
	return nil
}
