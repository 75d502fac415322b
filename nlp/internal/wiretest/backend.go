// Package wiretest has a small back end for testing the transports apart from
// package provider.
package wiretest

import (
	"context"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/agentproto/agentproto/nlp"
)

// AgentURI is the URI of every agent of a Backend.
const AgentURI = "nl://example.com/test-agent/1.0.0"

// A Backend takes the credential "agent-X" as the agent instance X, "admin-X"
// as the administrator X, and any partner. An exec action outputs its template.
// Set its fields before use.
type Backend struct {
	// OnHandle, if set, replaces Answer.
	OnHandle func(context.Context, *nlp.Caller, *nlp.Message) (nlp.Payload, error)
	// OnDiscover, if set, may change the discovery document.
	OnDiscover func(*nlp.Discovery)
	// Calls counts calls of Handle, and Discoveries those of Discover.
	Calls, Discoveries atomic.Int64
	// Revoked fails every authentication, and Down every discovery.
	Revoked, Down atomic.Bool

	mu          sync.Mutex
	last        *nlp.Message
	lastCaller  *nlp.Caller
	subscribers map[chan *nlp.RotationNotification]bool
}

// Authenticate implements nlp.Handler.
func (b *Backend) Authenticate(_ context.Context, peer nlp.Peer) (*nlp.Caller, error) {
	role, id, _ := strings.Cut(peer.Credential.Reveal(), "-")
	switch {
	case b.Revoked.Load():
		return nil, nlp.ErrAgentRevoked
	case peer.Partner != "":
		return &nlp.Caller{Role: nlp.RolePartner, ID: peer.Partner}, nil
	case role == "agent":
		return &nlp.Caller{Role: nlp.RoleAgent, ID: id, AgentURI: AgentURI, OrganizationID: "org"}, nil
	case role == "admin" || role == "partner":
		return &nlp.Caller{Role: nlp.Role(role), ID: id, OrganizationID: "org"}, nil
	}
	return nil, nlp.ErrInvalidAgent
}

// Handle implements nlp.Handler.
func (b *Backend) Handle(ctx context.Context, caller *nlp.Caller, m *nlp.Message) (nlp.Payload, error) {
	b.Calls.Add(1)
	b.mu.Lock()
	b.last, b.lastCaller = m, caller
	b.mu.Unlock()
	if b.OnHandle != nil {
		return b.OnHandle(ctx, caller, m)
	}
	return Answer(m), nil
}

// Last returns the arguments of the latest call of Handle.
func (b *Backend) Last() (*nlp.Caller, *nlp.Message) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.lastCaller, b.last
}

// Discover implements nlp.Handler.
func (b *Backend) Discover(context.Context) (*nlp.Discovery, error) {
	b.Discoveries.Add(1)
	if b.Down.Load() {
		return nil, context.DeadlineExceeded
	}
	var d nlp.Discovery
	d.Provider.Name, d.Provider.Vendor = "test", "example.com"
	c := &d.Capabilities
	c.ConformanceLevel, c.SupportedLevels, c.CredentialTypes = "basic", []int{1, 2, 3}, []string{"api_key"}
	c.ActionTypes, c.TrustLevels = []nlp.ActionType{nlp.ActionExec}, []nlp.TrustLevel{nlp.TrustOrganization}
	if b.OnDiscover != nil {
		b.OnDiscover(&d)
	}
	return &d, nil
}

// Subscribe implements nlp.Notifier.
func (b *Backend) Subscribe(ctx context.Context, _ *nlp.Caller) (<-chan *nlp.RotationNotification, error) {
	c := make(chan *nlp.RotationNotification, 16)
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.subscribers == nil {
		b.subscribers = make(map[chan *nlp.RotationNotification]bool)
	}
	b.subscribers[c] = true
	context.AfterFunc(ctx, func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		delete(b.subscribers, c)
		close(c)
	})
	return c, nil
}

// Publish sends a notice to every subscriber.
func (b *Backend) Publish(n *nlp.RotationNotification) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for c := range b.subscribers {
		c <- n
	}
}

// Moment is the time in every sample.
var Moment = nlp.NewTime(time.Date(2026, 2, 8, 10, 30, 0, 123e6, time.UTC))

// Notice returns a rotation notice.
func Notice() *nlp.RotationNotification {
	return &nlp.RotationNotification{SecretRef: "api/TOKEN", PreviousVersion: "v1", NewVersion: "v2", RotationID: "rot_1", GracePeriodEnds: Moment}
}

// Exec returns an exec action.
func Exec(template string) nlp.Action { return nlp.Action{Type: nlp.ActionExec, Template: template} }

// Answer returns a reply of the right type to m.
func Answer(m *nlp.Message) nlp.Payload {
	ran := func(a nlp.Action) nlp.ActionResponse {
		return nlp.ActionResponse{Status: nlp.StatusSuccess, Result: &nlp.ActionResult{Stdout: a.Template}, SecretsUsed: []string{}}
	}
	revoked := nlp.RevocationResponse{Status: "completed", Federation: []nlp.PartnerResult{}}
	switch p := m.Payload.(type) {
	case *nlp.ActionRequest:
		r := ran(p.Action)
		r.RequestID = p.RequestID
		return &r
	case *nlp.AccessCheck:
		return &nlp.ActionResponse{Status: nlp.StatusDryRunOK, SecretsValidated: []string{p.SecretName}, SecretsUsed: []string{}}
	case *nlp.SecretQuery:
		return &nlp.SecretList{Secrets: []string{"api/TOKEN"}}
	case *nlp.AgentRegister:
		ack := &nlp.AgentRegisterAck{Identity: nlp.AgentIdentity{AgentURI: p.AgentURI, InstanceID: "new", Capabilities: p.Capabilities}}
		ack.Credential.Type, ack.Credential.Value = "api_key", nlp.NewCredential("agent-new")
		return ack
	case *nlp.AgentGet:
		return &nlp.AgentIdentity{AgentURI: AgentURI, InstanceID: p.InstanceID, Capabilities: []nlp.ActionType{}}
	case *nlp.DelegationRequest:
		return &nlp.DelegationResponse{TokenID: "token", ExpiresAt: Moment, BindingKey: nlp.NewCredential("binding-key")}
	case *nlp.DelegationRevoke:
		return &nlp.DelegationRevokeAck{TokenID: p.TokenID, Status: "revoked"}
	case *nlp.RevocationRequest:
		return &revoked
	case *nlp.AuditQuery:
		return &nlp.AuditPage{Results: []nlp.AuditEntry{}, Page: p.Page, PageSize: p.PageSize}
	case *nlp.RotationQuery:
		return &nlp.RotationList{Rotations: []nlp.RotationNotification{*Notice()}}
	case *nlp.FederatedAction:
		return &nlp.FederatedResponse{FederationCorrelationID: p.FederationCorrelationID, ActionResponse: ran(p.Action)}
	case *nlp.FederationRevocation:
		return &nlp.FederationRevocationAck{RevocationResponse: revoked}
	}
	return nil
}

// Requests returns a request of each type that the agent instance "a" can send
// to a Handler. None has a default left to fill in, and the text in them needs
// escaping in a URL.
func Requests() []nlp.Payload {
	const awkward = "a/b c?&=#%+,é"
	audit := &nlp.AuditQuery{AgentURI: AgentURI, Target: awkward, CorrelationID: "c", Result: "denied", Platform: "p", Page: 2, PageSize: 7}
	audit.TimeRange.From, audit.TimeRange.To = Moment, Moment
	return []nlp.Payload{
		&nlp.ActionRequest{RequestID: "r", Agent: nlp.AgentRef{AgentURI: AgentURI, InstanceID: "a"}, Action: Exec("one\ntwo\t\x01é")},
		&nlp.AccessCheck{SecretName: "api/TOKEN", ActionType: nlp.ActionTemplate},
		&nlp.SecretQuery{Project: awkward, Environment: "dev"},
		&nlp.AgentRegister{AgentURI: AgentURI, OrganizationID: "org", AgentType: "custom", Capabilities: []nlp.ActionType{nlp.ActionExec}},
		&nlp.AgentGet{InstanceID: awkward, AgentURI: AgentURI},
		&nlp.DelegationRequest{Issuer: AgentURI, IssuerInstanceID: "a", Subject: AgentURI, Scope: nlp.DelegationScope{Secrets: []string{"api/TOKEN"}, MaxUses: 1}},
		&nlp.DelegationRevoke{TokenID: awkward, Reason: awkward},
		&nlp.RevocationRequest{AgentURI: AgentURI, Scope: "local"},
		audit,
		&nlp.RotationQuery{Since: Moment, Secrets: []string{"api/*", "db/**"}},
	}
}

// Server returns a server for cfg, and fails the test if cfg is refused.
func Server(tb testing.TB, cfg nlp.ServerConfig) *nlp.Server {
	tb.Helper()
	server, err := nlp.NewServer(cfg)
	if err != nil {
		tb.Fatal(err)
	}
	return server
}

// Client returns a client that is closed when the test ends.
func Client(tb testing.TB, transport nlp.Transport) *nlp.Client {
	tb.Helper()
	client, err := nlp.NewClient(nlp.ClientConfig{Transport: transport})
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { client.Close() })
	return client
}

// Peer returns a local peer with a credential.
func Peer(credential string) nlp.Peer { return nlp.Peer{Credential: nlp.NewCredential(credential)} }
