package npamp_test

import (
	"errors"
	"io"
	"net"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	wire "github.com/agentproto/agentproto/internal/npampwire"
	"github.com/agentproto/agentproto/npamp"
)

func TestCloseLosesNothing(t *testing.T) {
	inEachMode(t, func(t *testing.T, cfg npamp.Config) {
		client, server := pair(t, cfg)
		channels := []npamp.Channel{npamp.ChannelControl, npamp.ChannelMemory, npamp.ChannelTelemetry}
		for i := range 90 {
			send(t, client, channels[i%3], string(noise(10_000+i)))
		}
		send(t, server, npamp.ChannelBridge, "crossed the CLOSE")
		require.NoError(t, client.Close())
		require.NoError(t, client.Close())
		for i := range 90 {
			expect(t, server, channels[i%3], string(noise(10_000+i)))
		}
		_, err := server.Receive(t.Context())
		require.Equal(t, io.EOF, err)
		requireRemote(t, server.Send(t.Context(), npamp.Message{}), npamp.ErrClosed)
		require.NoError(t, server.Close())

		expect(t, client, npamp.ChannelBridge, "crossed the CLOSE")
		_, err = client.Receive(t.Context())
		require.ErrorIs(t, err, net.ErrClosed)
	})
}

func TestBothSidesCloseAtOnce(t *testing.T) {
	inEachMode(t, func(t *testing.T, cfg npamp.Config) {
		delay := func(h wire.Header, frame []byte) [][]byte { time.Sleep(time.Millisecond); return untouched(h, frame) }
		c, s := meddled(delay, delay)
		client, server := pairOver(t, cfg, cfg, c, s)
		var wg sync.WaitGroup
		for _, a := range []*npamp.Association{client, server} {
			send(t, a, 1, "last")
			wg.Go(func() { assert.NoError(t, a.Close()) })
		}
		wg.Wait()
		expect(t, client, 1, "last")
		expect(t, server, 1, "last")
		time.Sleep(time.Second)
	})
}

func TestCloseWithoutAnAnswer(t *testing.T) {
	for mode, want := range map[string]error{"extended": npamp.ErrCloseIncomplete, "plain": nil} {
		bubble(t, mode, func(t *testing.T) {
			peer, a := rawPair(t, modes[mode])
			go func() { _, _ = io.Copy(io.Discard, peer.conn) }()
			require.ErrorIs(t, a.Close(), want)
		})
	}
	bubble(t, "a peer that does not read", func(t *testing.T) {
		_, a := rawPair(t, modes["plain"])
		start := time.Now()
		require.ErrorIs(t, a.Close(), npamp.ErrCloseIncomplete)
		require.Equal(t, 10*time.Second, time.Since(start))
	})
}

func TestAbortWakesEveryCall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, server := pair(t, npamp.Config{Limits: small})
		stream := must(client.OpenStream(t.Context()))
		fill(t, client, 1, 1000)
		sending := func() error { return client.Send(t.Context(), npamp.Message{Channel: 1}) }
		var wg sync.WaitGroup
		for _, call := range []func() error{
			sending, sending,
			func() error { _, err := client.Receive(t.Context(), 2); return err },
			func() error { _, err := client.AcceptStream(t.Context()); return err },
			func() error { _, err := stream.Read(make([]byte, 1)); return err },
			func() error { _, err := stream.Write(make([]byte, 1<<20)); return err },
		} {
			wg.Go(func() { assert.ErrorIs(t, call(), npamp.ErrClosed) })
		}
		synctest.Wait()
		client.Abort()
		wg.Wait()
		<-server.Done()
		require.ErrorIs(t, server.Err(), npamp.ErrTransport)
		require.NotErrorIs(t, server.Err(), io.EOF)
	})
}

func TestAbortedCloseIsNoSuccess(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, a := rawPair(t, npamp.Config{})
		send(t, a, 1, "never read")
		time.AfterFunc(time.Second, a.Abort)
		require.ErrorIs(t, a.Close(), npamp.ErrClosed)
	})
}

func TestCloseKeepsAStreamsEndThatAwaitsCredit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, server := pair(t, npamp.Config{Limits: small})
		out, in := streamPair(t, client, server)
		must(out.Write([]byte("all of it")))
		total := 0
		for _, size := range []int{5000, 0} {
			for _, ch := range client.State().Channels[1:] {
				total += fill(t, client, ch, size)
			}
		}
		require.NoError(t, out.Close())
		var wg sync.WaitGroup
		wg.Go(func() { assert.NoError(t, client.Close()) })
		synctest.Wait()
		for range total {
			must(server.Receive(t.Context()))
		}
		wg.Wait()
		data, err := io.ReadAll(in)
		require.NoError(t, err)
		require.Equal(t, "all of it", string(data))
	})
}

func TestSecretsAreWiped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, _ := pair(t, npamp.Config{})
		wiped := make([]byte, 32)
		for _, retire := range []func() error{
			func() error { return errors.Join(client.Ratchet(t.Context()), client.Rekey(t.Context())) },
			client.Close,
		} {
			send, receive := client.Secrets()
			require.NotContains(t, [][]byte{send, receive}, wiped)
			require.NoError(t, retire())
			require.Equal(t, [][]byte{wiped, wiped}, [][]byte{send, receive})
		}
	})
}
