package testnet

import (
	"bytes"
	"encoding/hex"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/muacp/internal/coap"
	"github.com/agentproto/agentproto/muacp/muacpcoap"
	"github.com/agentproto/agentproto/muacp/oscore"
)

// Format is the Content-Format of a µACP message.
var Format = coap.FormatOf(muacpcoap.DefaultContentFormat)

// Hex decodes hexadecimal with spaces.
func Hex(text string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

// Raw is a peer of one node with no µACP code and no CoAP message layer: the
// test sends and checks every datagram.
type Raw struct {
	Keys *oscore.Context // nil sends in the clear
	Type coap.Type       // of its requests
	// Extra, if set, rewrites each request before it is protected.
	Extra func(coap.Message) []byte

	tb       testing.TB
	conn     net.PacketConn
	to       netip.AddrPort
	received chan []byte
	id       uint16
	sent     map[string]*oscore.Exchange // by token
}

// Stranger returns a raw peer that has no keys.
func Stranger(tb testing.TB, conn net.PacketConn, n *Node) *Raw {
	r := &Raw{tb: tb, conn: conn, to: n.Endpoint.Addr(), received: make(chan []byte, 4096), sent: make(map[string]*oscore.Exchange)}
	done := make(chan struct{})
	go func() {
		defer close(done)
		for buf := make([]byte, 4096); ; {
			size, _, err := conn.ReadFrom(buf)
			if err != nil {
				return
			}
			r.received <- bytes.Clone(buf[:size])
		}
	}()
	tb.Cleanup(func() {
		_ = conn.Close()
		<-done
	})
	return r
}

// Peer returns a raw peer that n trusts under a name, and can reach.
func Peer(tb testing.TB, name string, conn net.PacketConn, n *Node) *Raw {
	r := Stranger(tb, conn, n)
	var err error
	r.Keys, err = oscore.NewContext(tb.Context(), oscore.Config{Material: Material(name, n.Name), AllowFirstUse: true})
	require.NoError(tb, err)
	n.Trust(tb, name)
	require.NoError(tb, n.Endpoint.SetAddress(name, AddrOf(conn)))
	return r
}

// Request returns a datagram, and is ready to read its response.
func (r *Raw) Request(method coap.Code, path string, f coap.Fields, payload []byte) []byte {
	r.id++
	h := coap.Header{Type: r.Type, Code: method, ID: r.id, Token: []byte{byte(r.id >> 8), byte(r.id)}}
	wire := coap.Build(nil, h, path, &f, payload)
	if r.Extra != nil {
		m, _ := coap.Parse(wire)
		wire = r.Extra(m)
	}
	if r.Keys == nil {
		return wire
	}
	ex := new(oscore.Exchange)
	wire, err := r.Keys.ProtectRequest(r.tb.Context(), nil, wire, ex)
	require.NoError(r.tb, err)
	r.sent[string(h.Token)] = ex
	return wire
}

// Envelope is Request for a µACP message.
func (r *Raw) Envelope(message []byte) []byte {
	return r.Request(coap.POST, "muacp", coap.Fields{Format: Format}, message)
}

// Send writes a datagram.
func (r *Raw) Send(datagram []byte) {
	_, err := r.conn.WriteTo(datagram, net.UDPAddrFromAddrPort(r.to))
	require.NoError(r.tb, err)
}

// Next returns the next datagram.
func (r *Raw) Next() []byte {
	r.tb.Helper()
	select {
	case datagram := <-r.received:
		return datagram
	case <-time.After(2 * time.Minute):
		require.FailNow(r.tb, "no datagram came")
		return nil
	}
}

// Silence requires that nothing comes for a minute. Use it in a synctest bubble.
func (r *Raw) Silence() {
	r.tb.Helper()
	select {
	case datagram := <-r.received:
		require.FailNow(r.tb, "a datagram came", "%x", datagram)
	case <-time.After(time.Minute):
	}
}

// Message is a message in the clear.
type Message struct {
	coap.Message
	coap.Fields
	binding *oscore.Exchange
}

// Open reads a datagram, which must pass OSCORE if it has the option.
func (r *Raw) Open(datagram []byte) Message {
	r.tb.Helper()
	m := Message{binding: new(oscore.Exchange)}
	outer, err := coap.Parse(datagram)
	require.NoError(r.tb, err)
	if protected := outer.Options.Has(coap.OSCORE); protected && outer.Code.IsRequest() {
		datagram, err = r.Keys.UnprotectRequest(r.tb.Context(), nil, datagram, m.binding)
	} else if protected {
		datagram, err = r.Keys.UnprotectResponse(nil, datagram, r.sent[string(outer.Token)])
	}
	require.NoError(r.tb, err)
	m.Message, _ = coap.Parse(datagram)
	m.Fields, _ = m.Options.Fields()
	return m
}

// Do sends a request, and returns what comes next.
func (r *Raw) Do(method coap.Code, path string, f coap.Fields, payload []byte) Message {
	r.tb.Helper()
	r.Send(r.Request(method, path, f, payload))
	return r.Open(r.Next())
}

// Post sends a µACP message, in blocks if it needs them, and returns the reply.
func (r *Raw) Post(message []byte) []byte {
	r.tb.Helper()
	for offset := 0; ; offset += coap.MaxBlockSize {
		f, payload := coap.Fields{Format: Format}, message
		if len(message) > coap.MaxBlockSize {
			f.Block1, payload = coap.Cut(message, offset, coap.MaxBlockSize)
		}
		if m := r.Do(coap.POST, "muacp", f, payload); m.Code != coap.Continue {
			return m.Payload
		}
	}
}

// Response returns the datagram that answers a request, piggybacked if it can be.
func (r *Raw) Response(request Message, code coap.Code, f coap.Fields, payload []byte) []byte {
	h := request.Header
	if h.Code = code; h.Type == coap.Confirmable {
		h.Type = coap.Acknowledgement
	}
	wire := coap.Build(nil, h, "", &f, payload)
	if request.binding.Context() == nil {
		return wire
	}
	wire, err := r.Keys.ProtectResponse(r.tb.Context(), nil, wire, request.binding)
	require.NoError(r.tb, err)
	return wire
}

// Reply answers a request with a µACP message, or with none.
func (r *Raw) Reply(request Message, message []byte) {
	r.Send(r.Response(request, coap.Changed, coap.Fields{Format: Format}, message))
}
