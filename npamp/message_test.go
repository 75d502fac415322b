package npamp_test

import (
	"context"
	"encoding/binary"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	wire "github.com/agentproto/agentproto/internal/npampwire"
	"github.com/agentproto/agentproto/npamp"
)

var small = npamp.Limits{MessageSize: 1 << 20} // a buffer of 2 MiB, and 256 KiB a channel

func TestMessagesOfEverySize(t *testing.T) {
	inEachMode(t, func(t *testing.T, cfg npamp.Config) {
		client, server := pair(t, cfg)
		for _, n := range []int{0, 1, 4044, 4045, 64 << 10, 64<<10 + 1, 130 << 10, 3 << 20} {
			send(t, client, npamp.ChannelMemory, string(noise(n)))
			expect(t, server, npamp.ChannelMemory, string(noise(n)))
		}
	})
}

func TestLargestMessage(t *testing.T) {
	payload := noise(npamp.MaxMessageSize + 1)
	for _, mode := range []string{"extended", "plain", "plain Draft02"} {
		bubble(t, mode, func(t *testing.T) {
			client, server := pair(t, modes[mode])
			require.ErrorIs(t, client.Send(t.Context(), npamp.Message{Channel: 1, Payload: payload}), npamp.ErrTooLarge)
			send(t, client, 1, string(payload[1:]))
			expect(t, server, 1, string(payload[1:]))
		})
	}
}

func TestSendChecksItsMessage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := attempt(t, npamp.Config{}, npamp.Config{Limits: npamp.Limits{MessageSize: 10}})
		for want, list := range map[npamp.Code][]npamp.Message{
			npamp.ErrConfig:         {{Type: wire.TypeClose}, {Type: wire.TypeRekem}, {Type: wire.TypeFence}, {Channel: 12, Type: 0x0101}, {Channel: 1, Type: 0x0060}},
			npamp.ErrUnknownChannel: {{Channel: npamp.ChannelGovernance}, {Channel: 0xf000}, {Channel: 0xffff}},
			npamp.ErrTooLarge:       {{Payload: make([]byte, 11)}},
		} {
			for _, m := range list {
				require.ErrorIs(t, o.client.Send(t.Context(), m), want, "%+v", m)
			}
		}
		sent := npamp.Message{Channel: npamp.ChannelMemory, Type: 0x0035, Payload: []byte("0123456789"), Urgent: true}
		require.NoError(t, o.client.Send(t.Context(), sent))
		require.Equal(t, sent, must(o.server.Receive(t.Context())))
	})
}

// Both sides send on three channels while keys change in every way.
func TestTrafficSurvivesEveryRotation(t *testing.T) {
	const count = 300
	inEachMode(t, func(t *testing.T, cfg npamp.Config) {
		cfg.Rotation, cfg.Limits = npamp.Rotation{KeyFrames: 7, KeyBytes: 100_000}, small
		client, server := pair(t, cfg)
		var wg sync.WaitGroup
		for _, a := range []*npamp.Association{client, server} {
			for _, ch := range []npamp.Channel{npamp.ChannelControl, npamp.ChannelMemory, npamp.ChannelImmune} {
				size := func(i int) int { return 4 + i*i*i%70_001*(i%5/4) }
				wg.Go(func() {
					for i := range count {
						payload := binary.BigEndian.AppendUint32(make([]byte, 0, size(i)), uint32(i))
						assert.NoError(t, a.Send(t.Context(), npamp.Message{Channel: ch, Payload: payload[:size(i)]}))
						switch i % 100 {
						case 10:
							assert.NoError(t, a.Ratchet(t.Context()))
						case 20:
							assert.NoError(t, a.Rekey(t.Context()))
						case 30:
							assert.NoError(t, a.KeyUpdate(ch))
						}
					}
				})
				wg.Go(func() {
					for i := range count {
						m, err := a.Receive(t.Context(), ch)
						if !assert.NoError(t, err) {
							return
						}
						assert.Len(t, m.Payload, size(i))
						assert.EqualValues(t, i, binary.BigEndian.Uint32(m.Payload))
					}
				})
			}
		}
		wg.Wait()
		synctest.Wait()
		c, s := client.Stats(), server.Stats()
		require.Equal(t, c.SendGeneration, s.ReceiveGeneration)
		require.GreaterOrEqual(t, c.SendGeneration, uint64(9+3))
		require.Equal(t, c.KeyUpdatesSent, s.KeyUpdatesReceived)
		require.Greater(t, c.KeyUpdatesSent, uint64(count/3))
		require.Equal(t, c.BytesSent, s.BytesReceived)
		require.Zero(t, s.Forged+s.Replayed+s.Unexpected+c.Forged+c.Replayed+c.Unexpected)
	})
}

// fill sends until a send has waited a second, and returns how many went.
func fill(t *testing.T, a *npamp.Association, ch npamp.Channel, size int) (n int) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	for ; n < 1_000_000; n++ {
		if err := a.Send(ctx, npamp.Message{Channel: ch, Payload: make([]byte, size)}); err != nil {
			require.ErrorIs(t, err, context.DeadlineExceeded)
			return n
		}
	}
	t.Fatal("Send never waited")
	return 0
}

func TestSlowReaderBoundsMemory(t *testing.T) {
	inEachMode(t, func(t *testing.T, cfg npamp.Config) {
		cfg.Limits = small
		client, server := pair(t, cfg)
		for range 2 {
			n := fill(t, client, npamp.ChannelMemory, 10_000)
			require.Less(t, n*10_000, 3<<20)
			require.LessOrEqual(t, server.Stats().Buffered, 2<<20+10_016)
			for range n {
				require.Len(t, must(server.Receive(t.Context())).Payload, 10_000)
			}
			require.Zero(t, server.Stats().Buffered)
		}
	})
}

func TestUnreadChannelsStallNoOther(t *testing.T) {
	bubble(t, "one", func(t *testing.T) {
		client, server := pair(t, npamp.Config{Limits: small})
		fill(t, client, npamp.ChannelMemory, 0)
		for range 50 {
			send(t, client, npamp.ChannelBridge, string(noise(100_000)))
			expect(t, server, npamp.ChannelBridge, string(noise(100_000)))
		}
	})
	for _, mode := range []string{"extended", "plain Draft02"} {
		bubble(t, "all but Control, "+mode, func(t *testing.T) {
			cfg := modes[mode]
			cfg.Limits = small
			client, server := pair(t, cfg)
			total := 0
			for _, size := range []int{5000, 0} {
				for _, ch := range client.State().Channels[1:] {
					total += fill(t, client, ch, size)
				}
			}
			require.NoError(t, client.KeyUpdate(npamp.ChannelMemory)) // it has to wait for credit
			send(t, client, npamp.ChannelControl, "still here")
			expect(t, server, npamp.ChannelControl, "still here")
			must(client.Ping(t.Context()))
			require.NoError(t, client.Ratchet(t.Context()))
			for range total {
				must(server.Receive(t.Context()))
			}
			synctest.Wait()
			require.EqualValues(t, 1, server.Stats().KeyUpdatesReceived)
		})
	}
}

func TestPriorityUnderCongestion(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		peer, a := rawPair(t, npamp.Config{})
		send(t, a, npamp.ChannelBridge, "holds up the writer")
		synctest.Wait()
		send(t, a, npamp.ChannelMemory, "bulk")
		require.NoError(t, a.Send(t.Context(), npamp.Message{Channel: npamp.ChannelCommerce, Urgent: true}))
		send(t, a, npamp.ChannelImmune, "alarm")
		send(t, a, npamp.ChannelControl, "stop")
		for _, want := range []npamp.Channel{npamp.ChannelBridge, npamp.ChannelControl, npamp.ChannelImmune, npamp.ChannelCommerce, npamp.ChannelMemory} {
			h, _, err := readFrame(peer.conn)
			require.NoError(t, err)
			require.Equal(t, want, npamp.Channel(h.Channel))
			require.Equal(t, want == npamp.ChannelCommerce, h.Flags&wire.FlagURG != 0)
		}
	})
}

func TestControlOvertakesALargeMessage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		peer, a := rawPair(t, npamp.Config{})
		send(t, a, npamp.ChannelMemory, string(noise(1<<20)))
		synctest.Wait()
		send(t, a, npamp.ChannelControl, "stop")
		peer.await(0, wire.FirstMessageType(0))
		next := peer.await(1, 0x0100)
		require.NotZero(t, next.Flags&wire.FlagFRAG)
		require.LessOrEqual(t, next.Seq, uint64(2))
	})
}

func TestCompressionNeedsBothSides(t *testing.T) {
	text := strings.Repeat("the same line again\n", 100_000)
	on := npamp.Config{Compress: []npamp.Channel{npamp.ChannelMemory}}
	for name, server := range map[string]npamp.Config{"both": on, "one": {}} {
		bubble(t, name, func(t *testing.T) {
			o := attempt(t, on, server)
			send(t, o.client, npamp.ChannelMemory, text)
			expect(t, o.server, npamp.ChannelMemory, text)
			require.Equal(t, name == "both", o.client.Stats().BytesSent < uint64(len(text)/10))
			for _, other := range []string{"", string(noise(200_000)), strings.Repeat(string(noise(20_000)), 9) + string(noise(90_000))} {
				send(t, o.client, npamp.ChannelMemory, other)
				expect(t, o.server, npamp.ChannelMemory, other)
			}
		})
	}
}

func TestTimers(t *testing.T) {
	bubble(t, "defaults", func(t *testing.T) {
		client, _ := pair(t, npamp.Config{})
		time.Sleep(59 * time.Minute)
		require.EqualValues(t, 5, client.Stats().SendGeneration)
		time.Sleep(2 * time.Minute)
		require.EqualValues(t, 7, client.Stats().SendGeneration)
		require.NoError(t, client.Err())
	})
	for profile, age := range map[npamp.Profile]time.Duration{npamp.Standard: 7 * 24 * time.Hour, npamp.High: 24 * time.Hour, npamp.Sovereign: time.Hour} {
		bubble(t, "key age at "+profile.String(), func(t *testing.T) {
			client, server := pair(t, npamp.Config{Profile: profile, DisableExtension: true, Rotation: npamp.Rotation{KeyAge: 1000 * time.Hour}})
			send(t, client, 1, "in use")
			time.Sleep(age - time.Second)
			require.EqualValues(t, 1, server.Stats().FramesReceived, "a plain peer gets no PING, ratchet or credit")
			time.Sleep(2 * time.Second)
			require.EqualValues(t, 1, server.Stats().KeyUpdatesReceived)
		})
	}
	bubble(t, "a silent peer", func(t *testing.T) {
		peer, a := rawPair(t, npamp.Config{})
		start := time.Now()
		peer.await(0, wire.TypePing)
		<-a.Done()
		require.ErrorIs(t, a.Err(), npamp.ErrIdleTimeout)
		require.Equal(t, 90*time.Second, time.Since(start))
	})
}

func TestKeysStayWithinTheirBounds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var seqs []uint64
		c, s := meddled(func(h wire.Header, frame []byte) [][]byte {
			if h.Channel == 1 {
				seqs = append(seqs, h.Seq)
			}
			return untouched(h, frame)
		}, untouched)
		client, _ := pairOver(t, npamp.Config{Rotation: npamp.Rotation{KeyFrames: 4, KeyBytes: 100}}, npamp.Config{}, c, s)
		for _, n := range slices.Concat([]int{1, 1, 1}, []int{60, 40}, []int{1}) {
			send(t, client, 1, string(noise(n)))
		}
		synctest.Wait()
		require.Equal(t, []uint64{0, 1, 2, 3, 0, 1, 2, 0}, seqs)
	})
}

func TestProbes(t *testing.T) {
	inEachMode(t, func(t *testing.T, cfg npamp.Config) {
		c, s := meddled(untouched, func(h wire.Header, frame []byte) [][]byte {
			if h.Type == wire.TypePong {
				time.Sleep(time.Second)
			}
			return untouched(h, frame)
		})
		client, server := pairOver(t, cfg, cfg, c, s)
		require.Equal(t, time.Second, must(client.Ping(t.Context())))
		require.NoError(t, server.ValidatePath(t.Context()))
	})
	bubble(t, "a wrong PATH_RESPONSE validates nothing", func(t *testing.T) {
		peer, a := rawPair(t, npamp.Config{})
		go peer.conn.Write(peer.seal(wire.Header{Type: wire.TypePathResponse}, wire.AppendTLVs(nil, wire.TLV{Type: wire.TLVPathResponse, Value: noise(64)}))) //nolint:errcheck // FramesReceived shows it
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		require.ErrorIs(t, a.ValidatePath(ctx), context.DeadlineExceeded)
		require.EqualValues(t, 1, a.Stats().FramesReceived)
	})
}

// An acknowledgement wears the key too, so tiny bounds would never come to rest.
func TestKeyUpdatesComeToRest(t *testing.T) {
	for name, bounds := range map[string]npamp.Rotation{"2 frames": {KeyFrames: 2}, "23 bytes": {KeyBytes: 23}} {
		_, err := npamp.NewEndpoint(npamp.Config{Identity: clientID, TrustedKeys: serverID.KeyIDs(), Rotation: bounds})
		require.ErrorIs(t, err, npamp.ErrConfig, name)
	}
	synctest.Test(t, func(t *testing.T) {
		slow := func(h wire.Header, frame []byte) [][]byte { time.Sleep(time.Millisecond); return untouched(h, frame) }
		cfg := npamp.Config{Rotation: npamp.Rotation{KeyFrames: 4, KeyBytes: 64}}
		c, s := meddled(slow, slow)
		client, _ := pairOver(t, cfg, cfg, c, s)
		for range 30 {
			send(t, client, 1, "wear")
		}
		time.Sleep(time.Second)
		settled := client.Stats()
		time.Sleep(time.Second)
		require.Equal(t, settled, client.Stats())
	})
}
