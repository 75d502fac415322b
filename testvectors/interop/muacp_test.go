//go:build interop

package interop_test

import (
	"context"
	"crypto/ecdh"
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"net"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/edhoc"
	"github.com/agentproto/agentproto/muacp/muacpcoap"
	"github.com/agentproto/agentproto/muacp/oscore"
)

func reversed(b []byte) []byte {
	b = slices.Clone(b)
	slices.Reverse(b)
	return b
}

func muacpNoise(n int) []byte {
	b := make([]byte, n)
	rand.Read(b)
	return b
}

// muacpNode is our end. It behaves as the Python peer does, and calls it "peer".
type muacpNode struct {
	*muacp.Agent
	endpoint   *muacpcoap.Endpoint
	told       chan string
	challenges atomic.Int32
	socket     *muacpSocket
}

// muacpSocket counts what is sent, and fails a datagram that only loopback
// would carry whole.
type muacpSocket struct {
	net.PacketConn
	t    *testing.T
	sent atomic.Int32
}

func (s *muacpSocket) ReadFrom(buf []byte) (int, net.Addr, error) {
	n, from, err := s.PacketConn.ReadFrom(buf)
	assert.LessOrEqual(s.t, n, 1232)
	return n, from, err
}

func (s *muacpSocket) WriteTo(datagram []byte, to net.Addr) (int, error) {
	s.sent.Add(1)
	assert.LessOrEqual(s.t, len(datagram), 1152)
	return s.PacketConn.WriteTo(datagram, to)
}

func startMUACP(t *testing.T, address string, cfg muacpcoap.Config) *muacpNode {
	n := &muacpNode{told: make(chan string, 4)}
	cfg.OnEvent = func(e muacpcoap.Event) {
		if t.Log(e); e.Kind == muacpcoap.EventChallenged {
			n.challenges.Add(1)
		}
	}
	conn, err := net.ListenPacket("udp", address)
	require.NoError(t, err)
	n.socket = &muacpSocket{PacketConn: conn, t: t}
	n.endpoint, err = muacpcoap.NewEndpoint(n.socket, cfg)
	require.NoError(t, err)
	n.Agent, err = muacp.NewAgent(muacp.Config{
		Transport: n.endpoint, Topics: []string{"temp"},
		OnAsk: func(_ context.Context, r *muacp.Request) (muacp.Content, error) {
			if string(r.Payload) == "slow" {
				time.Sleep(time.Second)
			}
			return muacp.Content{Payload: reversed(r.Payload)}, nil
		},
		OnTell: func(_ context.Context, r *muacp.Request) error {
			n.told <- r.Peer + ": " + string(r.Payload)
			return nil
		},
	})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, n.Close()) })
	return n
}

func (n *muacpNode) ask(t *testing.T, qos muacp.QoS, payload []byte) {
	t.Helper()
	answer, err := n.Ask(t.Context(), "peer", qos, muacp.Content{Payload: payload})
	require.NoError(t, err)
	require.Equal(t, reversed(payload), answer.Payload)
}

func muacpMaterial() oscore.Material {
	return oscore.Material{MasterSecret: muacpNoise(16), MasterSalt: muacpNoise(8), SenderID: []byte{1}, RecipientID: []byte{}}
}

func muacpFixed(t *testing.T, m oscore.Material, store oscore.Store) muacpcoap.Config {
	keys, err := oscore.NewKeyring(t.Context(), oscore.KeyringConfig{Store: store})
	require.NoError(t, err)
	_, err = keys.Add(t.Context(), oscore.Entry{Peer: "peer", Material: m, AllowFirstUse: true})
	require.NoError(t, err)
	return muacpcoap.Config{Keys: keys}
}

func muacpWithAiocoap(t *testing.T, m oscore.Material, limits muacpcoap.Limits) (*muacpNode, *aiocoap) {
	cfg := muacpFixed(t, m, nil)
	cfg.Limits = limits
	n, p := startMUACP(t, "127.0.0.1:0", cfg), startAiocoap(t)
	p.useFixed(t, n.endpoint.Addr(), aiocoapContext(t, m.Reverse()))
	require.NoError(t, n.endpoint.SetAddress("peer", p.addr))
	return n, p
}

func TestMUACPFixedContext(t *testing.T) {
	n, p := muacpWithAiocoap(t, muacpMaterial(), muacpcoap.Limits{})
	for role, ask := range map[string]func(*testing.T, muacp.QoS, []byte){"client": n.ask, "server": p.ask} {
		t.Run(role+"/ASK", func(t *testing.T) {
			for qos := range muacp.QoS(3) {
				ask(t, qos, []byte("temperature?"))
			}
		})
		t.Run(role+"/separate response", func(t *testing.T) { ask(t, muacp.AtLeastOnce, []byte("slow")) })
		t.Run(role+"/blocks", func(t *testing.T) {
			for _, size := range []int{1016, 1017, 60 << 10, muacp.MaxPayload} {
				ask(t, muacp.AtLeastOnce, muacpNoise(size))
			}
		})
	}
	t.Run("client/TELL and PING", func(t *testing.T) {
		for qos := range muacp.QoS(3) {
			require.NoError(t, n.Tell(t.Context(), "peer", qos, muacp.Content{Payload: []byte("21")}))
			told := aiocoapDo(t, p, "told", struct{}{})
			require.Equal(t, aiocoapMessage{Verb: muacp.Tell, QoS: qos, Correlation: told.Correlation, Payload: "3231"}, told.aiocoapMessage)
		}
		_, err := n.Ping(t.Context(), "peer")
		require.NoError(t, err)
		_, err = n.PingPlain(t.Context(), "peer")
		require.NoError(t, err)
	})
	t.Run("server/TELL, errors and discovery", func(t *testing.T) {
		require.Equal(t, "2.04", aiocoapDo(t, p, "send", aiocoapMessage{Verb: muacp.Tell, QoS: 1, Payload: "3231"}).Code)
		require.Equal(t, "peer: 21", <-n.told)
		require.Equal(t, "220101", aiocoapDo(t, p, "send", aiocoapMessage{Verb: muacp.Ask, QoS: 1, TLVs: "220a11223344"}).TLVs)
		require.Equal(t, muacp.MaxPayload, aiocoapDo(t, p, "discover", struct{}{}).MaxPayload)
	})
	t.Run("server/outer blocks", func(t *testing.T) {
		payload := muacpNoise(60 << 10)
		reply := aiocoapDo(t, p, "send", aiocoapMessage{Verb: muacp.Tell, QoS: 1, Payload: hex.EncodeToString(payload), Outer: true})
		require.Equal(t, "2.04", reply.Code)
		require.Equal(t, "peer: "+string(payload), <-n.told)
	})
	t.Run("server/OBSERVE", func(t *testing.T) {
		aiocoapDo(t, p, "send", aiocoapMessage{Verb: muacp.Observe, QoS: 1, Correlation: 0x2005, TLVs: "200474656d70"})
		_, err := n.Publish(muacp.Content{Topic: "temp", Payload: []byte("22")})
		require.NoError(t, err)
		told := aiocoapDo(t, p, "told", struct{}{})
		require.Equal(t, "2005 3232", fmt.Sprintf("%x %s", told.Correlation, told.Payload))
		require.Equal(t, "ff00", aiocoapDo(t, p, "send", aiocoapMessage{Verb: muacp.Observe, QoS: 1, Correlation: 0x2005, TLVs: "ff00"}).TLVs)
	})
}

func TestMUACPSmallBlocksAndIDContext(t *testing.T) {
	m := muacpMaterial()
	m.IDContext = muacpNoise(8)
	n, p := muacpWithAiocoap(t, m, muacpcoap.Limits{BlockSize: 64})
	n.ask(t, muacp.AtLeastOnce, muacpNoise(3000))
	p.ask(t, muacp.AtLeastOnce, muacpNoise(3000))
}

// Each end in turn loses its replay window, and recovers it with Echo.
func TestMUACPRestarts(t *testing.T) {
	m, store := muacpMaterial(), oscore.NewMemoryStore()
	n, p, dir := startMUACP(t, "127.0.0.1:0", muacpFixed(t, m, store)), startAiocoap(t), aiocoapContext(t, m.Reverse())
	p.useFixed(t, n.endpoint.Addr(), dir)
	p.ask(t, muacp.AtLeastOnce, []byte("before"))
	n.ask(t, muacp.AtLeastOnce, []byte("before"))

	require.NoError(t, n.Close())
	n = startMUACP(t, n.endpoint.Addr().String(), muacpFixed(t, m, store))
	p.ask(t, muacp.AtLeastOnce, []byte("after ours"))
	require.EqualValues(t, 1, n.challenges.Load())

	p.kill()
	p = startAiocoap(t)
	p.useFixed(t, n.endpoint.Addr(), dir)
	require.NoError(t, n.endpoint.SetAddress("peer", p.addr))
	n.socket.sent.Store(0)
	n.ask(t, muacp.AtLeastOnce, []byte("after theirs"))
	require.GreaterOrEqual(t, n.socket.sent.Load(), int32(2), "the request was challenged")
}

// lakers has method 3 and suite 2 only.
func TestMUACPEDHOC(t *testing.T) {
	for _, flow := range []string{"initiator", "responder", "responder, combined"} {
		for _, byValue := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s/by value %t", flow, byValue), func(t *testing.T) {
				identity := func(name string) (edhoc.Identity, string) {
					key, err := ecdh.P256().GenerateKey(rand.Reader)
					require.NoError(t, err)
					c, err := edhoc.NewCredential(name, []byte(name[:1]), key.PublicKey())
					require.NoError(t, err)
					return edhoc.Identity{Credential: c, KeyExchanger: key, ByValue: byValue}, hex.EncodeToString(key.Bytes())
				}
				ours, _ := identity("go")
				theirs, key := identity("python")
				party, err := edhoc.NewParty(edhoc.Config{Identities: []edhoc.Identity{ours}, Peers: map[string]*edhoc.Credential{"peer": theirs.Credential}})
				require.NoError(t, err)
				n, p := startMUACP(t, "127.0.0.1:0", muacpcoap.Config{EDHOC: party}), startAiocoap(t)
				aiocoapDo(t, p, "edhoc", struct {
					Target   string            `json:"target"`
					Key      string            `json:"key"`
					Own      *edhoc.Credential `json:"own"`
					Peer     *edhoc.Credential `json:"peer"`
					ByValue  bool              `json:"by_value"`
					Combined bool              `json:"combined"`
				}{n.endpoint.Addr().String(), key, theirs.Credential, ours.Credential, byValue, flow != "responder"})
				ask := p.ask
				if flow == "initiator" {
					require.NoError(t, n.endpoint.SetAddress("peer", p.addr))
					ask = n.ask
				}
				ask(t, muacp.AtLeastOnce, []byte("first"))
				ask(t, muacp.AtLeastOnce, muacpNoise(5000))
			})
		}
	}
}

// With -v this reports the median round trip of a 32-byte ASK for each pairing.
func TestMUACPRoundTripTimes(t *testing.T) {
	const count = 500
	fromOurs := func(n *muacpNode) time.Duration {
		times, question := make([]time.Duration, count), muacp.Content{Payload: make([]byte, 32)}
		for i := range times {
			began := time.Now()
			answer, err := n.Ask(t.Context(), "peer", muacp.AtLeastOnce, question)
			times[i] = time.Since(began)
			require.NoError(t, err)
			require.Equal(t, question, answer)
		}
		slices.Sort(times)
		return times[count/2]
	}
	fromTheirs := func(p *aiocoap) time.Duration {
		return aiocoapDo(t, p, "time", map[string]int{"count": count}).Nanoseconds
	}

	m := muacpMaterial()
	a, b := startMUACP(t, "127.0.0.1:0", muacpFixed(t, m, nil)), startMUACP(t, "127.0.0.1:0", muacpFixed(t, m.Reverse(), nil))
	require.NoError(t, a.endpoint.SetAddress("peer", b.endpoint.Addr()))
	t.Log("ours to ours:      ", fromOurs(a))

	n, p := muacpWithAiocoap(t, muacpMaterial(), muacpcoap.Limits{})
	t.Log("ours to aiocoap:   ", fromOurs(n))
	t.Log("aiocoap to ours:   ", fromTheirs(p))

	m = muacpMaterial()
	x, y := startAiocoap(t), startAiocoap(t)
	x.useFixed(t, y.addr, aiocoapContext(t, m))
	y.useFixed(t, x.addr, aiocoapContext(t, m.Reverse()))
	t.Log("aiocoap to aiocoap:", fromTheirs(x))
}
