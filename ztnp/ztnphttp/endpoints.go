package ztnphttp

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/netip"
	"time"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/ztnp"
)

// An endpoint is one of the Handler's own paths.
type endpoint struct {
	method string
	serve  func(r *http.Request, body []byte) reply
}

type reply struct {
	status  int
	message ztnp.Message // its Type is empty for a document that is not a message
}

func denied(err error) reply { return reply{statusOf(err), ztnp.Deny(err)} }

func document[T any](status int, v T) reply {
	body, err := strictjson.Marshal(v)
	if err != nil {
		return denied(err)
	}
	return reply{status, ztnp.Message{Body: body}}
}

func (h *Handler) route(negotiates bool) {
	h.endpoints = map[string]endpoint{}
	if negotiates {
		for _, t := range []ztnp.MessageType{ztnp.MessageDiscover, ztnp.MessageChallenge, ztnp.MessageProof, ztnp.MessagePermit, ztnp.MessageDeny} {
			h.endpoints[messagePath(t)] = endpoint{http.MethodPost, func(r *http.Request, body []byte) reply {
				return h.step(r, ztnp.Message{Type: t, Body: body})
			}}
		}
	}
	if negotiates || h.cfg.Issuer != nil {
		h.endpoints[pathWellKnown] = endpoint{http.MethodGet, func(*http.Request, []byte) reply { return h.wellKnown(negotiates) }}
	}
	if h.cfg.Issuer != nil {
		h.endpoints[pathRegister] = endpoint{http.MethodPost, h.register}
		h.endpoints[pathAssertion] = endpoint{http.MethodPost, h.assert}
		h.endpoints[pathRevocations] = endpoint{http.MethodGet, h.revocations}
	}
	if keys := h.cfg.SponsorKeys; keys != nil {
		h.endpoints[pathSponsorKeys] = endpoint{http.MethodGet, func(*http.Request, []byte) reply { return document(http.StatusOK, keys) }}
	}
}

func (h *Handler) serveEndpoint(w http.ResponseWriter, r *http.Request, e endpoint) {
	if r.Method != e.method && (r.Method != http.MethodHead || e.method != http.MethodGet) {
		abandonBody(w, r)
		w.Header().Set("Allow", e.method)
		http.Error(w, "use "+e.method, http.StatusMethodNotAllowed)
		return
	}
	// A ResponseWriter without deadlines leaves them to the http.Server.
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Now().Add(h.cfg.Limits.Timeout))
	body, err := readBody(r.Body, r.ContentLength, ztnp.MaxMessageSize)
	if err != nil {
		if !errors.Is(err, errTooLarge) {
			err = errorf(ztnp.ErrMalformed, "the body was cut short, or took over %v", h.cfg.Limits.Timeout)
		}
		abandonBody(w, r)
		writeDenial(w, err)
		return
	}
	_ = control.SetReadDeadline(time.Time{})
	out := h.work(r, e, body)
	_ = control.SetWriteDeadline(time.Now().Add(h.cfg.Limits.Timeout))
	if out.message.Type == "" {
		writeJSON(w, out.status, out.message.Body)
	} else {
		writeMessage(w, out.status, out.message)
	}
}

// work holds a place only between reading and writing, so a slow peer holds none.
func (h *Handler) work(r *http.Request, e endpoint, body []byte) reply {
	select {
	case h.working <- struct{}{}:
		defer func() { <-h.working }()
	default:
		return denied(errorf(ztnp.ErrUnavailable, "the server is busy"))
	}
	ctx, cancel := context.WithTimeout(r.Context(), h.cfg.Limits.Timeout)
	defer cancel()
	return e.serve(r.WithContext(ctx), body)
}

func (h *Handler) step(r *http.Request, in ztnp.Message) reply {
	ch, err := h.channels.of(r)
	if err != nil {
		return denied(err)
	}
	n, err := ztnp.NewResource(h.roles, ch)
	if err != nil {
		return denied(err)
	}
	out, err := n.Step(r.Context(), in)
	switch {
	case out.Type == "": // the caller has denied us
		return reply{http.StatusOK, ztnp.Message{Type: ztnp.MessageDone, Body: []byte("{}")}}
	case err != nil:
		return reply{statusOf(err), out}
	case out.Type == ztnp.MessageDeny: // monitor-only
		return reply{http.StatusForbidden, out}
	}
	return reply{http.StatusOK, out}
}

// wellKnown returns one document with the members of each role that the host plays.
func (h *Handler) wellKnown(negotiates bool) reply {
	var doc struct {
		Revocations string                     `json:"revocation_list,omitempty"`
		Members     map[string]json.RawMessage `json:",embed"`
	}
	if negotiates {
		if err := strictjson.Unmarshal(h.roles.Discovery().Body, &doc.Members); err != nil {
			return denied(err)
		}
	}
	if h.cfg.Issuer != nil {
		keys, err := h.cfg.Issuer.KeySet().MarshalJSON()
		if err == nil {
			err = strictjson.Unmarshal(keys, &doc.Members)
		}
		if err != nil {
			return denied(err)
		}
		doc.Revocations = pathRevocations
	}
	return document(http.StatusOK, doc)
}

func (h *Handler) register(r *http.Request, body []byte) reply {
	text, err := h.cfg.Issuer.Enroll(r.Context(), body, h.cfg.ClientKey(r))
	if err != nil {
		return registrationError(err)
	}
	a, err := ztnp.ParseAssertion(text)
	if err != nil {
		return denied(err)
	}
	return document(http.StatusCreated, registration{a.Subject, a.IssuedAt.Unix(), text})
}

// registrationError is both a DENY and an error of RFC 7591 section 3.2.2.
func registrationError(err error) reply {
	var doc struct {
		Error       string                     `json:"error"`
		Description string                     `json:"error_description"`
		Denial      map[string]json.RawMessage `json:",embed"`
	}
	status, denial := statusOf(err), ztnp.Deny(err)
	if err := strictjson.Unmarshal(denial.Body, &doc.Denial); err != nil {
		return denied(err)
	}
	if e, ok := errors.AsType[*ztnp.Error](denial.Err()); ok {
		doc.Description = string(e.Code) // it must be ASCII, which the reasons need not be
	}
	switch {
	case status == http.StatusServiceUnavailable, status == http.StatusTooManyRequests:
		doc.Error = "temporarily_unavailable"
	case errors.Is(err, ztnp.ErrSponsorship):
		doc.Error, status = "invalid_software_statement", http.StatusBadRequest
	default:
		doc.Error, status = "invalid_client_metadata", http.StatusBadRequest
	}
	out := document(status, doc)
	out.message.Type = ztnp.MessageDeny
	return out
}

func (h *Handler) assert(r *http.Request, body []byte) reply {
	var req assertionRequest
	if strictjson.Unmarshal(body, &req) != nil {
		return denied(errorf(ztnp.ErrMalformed, `the body must be a JSON object with the string "request"`))
	}
	text, err := h.cfg.Issuer.Assert(r.Context(), req.Request)
	if err != nil {
		return denied(err)
	}
	return document(http.StatusOK, assertionResponse{text})
}

func (h *Handler) revocations(r *http.Request, _ []byte) reply {
	list, err := h.cfg.Issuer.Revocations(r.Context())
	if err != nil {
		return denied(err)
	}
	return document(http.StatusOK, revocationList{h.cfg.Issuer.ID(), list})
}

// networkOf is the default ClientKey. One IPv6 subscriber holds a whole /64.
func networkOf(r *http.Request) string {
	peer, err := netip.ParseAddrPort(r.RemoteAddr)
	if err != nil {
		return r.RemoteAddr
	}
	addr := peer.Addr().Unmap().WithZone("")
	if addr.Is6() {
		return netip.PrefixFrom(addr, 64).Masked().String()
	}
	return addr.String()
}
