package nlp

import (
	"context"
	"net/netip"
)

// A Handler is the back end of a provider: it decides who a peer is and what a
// request does. Package provider has a complete one. A [Server] puts a Handler
// behind any transport. Its methods are called concurrently.
//
// An error that holds an [*Error] or a [Code] reaches the peer as such. Any
// other is logged, and the peer sees only [ErrInternal].
type Handler interface {
	// Authenticate identifies the sender of a message. It is called for every
	// message, also on a connection that stays open, so that a revocation
	// takes effect at once. It returns [ErrInvalidAgent], with nothing that
	// tells the causes apart, for a peer that it does not know (§11.5).
	Authenticate(ctx context.Context, peer Peer) (*Caller, error)

	// Handle answers one request. The message is well-formed, fresh, within
	// the rate limits and not a repeat; whether the caller may send it is for
	// Handle to decide. The payloads and their replies are:
	//
	//	*ActionRequest         *ActionResponse
	//	*AccessCheck           *ActionResponse
	//	*SecretQuery           *SecretList
	//	*AgentRegister         *AgentRegisterAck
	//	*AgentGet              *AgentIdentity
	//	*DelegationRequest     *DelegationResponse
	//	*DelegationRevoke      *DelegationRevokeAck
	//	*RevocationRequest     *RevocationResponse
	//	*AuditQuery            *AuditPage
	//	*RotationQuery         *RotationList
	//	*FederatedAction       *FederatedResponse
	//	*FederationRevocation  *FederationRevocationAck
	//
	// Handle returns [ErrUnknownMessageType] for one that it does not serve.
	// An action that is refused or fails is an *ActionResponse with its Error
	// set. An [Error.RetryAfter] on a returned error or a denied action promises
	// that nothing was done, and frees the message ID for another attempt.
	Handle(ctx context.Context, caller *Caller, request *Message) (Payload, error)

	// Discover describes the back end to anyone who asks. The Server and the
	// transport fill in what they know: versions, endpoints, message size and
	// rate limits. The document must have the other members that §7.3
	// requires: Provider's Name and Vendor, ConformanceLevel and the four lists
	// after it. An error means that the back end cannot serve now, and is what
	// the health check reports.
	Discover(ctx context.Context) (*Discovery, error)
}

// A Notifier is a [Handler] that can push rotation notices to open connections.
type Notifier interface {
	// Subscribe returns a channel of the rotations of secrets that the caller
	// may use. The Notifier closes it when ctx ends or the caller loses access.
	Subscribe(ctx context.Context, caller *Caller) (<-chan *RotationNotification, error)
}

// A Peer is what a transport knows of the other end before authentication.
type Peer struct {
	// Credential is the bearer token, or the credential of a handshake or of
	// the environment. It is zero for a federation partner.
	Credential Credential
	// Agent is what a handshake claimed. Nothing in it has been verified.
	Agent AgentRef
	// Partner is the domain of a federation partner whose client certificate
	// the transport has verified, by chain and by name. It is otherwise empty.
	Partner string
	// Addr is the source address. It is the zero Addr on a local transport.
	Addr netip.Addr
	// SessionID names the connection, where the transport has one.
	SessionID string
}

// A Role is the kind of an authenticated [Caller].
type Role string

// The roles.
const (
	RoleAgent   Role = "agent"
	RoleAdmin   Role = "admin"
	RolePartner Role = "partner"
)

// A Caller is an authenticated peer.
type Caller struct {
	Role Role
	// ID is unique within the role: an agent's instance ID, an administrator's
	// name or a partner's domain. Rate limits and cached replies are kept by it.
	ID string
	// AgentURI is set for an agent.
	AgentURI       string
	OrganizationID string
	// RequestsPerMinute, if positive, replaces [Limits.PerAgent] for this caller.
	RequestsPerMinute int
	// Peer is set by the [Server] to what was authenticated, less the credential.
	Peer Peer
}
