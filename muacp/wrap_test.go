package muacp_test

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/muacp"
)

// chatter uses up n sequence IDs with TELLs that the receiver keeps no record of.
func chatter(t *testing.T, a *muacp.Agent, peer string, n int) {
	for range n {
		if err := a.Tell(t.Context(), peer, muacp.FireAndForget, muacp.Content{Topic: "chatter"}); err != nil {
			t.Fatal(err)
		}
	}
	synctest.Wait()
}

func TestANewRequestIsNotACopyOnceTheIDsWrap(t *testing.T) {
	var runs atomic.Int32
	server := muacp.Config{OnAsk: func(context.Context, *muacp.Request) (muacp.Content, error) {
		runs.Add(1)
		return muacp.Content{}, nil
	}}
	piped(t, muacp.Config{}, server, func(t *testing.T, client, _ *muacp.Agent) {
		require.NoError(t, askAbout(t, client, "toggle"))
		chatter(t, client, "server", 1<<16-1)
		require.NoError(t, askAbout(t, client, "toggle"))
		require.EqualValues(t, 2, runs.Load())
	})
}

func TestANewNotificationIsNeitherStaleNorACopyOnceTheIDsWrap(t *testing.T) {
	for _, qos := range []muacp.QoS{muacp.FireAndForget, muacp.AtLeastOnce} {
		piped(t, muacp.Config{}, publisher, func(t *testing.T, client, server *muacp.Agent) {
			s := observe(t, client, muacp.Filter{Topic: "temp", QoS: qos})
			for _, between := range []int{1<<16 - 1, 0} {
				_, err := publishNumber(server, 7)
				require.NoError(t, err)
				synctest.Wait()
				chatter(t, server, "client", between)
			}
			require.Equal(t, []int{7, 7}, drain(t, s), qos)
		})
	}
}

func TestARefreshIsNotACopyOnceTheIDsWrap(t *testing.T) {
	var asked atomic.Int32
	server := publisher
	server.Authorize = func(context.Context, *muacp.Request) error {
		asked.Add(1)
		return nil
	}
	piped(t, muacp.Config{}, server, func(t *testing.T, client, _ *muacp.Agent) {
		observe(t, client, muacp.Filter{Topic: "temp", QoS: muacp.AtLeastOnce, Lifetime: time.Minute})
		chatter(t, client, "server", 1<<16-1)
		time.Sleep(31 * time.Second)
		require.EqualValues(t, 2, asked.Load())
	})
}
