package papohttp

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/agentproto/agentproto/internal/papoblivious"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/web"
)

// RelayConfig configures a [Relay].
type RelayConfig struct {
	// Gateway is the https URL of the one gateway that it forwards to. Required.
	Gateway string
	// HTTPClient calls the gateway. Its redirects and cookies are not used.
	// Nil: the default client.
	HTTPClient *http.Client
	// InsecureLoopback permits http for a loopback gateway.
	InsecureLoopback bool

	Limits Limits
	// ClientKey names the client that a request is counted against. Nil: its address.
	ClientKey func(*http.Request) string
	// Logger is optional. It is given no client's address.
	Logger *slog.Logger
	// OnEvent is told of requests that were refused or failed. It is optional, and must not block.
	OnEvent func(pap.Event)
	// Now is the clock of the rate limit. Nil: time.Now.
	Now func() time.Time
}

// A Relay is the [http.Handler] of an Oblivious Relay Resource. It forwards a
// request's body and nothing else about it. It must not be run by the
// gateway's operator (section 14.8.4).
type Relay struct {
	gateway string
	client  *http.Client
	gate    *web.Gate
}

// NewRelay returns a Relay, or an error that matches [pap.ErrConfig].
func NewRelay(cfg RelayConfig) (*Relay, error) {
	gateway, err := web.Endpoint("Gateway", cfg.Gateway, "https", cfg.InsecureLoopback)
	if err != nil {
		return nil, err
	}
	gate, err := web.NewGate(web.GateConfig{
		Name: "papohttp", Limits: web.Limits(cfg.Limits), ClientKey: cfg.ClientKey, Logger: cfg.Logger, OnEvent: cfg.OnEvent, Now: cfg.Now,
		Defaults: web.Limits{RequestsPerMinute: 6000, Concurrent: 512, ConcurrentPerClient: 64, Timeout: time.Minute},
	})
	if err != nil {
		return nil, err
	}
	return &Relay{gateway.String(), web.Client(cfg.HTTPClient), gate}, nil
}

// ServeHTTP forwards one request.
func (l *Relay) ServeHTTP(w http.ResponseWriter, r *http.Request) { l.gate.Serve(w, r, l.serve) }

func (l *Relay) serve(w http.ResponseWriter, r *http.Request) {
	anonymous := *r
	anonymous.Body = anonymousBody{r.Body}
	data, ok := l.gate.ReadPost(w, &anonymous, typeRequest, MaxMessageSize)
	if !ok {
		return
	}
	if len(data) < papoblivious.Overhead {
		l.gate.Refuse(w, http.StatusBadRequest, fault.New(pap.ErrMalformed, "", "the encapsulated request is too short"))
		return
	}
	ctx, cancel := context.WithTimeout(r.Context(), l.gate.Timeout)
	defer cancel()
	resp, err := web.Do(ctx, l.client, http.MethodPost, l.gateway, typeRequest, data, MaxMessageSize)
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		l.gate.Refuse(w, http.StatusGatewayTimeout, fault.Wrap(pap.ErrTransport, "the gateway did not answer in time", err))
	case err != nil:
		l.gate.Refuse(w, http.StatusBadGateway, fault.Wrap(pap.ErrTransport, "the gateway could not be reached", err))
	case resp.Status == http.StatusOK && resp.MediaType == typeResponse,
		resp.Status >= http.StatusBadRequest && (resp.MediaType == typeProblem || resp.MediaType == web.JSON):
		l.gate.Write(w, resp.Status, resp.MediaType, resp.Body)
	default:
		// Passing on any page would let the gateway serve content from the relay's origin.
		l.gate.Refuse(w, http.StatusBadGateway, fault.New(pap.ErrTransport, "", "the gateway answered HTTP %d, and not as a gateway", resp.Status))
	}
}

// An anonymousBody takes the client's address out of a socket's errors, which are reported.
type anonymousBody struct{ io.ReadCloser }

func (b anonymousBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err
	}
	return n, err
}
