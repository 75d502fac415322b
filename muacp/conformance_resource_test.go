package muacp_test

import (
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/internal/coap"
	"github.com/agentproto/agentproto/muacp/internal/testnet"
	"github.com/agentproto/agentproto/muacp/muacpcoap"
)

// discovering makes the agent read its peer's discovery document.
func (b *bench) discovering(document string) (muacp.Capabilities, error) {
	done := background(func() (muacp.Capabilities, error) { return b.agent.Discover(b.Context(), "peer") })
	request := b.peer.Open(b.peer.Next())
	require.True(b, request.Code == coap.GET && request.Options.PathIs(".well-known/muacp"))
	b.peer.Send(b.peer.Response(request, coap.Content, coap.Fields{Format: coap.FormatOf(60)}, hex(document)))
	r := <-done
	return r.value, r.err
}

// Sections 12.8 and 12.9.
var resourceCases = []conformanceCase{
	{"RC1_conversation_table", func(b *bench) {
		for range 64 {
			b.asking(muacp.AtLeastOnce)
		}
		require.Equal(b, 64, b.stats().Asking)
		require.ErrorIs(b, (<-b.asking(muacp.AtLeastOnce)).err, muacp.ErrResourceExhausted)
	}},
	{"RC2_subscription_table", func(b *bench) {
		for i := range uint16(16) {
			b.subscribe(b.peer, i)
		}
		b.refused(b.another("other"), b.message(16, observe1, topicTemp, nil), muacp.ErrResourceExhausted)
		require.Equal(b, 16, b.stats().Subscribers)
	}},
	{"RC3_simultaneous_ASKs", func(b *bench) {
		b.stall(muacp.Limits{})
		for i := range uint16(64) {
			b.peer.Send(b.peer.Envelope(b.message(i, ask1, "", nil)))
		}
		b.refused(b.another("other"), b.message(64, ask1, "", nil), muacp.ErrResourceExhausted)
		require.Equal(b, 64, b.stats().Serving)
	}},
	{"RC4_TLVs_over_1024", func(b *bench) {
		b.refused(b.peer, b.message(1, ask1, region(1025), nil), muacp.ErrMalformed)
		var c muacp.Content
		for i := range muacp.TLVType(4) {
			c.Extensions = append(c.Extensions, muacp.TLV{Type: 0x80 + i, Value: make([]byte, 255)})
		}
		require.ErrorIs(b, b.agent.Tell(b.Context(), "peer", muacp.AtLeastOnce, c), muacp.ErrMalformed)
	}},
	{"RC5_payload_over_65535", func(b *bench) {
		b.start(muacp.Config{})
		b.accepted(b.peer, b.message(1, observe1, topicTemp, make([]byte, 65535)))
		b.refused(b.peer, b.message(2, ask1, "", make([]byte, 65536)), muacp.ErrResourceExhausted)
		err := b.agent.Tell(b.Context(), "peer", muacp.AtLeastOnce, muacp.Content{Payload: make([]byte, 65536)})
		require.ErrorIs(b, err, muacp.ErrResourceExhausted)
	}},
	{"RC6_bounded_time", func(b *bench) {
		b.stall(muacp.Limits{HandlerTimeout: 100 * time.Millisecond})
		began := time.Now()
		b.peer.Send(b.peer.Envelope(b.message(1, ask1, "", nil)))
		b.accepted(b.peer, b.message(2, ping0, "", nil))
		require.Zero(b, time.Since(began), "a handler holds up nothing else")
		b.isError(b.peer.Open(b.peer.Next()).Payload, 1, muacp.ErrTimeout)
		require.Equal(b, 100*time.Millisecond, time.Since(began))
	}},

	{"I1_ASK_and_TELL", func(b *bench) {
		require.Equal(b, hex("1002 50 00 0003 02013c f94d60"), b.peer.Post(hex("1002 1002 60 00 0003 02013c f94d60"))[2:])
		done := b.asking(muacp.AtLeastOnce)
		b.answer("03 03 f94d60", nil)
		var celsius float64
		require.NoError(b, muacp.Unmarshal((<-done).value, &celsius))
		require.Equal(b, 21.5, celsius)
	}},
	{"I2_across_profiles", func(b *bench) {
		gateway := testnet.Start(b, "gateway", b.Listen(), muacp.Config{Profile: muacp.Infrastructure}, muacpcoap.Config{})
		testnet.Join(b, gateway, b.agent)
		for _, pair := range [][2]*testnet.Node{{gateway, b.agent}, {b.agent, gateway}} {
			s, err := pair[0].Observe(b.Context(), pair[1].Name, muacp.Filter{Topic: "temp", Condition: "> 30"})
			require.NoError(b, err)
			for _, payload := range []string{"29", "31"} {
				_, err := pair[1].Publish(muacp.Content{Topic: "temp", Payload: []byte(payload)})
				require.NoError(b, err)
			}
			c, err := s.Next(b.Context())
			require.NoError(b, err)
			require.Equal(b, "31", string(c.Payload))
		}
		_, err := gateway.Ask(b.Context(), "agent", muacp.AtLeastOnce, muacp.Content{Payload: make([]byte, 1025)})
		require.Equal(b, &muacp.Error{Code: muacp.ErrResourceExhausted, Detail: "1025 bytes of payload, over the receiver's limit of 1024"}, err)
	}},
	{"I3_unknown_TLVs", func(b *bench) {
		want := []muacp.TLV{{Type: 0x47, Value: hex("010203")}}
		require.Equal(b, want, b.accepted(b.peer, b.message(1, ask1, "47 03 010203", nil)).TLVs)
		done := b.asking(muacp.AtLeastOnce)
		b.answer("47 03 010203", []byte("21"))
		require.Equal(b, muacp.Content{Payload: []byte("21"), Extensions: want}, (<-done).value)
	}},
	{"I4_discovery", func(b *bench) {
		ours, err := muacp.ParseCapabilities(b.peer.Do(coap.GET, ".well-known/muacp", coap.Fields{}, nil).Payload)
		require.NoError(b, err)
		require.Equal(b, []int{1024, 1024, 100}, []int{ours.MaxPayload, ours.MaxTLVRegion, ours.Rate})

		// {"max-payload": 4, "versions": [0, 1], "x": 0}
		theirs, err := b.discovering("a3 6b 6d61782d7061796c6f6164 04 68 76657273696f6e73 820001 61 78 00")
		require.NoError(b, err)
		require.Equal(b, []uint8{0, 1}, theirs.Versions)
		require.ErrorIs(b, b.agent.Tell(b.Context(), "peer", muacp.FireAndForget, muacp.Content{Payload: []byte("12345")}), muacp.ErrResourceExhausted)
		b.refused(b.peer, b.message(1, ask1, "", []byte("an answer this long is not sent either")), muacp.ErrResourceExhausted)

		_, err = b.discovering("a1 68 76657273696f6e73 8101")
		require.NoError(b, err)
		require.ErrorIs(b, (<-b.asking(muacp.AtLeastOnce)).err, muacp.ErrVersionMismatch)
		b.peer.Silence()
	}},
	{"I5_OSCORE", func(b *bench) { // testvectors/interop does this with aiocoap
		datagram := b.peer.Envelope(b.message(1, ask1, "", []byte("secret")))
		b.peer.Send(datagram)
		response := b.peer.Next()
		require.NotContains(b, string(datagram)+string(response), "secret")
		require.Equal(b, "secret", string(b.peer.Open(response).Payload[8:]))
	}},
}
