package provider

import (
	"context"
	"maps"
	"slices"

	"github.com/agentproto/agentproto/nlp"
)

// Authenticate implements [nlp.Handler]. An agent's first success activates it.
func (p *Provider) Authenticate(ctx context.Context, peer nlp.Peer) (*nlp.Caller, error) {
	ctx, leave, err := p.enter(ctx)
	if err != nil {
		return nil, err
	}
	defer leave()
	if peer.Partner != "" {
		if p.partners[peer.Partner] == nil {
			return nil, errNoPartner(peer.Partner)
		}
		return &nlp.Caller{Role: nlp.RolePartner, ID: peer.Partner}, nil
	}
	if name := p.credentials.admin(peer.Credential); name != "" {
		return &nlp.Caller{Role: nlp.RoleAdmin, ID: name, OrganizationID: p.cfg.Organization}, nil
	}
	agent, err := p.authenticateAgent(ctx, peer)
	if err != nil {
		return nil, err
	}
	return &nlp.Caller{Role: nlp.RoleAgent, ID: agent.InstanceID, AgentURI: agent.AgentURI, OrganizationID: agent.OrganizationID}, nil
}

// Handle implements [nlp.Handler]. It relies on the checks of an [nlp.Server].
func (p *Provider) Handle(ctx context.Context, caller *nlp.Caller, m *nlp.Message) (nlp.Payload, error) {
	ctx, leave, err := p.enter(ctx)
	if err != nil {
		return nil, err
	}
	defer leave()
	switch caller.Role {
	case nlp.RoleAgent:
		return p.serveAgent(ctx, caller, m)
	case nlp.RoleAdmin:
		return p.serveAdmin(ctx, caller, m)
	case nlp.RolePartner:
		switch r := m.Payload.(type) {
		case *nlp.FederatedAction:
			return p.federatedAction(ctx, caller, r)
		case *nlp.FederationRevocation:
			return p.federatedRevocation(ctx, caller, r)
		}
	}
	return nil, forbidden(caller, m)
}

func (p *Provider) serveAgent(ctx context.Context, caller *nlp.Caller, m *nlp.Message) (nlp.Payload, error) {
	who, err := p.actingAgent(ctx, caller.ID)
	if err != nil {
		return nil, err
	}
	who.peer = caller.Peer
	switch r := m.Payload.(type) {
	case *nlp.ActionRequest:
		return p.actionRequest(ctx, who, r, m.Timestamp)
	case *nlp.AccessCheck:
		return p.accessCheck(ctx, who, r, m.ID)
	case *nlp.SecretQuery:
		return p.listSecrets(ctx, who, r)
	case *nlp.RotationQuery:
		return p.listRotations(ctx, who, r)
	case *nlp.DelegationRequest:
		return p.delegationRequest(ctx, who, r, m)
	case *nlp.DelegationRevoke:
		return p.revokeDelegation(ctx, who.actor(), who, r)
	case *nlp.AgentGet:
		// Whether another agent exists is not an agent's business.
		if r.InstanceID != who.InstanceID {
			return nil, errNoAgent()
		}
		return publicIdentity(who.AgentIdentity, r.AgentURI)
	}
	refusal := forbidden(caller, m)
	return nil, p.recordRefusal(ctx, record{actor: who.actor(), action: string(m.Type()), target: "provider"}, refusal)
}

func (p *Provider) serveAdmin(ctx context.Context, caller *nlp.Caller, m *nlp.Message) (nlp.Payload, error) {
	a := p.Admin(caller.ID)
	a.actor.peer = caller.Peer
	switch r := m.Payload.(type) {
	case *nlp.AgentRegister:
		return a.Register(ctx, *r)
	case *nlp.AgentGet:
		agent, err := p.agent(ctx, r.InstanceID)
		if err != nil {
			return nil, err
		}
		return publicIdentity(agent.Identity, r.AgentURI)
	case *nlp.RevocationRequest:
		return a.Revoke(ctx, *r)
	case *nlp.DelegationRevoke:
		return p.revokeDelegation(ctx, a.actor, nil, r)
	case *nlp.AuditQuery:
		return a.QueryAudit(ctx, *r)
	}
	return nil, forbidden(caller, m)
}

func forbidden(caller *nlp.Caller, m *nlp.Message) error {
	if m.Type() == nlp.TypeAuditQuery {
		return &nlp.Error{Code: nlp.ErrAuditQueryDenied} // chapter 05 §6.3
	}
	return nlp.Errorf(nlp.ErrForbidden, "a caller in the role %s may not send %s", caller.Role, m.Type())
}

// Discover implements [nlp.Handler]. The document claims only what the Config
// turns on. It fails while no action could run.
func (p *Provider) Discover(ctx context.Context) (*nlp.Discovery, error) {
	ctx, leave, err := p.enter(ctx)
	if err != nil {
		return nil, err
	}
	defer leave()
	if err := p.audit.halted(); err != nil {
		return nil, err
	}
	if err := p.interceptor.Health(ctx); err != nil {
		return nil, err
	}
	if _, err := p.store.Mark(ctx, "health", p.now().Time); err != nil {
		return nil, storeError(err)
	}
	d := new(nlp.Discovery)
	d.Provider.Name, d.Provider.Vendor = "agentproto", p.cfg.Domain

	c := &d.Capabilities
	// Advanced conformance needs an outside certification (chapter 00 §8.4).
	if c.ConformanceLevel = "basic"; p.cfg.RequireAttestation {
		c.ConformanceLevel = "standard"
	}
	c.SupportedLevels = []int{1, 2, 3, 4, 5, 6}
	c.ActionTypes = []nlp.ActionType{nlp.ActionExec, nlp.ActionTemplate, nlp.ActionInjectStdin, nlp.ActionInjectTempfile}
	c.TrustLevels = []nlp.TrustLevel{nlp.TrustOrganization}
	c.CredentialTypes, c.HashAlgorithms = []string{"api_key"}, []string{hashAlgorithm}
	c.SupportsDryRun, c.SupportsDelegation, c.SupportsFederation = true, p.cfg.Limits.DelegationDepth > 0, len(p.partners) > 0
	if len(p.cfg.SDKs) > 0 {
		c.ActionTypes = append(c.ActionTypes, nlp.ActionSDKProxy)
	}
	if c.SupportsDelegation {
		c.ActionTypes = append(c.ActionTypes, nlp.ActionDelegate)
	}
	if c.SupportsDelegation || c.SupportsFederation {
		c.SupportedLevels = append(c.SupportedLevels, 7)
	}
	if len(p.issuers) > 0 {
		c.TrustLevels = append(c.TrustLevels, nlp.TrustVendor, nlp.TrustCertified)
	}
	for _, domain := range slices.Sorted(maps.Keys(p.issuers)) {
		d.Security.AttestationIssuers = append(d.Security.AttestationIssuers, nlp.AttestationIssuer{Issuer: domain, JWKSURI: p.issuers[domain].url})
	}
	// Who the partners are is not for the public to know.
	d.Federation.Enabled, d.Federation.TrustDomain = c.SupportsFederation, "nl://"+p.cfg.Domain
	return d, nil
}
