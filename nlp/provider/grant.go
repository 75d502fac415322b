package provider

import (
	"net/netip"
	"slices"

	"github.com/agentproto/agentproto/nlp"
)

// AnyAction stands for every action type in [Permission.ActionTypes].
const AnyAction nlp.ActionType = "*"

var actionTypes = []nlp.ActionType{
	nlp.ActionExec, nlp.ActionTemplate, nlp.ActionInjectStdin, nlp.ActionInjectTempfile, nlp.ActionSDKProxy, nlp.ActionDelegate,
}

var trustLevels = []nlp.TrustLevel{nlp.TrustSelf, nlp.TrustOrganization, nlp.TrustVendor, nlp.TrustCertified}

// A Grant is a scope grant (chapter 02 §8): what an agent may do with which
// secrets. [Admin.AddGrant] fills in ID, Version, OrganizationID and GrantedBy.
type Grant struct {
	ID       string `json:"grant_id"`
	Version  string `json:"nl_version"`
	AgentURI string `json:"agent_uri"`
	// InstanceID names one instance of the agent. Empty: every instance.
	InstanceID string `json:"instance_id,omitempty"`
	// Partner makes this a grant to an agent of that federation partner's
	// domain. Empty: to an agent that is registered here.
	Partner        string `json:"federation_partner,omitempty"`
	OrganizationID string `json:"organization_id"`
	GrantedBy      struct {
		Type       string   `json:"type"`
		Identifier string   `json:"identifier"`
		GrantedAt  nlp.Time `json:"granted_at,omitzero"`
	} `json:"granted_by"`
	Permissions []Permission `json:"permissions"`
	Revoked     bool         `json:"revoked"`
}

// A Permission allows action types on secrets, under conditions.
type Permission struct {
	// ActionTypes needs [nlp.ActionDelegate] for the agent to pass the secrets on.
	ActionTypes []nlp.ActionType `json:"action_types"`
	// Secrets holds patterns: ? is one character of a segment, * a run of them,
	// and ** also crosses slashes. "*" alone is every secret. A pattern matches
	// a secret's whole name, or the part after its project and environment.
	Secrets    []string   `json:"secrets"`
	Conditions Conditions `json:"conditions"`
}

// Conditions must all hold for a [Permission] to apply (chapter 02 §8.3.3). A
// nil list is no condition; an empty one allows nothing.
type Conditions struct {
	// ValidFrom and ValidUntil bound the permission, both included. ValidUntil
	// is required. A zero ValidFrom is the time of the grant.
	ValidFrom  nlp.Time `json:"valid_from,omitzero"`
	ValidUntil nlp.Time `json:"valid_until,omitzero"`
	// MaxUses bounds the actions, those of delegates included, and apart from
	// them the delegation tokens issued. Nil: no bound.
	MaxUses *int `json:"max_uses,omitzero"`
	// RequireHumanApproval makes each action need a token from [Admin.Approve].
	RequireHumanApproval bool           `json:"require_human_approval,omitzero"`
	MinTrustLevel        nlp.TrustLevel `json:"min_trust_level,omitempty"`
	// AllowedEnvironments is compared with the secret's own environment. Only
	// for a secret that has none is it compared with the action's context.
	AllowedEnvironments []string `json:"allowed_environments,omitzero"`
	// AllowedContexts is compared with the secret's own project and
	// environment, then the agent's registered session context. A key that is
	// in neither is read from the action's context, which is the agent's word.
	AllowedContexts map[string]string `json:"allowed_contexts,omitempty"`
	// AllowedIPRanges is compared with the source address. A transport without
	// one, such as a Unix socket or a pipe, counts as 127.0.0.1.
	AllowedIPRanges []netip.Prefix `json:"allowed_ip_ranges,omitzero"`
	// MaxConcurrent bounds the actions that run at once. Zero: no bound.
	MaxConcurrent int `json:"max_concurrent,omitzero"`
}

func (g *Grant) validate() error {
	if _, _, _, err := nlp.ParseAgentURI(g.AgentURI); err != nil {
		return err
	}
	switch {
	case g.ID != "" && !isIdentifier(g.ID):
		return nlp.Errorf(nlp.ErrMalformed, "grant: grant_id must be %s", identifierRule)
	case g.Version != "" && g.Version != nlp.Version:
		return nlp.Errorf(nlp.ErrVersionMismatch, "grant: nl_version must be %s", nlp.Version)
	case len(g.Permissions) == 0:
		return nlp.Errorf(nlp.ErrMalformed, "grant: it needs at least one permission")
	}
	for i := range g.Permissions {
		if fault := g.Permissions[i].fault(); fault != "" {
			return nlp.Errorf(nlp.ErrMalformed, "grant: permission %d: %s", i+1, fault)
		}
	}
	return nil
}

// fault says what is wrong with the permission, or returns "".
func (p *Permission) fault() string {
	unknown := func(t nlp.ActionType) bool { return t != AnyAction && !slices.Contains(actionTypes, t) }
	switch c := &p.Conditions; {
	case len(p.ActionTypes) == 0 || slices.ContainsFunc(p.ActionTypes, unknown):
		return "action_types needs one or more of exec, template, inject_stdin, inject_tempfile, sdk_proxy, delegate and *"
	case len(p.Secrets) == 0 || !validPatterns(p.Secrets):
		return "secrets needs one or more names or patterns such as api/*, with no version"
	case c.ValidUntil.IsZero():
		return "conditions.valid_until is required"
	case c.ValidUntil.Before(c.ValidFrom.Time):
		return "conditions.valid_until is before valid_from"
	case c.MaxUses != nil && *c.MaxUses < 0, c.MaxConcurrent < 0:
		return "conditions.max_uses and max_concurrent cannot be negative"
	case c.MinTrustLevel != "" && !slices.Contains(trustLevels, c.MinTrustLevel):
		return "conditions.min_trust_level must be L0, L1, L2 or L3"
	case slices.ContainsFunc(c.AllowedIPRanges, func(r netip.Prefix) bool { return !r.IsValid() }):
		return "conditions.allowed_ip_ranges needs ranges such as 10.0.0.0/8"
	}
	return ""
}

func (p *Permission) allows(t nlp.ActionType) bool {
	return slices.Contains(p.ActionTypes, t) || slices.Contains(p.ActionTypes, AnyAction)
}
