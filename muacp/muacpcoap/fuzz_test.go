package muacpcoap_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/internal/coap"
	"github.com/agentproto/agentproto/muacp/internal/testnet"
	"github.com/agentproto/agentproto/muacp/muacpcoap"
	"github.com/agentproto/agentproto/muacp/oscore"
)

// Whatever a stranger sends, no handler runs and the reply is small.
func FuzzStranger(f *testing.F) {
	parties := testnet.Parties(f, "a", "b")
	for _, datagram := range junk(f, parties["a"]) {
		f.Add(datagram)
	}
	f.Fuzz(func(t *testing.T, datagram []byte) {
		simulate(t, func(w *world) {
			b := w.node("b", muacp.Config{Profile: muacp.Constrained}, muacpcoap.Config{EDHOC: parties["b"], Limits: muacpcoap.Limits{ReplyBytes: 4096}})
			b.Trust(w, "a")
			testnet.Stranger(w, w.Listen(), b).Send(datagram)
			synctest.Wait()
			sent := b.Tap.Take()
			require.LessOrEqual(w, len(sent), 1)
			require.LessOrEqual(w, largest(sent)+28, 3*(len(datagram)+28))
			require.Zero(w, b.Handled.Load())
			require.Zero(w, b.Endpoint.Stats().Peers)
		})
	})
}

// Whatever a peer protects, the endpoint is left serving nothing.
func FuzzPeer(f *testing.F) {
	for _, fields := range []coap.Fields{{}, {Block1: coap.Block{More: true, Size: 16}}, {Block2: coap.Block{Size: 16}}} {
		fields.Format = testnet.Format
		f.Add(coap.Build(nil, coap.Header{Code: coap.POST}, "muacp", &fields, rawAsk(1, noise(8))))
		f.Add(coap.Build(nil, coap.Header{Code: coap.GET}, discoveryPath, &fields, nil))
	}
	f.Add(coap.Build(nil, coap.Header{Code: coap.POST}, "muacp", &coap.Fields{Format: testnet.Format}, testnet.Hex("0001 0001 70 00 000a 2004 74656d70 2102 3e31")))
	f.Fuzz(func(t *testing.T, request []byte) {
		simulate(t, func(w *world) {
			b := w.node("b", muacp.Config{Profile: muacp.Constrained}, muacpcoap.Config{Limits: muacpcoap.Limits{ReplyBytes: 4096}})
			r := w.raw(b)
			for range 2 {
				if wire, err := r.Keys.ProtectRequest(w.Context(), nil, request, new(oscore.Exchange)); err == nil {
					r.Send(wire)
				}
			}
			time.Sleep(10 * time.Minute)
			require.Equal(w, muacpcoap.Stats{Peers: 1}, b.Endpoint.Stats())
			require.Zero(w, b.Stats().Serving+b.Stats().Subscribers)
		})
	})
}

// Whatever a peer answers, the ASK ends in an answer or a coded error, and
// leaves nothing behind.
func FuzzResponse(f *testing.F) {
	for _, fields := range []coap.Fields{{}, {Echo: []byte{1}}, {Block1: coap.Block{Size: 16}}, {Block2: coap.Block{More: true, Size: 16}}} {
		fields.Format = testnet.Format
		for _, code := range []coap.Code{coap.Changed, coap.Continue, coap.Unauthorized, coap.TooLarge} {
			f.Add(coap.Build(nil, coap.Header{Code: code}, "", &fields, noise(16)), code == coap.Continue)
		}
	}
	f.Fuzz(func(t *testing.T, response []byte, inBlocks bool) {
		m, err := coap.Parse(response)
		fields, ok := m.Options.Fields()
		if err != nil || !ok || !m.Code.IsResponse() || len(response) > 2000 {
			return
		}
		simulate(t, func(w *world) {
			a := w.node("a", muacp.Config{Profile: muacp.Constrained}, muacpcoap.Config{Limits: muacpcoap.Limits{ReplyBytes: 4096, BlockSize: 64}})
			r, question := w.raw(a), []byte(nil)
			if inBlocks {
				question = noise(100)
			}
			done := asking(a, w, muacp.AtMostOnce, question)
			for requests := 0; ; requests++ {
				if synctest.Wait(); len(done) > 0 {
					break
				}
				require.Less(w, requests, 20, "the peer keeps the request going")
				r.Send(r.Response(r.Open(r.Next()), m.Code, fields, m.Payload))
			}
			if err := (<-done).err; err != nil {
				require.ErrorAs(w, err, new(*muacp.Error))
			}
			require.Zero(w, a.Endpoint.Stats().Sending+a.Stats().Asking)
		})
	})
}
