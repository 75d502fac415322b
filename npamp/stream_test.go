package npamp_test

import (
	"bytes"
	"context"
	"io"
	"net"
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	wire "github.com/agentproto/agentproto/internal/npampwire"
	"github.com/agentproto/agentproto/npamp"
)

func streamPair(t *testing.T, opener, acceptor *npamp.Association) (out, in *npamp.Stream) {
	return must(opener.OpenStream(t.Context())), must(acceptor.AcceptStream(t.Context()))
}

func requireReset(t *testing.T, err error, code npamp.ResetCode) {
	t.Helper()
	var reset *npamp.StreamError
	require.ErrorAs(t, err, &reset)
	require.Equal(t, npamp.StreamError{Code: code, Remote: true}, *reset)
}

func TestStreamHalfClose(t *testing.T) {
	inEachMode(t, func(t *testing.T, cfg npamp.Config) {
		cfg.Limits = small
		client, server := pair(t, cfg)
		content := npamp.Content{Type: 4, Hint: "résumé.pdf"}
		out := must(server.OpenContentStream(t.Context(), content))
		in := must(client.AcceptStream(t.Context()))
		require.Equal(t, content, in.Content())
		request := noise(3 << 20)
		go func() {
			must(out.Write(request))
			assert.NoError(t, out.CloseWrite())
		}()
		require.True(t, bytes.Equal(request, must(io.ReadAll(in))))
		must(in.Write([]byte("thanks")))
		require.NoError(t, in.Close())
		require.Equal(t, "thanks", string(must(io.ReadAll(out))))
		require.NoError(t, out.Close())
		require.Zero(t, client.Stats().Streams+server.Stats().Streams+client.Stats().Buffered)
	})
}

func TestStreamEndings(t *testing.T) {
	run := func(name string, test func(t *testing.T, out, in *npamp.Stream)) {
		bubble(t, name, func(t *testing.T) {
			client, server := pair(t, npamp.Config{})
			out, in := streamPair(t, client, server)
			must(out.Write([]byte("kept")))
			test(t, out, in)
		})
	}
	run("reset", func(t *testing.T, out, in *npamp.Stream) {
		out.Reset(npamp.ResetContentType)
		data, err := io.ReadAll(in)
		require.Equal(t, "kept", string(data))
		requireReset(t, err, npamp.ResetContentType)
		_, err = out.Read(data)
		require.ErrorIs(t, err, net.ErrClosed)
	})
	for name, wait := range map[string]func(){"close with data unread": synctest.Wait, "close before data": func() {}} {
		run(name, func(t *testing.T, out, in *npamp.Stream) {
			wait()
			must(in.Write([]byte("go away")))
			require.NoError(t, in.Close())
			_, err := out.Write(make([]byte, 1<<20))
			requireReset(t, err, npamp.ResetNoError)
			require.Equal(t, "go away", string(must(io.ReadAll(out))))
		})
	}
	run("the association's close is no EOF", func(t *testing.T, out, in *npamp.Stream) {
		require.NoError(t, out.Association().Close())
		data, err := io.ReadAll(in)
		require.Equal(t, "kept", string(data))
		requireRemote(t, err, npamp.ErrClosed)
	})
	run("a write that timed out can go on", func(t *testing.T, out, in *npamp.Stream) {
		data := noise(100_000)
		require.NoError(t, out.SetWriteDeadline(time.Now().Add(time.Second)))
		n, err := out.Write(data)
		require.ErrorIs(t, err, os.ErrDeadlineExceeded)
		require.NoError(t, out.SetWriteDeadline(time.Time{}))
		go func() { must(out.Write(data[n:])); out.Close() }()
		require.True(t, bytes.Equal(data, must(io.ReadAll(in))[4:]))
	})
}

func TestUnreadStreamsStallNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, server := pair(t, npamp.Config{Limits: small})
		const stuck = 100 // more, together, than the association's credit
		for range stuck {
			out, _ := streamPair(t, client, server)
			go func() { _, _ = out.Write(make([]byte, 64<<10)) }()
		}
		synctest.Wait()
		require.Equal(t, stuck*32<<10, server.Stats().Buffered)
		out, in := streamPair(t, client, server)
		go func() { must(out.Write(make([]byte, 5<<20))); out.Close() }()
		require.EqualValues(t, 5<<20, must(io.Copy(io.Discard, in)))
	})
}

func TestWindowGrowthIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, server := pair(t, npamp.Config{})
		const streams = 20
		data := make([]byte, 4<<20)
		for range streams {
			out, in := streamPair(t, client, server)
			go func() { _, _ = out.Write(data) }()
			must(io.CopyN(io.Discard, in, 2<<20))
			synctest.Wait()
		}
		require.Greater(t, server.Stats().Buffered, 4*streams*32<<10)
		require.LessOrEqual(t, server.Stats().Buffered, 16<<20+streams*32<<10)
	})
}

func TestStreamLimits(t *testing.T) {
	bubble(t, "count", func(t *testing.T) {
		o := attempt(t, npamp.Config{Limits: npamp.Limits{Streams: 2}}, npamp.Config{Limits: npamp.Limits{Streams: 1}})
		out, in := streamPair(t, o.client, o.server)
		out.Reset(npamp.ResetNoError) // frees no slot while the peer's handler runs
		_, err := o.client.OpenStream(t.Context())
		requireReset(t, err, npamp.ResetResourceExhausted)
		require.NoError(t, in.Close())
		streamPair(t, o.client, o.server)

		streamPair(t, o.server, o.client)
		_, err = o.server.OpenStream(t.Context())
		require.ErrorIs(t, err, npamp.ErrLimit)
	})
	bubble(t, "rate", func(t *testing.T) {
		client, server := pair(t, npamp.Config{Limits: npamp.Limits{StreamRate: 1}})
		streamPair(t, client, server)
		_, err := client.OpenStream(t.Context())
		requireReset(t, err, npamp.ResetResourceExhausted)
		time.Sleep(time.Second)
		streamPair(t, client, server)
	})
	bubble(t, "an unanswered open is withdrawn", func(t *testing.T) {
		peer, a := rawPair(t, npamp.Config{})
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := a.OpenStream(ctx)
		require.ErrorIs(t, err, context.DeadlineExceeded)
		require.EqualValues(t, 1, must(wire.ParseStreamFrame(wire.TypeStreamReset, peer.await(12, wire.TypeStreamReset).body)).ID)
		require.Zero(t, a.Stats().Streams)
	})
}

func TestClosedListenerRefusesStreams(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, server := pair(t, npamp.Config{})
		l := server.Listener()
		var wg sync.WaitGroup
		wg.Go(func() { _, err := l.Accept(); assert.ErrorIs(t, err, net.ErrClosed) })
		synctest.Wait()
		require.NoError(t, l.Close())
		wg.Wait()
		_, err := client.OpenStream(t.Context())
		requireReset(t, err, npamp.ResetResourceExhausted)
		l = server.Listener()
		must(client.OpenStream(t.Context()))
		must(l.Accept())
	})
}

func TestStreamFaultsResetOnlyTheStream(t *testing.T) {
	type frame = wire.StreamFrame
	data := func(offset uint64, n int) frame {
		return frame{Type: wire.TypeStreamData, ID: 2, Offset: offset, Data: make([]byte, n)}
	}
	for name, c := range map[string]struct {
		frames []frame
		want   npamp.ResetCode
	}{
		"our parity":         {[]frame{{Type: wire.TypeStreamOpen, ID: 3}}, npamp.ResetIDInvalid},
		"opened twice":       {[]frame{{Type: wire.TypeStreamOpen, ID: 2}}, npamp.ResetIDInvalid},
		"ID goes back":       {[]frame{{Type: wire.TypeStreamOpen, ID: 0}}, npamp.ResetIDInvalid},
		"never opened":       {[]frame{{Type: wire.TypeStreamWindow, ID: 8}}, npamp.ResetState},
		"past the window":    {[]frame{data(0, 32<<10), data(32<<10, 1)}, npamp.ResetFlowControl},
		"overlap":            {[]frame{data(0, 10), data(9, 1)}, npamp.ResetFlowControl},
		"gap":                {[]frame{data(1, 1)}, npamp.ResetFlowControl},
		"empty data":         {[]frame{data(0, 0)}, npamp.ResetState},
		"wrong final offset": {[]frame{{Type: wire.TypeStreamClose, ID: 2, Offset: 1}}, npamp.ResetState},
		"data after close":   {[]frame{{Type: wire.TypeStreamClose, ID: 2}, data(0, 1)}, npamp.ResetState},
	} {
		bubble(t, name, func(t *testing.T) {
			peer, a := rawPair(t, modes["Draft02"])
			ignored := frame{Type: wire.TypeStreamReset, ID: 100}
			for _, f := range append([]frame{{Type: wire.TypeStreamOpen, ID: 2}, ignored}, c.frames...) {
				peer.send(12, f.Type, append(f.AppendHead(nil), f.Data...))
			}
			reset := must(wire.ParseStreamFrame(wire.TypeStreamReset, peer.await(12, wire.TypeStreamReset).body))
			require.Equal(t, c.frames[0].ID, reset.ID)
			require.EqualValues(t, c.want, reset.Code)
			require.NoError(t, a.Err())
		})
	}
}

func TestStreamEndsOnTheFinFlag(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		peer, a := rawPair(t, modes["plain"])
		peer.send(12, wire.TypeStreamOpen, []byte("\xa4\x00\x19\x01\x00\x01\x00\x02\x00\x03\x00"))
		peer.send(12, wire.TypeStreamData, []byte("\xa5\x00\x19\x01\x01\x01\x00\x02\x00\x03\x42hi\x04\x01"))
		require.Equal(t, "hi", string(must(io.ReadAll(must(a.AcceptStream(t.Context()))))))
	})
}
