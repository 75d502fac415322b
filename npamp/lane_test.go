package npamp_test

import (
	"context"
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	wire "github.com/agentproto/agentproto/internal/npampwire"
	"github.com/agentproto/agentproto/npamp"
)

// A multiplexed transport accepts the lanes that a test hands it, and fails once
// that channel is closed. What it sends on lanes goes nowhere.
type multiplexed struct {
	npamp.Transport
	lanes chan io.Reader
}

func (multiplexed) OpenLane(context.Context, npamp.Channel) (io.Writer, error) {
	return io.Discard, nil
}

func (m multiplexed) AcceptLane(ctx context.Context) (io.Reader, error) {
	select {
	case lane, ok := <-m.lanes:
		if !ok {
			return nil, io.ErrClosedPipe
		}
		return lane, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// lanePair is rawPair over a multiplexed transport.
func lanePair(t *testing.T) (*rawPeer, *npamp.Association, chan io.Reader) {
	lanes := make(chan io.Reader)
	peer, a := rawPairOver(t, npamp.Config{Limits: small}, func(s npamp.Transport) npamp.Transport { return multiplexed{s, lanes} })
	return peer, a, lanes
}

// sendOnNewLane returns once the association has dealt with b.
func sendOnNewLane(t *testing.T, lanes chan<- io.Reader, b []byte) {
	near, far := net.Pipe()
	t.Cleanup(func() { near.Close() })
	lanes <- far
	must(near.Write(b))
	synctest.Wait()
}

func TestEachChannelKeepsToOneLane(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		peer, a, lanes := lanePair(t)
		peer.send(2, message, []byte("on Control's stream"))
		sendOnNewLane(t, lanes, peer.seal(wire.Header{Type: wire.TypeClose}, nil))
		for _, payload := range []string{"first lane", "second lane"} {
			sendOnNewLane(t, lanes, peer.seal(wire.Header{Channel: memory, Type: message}, []byte(payload)))
		}
		expect(t, a, 1, "first lane")
		s := a.Stats()
		require.Equal(t, []uint64{1, 3}, []uint64{s.FramesReceived, s.UnknownChannel})
		require.NoError(t, a.Err())
	})
}

func TestLanesReserveNoMoreThanTheCredit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		peer, a, lanes := lanePair(t)
		for range 3 {
			require.NoError(t, a.Err())
			sendOnNewLane(t, lanes, wire.Header{Channel: memory, Type: message, Length: 1 << 20}.Append(nil))
		}
		require.ErrorIs(t, a.Err(), npamp.ErrFlowControl)
		peer.await(0, wire.TypeError)
	})
}

func TestFenceHoldsControl(t *testing.T) {
	held := func(t *testing.T) (*rawPeer, *npamp.Association, chan io.Reader) {
		peer, a, lanes := lanePair(t)
		fence := peer.seal(wire.Header{Type: wire.TypeFence}, u64(1))
		require.NoError(t, peer.write(append(fence, peer.seal(wire.Header{Type: wire.TypeClose}, nil)...)))
		require.NoError(t, a.Err())
		return peer, a, lanes
	}
	bubble(t, "until the lane has caught up", func(t *testing.T) {
		peer, a, lanes := held(t)
		sendOnNewLane(t, lanes, peer.seal(wire.Header{Channel: memory, Type: message}, []byte("slow")))
		expect(t, a, 1, "slow")
		requireRemote(t, a.Err(), npamp.ErrClosed)
	})
	bubble(t, "until the transport fails", func(t *testing.T) {
		_, a, lanes := held(t)
		close(lanes)
		time.Sleep(5 * time.Second)
		require.ErrorIs(t, a.Err(), npamp.ErrTransport)
	})
}
