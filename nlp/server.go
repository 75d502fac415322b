package nlp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"runtime"
	"runtime/debug"
	"time"
)

// A Server applies chapter 08 to a [Handler]: authentication, rate limits,
// versions, timestamps, idempotency and replay. It does no I/O and starts no
// goroutine. Packages nlphttp and nlpipc, and [Pipe], put it on a transport;
// one Server behind several keeps one set of limits and message IDs. It is safe
// for concurrent use.
type Server struct {
	handler Handler
	replies ReplyStore
	rates   RateStore
	limits  Limits
	log     *slog.Logger
	onEvent func(Event)
	now     func() time.Time
	load    load
}

// NewServer returns a Server for cfg.Handler.
func NewServer(cfg ServerConfig) (*Server, error) {
	if cfg.Handler == nil {
		return nil, configError("set ServerConfig.Handler")
	}
	limits, err := cfg.Limits.withDefaults()
	if err != nil {
		return nil, err
	}
	s := &Server{
		handler: cfg.Handler, replies: cfg.Store, rates: cfg.RateStore, limits: limits,
		log: cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)), onEvent: cfg.OnEvent, now: cfg.Now,
	}
	if s.replies == nil {
		s.replies = NewMemoryStore()
	}
	if s.rates == nil {
		s.rates = NewMemoryStore()
	}
	if s.now == nil {
		s.now = time.Now
	}
	return s, nil
}

// Serve answers a request from a caller that [Server.Admit] returned. The reply
// is never nil, and always encodes: a failure is a message of [TypeError].
//
// A request with no ID is one that came without an envelope, such as an HTTP
// GET. It is taken as new and fresh, and its reply is not cached.
func (s *Server) Serve(ctx context.Context, caller *Caller, request *Message) *Message {
	if caller == nil || request == nil {
		return s.Refuse(request, ErrInvalidAgent)
	}
	x := &exchange{Server: s, caller: caller, request: *request, event: Event{Type: request.Type(), Caller: caller, Peer: caller.Peer}}
	reply := x.serve(ctx)
	x.report(EventReply, reply.Err())
	return reply
}

// Refuse returns the error message that answers request, which may be nil.
func (s *Server) Refuse(request *Message, err error) *Message {
	reply := NewMessage(cmp.Or(AsError(err), &Error{Code: ErrInternal}), s.now())
	if request != nil && validID(request.ID) {
		reply.CorrelationID = request.ID
	}
	return reply
}

// An exchange is the handling of one request.
type exchange struct {
	*Server
	caller  *Caller
	request Message
	event   Event
}

func (x *exchange) serve(ctx context.Context) *Message {
	enveloped := x.request.ID != ""
	if !enveloped {
		x.request = *NewMessage(x.request.Payload, x.now())
	}
	if err := x.check(); err != nil {
		return x.refuse(err)
	}
	key, most := callerKey(x.caller), x.limits.InFlight
	if x.caller.Role == RoleAdmin {
		most = math.MaxInt // or agents could keep their own revocation out
	}
	if !x.load.enter(key, most, x.limits.InFlightPerCaller) {
		e := unavailable("too many requests are under way", nil)
		x.report(EventRateLimited, e)
		return x.refuse(e)
	}
	defer x.load.leave(key)
	ctx, cancel := context.WithTimeout(ctx, handlerTimeout)
	defer cancel()
	return x.once(ctx, x.replyKeys(enveloped))
}

func (x *exchange) refuse(err error) *Message { return x.Refuse(&x.request, err) }

func (x *exchange) report(kind EventKind, err error) {
	event := x.event
	event.Kind, event.Err = kind, err
	x.emit(event)
}

// check refuses a request that must reach neither the reply cache nor the Handler.
func (x *exchange) check() error {
	m, t := &x.request, x.request.Type()
	if err := m.validateEnvelope(); err != nil {
		return err
	}
	if m.Version != Version {
		return versionMismatch(m.Version)
	}
	if t.Reply() == "" {
		return Errorf(ErrUnknownMessageType, "%q is not a request", t)
	}
	if now := x.now(); m.Timestamp.Sub(now).Abs() > x.limits.ClockSkew {
		return Errorf(ErrTimestamp, "the timestamp %v is more than %v from the provider's clock", m.Timestamp, x.limits.ClockSkew).
			With("server_timestamp", NewTime(now))
	}
	federated := t == TypeFederatedAction || t == TypeFederationRevocation
	if federated != (x.caller.Role == RolePartner) && t != TypeDiscoveryRequest {
		return Errorf(ErrForbidden, "a caller in the role %s may not send %s", x.caller.Role, t)
	}
	if err := m.Payload.validate(); err != nil {
		return err
	}
	honest := true
	switch p := m.Payload.(type) {
	case *Handshake:
		honest = x.caller.is(p.AgentURI, p.InstanceID)
	case *ActionRequest:
		honest = x.caller.is(p.Agent.AgentURI, p.Agent.InstanceID)
	case *DelegationRequest:
		honest = x.caller.is(p.Issuer, p.IssuerInstanceID)
	case *FederatedAction:
		honest = p.Origin == x.caller.ID
	case *FederationRevocation:
		honest = p.Origin == x.caller.ID
	}
	if !honest {
		e := Errorf(ErrInvalidAgent, "the message names a sender other than the one that authenticated")
		x.report(EventAuthFailure, e)
		return e
	}
	return nil
}

// completed returns the request with its defaults filled in.
func (x *exchange) completed() *Message {
	m := x.request
	switch p := m.Payload.(type) {
	case *ActionRequest:
		r := *p
		r.RequestID = cmp.Or(r.RequestID, m.ID)
		r.Agent = AgentRef{x.caller.AgentURI, x.caller.ID, cmp.Or(r.Agent.Attestation, x.caller.Peer.Agent.Attestation)}
		m.Payload = &r
	case *DelegationRequest:
		r := *p
		r.Issuer, r.IssuerInstanceID = x.caller.AgentURI, x.caller.ID
		m.Payload = &r
	case *AgentGet:
		m.Payload = &AgentGet{AgentURI: p.AgentURI, InstanceID: cmp.Or(p.InstanceID, x.caller.ID)}
	case *AuditQuery:
		q := *p
		q.Page, q.PageSize = cmp.Or(q.Page, 1), cmp.Or(q.PageSize, DefaultAuditPageSize)
		m.Payload = &q
	}
	return &m
}

// answer has the request handled, and returns the reply and its encoding.
func (x *exchange) answer(ctx context.Context) (*Message, []byte) {
	p, err := guard(func() (Payload, error) {
		switch x.request.Payload.(type) {
		case *Handshake:
			return x.acknowledge(ctx, x.caller)
		case *DiscoveryRequest:
			return x.document(ctx)
		}
		return x.handler.Handle(ctx, x.caller, x.completed())
	})
	if want := x.request.Type().Reply(); err == nil && (isNil(p) || p.MessageType() != want) {
		err = fmt.Errorf("the handler returned %T where a %s was due", p, want)
	}
	if err != nil {
		p = x.sendable(x.event, err)
	}
	reply := NewMessage(p, x.now())
	reply.CorrelationID = x.request.ID
	data, err := x.encode(reply)
	if err != nil {
		x.report(EventFault, err)
		if errors.Is(err, ErrTooLarge) {
			reply = x.refuse(Errorf(ErrTooLarge, "the request was handled, but its reply is larger than %d bytes", MaxMessageBytes))
		} else {
			reply = x.refuse(ErrInternal)
		}
		data, _ = reply.Encode()
	}
	return reply, data
}

// encode encodes a reply, cutting an action's output if that makes it fit.
func (x *exchange) encode(reply *Message) ([]byte, error) {
	var action *ActionResponse
	switch p := reply.Payload.(type) {
	case *ActionResponse:
		c := *p
		reply.Payload, action = &c, &c
	case *FederatedResponse:
		c := *p
		reply.Payload, action = &c, &c.ActionResponse
	default:
		return reply.Encode()
	}
	if action.Error != nil {
		action.Error = x.sendable(x.event, action.Error)
	}
	if action.Result == nil {
		return reply.Encode()
	}
	result := *action.Result
	if len(result.Stdout)+len(result.Stderr) < MaxMessageBytes {
		if data, err := reply.Encode(); !errors.Is(err, ErrTooLarge) {
			return data, err
		}
	}
	action.Result = &ActionResult{Data: result.Data, OutputPath: result.OutputPath}
	rest, err := reply.Encode()
	if err != nil {
		return nil, err
	}
	// The margin is for the result's other members, and for what a transport adds.
	const margin = 8 << 10
	result.Truncate(MaxMessageBytes - len(rest) - margin)
	action.Result = &result
	return reply.Encode()
}

// guard turns a panic in f into an error. Only a runtime error's text is kept,
// since any other value may hold a secret.
func guard[T any](f func() (T, error)) (v T, err error) {
	defer func() {
		switch r := recover().(type) {
		case nil:
		case runtime.Error:
			err = fmt.Errorf("the handler panicked: %w\n%s", r, debug.Stack())
		default:
			err = fmt.Errorf("the handler panicked with a %T\n%s", r, debug.Stack())
		}
	}()
	return f()
}

// sendable returns err as the peer may see it, and reports a cause that it hides.
func (s *Server) sendable(event Event, err error) *Error {
	e := AsError(err)
	if e.Err != nil && e.Code.HTTPStatus() >= 500 {
		event.Kind, event.Err = EventFault, e
		s.emit(event)
	}
	return e
}

func (s *Server) storeFault(event Event, err error) *Error {
	return s.sendable(event, unavailable("the provider's store cannot be used now", err))
}

func unavailable(why string, cause error) *Error {
	return (&Error{Code: ErrUnavailable, Detail: why, Err: cause}).With("retry_after_seconds", 1)
}

func (s *Server) emit(e Event) {
	e.Peer.Credential = Credential{}
	switch e.Kind {
	case EventFault:
		s.log.Error("nlp: request failed", "type", e.Type, "err", e.Err)
	case EventAuthFailure, EventReplay:
		s.log.Warn("nlp: request refused", "type", e.Type, "addr", e.Peer.Addr, "err", e.Err)
	}
	if s.onEvent != nil {
		s.onEvent(e)
	}
}
