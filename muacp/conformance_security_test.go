package muacp_test

import (
	"bytes"
	"context"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/internal/coap"
	"github.com/agentproto/agentproto/muacp/internal/testnet"
	"github.com/agentproto/agentproto/muacp/muacpcoap"
	"github.com/agentproto/agentproto/muacp/oscore"
)

// replay sends a datagram again under a new message ID, which OSCORE does not
// cover, and requires that it is dropped as a replay.
func (b *bench) replay(datagram []byte) {
	b.Helper()
	before := b.agent.Events(muacpcoap.EventDropped, oscore.ErrReplay)
	datagram = bytes.Clone(datagram)
	datagram[2] ^= 0x80
	b.peer.Send(datagram)
	b.peer.Silence()
	require.Equal(b, before+1, b.agent.Events(muacpcoap.EventDropped, oscore.ErrReplay))
}

func (b *bench) deliver(datagram []byte) []byte {
	b.peer.Send(datagram)
	b.peer.Open(b.peer.Next())
	return datagram
}

// Sections 12.5 and 12.6.
var securityCases = []conformanceCase{
	{"S1_authenticated_verbs", func(b *bench) {
		var seen []string
		b.start(muacp.Config{Authorize: func(_ context.Context, r *muacp.Request) error {
			seen = append(seen, r.Peer+" "+r.Verb.String())
			return nil
		}})
		stranger := testnet.Stranger(b, b.Listen(), b.agent)
		for _, kind := range []byte{tell1, ask1, observe1} {
			stranger.Send(stranger.Envelope(b.message(1, kind, topicTemp, nil)))
			b.peer.Post(b.message(1, kind, topicTemp, nil))
		}
		stranger.Silence()
		require.Equal(b, []string{"peer TELL", "peer ASK", "peer OBSERVE"}, seen)
	}},
	{"S2_silent_discard", func(b *bench) {
		datagram := b.peer.Envelope(b.message(1, ask1, "", nil))
		m, _ := coap.Parse(datagram)
		for i := coap.HeaderSize + len(m.Token) + 1; i < len(datagram); i++ {
			if damaged := bytes.Clone(datagram); i != len(datagram)-len(m.Payload)-1 { // not the payload marker
				damaged[i] ^= 1
				b.peer.Send(damaged)
			}
		}
		b.peer.Silence()
		require.Equal(b, muacp.Stats{}, b.stats())
		b.deliver(datagram)
		require.Equal(b, 1, b.handled(), "the forgeries did not spend its sequence number")
	}},
	{"S3_replay_window", func(b *bench) {
		b.replay(b.deliver(b.peer.Envelope(b.message(1, ask0, "", nil))))
		require.Equal(b, 1, b.handled())
	}},
	{"S4_one_context_a_peer", func(b *bench) {
		m := testnet.Material("agent", "peer")
		_, err := b.agent.Keys.Add(b.Context(), oscore.Entry{Peer: "other", Material: m, AllowFirstUse: true})
		require.ErrorIs(b, err, oscore.ErrConflict)
		m.RecipientID = []byte("other") // the agent's own key and nonces would still repeat
		_, err = b.agent.Keys.Add(b.Context(), oscore.Entry{Peer: "other", Material: m, AllowFirstUse: true})
		require.ErrorIs(b, err, oscore.ErrConflict)
	}},
	{"S5_downgrade", func(b *bench) {
		b.refused(b.peer, b.message(1, ask1, "01 02 0102", nil), muacp.ErrVersionMismatch)
		chosen, _ := b.accepted(b.peer, b.message(2, ask1, "01 03 020100", nil)).TLV(muacp.TLVVersion)
		require.Equal(b, []byte{0}, chosen)

		// The cipher is a stream, so this flips the version from 1 to 0 under it.
		datagram := b.peer.Envelope(b.message(3, ask1, "01 01 01", nil))
		datagram[len(datagram)-9] ^= 1
		b.peer.Send(datagram)
		b.peer.Silence()

		done := b.asking(muacp.AtLeastOnce)
		b.answer("01 01 01", nil)
		require.ErrorIs(b, (<-done).err, muacp.ErrVersionMismatch)
	}},
	{"S6_nonce_reuse", func(b *bench) {
		b.accepted(b.peer, b.message(1, ask1, "", nil))
		var err error // the peer wrongly starts again at sequence number 0
		b.peer.Keys, err = oscore.NewContext(b.Context(), oscore.Config{Material: testnet.Material("peer", "agent"), AllowFirstUse: true})
		require.NoError(b, err)
		b.replay(b.peer.Envelope(b.message(2, ask1, "", []byte("other content"))))
		require.Equal(b, 1, b.handled())
	}},

	{"R1_ASK_acts_once", func(b *bench) {
		message := b.message(1, ask1, "", []byte("open the valve"))
		first := b.peer.Post(message)
		require.Equal(b, first, b.peer.Post(message), "a copy under a new OSCORE number gets the same TELL")
		b.replay(b.deliver(b.peer.Envelope(message)))
		require.Equal(b, 1, b.handled())
	}},
	{"R2_notification_replay", func(b *bench) {
		s, correlation := b.observing()
		notification := b.message(correlation, tell1, topicTemp, []byte("21"))
		b.replay(b.deliver(b.peer.Envelope(notification)))
		b.peer.Post(notification)
		b.peer.Post(b.message(correlation, tell1, topicTemp, []byte("22")))
		for _, want := range []string{"21", "22"} {
			c, err := s.Next(b.Context())
			require.NoError(b, err)
			require.Equal(b, want, string(c.Payload))
		}
	}},
	{"R3_cross_conversation", func(b *bench) {
		done := b.asking(muacp.AtLeastOnce)
		first := b.peer.Open(b.peer.Next())
		answer := b.message(correlationOf(first.Payload), tell1, "", []byte("21"))
		response := b.peer.Response(first, coap.Changed, coap.Fields{Format: testnet.Format}, answer)
		b.peer.Send(response)
		require.NoError(b, (<-done).err)

		done = b.asking(muacp.AtLeastOnce)
		second := b.peer.Open(b.peer.Next())
		copy(response[2:], append([]byte{byte(second.ID >> 8), byte(second.ID)}, second.Token...))
		b.peer.Send(response)
		require.Equal(b, 1, b.stats().Asking, "OSCORE binds a response to its request")
		b.peer.Reply(second, answer)
		require.ErrorIs(b, (<-done).err, muacp.ErrMalformed, "and the agent checks the correlation ID")
	}},
	{"R4_freshness", func(b *bench) {
		stale := b.peer.Envelope(b.message(1, ask0, "", nil))
		for range oscore.AcceptWindow {
			b.peer.Envelope(nil)
		}
		late := b.peer.Envelope(b.message(2, ask0, "", nil))
		b.sequence = 0 // µACP's own numbers prove nothing
		b.accepted(b.peer, b.message(3, ask0, "", nil))
		time.Sleep(time.Hour)
		b.deliver(late)
		b.replay(stale)
		require.Equal(b, 2, b.handled())
	}},
}
