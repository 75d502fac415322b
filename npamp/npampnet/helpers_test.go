package npampnet_test

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/npamp"
	"github.com/agentproto/agentproto/npamp/npampnet"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var identities = sync.OnceValue(func() (ids [2]*npamp.Identity) {
	for i := range ids {
		id, err := npamp.GenerateIdentity()
		if err != nil {
			panic(err)
		}
		ids[i] = id
	}
	return ids
})

// endpoints returns two that trust each other, and otherwise follow cfg.
func endpoints(tb testing.TB, cfg npamp.Config) (client, server *npamp.Endpoint) {
	var pair [2]*npamp.Endpoint
	for i := range pair {
		cfg.Identity, cfg.TrustedKeys = identities()[i], identities()[1-i].KeyIDs()
		var err error
		pair[i], err = npamp.NewEndpoint(cfg)
		require.NoError(tb, err)
	}
	return pair[0], pair[1]
}

func listen(tb testing.TB, ep *npamp.Endpoint, cfg npampnet.Config) *npampnet.Listener {
	l, err := npampnet.Listen("127.0.0.1:0", ep, cfg)
	require.NoError(tb, err)
	tb.Cleanup(func() { l.Close() })
	return l
}

func bounded(tb testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(tb.Context(), 2*time.Minute)
	tb.Cleanup(cancel)
	return ctx
}

func dial(tb testing.TB, l *npampnet.Listener, ep *npamp.Endpoint, cfg npampnet.Config) (client, server *npamp.Association) {
	ctx := bounded(tb)
	client, err := npampnet.Dial(ctx, l.Addr().String(), ep, cfg)
	require.NoError(tb, err)
	server, err = l.Accept(ctx)
	require.NoError(tb, err)
	tb.Cleanup(func() {
		for _, a := range []*npamp.Association{client, server} {
			a.Abort()
			<-a.Done()
		}
	})
	return client, server
}

func connect(tb testing.TB, cfg npamp.Config, network npampnet.Config) (client, server *npamp.Association) {
	c, s := endpoints(tb, cfg)
	return dial(tb, listen(tb, s, network), c, network)
}

func onBoth(t *testing.T, test func(*testing.T, npampnet.Config)) {
	for _, network := range []npampnet.Network{npampnet.TCP, npampnet.QUIC} {
		t.Run(string(network), func(t *testing.T) { test(t, npampnet.Config{Network: network}) })
	}
}
