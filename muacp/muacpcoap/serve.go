package muacpcoap

import (
	"cmp"
	"errors"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/internal/coap"
	"github.com/agentproto/agentproto/muacp/oscore"
)

var errNameless = errorf(muacp.ErrConfig, "the keyring has a context with no peer name")

// serveProtected verifies a request, and acts on it once.
func (e *Endpoint) serveProtected(d datagram) {
	in := e.newInbound(d)
	plain, err := e.cfg.Keys.UnprotectRequest(e.life, in.request[:0], d.data, &in.binding)
	if keys := in.binding.Context(); keys != nil {
		err = cmp.Or(e.checkTrust(keys), err)
	}
	switch {
	case err == nil && in.binding.Context().Peer() == "":
		err = errNameless // to the agent it would look unprotected
	case err == nil:
		in.request = plain
		e.serveAuthentic(in)
		return
	case e.repeat(d):
		err = nil
	case errors.Is(err, oscore.ErrNotFresh):
		e.emit(Event{Kind: EventChallenged, Peer: in.binding.Context().Peer(), Addr: d.from})
		if in.wire, err = in.binding.Challenge(e.life, in.wire[:0], d.data); err == nil {
			in.finish()
			return
		}
	}
	if err != nil {
		e.dropped(d.from, err)
	}
	in.free()
}

func (e *Endpoint) serveAuthentic(in *inbound) {
	name := in.binding.Context().Peer()
	in.begin(name)
	m, _ := coap.Parse(in.request) // package oscore wrote it
	var ok bool
	if in.fields, ok = m.Options.Fields(); !ok {
		if code := optionRefusal(m); code != coap.Empty {
			in.respond(code, &coap.Fields{}, nil)
		} else {
			in.Drop()
		}
		return
	}
	f := &in.fields
	if m.Options.PathIs(pathDiscovery) {
		code, fields, payload := e.discovery(m.Code, f)
		in.respond(code, &fields, payload)
		return
	}
	if f.Block2.Num > 0 && m.Options.PathIs(pathMessage) {
		e.serveReplyBlock(in) // never a new request
		return
	}
	if code := e.checkMessage(&m, f); code != coap.Empty {
		in.respond(code, &coap.Fields{}, nil)
		return
	}
	body := m.Payload
	if f.Block1.Present() {
		var code coap.Code
		switch body, code = e.collect(in, m.Payload); code {
		case coap.Changed:
		case coap.TooLarge:
			in.truncated = true
		case coap.Continue:
			in.respond(code, &coap.Fields{Block1: e.acknowledge(f.Block1)}, nil)
			return
		default:
			in.respond(code, &coap.Fields{}, nil)
			return
		}
	}
	e.receiver.Deliver(muacp.Inbound{Peer: name, Message: body, Truncated: in.truncated, Replier: in})
}

// optionRefusal returns the code for a request whose options cannot be served, or
// coap.Empty if it must be ignored (RFC 7252, section 5.4.1).
func optionRefusal(m coap.Message) coap.Code {
	code := m.Options.Refusal()
	if code == coap.BadOption && m.Type != coap.Confirmable {
		return coap.Empty
	}
	return code
}

// checkMessage returns why m is not the envelope of section 5.1 of the draft, or
// coap.Empty.
func (e *Endpoint) checkMessage(m *coap.Message, f *coap.Fields) coap.Code {
	switch format := coap.FormatOf(e.cfg.ContentFormat); {
	case !m.Options.PathIs(pathMessage):
		return coap.NotFound
	case m.Code != coap.POST:
		return coap.MethodNotAllowed
	case f.Format != format:
		return coap.UnsupportedFormat
	case f.Accept.Set && f.Accept != format:
		return coap.NotAcceptable
	}
	return coap.Empty
}

// discovery answers a request for /.well-known/muacp.
func (e *Endpoint) discovery(method coap.Code, request *coap.Fields) (coap.Code, coap.Fields, []byte) {
	f, document := coap.Fields{Format: coap.FormatOf(formatCBOR)}, e.receiver.Capabilities
	offset, size := request.Block2.Offset(), e.replyBlockSize(request)
	switch {
	case method != coap.GET:
		return coap.MethodNotAllowed, coap.Fields{}, nil
	case request.Accept.Set && request.Accept != f.Format:
		return coap.NotAcceptable, coap.Fields{}, nil
	case offset >= len(document):
		return coap.BadRequest, coap.Fields{}, nil
	case offset > 0 || len(document) > size:
		f.Block2, document = coap.Cut(document, offset, size)
	}
	return coap.Content, f, document
}
