package muacpcoap_test

import (
	"crypto/ed25519"
	"net"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/edhoc"
	"github.com/agentproto/agentproto/muacp/internal/coap"
	"github.com/agentproto/agentproto/muacp/internal/testnet"
	"github.com/agentproto/agentproto/muacp/muacpcoap"
)

const discoveryPath = ".well-known/muacp"

func TestPlainPingAndDiscovery(t *testing.T) {
	simulate(t, func(w *world) {
		a, b := w.plainNode("a"), w.plainNode("b")
		a.Locate(w, b)
		_, err := a.PingPlain(w.Context(), "b")
		require.NoError(w, err)
		_, err = a.Ping(w.Context(), "b")
		require.ErrorIs(w, err, muacp.ErrUnreachable, "it does not fall back to plain")

		r := testnet.Stranger(w, w.Listen(), b)
		for range 100 {
			c, err := muacp.ParseCapabilities(r.Do(coap.GET, discoveryPath, coap.Fields{}, nil).Payload)
			require.NoError(w, err)
			require.Equal(w, muacp.MaxPayload, c.MaxPayload)
		}
		challenge := r.Do(coap.GET, discoveryPath, coap.Fields{}, nil)
		require.Equal(w, coap.Unauthorized, challenge.Code)
		require.Equal(w, coap.Content, r.Do(coap.GET, discoveryPath, coap.Fields{Echo: challenge.Echo}, nil).Code)
		other := testnet.Stranger(w, w.Listen(), b)
		require.Equal(w, coap.Unauthorized, other.Do(coap.GET, discoveryPath, coap.Fields{Echo: challenge.Echo}, nil).Code)

		r.Send(r.Envelope(rawAsk(1, nil)))
		r.Silence()
		require.Equal(w, muacpcoap.Stats{}, b.Endpoint.Stats())
		require.Equal(w, muacp.Stats{}, b.Stats())
	})
}

func TestRefusePlain(t *testing.T) {
	simulate(t, func(w *world) {
		a, b, parties := w.agreeing()
		b = w.restart(b, muacpcoap.Config{EDHOC: parties["b"], RefusePlain: true})
		r := testnet.Stranger(w, w.Listen(), b)
		r.Send(r.Envelope(testnet.Hex("0001 0001 00 00 0000")))
		r.Send(r.Request(coap.GET, discoveryPath, coap.Fields{}, nil))
		r.Send(testnet.Hex("40 00 0001"))
		r.Silence()
		_, err := a.Discover(w.Context(), "b")
		require.NoError(w, err)
	})
}

func message1(tb testing.TB, party *edhoc.Party) []byte {
	_, m, err := party.Initiate(tb.Context(), "b", []byte{7})
	require.NoError(tb, err)
	return append([]byte{0xF5}, m...)
}

func TestLargeMessage2NeedsAProvenAddress(t *testing.T) {
	simulate(t, func(w *world) {
		identity := func(subject string) edhoc.Identity {
			id, err := edhoc.NewIdentity(subject, ed25519.NewKeyFromSeed(noise(32)))
			require.NoError(w, err)
			id.ByValue = true
			return id
		}
		party := func(own edhoc.Identity, name string, peer edhoc.Identity) *edhoc.Party {
			p, err := edhoc.NewParty(edhoc.Config{Identities: []edhoc.Identity{own}, Peers: map[string]*edhoc.Credential{name: peer.Credential}})
			require.NoError(w, err)
			return p
		}
		x, y := identity(strings.Repeat("a", 1500)), identity(strings.Repeat("b", 1500))
		a := w.node("a", muacp.Config{}, muacpcoap.Config{EDHOC: party(x, "b", y)})
		b := w.node("b", muacp.Config{}, muacpcoap.Config{EDHOC: party(y, "a", x)})
		r, first := testnet.Stranger(w, w.Listen(), b), message1(w, party(x, "b", y))
		challenge := r.Do(coap.POST, edhocPath, coap.Fields{}, first)
		require.Equal(w, coap.Unauthorized, challenge.Code)
		require.Zero(w, b.Endpoint.Stats().Handshakes)
		time.Sleep(4 * time.Minute)
		require.Equal(w, coap.Unauthorized, r.Do(coap.POST, edhocPath, coap.Fields{Echo: challenge.Echo}, first).Code, "the cookie has expired")

		a.Locate(w, b)
		ask(w, a, "b", muacp.AtLeastOnce, nil)
	})
}

func TestHandshakeLimits(t *testing.T) {
	simulate(t, func(w *world) {
		a, b, parties := w.agreeing()
		b = w.restart(b, muacpcoap.Config{EDHOC: parties["b"], Limits: muacpcoap.Limits{Handshakes: 4, HandshakeRate: 5}})
		r, first := testnet.Stranger(w, w.Listen(), b), message1(w, parties["a"])
		for range 5 {
			require.Equal(w, coap.Changed, r.Do(coap.POST, edhocPath, coap.Fields{}, first).Code)
		}
		require.Equal(w, 4, b.Endpoint.Stats().Handshakes)
		challenge := r.Do(coap.POST, edhocPath, coap.Fields{}, first)
		require.Equal(w, coap.Unauthorized, challenge.Code)

		began := time.Now()
		ask(w, a, "b", muacp.AtLeastOnce, nil)
		require.Zero(w, time.Since(began), "a real client answers the challenge")

		for range 10 {
			r.Send(r.Request(coap.POST, edhocPath, coap.Fields{Echo: challenge.Echo}, first))
		}
		synctest.Wait()
		require.Equal(w, 6, b.Events(muacpcoap.EventDropped, muacp.ErrResourceExhausted), "the host has had its five")
		time.Sleep(94 * time.Second)
		require.Zero(w, b.Endpoint.Stats().Handshakes)
	})
}

// junk returns datagrams of each kind that someone without keys can send.
func junk(tb testing.TB, party *edhoc.Party) [][]byte {
	plain := func(method coap.Code, path string, f coap.Fields, payload []byte) []byte {
		return coap.Build(nil, coap.Header{Code: method, Token: noise(4)}, path, &f, payload)
	}
	forged := append(testnet.Hex("44 02 0000 01020304 93 0905 61 ff"), noise(2000)...)
	return [][]byte{
		plain(coap.POST, edhocPath, coap.Fields{}, message1(tb, party)),
		plain(coap.POST, edhocPath, coap.Fields{}, append([]byte{0x44}, noise(30)...)),
		plain(coap.GET, discoveryPath, coap.Fields{}, nil),
		plain(coap.POST, "muacp", coap.Fields{Format: testnet.Format}, testnet.Hex("0001 0001 00 00 0000")),
		plain(coap.POST, "muacp", coap.Fields{Format: testnet.Format}, rawAsk(1, nil)),
		append(testnet.Hex("44 02 0000 01020304 93 0905 61 c0 ff 43 010203"), noise(20)...),
		forged[:60], outerBlocks(forged, 1024)[0], noise(100), testnet.Hex("40 00 0000"),
	}
}

func heap() int64 {
	runtime.GC()
	runtime.GC() // the second empties the pools
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

func TestFloodLeavesMemoryFlat(t *testing.T) {
	parties := testnet.Parties(t, "a", "b")
	limits := muacpcoap.Limits{AckTimeout: 50 * time.Millisecond, Retransmits: 10, Handshakes: 64}
	server, err := muacpcoap.Listen("127.0.0.1:0", muacpcoap.Config{EDHOC: parties["b"], Limits: limits})
	require.NoError(t, err)
	b, err := muacp.NewAgent(muacp.Config{Transport: server, OnAsk: echo})
	require.NoError(t, err)
	defer b.Close()
	a := testnet.Start(t, "a", testnet.Loopback(t), muacp.Config{}, muacpcoap.Config{EDHOC: parties["a"], Limits: limits})
	require.NoError(t, a.Endpoint.SetAddress("b", server.Addr()))

	kinds := junk(t, parties["a"])
	flood := func(rounds int) {
		for round := range rounds {
			conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(server.Addr()))
			require.NoError(t, err)
			for i := range 5 * len(kinds) {
				datagram := kinds[i%len(kinds)]
				datagram[2], datagram[3] = byte(round), byte(i)
				_, err := conn.Write(datagram)
				require.NoError(t, err)
			}
			ask(t, a, "b", muacp.AtLeastOnce, nil)
			if round%50 == 0 {
				require.NoError(t, a.Endpoint.Rekey(t.Context(), "b"))
			}
			require.NoError(t, conn.Close())
		}
		a.Tap.Take()
	}
	flood(50)
	memory, goroutines := heap(), runtime.NumGoroutine()
	flood(400)
	require.Less(t, heap()-memory, int64(512<<10), "after 20,000 datagrams")
	require.LessOrEqual(t, runtime.NumGoroutine(), goroutines+4)
	stats := server.Stats()
	require.True(t, stats.Handshakes <= 64 && stats.Transfers <= 16 && stats.Peers == 1, "%+v", stats)
}
