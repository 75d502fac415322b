package oscore_test

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/muacp/internal/coap"
	"github.com/agentproto/agentproto/muacp/oscore"
)

// material returns the client's side of a context that differs with seed.
func material(seed byte) oscore.Material {
	return oscore.Material{MasterSecret: bytes.Repeat([]byte{seed}, 16), SenderID: []byte{seed}, RecipientID: []byte{0}}
}

func newContext(tb testing.TB, cfg oscore.Config) *oscore.Context {
	tb.Helper()
	c, err := oscore.NewContext(tb.Context(), cfg)
	require.NoError(tb, err)
	return c
}

func fresh(tb testing.TB, m oscore.Material) *oscore.Context {
	return newContext(tb, oscore.Config{Material: m, AllowFirstUse: true})
}

func pair(tb testing.TB) (client, server *oscore.Context) {
	return fresh(tb, material(1)), fresh(tb, material(1).Reverse())
}

func request(echo []byte) []byte {
	h := coap.Header{Code: coap.POST, ID: 7, Token: []byte{9}}
	return coap.Build(nil, h, "secret/path", &coap.Fields{Echo: echo}, []byte("question"))
}

func response() []byte {
	h := coap.Header{Type: coap.Acknowledgement, Code: coap.Content, ID: 7, Token: []byte{9}}
	return coap.Build(nil, h, "", &coap.Fields{}, []byte("answer"))
}

func parse(tb testing.TB, msg []byte) coap.Message {
	tb.Helper()
	m, err := coap.Parse(msg)
	require.NoError(tb, err)
	return m
}

func protect(tb testing.TB, c *oscore.Context, msg []byte) ([]byte, *oscore.Exchange) {
	tb.Helper()
	ex := new(oscore.Exchange)
	wire, err := c.ProtectRequest(tb.Context(), nil, msg, ex)
	require.NoError(tb, err)
	return wire, ex
}

// numbered returns n protected requests, indexed by sequence number.
func numbered(tb testing.TB, c *oscore.Context, n int) [][]byte {
	wires := make([][]byte, n)
	for i := range wires {
		wires[i], _ = protect(tb, c, request(nil))
	}
	return wires
}

func accept(tb testing.TB, c *oscore.Context, wire []byte) error {
	_, err := c.UnprotectRequest(tb.Context(), nil, wire, new(oscore.Exchange))
	return err
}

// challenged sends a request that the server must challenge, and returns the
// Echo value.
func challenged(tb testing.TB, client, server *oscore.Context) []byte {
	tb.Helper()
	wire, cx := protect(tb, client, request(nil))
	var sx oscore.Exchange
	_, err := server.UnprotectRequest(tb.Context(), nil, wire, &sx)
	require.ErrorIs(tb, err, oscore.ErrNotFresh)
	_, err = server.ProtectResponse(tb.Context(), nil, response(), &sx)
	require.ErrorIs(tb, err, oscore.ErrConfig)
	challenge, err := sx.Challenge(tb.Context(), nil, wire)
	require.NoError(tb, err)
	option, _ := parse(tb, challenge).Options.Get(coap.OSCORE)
	require.NotEmpty(tb, option, "a challenge must carry its own Partial IV")
	plain, err := client.UnprotectResponse(nil, challenge, cx)
	require.NoError(tb, err)
	m := parse(tb, plain)
	require.Equal(tb, coap.Unauthorized, m.Code)
	echo, _ := m.Options.Get(coap.Echo)
	return echo
}

func resync(tb testing.TB, client, server *oscore.Context) {
	tb.Helper()
	wire, _ := protect(tb, client, request(challenged(tb, client, server)))
	require.NoError(tb, accept(tb, server, wire))
}
