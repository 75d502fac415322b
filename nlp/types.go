package nlp

// A MessageType says which payload a message has.
type MessageType string

// The message types of §3.4.
const (
	TypeHandshake               MessageType = "handshake"
	TypeHandshakeAck            MessageType = "handshake_ack"
	TypeAgentRegister           MessageType = "agent_register"
	TypeAgentRegisterAck        MessageType = "agent_register_ack"
	TypeAgentGet                MessageType = "agent_get"
	TypeAgentGetResponse        MessageType = "agent_get_response"
	TypeActionRequest           MessageType = "action_request"
	TypeActionResponse          MessageType = "action_response"
	TypeDelegationRequest       MessageType = "delegation_request"
	TypeDelegationResponse      MessageType = "delegation_response"
	TypeDelegationRevoke        MessageType = "delegation_revoke"
	TypeDelegationRevokeAck     MessageType = "delegation_revoke_ack"
	TypeRevocationRequest       MessageType = "revocation_request"
	TypeRevocationResponse      MessageType = "revocation_response"
	TypeAuditQuery              MessageType = "audit_query"
	TypeAuditQueryResponse      MessageType = "audit_query_response"
	TypeDiscoveryRequest        MessageType = "discovery_request"
	TypeDiscoveryResponse       MessageType = "discovery_response"
	TypeError                   MessageType = "error"
	TypeRotationNotification    MessageType = "rotation_notification"
	TypeFederatedAction         MessageType = "federated_action"
	TypeFederatedResponse       MessageType = "federated_response"
	TypeFederationRevocation    MessageType = "federation_revocation"
	TypeFederationRevocationAck MessageType = "federation_revocation_ack"
)

// Message types of this package, for operations that the specification gives
// only as an MCP tool (§2.8) or a URL (§8.3).
const (
	TypeAccessCheck   MessageType = "x_access_check"
	TypeSecretQuery   MessageType = "x_secret_query"
	TypeSecretList    MessageType = "x_secret_list"
	TypeRotationQuery MessageType = "x_rotation_query"
	TypeRotationList  MessageType = "x_rotation_list"
)

// A Payload is the body of a [Message]: a pointer to one of this package's
// payload types.
type Payload interface {
	MessageType() MessageType
	validate() error
}

type messageKind struct {
	new func() Payload
	// reply is empty for a message that is not a request.
	reply MessageType
}

func kind[T any, P interface {
	*T
	Payload
}](reply MessageType) messageKind {
	return messageKind{func() Payload { return P(new(T)) }, reply}
}

var messageKinds = map[MessageType]messageKind{
	TypeHandshake:               kind[Handshake](TypeHandshakeAck),
	TypeHandshakeAck:            kind[HandshakeAck](""),
	TypeAgentRegister:           kind[AgentRegister](TypeAgentRegisterAck),
	TypeAgentRegisterAck:        kind[AgentRegisterAck](""),
	TypeAgentGet:                kind[AgentGet](TypeAgentGetResponse),
	TypeAgentGetResponse:        kind[AgentIdentity](""),
	TypeActionRequest:           kind[ActionRequest](TypeActionResponse),
	TypeActionResponse:          kind[ActionResponse](""),
	TypeDelegationRequest:       kind[DelegationRequest](TypeDelegationResponse),
	TypeDelegationResponse:      kind[DelegationResponse](""),
	TypeDelegationRevoke:        kind[DelegationRevoke](TypeDelegationRevokeAck),
	TypeDelegationRevokeAck:     kind[DelegationRevokeAck](""),
	TypeRevocationRequest:       kind[RevocationRequest](TypeRevocationResponse),
	TypeRevocationResponse:      kind[RevocationResponse](""),
	TypeAuditQuery:              kind[AuditQuery](TypeAuditQueryResponse),
	TypeAuditQueryResponse:      kind[AuditPage](""),
	TypeDiscoveryRequest:        kind[DiscoveryRequest](TypeDiscoveryResponse),
	TypeDiscoveryResponse:       kind[Discovery](""),
	TypeError:                   kind[Error](""),
	TypeRotationNotification:    kind[RotationNotification](""),
	TypeFederatedAction:         kind[FederatedAction](TypeFederatedResponse),
	TypeFederatedResponse:       kind[FederatedResponse](""),
	TypeFederationRevocation:    kind[FederationRevocation](TypeFederationRevocationAck),
	TypeFederationRevocationAck: kind[FederationRevocationAck](""),
	TypeAccessCheck:             kind[AccessCheck](TypeActionResponse),
	TypeSecretQuery:             kind[SecretQuery](TypeSecretList),
	TypeSecretList:              kind[SecretList](""),
	TypeRotationQuery:           kind[RotationQuery](TypeRotationList),
	TypeRotationList:            kind[RotationList](""),
}

// Reply returns the type of the answer to a request of type t, or "" if t is
// not a request. Any request may also be answered with [TypeError].
func (t MessageType) Reply() MessageType { return messageKinds[t].reply }

// MessageType returns [TypeHandshake].
func (*Handshake) MessageType() MessageType { return TypeHandshake }

// MessageType returns [TypeHandshakeAck].
func (*HandshakeAck) MessageType() MessageType { return TypeHandshakeAck }

// MessageType returns [TypeAgentRegister].
func (*AgentRegister) MessageType() MessageType { return TypeAgentRegister }

// MessageType returns [TypeAgentRegisterAck].
func (*AgentRegisterAck) MessageType() MessageType { return TypeAgentRegisterAck }

// MessageType returns [TypeAgentGet].
func (*AgentGet) MessageType() MessageType { return TypeAgentGet }

// MessageType returns [TypeAgentGetResponse].
func (*AgentIdentity) MessageType() MessageType { return TypeAgentGetResponse }

// MessageType returns [TypeActionRequest].
func (*ActionRequest) MessageType() MessageType { return TypeActionRequest }

// MessageType returns [TypeActionResponse].
func (*ActionResponse) MessageType() MessageType { return TypeActionResponse }

// MessageType returns [TypeDelegationRequest].
func (*DelegationRequest) MessageType() MessageType { return TypeDelegationRequest }

// MessageType returns [TypeDelegationResponse].
func (*DelegationResponse) MessageType() MessageType { return TypeDelegationResponse }

// MessageType returns [TypeDelegationRevoke].
func (*DelegationRevoke) MessageType() MessageType { return TypeDelegationRevoke }

// MessageType returns [TypeDelegationRevokeAck].
func (*DelegationRevokeAck) MessageType() MessageType { return TypeDelegationRevokeAck }

// MessageType returns [TypeRevocationRequest].
func (*RevocationRequest) MessageType() MessageType { return TypeRevocationRequest }

// MessageType returns [TypeRevocationResponse].
func (*RevocationResponse) MessageType() MessageType { return TypeRevocationResponse }

// MessageType returns [TypeAuditQuery].
func (*AuditQuery) MessageType() MessageType { return TypeAuditQuery }

// MessageType returns [TypeAuditQueryResponse].
func (*AuditPage) MessageType() MessageType { return TypeAuditQueryResponse }

// MessageType returns [TypeDiscoveryRequest].
func (*DiscoveryRequest) MessageType() MessageType { return TypeDiscoveryRequest }

// MessageType returns [TypeDiscoveryResponse].
func (*Discovery) MessageType() MessageType { return TypeDiscoveryResponse }

// MessageType returns [TypeRotationNotification].
func (*RotationNotification) MessageType() MessageType { return TypeRotationNotification }

// MessageType returns [TypeFederatedAction].
func (*FederatedAction) MessageType() MessageType { return TypeFederatedAction }

// MessageType returns [TypeFederatedResponse].
func (*FederatedResponse) MessageType() MessageType { return TypeFederatedResponse }

// MessageType returns [TypeFederationRevocation].
func (*FederationRevocation) MessageType() MessageType { return TypeFederationRevocation }

// MessageType returns [TypeFederationRevocationAck].
func (*FederationRevocationAck) MessageType() MessageType { return TypeFederationRevocationAck }

// MessageType returns [TypeAccessCheck].
func (*AccessCheck) MessageType() MessageType { return TypeAccessCheck }

// MessageType returns [TypeSecretQuery].
func (*SecretQuery) MessageType() MessageType { return TypeSecretQuery }

// MessageType returns [TypeSecretList].
func (*SecretList) MessageType() MessageType { return TypeSecretList }

// MessageType returns [TypeRotationQuery].
func (*RotationQuery) MessageType() MessageType { return TypeRotationQuery }

// MessageType returns [TypeRotationList].
func (*RotationList) MessageType() MessageType { return TypeRotationList }

// These payloads have no required members.

func (*Handshake) validate() error        { return nil }
func (*AgentGet) validate() error         { return nil }
func (*AuditPage) validate() error        { return nil }
func (*DiscoveryRequest) validate() error { return nil }
func (*SecretQuery) validate() error      { return nil }
func (*SecretList) validate() error       { return nil }
func (*RotationQuery) validate() error    { return nil }
func (*RotationList) validate() error     { return nil }
