package muacpcoap_test

import (
	"crypto/ecdh"
	"fmt"
	"net"
	"strconv"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/edhoc"
	"github.com/agentproto/agentproto/muacp/internal/coap"
	"github.com/agentproto/agentproto/muacp/internal/testnet"
	"github.com/agentproto/agentproto/muacp/muacpcoap"
	"github.com/agentproto/agentproto/muacp/oscore"
)

// An idle peer has its keys in the memory store, has sent a QoS 1 ASK, and is
// still remembered by the endpoint and the agent. With EDHOC its credential is
// counted too.
func TestIdlePeerMemory(t *testing.T) {
	for _, keys := range []string{"fixed", "EDHOC"} {
		for _, peers := range []int{1000, 10_000} {
			t.Run(fmt.Sprint(keys, "/", peers), func(t *testing.T) {
				simulate(t, func(w *world) {
					each := idlePeerBytes(w, peers, keys == "EDHOC")
					w.Logf("%s keys, %d peers: %d bytes each", keys, peers, each)
					require.Less(w, each, int64(4096))
				})
			})
		}
	}
}

func idlePeerBytes(w *world, peers int, negotiated bool) int64 {
	keys, party, conn := testnet.Keyring(w, nil), testnet.Parties(w, "b")["b"], w.Listen()
	e, err := muacpcoap.NewEndpoint(w.Listen(), muacpcoap.Config{Keys: keys, EDHOC: party})
	require.NoError(w, err)
	b, err := muacp.NewAgent(muacp.Config{Transport: e, OnAsk: echo})
	require.NoError(w, err)
	defer b.Close()
	request := coap.Build(nil, coap.Header{Code: coap.POST}, "muacp", &coap.Fields{Format: testnet.Format}, rawAsk(1, nil))
	buf, before := make([]byte, 100), heap()
	for i := range peers {
		name := strconv.Itoa(i)
		entry := oscore.Entry{Peer: name, Material: testnet.Material("b", name), AllowFirstUse: true, Negotiated: negotiated}
		if negotiated {
			key, err := ecdh.X25519().NewPublicKey(noise(32))
			require.NoError(w, err)
			credential, err := edhoc.NewCredential(name, noise(4), key)
			require.NoError(w, err)
			require.NoError(w, party.SetPeer(name, credential))
			entry.Credential = credential.Hash()
		}
		_, err := keys.Add(w.Context(), entry)
		require.NoError(w, err)
		c, err := oscore.NewContext(w.Context(), oscore.Config{Material: entry.Material.Reverse(), AllowFirstUse: true})
		require.NoError(w, err)
		wire, err := c.ProtectRequest(w.Context(), nil, request, new(oscore.Exchange))
		require.NoError(w, err)
		_, err = conn.WriteTo(wire, net.UDPAddrFromAddrPort(e.Addr()))
		require.NoError(w, err)
		_, _, err = conn.ReadFrom(buf)
		require.NoError(w, err)
	}
	synctest.Wait()
	each := (heap() - before) / int64(peers)
	require.Equal(w, muacp.Stats{Peers: peers, Remembered: peers}, b.Stats())
	return each
}
