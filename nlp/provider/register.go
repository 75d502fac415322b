package provider

import (
	"cmp"
	"context"
	"encoding/json"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/nlp"
)

const (
	defaultAgentLifetime = 12 * time.Hour
	maxIdentityBytes     = 32 << 10
)

// The taxonomy of chapter 01 §5.
var (
	agentTypes      = []string{"coding_assistant", "autonomous_executor", "orchestrator", "ci_cd_pipeline", "human"}
	customAgentType = regexp.MustCompile(`^custom(:[a-z0-9.-]{1,253}/[A-Za-z0-9_-]{1,64})?$`)
	riskLevels      = []string{`"low"`, `"medium"`, `"high"`, `"very_high"`}
)

// Register creates an agent instance at L1, or at L2 if the request has an
// attestation (chapter 01 §9). Its credential is returned this once. It can do
// nothing until [Admin.AddGrant]. An empty OrganizationID is the provider's, and
// a zero RequestedTTLHours is 12; one past [Limits.AgentLifetime] is cut to it.
func (a *Admin) Register(ctx context.Context, request nlp.AgentRegister) (*nlp.AgentRegisterAck, error) {
	most := a.p.cfg.Limits.AgentLifetime
	asked := time.Duration(min(int64(request.RequestedTTLHours), int64(most/time.Hour)+1)) * time.Hour
	return administer(ctx, a, func(ctx context.Context) (*nlp.AgentRegisterAck, error) {
		return a.register(ctx, request, min(cmp.Or(asked, defaultAgentLifetime), most))
	})
}

func (a *Admin) register(ctx context.Context, r nlp.AgentRegister, lifetime time.Duration) (*nlp.AgentRegisterAck, error) {
	p, now := a.p, a.p.now()
	if err := p.checkRegistration(&r); err != nil {
		return nil, err
	}
	id, err := deepCopy(nlp.AgentIdentity{
		Version: nlp.Version, AgentURI: r.AgentURI, InstanceID: uuid.NewString(), OrganizationID: p.cfg.Organization,
		AgentType: r.AgentType, TrustLevel: nlp.TrustOrganization, Capabilities: r.Capabilities, Scope: r.Scope,
		DelegatedBy: cmp.Or(r.DelegatedBy, &nlp.Delegator{Type: "human", Identifier: a.name}),
		PublicKey:   r.PublicKey, SessionContext: r.SessionContext, Metadata: r.Metadata,
		Lifecycle: nlp.LifecycleProvisioned, CreatedAt: now, ExpiresAt: nlp.NewTime(now.Add(lifetime)),
	})
	if err != nil {
		return nil, err
	}
	id.DelegatedBy.DelegationTime = now
	if err := p.checkParent(ctx, &id); err != nil {
		return nil, err
	}
	if r.Attestation != nil {
		if id.Attestation, err = p.verifyAttestation(ctx, &id, r.Attestation.Token); err != nil {
			return nil, err
		}
		id.TrustLevel = nlp.TrustVendor
	}
	key, hash := p.credentials.issue(id.InstanceID, now.Time)
	entry := record{actor: a.actor, action: "create", target: agentTarget(id.InstanceID), meta: metadata{
		"agent_uri": text(id.AgentURI), "trust_level": text(id.TrustLevel), "new_state": text(id.Lifecycle),
	}}
	err = p.recordThen(ctx, entry, func() error {
		return p.store.PutAgent(ctx, AgentRecord{Identity: id, CredentialHash: hash, Revision: 1})
	})
	if err != nil {
		return nil, err
	}
	// A revocation of the parent may have passed this agent by. Its credential
	// is then never given out.
	if err := p.checkParent(ctx, &id); err != nil {
		return nil, err
	}
	public, err := publicIdentity(id, "")
	if err != nil {
		return nil, err
	}
	ack := &nlp.AgentRegisterAck{Identity: *public}
	ack.Credential.Type, ack.Credential.Value, ack.Credential.Note = "api_key", key, "Keep this key safe: it is not shown again."
	return ack, nil
}

func (p *Provider) checkRegistration(r *nlp.AgentRegister) error {
	if _, _, _, err := nlp.ParseAgentURI(r.AgentURI); err != nil {
		return err
	}
	var fault string
	custom := customAgentType.MatchString(r.AgentType)
	switch by := r.DelegatedBy; {
	case r.OrganizationID != "" && r.OrganizationID != p.cfg.Organization:
		fault = "organization_id must be " + p.cfg.Organization
	case !custom && !slices.Contains(agentTypes, r.AgentType):
		fault = "agent_type must be " + strings.Join(agentTypes, ", ") + ", custom or custom:domain/name"
	case custom && !slices.Contains(riskLevels, string(r.Metadata["risk_level"])):
		fault = "a custom agent needs metadata.risk_level: low, medium, high or very_high"
	case len(r.Capabilities) == 0 || !subset(r.Capabilities, actionTypes):
		fault = "capabilities needs one or more of exec, template, inject_stdin, inject_tempfile, sdk_proxy and delegate"
	case r.Scope != nil && !validPatterns(r.Scope.SecretPatterns):
		fault = "scope.secret_patterns needs names or patterns such as api/*"
	case r.RequestedTTLHours < 0:
		fault = "requested_ttl_hours cannot be negative"
	case by != nil && (by.Type != "human" && by.Type != "agent" || by.Identifier == ""):
		fault = "delegated_by needs the type human or agent, and an identifier"
	case by != nil && (by.Type == "agent") != (by.ParentInstanceID != ""):
		fault = "delegated_by has a parent_instance_id if, and only if, its type is agent"
	case !scalars(r.Metadata):
		fault = "metadata holds only strings, numbers and booleans"
	default:
		if data, err := strictjson.Marshal(r); err == nil && len(data) <= maxIdentityBytes {
			return nil
		}
		fault = "it must be at most 32 KiB of UTF-8 JSON"
	}
	return nlp.Errorf(nlp.ErrMalformed, "registration: %s", fault)
}

func scalars(values map[string]json.RawMessage) bool {
	for _, v := range values {
		if s := strings.TrimSpace(string(v)); s == "" || strings.ContainsAny(s[:1], "[{n") {
			return false
		}
	}
	return true
}

// checkParent holds a sub-agent within its parent (chapter 01 §10.3).
func (p *Provider) checkParent(ctx context.Context, id *nlp.AgentIdentity) error {
	by := id.DelegatedBy
	if by.ParentInstanceID == "" {
		return nil
	}
	parent, err := p.actingAgent(ctx, by.ParentInstanceID)
	switch {
	case err != nil:
		return err
	case parent.AgentURI != by.Identifier:
		return nlp.Errorf(nlp.ErrMalformed, "registration: delegated_by.identifier is not the parent's agent_uri")
	case !subset(id.Capabilities, parent.Capabilities) || !scopeWithin(id.Scope, parent.Scope):
		return nlp.Errorf(nlp.ErrDelegationSubset, "a sub-agent's capabilities and scope must lie within its parent's")
	}
	if id.ExpiresAt.After(parent.ExpiresAt.Time) {
		id.ExpiresAt = parent.ExpiresAt
	}
	return nil
}

// RotateCredential replaces an agent's credential. The old one stops working at once.
func (a *Admin) RotateCredential(ctx context.Context, instanceID string) (nlp.Credential, error) {
	return administer(ctx, a, func(ctx context.Context) (nlp.Credential, error) {
		key, hash := a.p.credentials.issue(instanceID, a.p.cfg.Now())
		err := a.p.amendAgent(ctx, a.actor, instanceID, metadata{"change": text("credential_rotated")}, func(agent *AgentRecord) error {
			agent.CredentialHash = hash
			return nil
		})
		if err != nil {
			return nlp.Credential{}, err
		}
		return key, nil
	})
}

// Agents returns every registered agent, oldest first.
func (a *Admin) Agents(ctx context.Context) ([]nlp.AgentIdentity, error) {
	return administer(ctx, a, func(ctx context.Context) ([]nlp.AgentIdentity, error) {
		agents, err := a.p.store.Agents(ctx, "")
		if err != nil {
			return nil, storeError(err)
		}
		ids := make([]nlp.AgentIdentity, len(agents))
		for i := range agents {
			id, err := publicIdentity(agents[i].Identity, "")
			if err != nil {
				return nil, err
			}
			ids[i] = *id
		}
		slices.SortFunc(ids, func(a, b nlp.AgentIdentity) int {
			return cmp.Or(a.CreatedAt.Compare(b.CreatedAt.Time), cmp.Compare(a.InstanceID, b.InstanceID))
		})
		return ids, nil
	})
}

// publicIdentity returns a copy of id without its attestation token. If
// agentURI is set, it must be the agent's.
func publicIdentity(id nlp.AgentIdentity, agentURI string) (*nlp.AgentIdentity, error) {
	if agentURI != "" && agentURI != id.AgentURI {
		return nil, errNoAgent()
	}
	id, err := deepCopy(id)
	if id.Attestation != nil {
		id.Attestation.Token = ""
	}
	return &id, err
}

// deepCopy keeps a caller's slices and maps apart from the store's.
func deepCopy[T any](v T) (T, error) {
	var c T
	data, err := strictjson.Marshal(v)
	if err == nil {
		err = strictjson.Unmarshal(data, &c)
	}
	if err != nil {
		return c, nlp.Errorf(nlp.ErrMalformed, "%v", err)
	}
	return c, nil
}
