package npamp_test

import (
	"io"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	wire "github.com/agentproto/agentproto/internal/npampwire"
	"github.com/agentproto/agentproto/npamp"
)

// dropping puts someone between two agents, inside TLS, who removes the first of
// the client's frames that each of the patterns matches.
func dropping(t *testing.T, patterns ...func(wire.Header) bool) (client, server *npamp.Association) {
	c, s := meddled(func(h wire.Header, frame []byte) [][]byte {
		for i, matches := range patterns {
			if matches != nil && matches(h) {
				patterns[i] = nil
				return nil
			}
		}
		return untouched(h, frame)
	}, untouched)
	return pairOver(t, npamp.Config{}, npamp.Config{}, c, s)
}

func numbered(channel uint16, seq uint64) func(wire.Header) bool {
	return func(h wire.Header) bool { return h.Channel == channel && h.Seq == seq }
}

func ofType(frameType uint16) func(wire.Header) bool {
	return func(h wire.Header) bool { return h.Channel == wire.ChannelControl && h.Type == frameType }
}

func expectLoss(t *testing.T, a *npamp.Association, ch npamp.Channel) {
	t.Helper()
	m, err := a.Receive(t.Context(), ch)
	require.ErrorIs(t, err, npamp.ErrMessageLost)
	require.Equal(t, ch, m.Channel)
}

func TestLossIsReported(t *testing.T) {
	for name, seq := range map[string]uint64{"first fragment": 1, "middle fragment": 2, "last fragment": 3} {
		bubble(t, name, func(t *testing.T) {
			client, server := dropping(t, numbered(memory, seq))
			for _, payload := range []string{"before", string(noise(150_000)), string(noise(70_000))} {
				send(t, client, 1, payload)
			}
			requireRemote(t, client.Close(), npamp.ErrCloseIncomplete)
			expect(t, server, 1, "before")
			expectLoss(t, server, 1)
			expect(t, server, 1, string(noise(70_000)))
			_, err := server.Receive(t.Context())
			require.Equal(t, io.EOF, err)
			require.Zero(t, server.Stats().Buffered)
		})
	}
}

// No later number shows a gap at the end of a generation, or of the association.
func TestLossBeforeABoundary(t *testing.T) {
	for name, fence := range map[string]func(wire.Header) bool{"alone": nil, "with its FENCE": ofType(wire.TypeFence)} {
		bubble(t, "the last message before CLOSE, "+name, func(t *testing.T) {
			client, server := dropping(t, numbered(memory, 0), fence)
			send(t, client, 1, "cancel the order")
			send(t, server, 1, "crossed the CLOSE")
			requireRemote(t, client.Close(), npamp.ErrCloseIncomplete)
			expectLoss(t, server, 1)
			expect(t, client, 1, "crossed the CLOSE")
			require.NoError(t, server.Close())
		})
		for lost, seq := range map[string]uint64{"message": 0, "fragment": 2} {
			bubble(t, "the last "+lost+" before a ratchet step, "+name, func(t *testing.T) {
				client, server := dropping(t, numbered(memory, seq), fence)
				go func() { _, _ = server.Receive(t.Context(), npamp.ChannelBridge) }() // must not take the report
				send(t, client, 1, string(noise(1+int(seq)*70_000)))
				require.NoError(t, client.Ratchet(t.Context()))
				send(t, client, 1, "after")
				synctest.Wait()
				expectLoss(t, server, 1)
				expect(t, server, 1, "after")
			})
		}
	}
	bubble(t, "a loss is reported once", func(t *testing.T) {
		client, server := dropping(t, numbered(memory, 0))
		for _, payload := range []string{"removed", "second"} {
			send(t, client, 1, payload)
			require.NoError(t, client.Ratchet(t.Context()))
		}
		send(t, client, 1, "third")
		expectLoss(t, server, 1)
		expect(t, server, 1, "second")
		expect(t, server, 1, "third")
	})
	bubble(t, "a stream's last frame", func(t *testing.T) {
		client, server := dropping(t, numbered(wire.ChannelStream, 1))
		out, in := streamPair(t, client, server)
		require.NoError(t, out.Close())
		require.NoError(t, client.Ratchet(t.Context()))
		require.NoError(t, in.SetDeadline(time.Now().Add(time.Second)))
		_, err := io.ReadAll(in)
		require.ErrorIs(t, err, npamp.ErrMessageLost)
	})
	bubble(t, "a FENCE that was moved up hides no later loss", func(t *testing.T) {
		peer, a := rawPair(t, npamp.Config{})
		peer.send(0, wire.TypeFence, u64(1))
		peer.send(memory, message, []byte("overtaken"))
		peer.send(0, wire.TypeRatchet, marker(wire.TLVGeneration, 1))
		peer.keys.Send.Advance(peer.keys.Send.KDF.Ratchet(peer.keys.Send.Secret, 1))
		clear(peer.seq)
		peer.send(0, wire.TypeFence, u64(2))
		a.Abort()
		expectLoss(t, a, 1)
		expect(t, a, 1, "overtaken")
		expectLoss(t, a, 1)
	})
}

func TestOnlyAuthenticFramesKeepAnAssociationAlive(t *testing.T) {
	forged := func(channel uint16) []byte {
		return append(wire.Header{Channel: channel, Type: message, Flags: wire.FlagENC, Length: 16}.Append(nil), noise(16)...)
	}
	for name, frame := range map[string][]byte{"forged": forged(memory), "GREASE": forged(0xf000)} {
		bubble(t, name, func(t *testing.T) {
			peer, a := rawPair(t, npamp.Config{})
			for range 10 {
				_ = peer.write(frame)
				time.Sleep(11 * time.Second)
			}
			require.ErrorIs(t, a.Err(), npamp.ErrIdleTimeout)
		})
	}
	bubble(t, "one frame on a slow link", func(t *testing.T) {
		peer, a := rawPair(t, npamp.Config{})
		for _, b := range peer.seal(wire.Header{Channel: memory, Type: message}, []byte("slow")) {
			require.NoError(t, peer.write([]byte{b}))
			time.Sleep(5 * time.Second)
		}
		expect(t, a, 1, "slow")
		require.NoError(t, a.Err())
	})
}
