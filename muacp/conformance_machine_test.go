package muacp_test

import (
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/internal/coap"
)

// Sections 12.4 and 12.7.
var machineCases = []conformanceCase{
	{"FSM1_ASK_waits", func(b *bench) {
		done := b.asking(muacp.AtLeastOnce)
		require.Equal(b, hex("60 00 0006"+topicTemp), b.peer.Open(b.peer.Next()).Payload[4:])
		require.Equal(b, 1, b.stats().Asking)
		require.Empty(b, done)
	}},
	{"FSM2_TELL_completes", func(b *bench) {
		done := b.asking(muacp.AtLeastOnce)
		b.answer("", []byte("21"))
		require.Equal(b, "21", string((<-done).value.Payload))
		require.Zero(b, b.stats().Asking)
	}},
	{"FSM3_timeouts", func(b *bench) {
		for qos, transmissions := range []int{1, 10, 1} {
			require.ErrorIs(b, (<-b.asking(muacp.QoS(qos))).err, muacp.ErrTimeout)
			require.Len(b, b.agent.Tap.Take(), transmissions)
			require.Zero(b, b.stats().Asking)
		}
		b.start(muacp.Config{})
		done := b.asking(muacp.AtLeastOnce)
		first := b.peer.Open(b.peer.Next())
		b.peer.Send(coap.Header{Type: coap.Acknowledgement, ID: first.ID}.Append(nil))
		second := b.peer.Open(b.peer.Next())
		require.Equal(b, first.Payload, second.Payload, "an ASK that is acknowledged but not answered is sent again")
		b.peer.Reply(second, b.message(correlationOf(second.Payload), tell1, "", []byte("21")))
		require.NoError(b, (<-done).err)
	}},
	{"FSM4_OBSERVE_subscribes", func(b *bench) {
		b.subscribe(b.peer, 0x2005)
		require.Equal(b, 1, b.publish("21"))
		require.EqualValues(b, 0x2005, b.take(b.peer).Correlation)
	}},
	{"FSM5_cancel", func(b *bench) {
		for _, kind := range []byte{observe1, tell1} {
			b.subscribe(b.peer, 7)
			b.accepted(b.peer, b.message(7, kind, "ff 00", nil))
			require.Zero(b, b.stats().Subscribers)
			require.Zero(b, b.publish("21"))
		}
		b.peer.Silence()
	}},
	{"FSM6_PING_keeps_nothing", func(b *bench) {
		b.accepted(b.peer, b.message(1, ping0, "", nil))
		b.refused(b.peer, b.message(2, ping0, "", []byte("x")), muacp.ErrMalformed)
		done := background(func() (time.Duration, error) { return b.agent.Ping(b.Context(), "peer") })
		require.Equal(b, coap.NonConfirmable, b.peer.Open(b.peer.Next()).Type)
		require.Equal(b, muacp.Stats{Peers: 1}, b.stats())
		b.peer.Silence()
		require.ErrorIs(b, (<-done).err, muacp.ErrTimeout)
	}},
	{"FSM7_errors_terminate", func(b *bench) {
		for tlvs, want := range map[string]muacp.Code{"22 01 03": muacp.ErrUnsupportedTLV, "22 02 0080": 128, "47 05 00": muacp.ErrMalformed} {
			done := b.asking(muacp.AtLeastOnce)
			b.answer(tlvs, nil)
			require.ErrorIs(b, (<-done).err, want)
			require.Zero(b, b.stats().Asking)
		}
		b.stall(muacp.Limits{})
		b.peer.Type = coap.NonConfirmable
		b.refused(b.peer, b.message(1, ask0, "", nil), muacp.ErrTimeout)
		for range 2 { // a collision ends both conversations (section 6.4)
			b.peer.Send(b.peer.Envelope(b.message(2, ask0, "", nil)))
		}
		for range 2 {
			b.isError(b.peer.Open(b.peer.Next()).Payload, 2, muacp.ErrMalformed)
		}
		require.Zero(b, b.stats().Serving)
	}},

	{"SUB1_state", func(b *bench) {
		ack := b.accepted(b.peer, b.message(1, observe1, topicTemp, nil))
		require.Equal(b, []muacp.TLV{{Type: muacp.TLVTopic, Value: []byte("temp")}, {Type: muacp.TLVLifetime, Value: hex("012c")}}, ack.TLVs)
		b.subscribe(b.peer, 1)
		require.Equal(b, 1, b.stats().Subscribers, "a refresh makes no second one")
	}},
	{"SUB2_correlation", func(b *bench) {
		other := b.another("other")
		b.subscribe(b.peer, 1)
		b.subscribe(other, 2)
		for _, payload := range []string{"21", "22"} {
			require.Equal(b, 2, b.publish(payload))
			first, second := b.take(b.peer), b.take(other)
			require.Equal(b, []uint16{1, 2}, []uint16{first.Correlation, second.Correlation})
			require.Equal(b, muacp.Content{Topic: "temp", Payload: []byte(payload)}, first.Content())
		}
	}},
	{"SUB3_expiry", func(b *bench) {
		b.subscribe(b.peer, 1)
		time.Sleep(4 * time.Minute)
		b.subscribe(b.peer, 1)
		time.Sleep(5*time.Minute - time.Nanosecond)
		require.Equal(b, 1, b.stats().Subscribers)
		time.Sleep(time.Nanosecond)
		require.Zero(b, b.stats().Subscribers)
		require.ErrorIs(b, b.take(b.peer).Err(), muacp.ErrTimeout)
	}},
	{"SUB4_cancel_by_the_subscriber", func(b *bench) {
		other := b.another("other")
		b.subscribe(b.peer, 1)
		b.subscribe(other, 1)
		b.accepted(other, b.message(1, observe1, "ff 00", nil))
		require.Equal(b, 1, b.publish("21"))
		require.Equal(b, "21", string(b.take(b.peer).Payload))
	}},
	{"SUB5_cancel_by_another", func(b *bench) {
		b.subscribe(b.peer, 1)
		b.refused(b.another("other"), b.message(1, observe1, "ff 00", nil), muacp.ErrForbidden)
		b.peer.Keys = nil
		b.peer.Send(b.peer.Envelope(b.message(1, observe1, "ff 00", nil)))
		b.peer.Silence()
		require.Equal(b, 1, b.stats().Subscribers)
	}},
	{"SUB6_ceiling_for_a_peer", func(b *bench) {
		b.start(muacp.Config{Limits: muacp.Limits{PerPeer: 2}})
		b.subscribe(b.peer, 1)
		b.subscribe(b.peer, 2)
		b.refused(b.peer, b.message(3, observe1, topicTemp, nil), muacp.ErrResourceExhausted)
		b.subscribe(b.another("other"), 3)
	}},
}
