package papohttp

import (
	"crypto/ecdh"
	"crypto/rand"
	"errors"
	"log/slog"
	"net/http"
	"slices"
	"time"

	"github.com/agentproto/agentproto/internal/papbhttp"
	"github.com/agentproto/agentproto/internal/papoblivious"
	"github.com/agentproto/agentproto/internal/redacted"
	"github.com/agentproto/agentproto/internal/replay"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/diddoc"
	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/web"
)

type hidden = redacted.Value

const (
	// dateWindow is how far a request's Date may be from the gateway's clock.
	dateWindow = time.Minute
	// maxRecent is how many requests a gateway remembers, to refuse them again.
	maxRecent = 1 << 19
)

// A Key is one of a gateway's keys.
type Key struct {
	// ID tells it from the gateway's other keys. Give a new key a new ID.
	ID uint8
	// Private is an X25519 key, such as ecdh.X25519().GenerateKey makes. It
	// should serve nothing else.
	Private ecdh.KeyExchanger
}

// GatewayConfig configures a [Gateway].
type GatewayConfig struct {
	// Handler gets the decapsulated requests: the agent's paphttp handler, with
	// its routes at the root. Their RemoteAddr is the relay's, so set its limits
	// for a relay. Of the client's fields it gets Accept, Content-Type and Date.
	// The gateway reaches nothing else. Required.
	Handler http.Handler
	// Keys are accepted all, and the first is published, so rotate by putting a
	// new one first. Required.
	Keys []Key

	Limits Limits
	// ClientKey names the relay that a request is counted against. Nil: its address.
	ClientKey func(*http.Request) string
	// Logger is optional.
	Logger *slog.Logger
	// OnEvent is told of requests that never reach Handler. It is optional, and must not block.
	OnEvent func(pap.Event)
	// Now is the clock. Nil: time.Now.
	Now func() time.Time
}

// A Gateway is the [http.Handler] of an Oblivious Gateway Resource. It answers
// a POST with the handler's encapsulated response, and a GET with its key
// configuration. It refuses a request that a relay sends twice (RFC 9458
// section 6.5). It prints as a placeholder.
type Gateway struct {
	hidden
	handler http.Handler
	keys    *[]papoblivious.GatewayKey // a pointer, which fmt does not follow
	recent  *replay.Set
	gate    *web.Gate
	now     func() time.Time
}

// NewGateway returns a Gateway, or an error that matches [pap.ErrConfig].
func NewGateway(cfg GatewayConfig) (*Gateway, error) {
	if cfg.Handler == nil || len(cfg.Keys) == 0 {
		return nil, fault.Config("set Handler to the agent's paphttp handler, and Keys to at least one X25519 key")
	}
	var keys []papoblivious.GatewayKey
	for i, k := range cfg.Keys {
		if private, ok := k.Private.(*ecdh.PrivateKey); ok && private == nil {
			k.Private = nil
		}
		key, err := papoblivious.NewGatewayKey(k.ID, k.Private,
			papoblivious.Suite{KDF: papoblivious.HKDFSHA256, AEAD: papoblivious.AES128GCM},
			papoblivious.Suite{KDF: papoblivious.HKDFSHA256, AEAD: papoblivious.ChaCha20Poly1305})
		if err != nil || slices.ContainsFunc(cfg.Keys[:i], func(other Key) bool { return other.ID == k.ID }) {
			return nil, fault.Config("set Keys[%d] to an X25519 key with an ID of its own", i)
		}
		keys = append(keys, key)
	}
	gate, err := web.NewGate(web.GateConfig{
		Name: "papohttp", Limits: web.Limits(cfg.Limits), ClientKey: cfg.ClientKey, Logger: cfg.Logger, OnEvent: cfg.OnEvent, Now: cfg.Now,
		Defaults: web.Limits{RequestsPerMinute: 60_000, Concurrent: 512, ConcurrentPerClient: 256, Timeout: time.Minute},
	})
	if err != nil {
		return nil, err
	}
	return &Gateway{handler: cfg.Handler, keys: &keys, recent: replay.NewSet(maxRecent), gate: gate, now: document.Clock(cfg.Now)}, nil
}

// Service returns the entry for the agent's DID document, given the URL at
// which g is served (section 14.8.3).
func (g *Gateway) Service(endpoint string) diddoc.Service {
	return diddoc.Service{ID: "#pap-ohttp", Type: diddoc.TypeObliviousHTTP, Endpoint: endpoint, OHTTPKeyConfig: canon.Encode((*g.keys)[0].Bytes())}
}

// ServeHTTP answers one request.
func (g *Gateway) ServeHTTP(w http.ResponseWriter, r *http.Request) { g.gate.Serve(w, r, g.serve) }

func (g *Gateway) serve(w http.ResponseWriter, r *http.Request) {
	if r.Method == http.MethodGet && r.ContentLength == 0 {
		g.gate.Write(w, http.StatusOK, typeKeys, papoblivious.MarshalKeyConfigs([]papoblivious.KeyConfig{(*g.keys)[0].KeyConfig}))
		return
	}
	data, ok := g.gate.ReadPost(w, r, typeRequest, MaxMessageSize)
	if !ok {
		return
	}
	request, exchange, err := papoblivious.OpenRequest(*g.keys, data)
	if errors.Is(err, papoblivious.ErrMalformed) {
		g.gate.Refuse(w, http.StatusBadRequest, fault.Wrap(pap.ErrMalformed, "the encapsulated request", err))
		return
	}
	// A key that was replaced under its old ID shows as a failure to decrypt.
	if err != nil {
		g.gate.Report(fault.Wrap(ErrKeyConfig, "the encapsulated request", err))
		g.gate.Write(w, http.StatusBadRequest, typeProblem, problemBody(problemKey))
		return
	}
	// From here on the relay must learn nothing, so errors too are encapsulated.
	response, err := g.answer(r, request, exchange).MarshalBinary()
	if err == nil && len(response) > MaxMessageSize-padBlock-papoblivious.Overhead {
		err = fault.New(pap.ErrLimit, "", "the response is over %d bytes", MaxMessageSize)
	}
	if err != nil {
		response, _ = g.refusal(http.StatusBadGateway, fault.Wrap(pap.ErrTransport, "the handler's response cannot be sent", err)).MarshalBinary() // its fields are constants
	}
	if data, err = exchange.SealResponse(rand.Reader, papbhttp.Pad(response, padBlock)); err != nil {
		g.gate.Refuse(w, http.StatusInternalServerError, fault.Wrap(pap.ErrTransport, "encapsulating the response", err))
		return
	}
	g.gate.Write(w, http.StatusOK, typeResponse, data)
}

func (g *Gateway) answer(outer *http.Request, data []byte, exchange *papoblivious.Exchange) *papbhttp.Response {
	r, err := innerRequest(outer, data)
	if err != nil {
		return g.refusal(http.StatusBadRequest, fault.Wrap(pap.ErrMalformed, "the Binary HTTP request", err))
	}
	if r.Header.Get("Expect") != "" {
		return g.refusal(http.StatusExpectationFailed, fault.New(pap.ErrMalformed, "", "an oblivious request cannot have an Expect field"))
	}
	// A copy is refused before its date is, which would invite the client to retry.
	now := g.now()
	enc := exchange.Enc()
	if err := g.recent.Use(string(enc[:]), now.Add(2*dateWindow+time.Second), now); errors.Is(err, replay.ErrFull) {
		return g.refusal(http.StatusServiceUnavailable, fault.New(pap.ErrBusy, "16.5", "the gateway remembers too many requests"))
	} else if err != nil {
		return g.refusal(http.StatusBadRequest, fault.New(pap.ErrReplay, "16.4", "the request was sent before"))
	}
	// The date bounds how long a request must be remembered. One with none is
	// taken, and past that time only PAP's nonces and phases refuse it again.
	if text := r.Header.Get("Date"); text != "" {
		if date, err := http.ParseTime(text); err != nil || now.Sub(date).Abs() > dateWindow {
			g.gate.Report(fault.New(pap.ErrExpired, "", "a request's date is more than %v from now", dateWindow))
			return &papbhttp.Response{Status: http.StatusBadRequest, Sections: papbhttp.Sections{Content: problemBody(problemDate), Header: []papbhttp.Field{
				{Name: "content-type", Value: typeProblem}, {Name: "cache-control", Value: "no-store"}, {Name: "date", Value: now.UTC().Format(http.TimeFormat)},
			}}}
		}
	}
	w := &recorder{header: http.Header{}}
	g.handler.ServeHTTP(w, r)
	return w.response()
}

func (g *Gateway) refusal(status int, err error) *papbhttp.Response {
	g.gate.Report(err)
	body, _ := pap.ErrorMessage(err).MarshalJSON() // the status alone will do
	return &papbhttp.Response{Status: status, Sections: papbhttp.Sections{Header: []papbhttp.Field{{Name: "content-type", Value: web.JSON}}, Content: body}}
}
