package muacpcoap_test

import (
	"bytes"
	"math/rand/v2"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/internal/testnet"
	"github.com/agentproto/agentproto/muacp/muacpcoap"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// world is a network in a synctest bubble.
type world struct {
	*testing.T
	testnet.Network
}

func simulate(t *testing.T, f func(w *world)) {
	synctest.Test(t, func(t *testing.T) { f(&world{T: t}) })
}

func (w *world) node(name string, cfg muacp.Config, transport muacpcoap.Config) *testnet.Node {
	return testnet.Start(w.T, name, w.Listen(), cfg, transport)
}

func (w *world) plainNode(name string) *testnet.Node {
	return w.node(name, muacp.Config{}, muacpcoap.Config{})
}

// pair returns nodes "a" and "b" with a fixed context.
func (w *world) pair() (a, b *testnet.Node) {
	a, b = w.plainNode("a"), w.plainNode("b")
	testnet.Join(w.T, a, b)
	return a, b
}

// raw returns the peer "raw" of n.
func (w *world) raw(n *testnet.Node) *testnet.Raw { return testnet.Peer(w.T, "raw", w.Listen(), n) }

// ask requires an answer from a node's default handler.
func ask(tb testing.TB, n *testnet.Node, peer string, qos muacp.QoS, payload []byte) {
	tb.Helper()
	answer, err := n.Ask(tb.Context(), peer, qos, muacp.Content{Topic: "t", Payload: payload})
	require.NoError(tb, err)
	require.True(tb, bytes.Equal(payload, answer.Payload), "%d bytes came back for %d", len(answer.Payload), len(payload))
}

type outcome struct {
	muacp.Content
	err error
}

// asking starts an ASK to the raw peer.
func asking(n *testnet.Node, w *world, qos muacp.QoS, payload []byte) <-chan outcome {
	done := make(chan outcome, 1)
	go func() {
		answer, err := n.Ask(w.Context(), "raw", qos, muacp.Content{Payload: payload})
		done <- outcome{answer, err}
	}()
	return done
}

// tell returns the TELL that answers the µACP message of a request.
func tell(request testnet.Message, payload []byte) []byte {
	return append([]byte{0, 1, request.Payload[2], request.Payload[3], 0x50, 0, 0, 0}, payload...)
}

// rawAsk returns a QoS 1 ASK whose IDs are n.
func rawAsk(n byte, payload []byte) []byte {
	return append([]byte{0, n, 0, n, 0x60, 0, 0, 0}, payload...)
}

func noise(n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(rand.Uint32())
	}
	return b
}
