package muacp_test

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/internal/testnet"
	"github.com/agentproto/agentproto/muacp/muacpcoap"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type conformanceCase struct {
	name string
	run  func(b *bench)
}

// TestConformance runs section 12 of the draft against an agent on CoAP and
// OSCORE. The other end is a test peer that sends bytes written out here, not an
// independent implementation of µACP.
func TestConformance(t *testing.T) {
	for _, c := range slices.Concat(encodingCases, machineCases, securityCases, resourceCases) {
		t.Run(c.name, func(t *testing.T) { onBench(t, c.run) })
	}
}

// bench is an agent under test and its raw peer, in a synctest bubble.
type bench struct {
	*testing.T
	testnet.Network
	agent    *testnet.Node
	peer     *testnet.Raw
	sequence uint16
}

func onBench(t *testing.T, f func(*bench)) {
	synctest.Test(t, func(t *testing.T) {
		b := &bench{T: t}
		b.start(muacp.Config{Profile: muacp.Constrained})
		f(b)
	})
}

// start replaces the agent and its peer.
func (b *bench) start(cfg muacp.Config) {
	b.agent = testnet.Start(b, "agent", b.Listen(), cfg, muacpcoap.Config{})
	b.peer = b.another("peer")
}

func (b *bench) another(name string) *testnet.Raw { return testnet.Peer(b, name, b.Listen(), b.agent) }

// stall restarts the agent with a handler that runs until it is stopped.
func (b *bench) stall(limits muacp.Limits) {
	b.start(muacp.Config{Profile: muacp.Constrained, Limits: limits, OnAsk: func(ctx context.Context, _ *muacp.Request) (muacp.Content, error) {
		<-ctx.Done()
		return muacp.Content{}, ctx.Err()
	}})
}

// Byte 4 of a header, at QoS 0 and 1.
const (
	ping0, tell0, ask0, observe0 = 0x00, 0x10, 0x20, 0x30
	tell1, ask1, observe1        = 0x50, 0x60, 0x70
)

const topicTemp = "20 04 74656d70"

var hex = testnet.Hex

// message lays out a message without the codec under test.
func (b *bench) message(correlation uint16, kind byte, tlvs string, payload []byte) []byte {
	b.sequence++
	region := hex(tlvs)
	return slices.Concat([]byte{
		byte(b.sequence >> 8), byte(b.sequence), byte(correlation >> 8), byte(correlation),
		kind, 0, byte(len(region) >> 8), byte(len(region)),
	}, region, payload)
}

func correlationOf(message []byte) uint16 { return uint16(message[2])<<8 | uint16(message[3]) }

// refused requires that a message gets a TELL(error) in its conversation.
func (b *bench) refused(r *testnet.Raw, message []byte, code muacp.Code) {
	b.Helper()
	b.isError(r.Post(message), correlationOf(message), code)
}

func (b *bench) isError(reply []byte, correlation uint16, code muacp.Code) {
	b.Helper()
	m, err := muacp.ParseMessage(reply)
	require.NoError(b, err)
	require.Equal(b, correlation, m.Correlation)
	require.ErrorIs(b, m.Err(), code)
}

// accepted requires that a message gets a TELL that is no error.
func (b *bench) accepted(r *testnet.Raw, message []byte) *muacp.Message {
	b.Helper()
	m, err := muacp.ParseMessage(r.Post(message))
	require.NoError(b, err)
	require.NoError(b, m.Err())
	require.Equal(b, muacp.Tell, m.Verb)
	require.Equal(b, correlationOf(message), m.Correlation)
	return m
}

func (b *bench) subscribe(r *testnet.Raw, correlation uint16) {
	b.Helper()
	b.accepted(r, b.message(correlation, observe1, topicTemp, nil))
}

func (b *bench) publish(payload string) int {
	n, err := b.agent.Publish(muacp.Content{Topic: "temp", Payload: []byte(payload)})
	require.NoError(b, err)
	return n
}

// take returns the next request to r, which it acknowledges.
func (b *bench) take(r *testnet.Raw) *muacp.Message {
	request := r.Open(r.Next())
	r.Reply(request, nil)
	m, err := muacp.ParseMessage(request.Payload)
	require.NoError(b, err)
	return m
}

type result[T any] struct {
	value T
	err   error
}

func background[T any](f func() (T, error)) <-chan result[T] {
	done := make(chan result[T], 1)
	go func() {
		value, err := f()
		done <- result[T]{value, err}
	}()
	return done
}

// asking makes the agent ask its peer.
func (b *bench) asking(qos muacp.QoS) <-chan result[muacp.Content] {
	return background(func() (muacp.Content, error) {
		return b.agent.Ask(b.Context(), "peer", qos, muacp.Content{Topic: "temp"})
	})
}

// answer replies to the agent's next request with a TELL.
func (b *bench) answer(tlvs string, payload []byte) uint16 {
	request := b.peer.Open(b.peer.Next())
	b.peer.Reply(request, b.message(correlationOf(request.Payload), tell1, tlvs, payload))
	return correlationOf(request.Payload)
}

// observing makes the agent observe its peer.
func (b *bench) observing() (*muacp.Subscription, uint16) {
	done := background(func() (*muacp.Subscription, error) {
		return b.agent.Observe(b.Context(), "peer", muacp.Filter{Topic: "temp", QoS: muacp.AtLeastOnce})
	})
	correlation := b.answer(topicTemp, nil)
	r := <-done
	require.NoError(b, r.err)
	return r.value, correlation
}

func (b *bench) stats() muacp.Stats {
	synctest.Wait()
	return b.agent.Stats()
}

func (b *bench) handled() int {
	synctest.Wait()
	return int(b.agent.Handled.Load())
}
