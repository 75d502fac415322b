package nlp

import (
	"encoding/json"
	"regexp"
)

// A TrustLevel says how well an agent's identity is known (chapter 01 §7).
// The levels are ordered as strings are: TrustSelf < TrustOrganization.
type TrustLevel string

// The trust levels.
const (
	TrustSelf         TrustLevel = "L0"
	TrustOrganization TrustLevel = "L1"
	TrustVendor       TrustLevel = "L2"
	TrustCertified    TrustLevel = "L3"
)

// A Lifecycle is the state of an agent (chapter 01 §6).
type Lifecycle string

// The states of an agent.
const (
	LifecycleProvisioned Lifecycle = "provisioned"
	LifecycleActive      Lifecycle = "active"
	LifecycleSuspended   Lifecycle = "suspended"
	LifecycleRevoked     Lifecycle = "revoked"
)

// An AgentIdentity is an Agent Identity Document (chapter 01 §4), and the reply
// to [AgentGet]. It is not secret.
type AgentIdentity struct {
	Version        string                     `json:"nl_version"`
	AgentURI       string                     `json:"agent_uri"`
	InstanceID     string                     `json:"instance_id"`
	OrganizationID string                     `json:"organization_id"`
	AgentType      string                     `json:"agent_type"`
	TrustLevel     TrustLevel                 `json:"trust_level"`
	Capabilities   []ActionType               `json:"capabilities"`
	Scope          *AgentScope                `json:"scope,omitzero"`
	DelegatedBy    *Delegator                 `json:"delegated_by,omitzero"`
	PublicKey      *AlgorithmValue            `json:"public_key,omitzero"`
	Attestation    *Attestation               `json:"attestation,omitzero"`
	SessionContext map[string]string          `json:"session_context,omitempty"`
	Metadata       map[string]json.RawMessage `json:"metadata,omitempty"`
	Lifecycle      Lifecycle                  `json:"lifecycle"`
	CreatedAt      Time                       `json:"created_at"`
	ExpiresAt      Time                       `json:"expires_at"`
	LastActiveAt   Time                       `json:"last_active_at,omitzero"`
}

// An AgentScope is the most that any grant can give an agent (chapter 01
// §4.3.5). A nil list and an empty one stay distinct on the wire.
type AgentScope struct {
	Projects       []string `json:"projects,omitzero"`
	Environments   []string `json:"environments,omitzero"`
	Categories     []string `json:"categories,omitzero"`
	SecretPatterns []string `json:"secret_patterns,omitzero"`
}

// A Delegator is the person or agent that authorized an agent (chapter 01 §4.3.4).
type Delegator struct {
	// Type is "human" or "agent".
	Type             string `json:"type"`
	Identifier       string `json:"identifier"`
	DelegationTime   Time   `json:"delegation_time,omitzero"`
	ParentInstanceID string `json:"parent_instance_id,omitempty"`
}

// An AlgorithmValue is a public key or a signature, in base64, with the JOSE
// name of its algorithm.
type AlgorithmValue struct {
	Algorithm string `json:"algorithm"`
	Value     string `json:"value"`
}

// An Attestation is a platform's signed statement about an agent (chapter 01 §8).
type Attestation struct {
	// Type is "jwt".
	Type      string `json:"type"`
	Token     string `json:"token,omitempty"`
	Issuer    string `json:"issuer,omitempty"`
	IssuedAt  Time   `json:"issued_at,omitzero"`
	ExpiresAt Time   `json:"expires_at,omitzero"`
}

// An AgentRegister asks for a new agent instance (chapter 01 §9.2).
type AgentRegister struct {
	AgentURI          string                     `json:"agent_uri"`
	OrganizationID    string                     `json:"organization_id"`
	AgentType         string                     `json:"agent_type"`
	Capabilities      []ActionType               `json:"capabilities"`
	Scope             *AgentScope                `json:"scope,omitzero"`
	DelegatedBy       *Delegator                 `json:"delegated_by,omitzero"`
	PublicKey         *AlgorithmValue            `json:"public_key,omitzero"`
	Attestation       *Attestation               `json:"attestation,omitzero"`
	SessionContext    map[string]string          `json:"session_context,omitempty"`
	Metadata          map[string]json.RawMessage `json:"metadata,omitempty"`
	RequestedTTLHours int                        `json:"requested_ttl_hours,omitzero"`
}

// An AgentRegisterAck holds a new agent and its credential, which is sent once
// and never cached (chapter 01 §9.3).
type AgentRegisterAck struct {
	Identity   AgentIdentity `json:"aid"`
	Credential struct {
		// Type is "api_key" or "bearer_token".
		Type  string     `json:"type"`
		Value Credential `json:"value"`
		Note  string     `json:"note,omitempty"`
	} `json:"credential"`
}

// An AgentGet asks for an agent's identity document. For an agent that does not
// exist, a [Handler] returns [ErrInvalidAgent] with the field "reason" set to
// "not_found", which HTTP gives the status 404 (§5.4.2).
type AgentGet struct {
	AgentURI string `json:"agent_uri,omitempty"`
	// InstanceID names the agent. A [Server] sets an empty one to the caller's.
	InstanceID string `json:"instance_id"`
}

// A Handshake opens a connection on a Unix socket (§2.2).
type Handshake struct {
	AgentRef
	Credential Credential `json:"credential"`
}

// A HandshakeAck accepts a [Handshake].
type HandshakeAck struct {
	// Status is "authenticated".
	Status       string `json:"status"`
	SessionID    string `json:"session_id"`
	Capabilities struct {
		Version         string       `json:"nl_version"`
		ActionTypes     []ActionType `json:"action_types"`
		MaxMessageBytes int          `json:"max_message_size_bytes"`
		RateLimit       struct {
			RequestsPerMinute int `json:"requests_per_minute"`
		} `json:"rate_limit,omitzero"`
	} `json:"server_capabilities"`
}

// The grammar of chapter 01 §3.2. An agent type may end in a digit, as the
// prose of §3.1 allows.
var agentURI = regexp.MustCompile(`^nl://([a-z][a-z0-9-]*(?:\.[a-z][a-z0-9-]*)*)/([a-z](?:[a-z0-9-]*[a-z0-9])?)/` +
	`([0-9]+\.[0-9]+\.[0-9]+(?:-[A-Za-z0-9.]+)?(?:\+[A-Za-z0-9.]+)?)$`)

// ParseAgentURI splits nl://vendor/agent-type/version. The error is [ErrMalformed].
func ParseAgentURI(uri string) (vendor, agentType, version string, err error) {
	if len(uri) <= maxReferenceLength {
		if m := agentURI.FindStringSubmatch(uri); m != nil {
			return m[1], m[2], m[3], nil
		}
	}
	return "", "", "", Errorf(ErrMalformed, "%s is not an agent URI such as nl://example.com/deploy-bot/1.0.0", quote(uri, 64))
}

func (r *AgentRegister) validate() error {
	if err := required("agent_uri", r.AgentURI, "organization_id", r.OrganizationID, "agent_type", r.AgentType); err != nil {
		return err
	}
	if len(r.Capabilities) == 0 {
		return missing("capabilities")
	}
	_, _, _, err := ParseAgentURI(r.AgentURI)
	return err
}

func (a *AgentIdentity) validate() error {
	return required("agent_uri", a.AgentURI, "instance_id", a.InstanceID)
}

func (a *AgentRegisterAck) validate() error { return a.Identity.validate() }
func (a *HandshakeAck) validate() error     { return required("status", a.Status) }
