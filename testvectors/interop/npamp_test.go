//go:build interop

package interop_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"os"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/npamp"
	"github.com/agentproto/agentproto/npamp/npampnet"
)

// The reference SDK is no installable module, so its side runs by hand. The peer
// sends each message back, after doing what these types ask of it.
const (
	npampEcho = 0x0200 + iota
	npampUpdateKey
	npampRatchet
	npampRekey
)

func npampPeer(t *testing.T, variable string) (context.Context, string, *npamp.Endpoint) {
	address := os.Getenv(variable)
	if address == "" {
		t.Skipf("set %s to a loopback host:port; see testvectors/README.md", variable)
	}
	key, err := npamp.ParseKeyID(peerSetting(t, "NPAMP_PEER_KEY"))
	require.NoError(t, err)
	id, err := npamp.GenerateIdentity()
	require.NoError(t, err)
	ep, err := npamp.NewEndpoint(npamp.Config{Identity: id, TrustedKeys: []npamp.KeyID{key}, Rotation: npamp.Rotation{KeyFrames: 20}})
	require.NoError(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), peerTimeout)
	t.Cleanup(cancel)
	return ctx, address, ep
}

func TestNPAMPAsClient(t *testing.T) {
	ctx, address, ep := npampPeer(t, "NPAMP_PEER")
	a, err := npampnet.Dial(ctx, address, ep, npampnet.Config{})
	require.NoError(t, err)
	exerciseNPAMP(ctx, t, a)
}

func TestNPAMPAsServer(t *testing.T) {
	ctx, address, ep := npampPeer(t, "NPAMP_LISTEN")
	l, err := npampnet.Listen(address, ep, npampnet.Config{})
	require.NoError(t, err)
	defer l.Close()
	a, err := l.Accept(ctx)
	require.NoError(t, err)
	exerciseNPAMP(ctx, t, a)
}

func exerciseNPAMP(ctx context.Context, t *testing.T, a *npamp.Association) {
	defer a.Abort()
	channels := []npamp.Channel{npamp.ChannelControl, npamp.ChannelMemory, npamp.ChannelImmune, npamp.ChannelWorkflow}
	const rounds = 6
	for round := range rounds {
		for _, request := range []uint16{npampUpdateKey, npampRatchet, npampRekey} {
			var sent []npamp.Message
			for i := range 100 {
				m := npamp.Message{Channel: channels[i%4], Type: npampEcho, Payload: make([]byte, []int{0, 64, 1000, 9000, 100_000}[i%5])}
				if i == 90+round {
					m.Type = request
				}
				rand.Read(m.Payload)
				require.NoError(t, a.Send(ctx, m))
				sent = append(sent, m)
			}
			switch request { // while the messages are on their way
			case npampUpdateKey:
				require.NoError(t, a.Ratchet(ctx))
			case npampRatchet:
				require.NoError(t, a.Rekey(ctx))
			}
			for _, want := range sent {
				m, err := a.Receive(ctx, want.Channel)
				require.NoError(t, err)
				require.True(t, m.Type == want.Type && bytes.Equal(m.Payload, want.Payload))
			}
		}
	}
	s := a.Stats()
	t.Logf("over %s: %+v\n%+v", npampnet.NetworkOf(a), a.State(), s)
	require.Greater(t, min(s.BytesSent, s.BytesReceived), uint64(10<<20))
	require.GreaterOrEqual(t, min(s.KeyUpdatesSent, s.KeyUpdatesReceived), uint64(rounds))
	require.EqualValues(t, 2*rounds, s.ReceiveGeneration)
	require.EqualValues(t, 2*rounds, s.SendGeneration)
	require.Zero(t, s.Forged+s.Replayed+s.Cleartext+s.UnknownChannel+s.Unexpected)
	require.NoError(t, a.Close())
}
