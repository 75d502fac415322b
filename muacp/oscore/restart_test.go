package oscore_test

import (
	"context"
	"encoding/hex"
	"errors"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/muacp/internal/coap"
	"github.com/agentproto/agentproto/muacp/oscore"
)

func TestFixedSecretNeedsState(t *testing.T) {
	for _, store := range []oscore.Store{nil, oscore.NewMemoryStore()} {
		_, err := oscore.NewContext(t.Context(), oscore.Config{Material: material(1), Store: store})
		require.ErrorIs(t, err, oscore.ErrNoState)
		require.ErrorContains(t, err, "AllowFirstUse")
	}
}

func TestNoNonceRepeatsAcrossRestarts(t *testing.T) {
	cfg := oscore.Config{Material: material(1), Store: oscore.NewMemoryStore(), AllowFirstUse: true, Limits: oscore.Limits{Reserve: 4}}
	server := fresh(t, material(1).Reverse())
	var running []*oscore.Context
	for sent := range 10 {
		running = append(running, newContext(t, cfg))
		for _, c := range running {
			for _, wire := range numbered(t, c, sent) {
				require.NoError(t, accept(t, server, wire))
			}
		}
	}
}

func TestNoReplayAfterRestart(t *testing.T) {
	cfg := oscore.Config{Material: material(1).Reverse(), Store: oscore.NewMemoryStore(), AllowFirstUse: true}
	client := fresh(t, material(1))
	old := numbered(t, client, 3)
	require.NoError(t, accept(t, newContext(t, cfg), old[1]))

	second := newContext(t, cfg)
	require.ErrorIs(t, accept(t, second, old[1]), oscore.ErrNotFresh)
	proof, _ := protect(t, client, request(challenged(t, client, second)))
	overtaking, _ := protect(t, client, request(nil))
	require.ErrorIs(t, accept(t, second, overtaking), oscore.ErrNotFresh)
	require.NoError(t, accept(t, second, proof))
	for _, wire := range append(old, proof, overtaking) {
		require.ErrorIs(t, accept(t, second, wire), oscore.ErrReplay)
	}

	wire, _ := protect(t, client, request(nil))
	var sx oscore.Exchange
	_, err := second.UnprotectRequest(t.Context(), nil, wire, &sx)
	require.NoError(t, err)
	answer, err := second.ProtectResponse(t.Context(), nil, response(), &sx)
	require.NoError(t, err)
	option, _ := parse(t, answer).Options.Get(coap.OSCORE)
	require.NotEmpty(t, option, "a resumed context must not reuse a request's nonce")

	require.ErrorIs(t, accept(t, newContext(t, cfg), proof), oscore.ErrNotFresh, "an old Echo proves nothing")
}

func TestReplicasShareTheWindow(t *testing.T) {
	cfg := oscore.Config{Material: material(1).Reverse(), Store: oscore.NewMemoryStore(), AllowFirstUse: true, Shared: true}
	client, a, b := fresh(t, material(1)), newContext(t, cfg), newContext(t, cfg)
	resync(t, client, b)
	wire, _ := protect(t, client, request(nil))
	require.NoError(t, accept(t, a, wire))
	require.ErrorIs(t, accept(t, b, wire), oscore.ErrReplay)
}

func TestReplicasStayInsideThePeersWindow(t *testing.T) {
	cfg := oscore.Config{Material: material(1), Store: oscore.NewMemoryStore(), AllowFirstUse: true, Shared: true}
	replicas := []*oscore.Context{newContext(t, cfg), newContext(t, cfg)}
	peerCfg := oscore.Config{Material: material(1).Reverse(), Store: oscore.NewMemoryStore(), AllowFirstUse: true}
	peer := newContext(t, peerCfg)
	var last []byte
	for i := range 4 {
		last, _ = protect(t, replicas[i%2], request(nil))
		require.NoError(t, accept(t, peer, last), "request %d", i)
	}
	peer = newContext(t, peerCfg)
	resync(t, replicas[0], peer)
	require.ErrorIs(t, accept(t, peer, last), oscore.ErrReplay, "one replica's proof of freshness covers the other's past")
}

// faultyStore answers Reserve and Accept as the test says.
type faultyStore struct {
	oscore.Store
	first uint64
	err   error
}

func (s *faultyStore) Reserve(context.Context, oscore.ID, uint64) (uint64, error) {
	return s.first, s.err
}
func (s *faultyStore) Accept(context.Context, oscore.ID, uint64) error { return s.err }

func TestStoreFaults(t *testing.T) {
	down := errors.New("disk full")
	store := &faultyStore{Store: oscore.NewMemoryStore(), err: down}
	c := newContext(t, oscore.Config{Material: material(1), Store: store, AllowFirstUse: true, Shared: true, Limits: oscore.Limits{Reserve: 1}})
	peer := fresh(t, material(1).Reverse())
	send := func() error {
		wire, err := c.ProtectRequest(t.Context(), nil, request(nil), new(oscore.Exchange))
		if err == nil {
			require.NoError(t, accept(t, peer, wire))
		}
		return err
	}
	require.ErrorIs(t, send(), oscore.ErrUnavailable)
	require.ErrorIs(t, send(), down)
	require.ErrorIs(t, accept(t, c, numbered(t, peer, 1)[0]), oscore.ErrUnavailable)

	store.err = nil
	require.NoError(t, send())
	require.ErrorIs(t, send(), oscore.ErrUnavailable, "a counter that repeats is refused")
	store.first = 1<<40 - 1
	require.NoError(t, send())
	store.first++
	require.ErrorIs(t, send(), oscore.ErrExhausted)
}

// The stored forms below are those of the first release, and must not change.
func TestStoredFormat(t *testing.T) {
	const stored = "01" + "500102030405060708090a0b0c0d0e0f10" + "489e7ca92223786340" + "40" + "4101"
	for _, text := range []string{stored, stored + "40", stored + "4137"} {
		data, err := hex.DecodeString(text)
		require.NoError(t, err)
		var m oscore.Material
		require.NoError(t, m.UnmarshalBinary(data))
		again, err := m.MarshalBinary()
		require.NoError(t, err)
		require.Equal(t, data, again)
		if text == stored {
			id, err := m.ID()
			require.NoError(t, err)
			require.Equal(t, "7cbd61e5b03b05862f88137a55fe42910e863670a595311eb91b80b4aa8aba90", id.String())
		}
		require.ErrorIs(t, m.UnmarshalBinary(data[:20]), oscore.ErrConfig)
		require.ErrorIs(t, m.UnmarshalBinary(append(data, 0)), oscore.ErrConfig)
		data[0] = 2
		require.ErrorIs(t, m.UnmarshalBinary(data), oscore.ErrConfig)
	}
}
