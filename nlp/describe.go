package nlp

import (
	"cmp"
	"context"
	"errors"
	"maps"

	"github.com/google/uuid"
)

// Discover returns the discovery document for a peer that has not
// authenticated, within the rate limits of its address. The document has no
// endpoints unless the Handler gave some. The error is an [*Error].
func (s *Server) Discover(ctx context.Context, peer Peer) (*Discovery, Admission, error) {
	return s.public(ctx, peer, string(TypeDiscoveryRequest), s.limits.PerType[TypeDiscoveryRequest])
}

// Health reports, to a peer that has not authenticated, whether the Handler and
// the rate store can serve. The error is an [*Error].
func (s *Server) Health(ctx context.Context, peer Peer) (Admission, error) {
	_, a, err := s.public(ctx, peer, "health", s.limits.Health)
	return a, err
}

func (s *Server) public(ctx context.Context, peer Peer, endpoint string, limit int) (*Discovery, Admission, error) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	var a Admission
	event := Event{Type: TypeDiscoveryRequest, Peer: peer}
	err := s.take(ctx, &a, event,
		s.addressQuota("per_endpoint", endpoint+" ", peer.Addr, limit),
		s.addressQuota("per_ip", "", peer.Addr, s.limits.PerAddress))
	if err != nil {
		return nil, a, err
	}
	d, err := guard(func() (*Discovery, error) { return s.document(ctx) })
	if err != nil {
		return nil, a, s.sendable(event, &Error{Code: ErrUnavailable, Err: err})
	}
	return d, a, nil
}

// document returns the Handler's discovery document with the Server's part filled in.
func (s *Server) document(ctx context.Context) (*Discovery, error) {
	given, err := s.handler.Discover(ctx)
	if err != nil {
		return nil, err
	}
	if given == nil {
		return nil, errors.New("Discover returned no document")
	}
	if err := given.complete(); err != nil {
		return nil, err
	}
	d := *given
	d.Endpoints = maps.Clone(d.Endpoints)
	d.Protocol.Versions, d.Protocol.PreferredVersion = []string{Version}, Version
	d.Capabilities.MaxMessageBytes = MaxMessageBytes
	d.Capabilities.MaxTimeoutMS = cmp.Or(d.Capabilities.MaxTimeoutMS, MaxActionTimeout.Milliseconds())
	d.Capabilities.SupportsBatchActions = false
	d.Security.RateLimiting.Enabled = s.limits.PerAgent > 0
	d.Security.RateLimiting.DefaultRequestsPerMinute = max(s.limits.PerAgent, 0)
	return &d, nil
}

func (s *Server) acknowledge(ctx context.Context, caller *Caller) (*HandshakeAck, error) {
	d, err := s.document(ctx)
	if err != nil {
		return nil, err
	}
	ack := &HandshakeAck{Status: "authenticated", SessionID: cmp.Or(caller.Peer.SessionID, "sess_"+uuid.NewString())}
	ack.Capabilities.Version = Version
	ack.Capabilities.ActionTypes = d.Capabilities.ActionTypes
	ack.Capabilities.MaxMessageBytes = MaxMessageBytes
	ack.Capabilities.RateLimit.RequestsPerMinute = max(s.callerRate(caller), 0)
	return ack, nil
}

// Subscribe returns the rotation notices for a caller, until ctx ends. The
// channel is nil if the Handler is not a [Notifier]. The error is an [*Error].
func (s *Server) Subscribe(ctx context.Context, caller *Caller) (<-chan *RotationNotification, error) {
	notifier, ok := s.handler.(Notifier)
	if !ok {
		return nil, nil
	}
	if caller == nil {
		return nil, &Error{Code: ErrInvalidAgent}
	}
	notices, err := guard(func() (<-chan *RotationNotification, error) { return notifier.Subscribe(ctx, caller) })
	if err != nil {
		return nil, s.sendable(Event{Type: TypeRotationNotification, Caller: caller, Peer: caller.Peer}, err)
	}
	return notices, nil
}
