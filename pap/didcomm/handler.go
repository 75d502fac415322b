package didcomm

import (
	"crypto/ecdh"
	"log/slog"
	"net/http"
	"time"

	"github.com/agentproto/agentproto/internal/papjose"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/web"
)

// Limits bound what clients can make a [Handler] do. A zero field takes its default.
type Limits struct {
	// RequestsPerMinute is for each client. Default 6,000.
	RequestsPerMinute int
	// Concurrent is how many requests may be in progress. Default 256.
	Concurrent int
	// ConcurrentPerClient is one client's share of them. Default 64.
	ConcurrentPerClient int
	// Timeout bounds reading a request, and writing its answer. Default 30 s.
	Timeout time.Duration
}

// HandlerConfig configures a [Handler].
type HandlerConfig struct {
	// Receiver runs the sessions. Required.
	Receiver *pap.Receiver
	// Key is the X25519 key of the receiver's DID, to which tokens are
	// encrypted: from [AgreementKey], or in hardware. Required.
	Key ecdh.KeyExchanger

	Limits Limits
	// ClientKey names the client that a request is counted against. Nil: its address.
	ClientKey func(*http.Request) string
	// Logger is optional.
	Logger *slog.Logger
	// OnEvent is told of messages that never reach the receiver. It is
	// optional, and must not block.
	OnEvent func(pap.Event)
	// Now is the clock. Nil: time.Now.
	Now func() time.Time
}

// A Handler takes encrypted messages by POST, and answers each with an
// authcrypted one. What it cannot unpack gets an HTTP error, and changes nothing.
type Handler struct {
	receiver *pap.Receiver
	key      ecdh.KeyExchanger
	gate     *web.Gate
	now      func() time.Time
}

// NewHandler returns a Handler, or an error that matches [pap.ErrConfig].
func NewHandler(cfg HandlerConfig) (*Handler, error) {
	if cfg.Receiver == nil || !isKeyOf(cfg.Key, cfg.Receiver.DID()) {
		return nil, fault.Config("set Receiver, and Key to the AgreementKey of the receiver's key")
	}
	gate, err := web.NewGate(web.GateConfig{
		Name: "didcomm", Limits: web.Limits(cfg.Limits), ClientKey: cfg.ClientKey, Logger: cfg.Logger, OnEvent: cfg.OnEvent, Now: cfg.Now,
		Defaults: web.Limits{RequestsPerMinute: 6000, Concurrent: 256, ConcurrentPerClient: 64, Timeout: 30 * time.Second},
	})
	if err != nil {
		return nil, err
	}
	return &Handler{cfg.Receiver, cfg.Key, gate, document.Clock(cfg.Now)}, nil
}

// ServeHTTP answers one message.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) { h.gate.Serve(w, r, h.serve) }

func (h *Handler) serve(w http.ResponseWriter, r *http.Request) {
	data, ok := h.gate.ReadPost(w, r, papjose.TypeEncrypted, MaxMessageSize)
	if !ok {
		return
	}
	// The answer to SessionClose needs a key that the receiver has by then discarded.
	held := map[pap.DID]ecdh.KeyExchanger{h.receiver.DID(): h.key}
	keys := func(did pap.DID) ecdh.KeyExchanger {
		if session, live := h.receiver.SessionKey(did); live && held[did] == nil {
			if key, err := session.X25519(); err == nil {
				held[did] = key
			}
		}
		return held[did]
	}
	e, err := h.open(data, keys)
	if err != nil {
		h.gate.Refuse(w, http.StatusBadRequest, err)
		return
	}
	reply, _ := h.receiver.HandleEnvelope(r.Context(), e) // a refusal is in the reply
	// With no key, the session ended meanwhile; anoncrypt is all that is left.
	how := packing{sender: keys(reply.Sender), wrapKey: true}
	if data, err = how.encrypt(reply); err != nil {
		h.gate.Refuse(w, http.StatusInternalServerError, err)
		return
	}
	h.gate.Write(w, http.StatusOK, papjose.TypeEncrypted, data)
}

// open returns an envelope whose answer can be encrypted.
func (h *Handler) open(data []byte, keys Keys) (*pap.Envelope, error) {
	m, err := Unpack(data, keys)
	if err != nil {
		return nil, err
	}
	if _, err := pap.ParseDID(string(m.Envelope.Sender)); err != nil {
		return nil, err
	}
	return m.Envelope, m.checkTransported(isEarly(m.Envelope.Payload.Type), h.now())
}
