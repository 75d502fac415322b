package nlp

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"time"
)

// A ClientConfig configures a [Client].
type ClientConfig struct {
	// Transport is required. The Client closes it.
	Transport Transport
	// Agent is put into requests that name no agent. Zero: a provider built on
	// this package takes the credential's agent; others may need it set.
	Agent AgentRef
	// Attestation, if set, is asked for a current attestation for each action
	// that has none, in place of Agent.Attestation.
	Attestation func(context.Context) (string, error)
	// Attempts is the most times that one request is sent, apart from asking
	// after one that the provider says is still running. Zero: 4.
	Attempts int
	// MaxRetryWait is the longest Retry-After that is waited out; a longer one
	// is returned as the error. Zero: one minute.
	MaxRetryWait time.Duration
	// Logger is told of retries. Nil: silent.
	Logger *slog.Logger
	// Now is the clock. Nil: time.Now.
	Now func() time.Time
}

// A Client sends requests to a provider over any [Transport]. When the
// transport fails or the provider says to wait, it sends the request again
// under the same message ID, and only while the provider must still remember
// that ID, so that it is carried out at most once. It is safe for concurrent use.
type Client struct {
	cfg    ClientConfig
	ctx    context.Context // ends on Close
	cancel context.CancelFunc

	mu         sync.Mutex
	version    string
	instanceID string
}

// NewClient returns a Client for cfg.Transport. It sends nothing.
func NewClient(cfg ClientConfig) (*Client, error) {
	if cfg.Transport == nil {
		return nil, configError("set ClientConfig.Transport")
	}
	if cfg.Attempts < 0 || cfg.MaxRetryWait < 0 {
		return nil, configError("ClientConfig.Attempts and MaxRetryWait must not be negative")
	}
	cfg.Attempts = cmp.Or(cfg.Attempts, 4)
	cfg.MaxRetryWait = cmp.Or(cfg.MaxRetryWait, time.Minute)
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	c := &Client{cfg: cfg, version: Version, instanceID: cfg.Agent.InstanceID}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	return c, nil
}

// Close closes the transport, and ends the calls under way with [ErrClosed].
func (c *Client) Close() error {
	c.cancel()
	return c.cfg.Transport.Close()
}

// Notices returns the rotation notices that the provider pushes, or nil if the
// transport carries none; [Client.Rotations] works on all. Notices that are not
// read in time may be dropped.
func (c *Client) Notices() <-chan *RotationNotification {
	if t, ok := c.cfg.Transport.(interface {
		Notices() <-chan *RotationNotification
	}); ok {
		return t.Notices()
	}
	return nil
}

// Do sends any request, and returns a payload of the type that answers it. An
// error message is returned as an [*Error]. An action that was refused or
// failed is not an error here: see [ActionResponse.Err]. After [ErrClosed], or
// an error that is no *Error, no reply came and the request may have been carried out.
func (c *Client) Do(ctx context.Context, request Payload) (Payload, error) {
	if isNil(request) || request.MessageType().Reply() == "" {
		return nil, Errorf(ErrUnknownMessageType, "%T is not a request", request)
	}
	if c.ctx.Err() != nil {
		return nil, errClosed()
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(c.ctx, func() { cancel(errClosed()) })()

	return c.deliver(ctx, request)
}

func (c *Client) roundTrip(ctx context.Context, m *Message) (Payload, error) {
	ctx, cancel := context.WithTimeout(ctx, patience(m.Payload))
	defer cancel()
	reply, err := c.cfg.Transport.RoundTrip(ctx, m)
	switch {
	case err != nil:
		return nil, err
	case reply == nil:
		return nil, Errorf(ErrMalformed, "the transport returned no reply")
	case reply.CorrelationID != "" && reply.CorrelationID != m.ID:
		return nil, Errorf(ErrMalformed, "the reply answers another request, %s", quote(reply.CorrelationID, 64))
	case reply.Type() == TypeError:
		return nil, reply.Err()
	case reply.Type() != m.Type().Reply():
		return nil, Errorf(ErrMalformed, "%s was answered with %q", m.Type(), reply.Type())
	}
	return reply.Payload, nil
}

// envelop makes one attempt's message, with a current timestamp and proofs. It
// leaves the caller's payload unchanged.
func (c *Client) envelop(ctx context.Context, id string, p Payload) (*Message, error) {
	c.mu.Lock()
	m := &Message{Version: c.version, ID: id, Timestamp: NewTime(c.cfg.Now()), Payload: p}
	c.mu.Unlock()
	var err error
	switch p := p.(type) {
	case *ActionRequest:
		r := *p
		m.Payload = &r
		r.Agent.AgentURI = cmp.Or(r.Agent.AgentURI, c.cfg.Agent.AgentURI)
		r.Agent.InstanceID = cmp.Or(r.Agent.InstanceID, c.cfg.Agent.InstanceID)
		if r.Agent.Attestation == "" && c.cfg.Attestation != nil {
			if r.Agent.Attestation, err = c.cfg.Attestation(ctx); err != nil {
				return nil, err
			}
		}
		r.Agent.Attestation = cmp.Or(r.Agent.Attestation, c.cfg.Agent.Attestation)
		if !r.BindingKey.IsZero() {
			r.BindingProof, err = c.prove(ctx, m, r.BindingKey, r.DelegationTokenID, r.Agent.InstanceID)
		}
	case *DelegationRequest:
		r := *p
		m.Payload = &r
		r.Issuer = cmp.Or(r.Issuer, c.cfg.Agent.AgentURI)
		r.IssuerInstanceID = cmp.Or(r.IssuerInstanceID, c.cfg.Agent.InstanceID)
		if !r.BindingKey.IsZero() {
			r.BindingProof, err = c.prove(ctx, m, r.BindingKey, r.ParentTokenID, r.IssuerInstanceID)
		}
	}
	return m, err
}

// prove stamps m and returns its binding proof. If the client was not told its
// instance ID, it asks the provider once.
func (c *Client) prove(ctx context.Context, m *Message, key Credential, tokenID, instanceID string) (string, error) {
	c.mu.Lock()
	instanceID = cmp.Or(instanceID, c.instanceID)
	c.mu.Unlock()
	if instanceID == "" {
		self, err := c.Agent(ctx, "")
		if err != nil {
			return "", err
		}
		instanceID = self.InstanceID
		c.mu.Lock()
		c.instanceID = instanceID
		c.mu.Unlock()
	}
	m.Timestamp = NewTime(c.cfg.Now())
	return BindingProof(key, tokenID, instanceID, m.Timestamp), nil
}
