//go:build interop

package interop_test

import (
	"crypto/ecdh"
	"crypto/rand"
	"encoding/base64"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap/paphttp"
	"github.com/agentproto/agentproto/pap/papohttp"
	"github.com/agentproto/agentproto/pap/papws"
)

func TestPAPObliviousHTTP(t *testing.T) {
	peer := startExtPeer(t, "papext_ohttp.mjs")
	agent := extMust(paphttp.NewHandler(paphttp.HandlerConfig{Receiver: extReceiver(t)}))
	relayTo := func(gateway string) string {
		return extServe(t, extMust(papohttp.NewRelay(papohttp.RelayConfig{Gateway: gateway, InsecureLoopback: true})))
	}
	t.Run("our relay and gateway", func(t *testing.T) {
		keys := []papohttp.Key{{ID: 3, Private: extMust(ecdh.X25519().GenerateKey(rand.Reader))}}
		gateway := extServe(t, extMust(papohttp.NewGateway(papohttp.GatewayConfig{Handler: agent, Keys: keys})))
		resp, err := http.Get(gateway)
		require.NoError(t, err)
		defer resp.Body.Close()
		proxy := peer.call(t, extLine{Op: "client", URL: relayTo(gateway), Key: extMust(io.ReadAll(resp.Body))})
		requireExtSession(t, extMust(paphttp.NewClient(paphttp.ClientConfig{URL: proxy.URL, InsecureLoopback: true})))
	})
	t.Run("our client and relay", func(t *testing.T) {
		gateway := peer.call(t, extLine{Op: "gateway", URL: extServe(t, agent)})
		requireExtSession(t, extMust(papohttp.NewClient(papohttp.ClientConfig{
			Relay: relayTo(gateway.URL), Gateway: gateway.URL, KeyConfig: base64.RawURLEncoding.EncodeToString(gateway.Key), InsecureLoopback: true,
		})))
	})
}

func TestPAPWebSocket(t *testing.T) {
	peer := startExtPeer(t, "papext_ws.mjs")
	url := "ws" + strings.TrimPrefix(extServe(t, extMust(papws.NewHandler(papws.HandlerConfig{Receiver: extReceiver(t), InsecureLoopback: true}))), "http")
	bridge := peer.call(t, extLine{Op: "bridge", URL: url})
	requireExtSession(t, extMust(papws.NewClient(papws.ClientConfig{URL: bridge.URL, InsecureLoopback: true})))
	require.Equal(t, 12, peer.call(t, extLine{Op: "verified"}).Number, "six requests and six replies")
	require.Equal(t, 1003, peer.call(t, extLine{Op: "binary", URL: url, Data: []byte("{}")}).Number)
}
