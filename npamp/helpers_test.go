package npamp_test

import (
	"crypto/ed25519"
	"io"
	"math/rand/v2"
	"net"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	wire "github.com/agentproto/agentproto/internal/npampwire"
	"github.com/agentproto/agentproto/npamp"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

var (
	clientID = must(npamp.GenerateIdentity())
	serverID = must(npamp.GenerateIdentity())
	rawKey   = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
)

// bubble runs a subtest on a fake clock, where a hang fails at once.
func bubble(t *testing.T, name string, test func(*testing.T)) {
	t.Run(name, func(t *testing.T) { synctest.Test(t, test) })
}

// endpoint completes cfg with an identity, and with trust in peer unless it has some.
func endpoint(t testing.TB, cfg npamp.Config, self, peer *npamp.Identity) *npamp.Endpoint {
	if cfg.Identity == nil {
		cfg.Identity = self
	}
	if cfg.TrustedKeys == nil && cfg.VerifyPeer == nil {
		cfg.TrustedKeys = peer.KeyIDs()
	}
	ep, err := npamp.NewEndpoint(cfg)
	require.NoError(t, err)
	return ep
}

func abortAtEnd(t testing.TB, a *npamp.Association) {
	if a != nil {
		t.Cleanup(func() { a.Abort(); <-a.Done() })
	}
}

type outcome struct {
	client, server       *npamp.Association
	clientErr, serverErr error
}

func handshake(t *testing.T, client, server npamp.Config, c, s npamp.Transport) (o outcome) {
	var wg sync.WaitGroup
	accepting := endpoint(t, server, serverID, clientID)
	wg.Go(func() { o.server, o.serverErr = accepting.Server(t.Context(), s) })
	o.client, o.clientErr = endpoint(t, client, clientID, serverID).Client(t.Context(), c)
	wg.Wait()
	abortAtEnd(t, o.client)
	abortAtEnd(t, o.server)
	return o
}

func pairOver(t *testing.T, client, server npamp.Config, c, s npamp.Transport) (_, _ *npamp.Association) {
	o := handshake(t, client, server, c, s)
	require.NoError(t, o.clientErr)
	require.NoError(t, o.serverErr)
	return o.client, o.server
}

func pair(t *testing.T, cfg npamp.Config) (client, server *npamp.Association) {
	c, s := npamp.Pipe()
	return pairOver(t, cfg, cfg, c, s)
}

// A meddler sits between two endpoints, and replaces each frame by what it returns.
type meddler func(h wire.Header, frame []byte) [][]byte

func untouched(_ wire.Header, frame []byte) [][]byte { return [][]byte{frame} }

func meddled(fromClient, fromServer meddler) (client, server npamp.Transport) {
	c, left := net.Pipe()
	right, s := net.Pipe()
	relay := func(from, to net.Conn, meddle meddler) {
		defer to.Close()
		defer from.Close()
		for {
			h, frame, err := readFrame(from)
			if err != nil {
				return
			}
			for _, out := range meddle(h, frame) {
				_, _ = to.Write(out) // the other direction may still have frames to deliver
			}
		}
	}
	go relay(left, right, fromClient)
	go relay(right, left, fromServer)
	return c, s
}

func readFrame(r io.Reader) (wire.Header, []byte, error) {
	frame := make([]byte, wire.HeaderSize)
	if _, err := io.ReadFull(r, frame); err != nil {
		return wire.Header{}, nil, err
	}
	h, err := wire.ParseHeader(frame)
	if err != nil {
		return h, nil, err
	}
	frame = append(frame, make([]byte, h.Length)...)
	_, err = io.ReadFull(r, frame[wire.HeaderSize:])
	return h, frame, err
}

func noise(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(n)}).Read(b)
	return b
}

func send(t *testing.T, a *npamp.Association, ch npamp.Channel, payload string) {
	t.Helper()
	require.NoError(t, a.Send(t.Context(), npamp.Message{Channel: ch, Payload: []byte(payload)}))
}

func expect(t *testing.T, a *npamp.Association, ch npamp.Channel, payload string) {
	t.Helper()
	m, err := a.Receive(t.Context(), ch)
	require.NoError(t, err)
	require.Len(t, m.Payload, len(payload))
	require.True(t, payload == string(m.Payload), "payload %.40q, want %.40q", m.Payload, payload)
}

func requireRemote(t *testing.T, err error, code npamp.Code) {
	t.Helper()
	var e *npamp.Error
	require.ErrorAs(t, err, &e)
	require.Equal(t, code, e.Code, "%v", err)
	require.True(t, e.Remote, "%v", err)
}

// modes are the kinds of peer.
var modes = map[string]npamp.Config{
	"extended":      {},
	"plain":         {DisableExtension: true},
	"Draft00":       {Revisions: []npamp.Revision{npamp.Draft00}},
	"Draft02":       {Revisions: []npamp.Revision{npamp.Draft02}},
	"plain Draft02": {Revisions: []npamp.Revision{npamp.Draft02}, DisableExtension: true},
	"Sovereign":     {Profile: npamp.Sovereign},
}

func inEachMode(t *testing.T, test func(*testing.T, npamp.Config)) {
	for name, cfg := range modes {
		bubble(t, name, func(t *testing.T) { test(t, cfg) })
	}
}
