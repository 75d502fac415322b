package muacp_test

import (
	"context"
	"strconv"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/internal/testnet"
	"github.com/agentproto/agentproto/muacp/muacpcoap"
)

var publisher = muacp.Config{Topics: []string{"temp", "room/*"}}

func observe(t *testing.T, a *muacp.Agent, f muacp.Filter) *muacp.Subscription {
	t.Helper()
	s, err := a.Observe(t.Context(), "server", f)
	require.NoError(t, err)
	return s
}

func publishNumber(a *muacp.Agent, n int) (int, error) {
	return a.Publish(muacp.Content{Topic: "temp", Payload: []byte(strconv.Itoa(n))})
}

// drain returns the numbers that come until a minute passes with none.
func drain(t *testing.T, s *muacp.Subscription) (numbers []int) {
	for {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		c, err := s.Next(ctx)
		if cancel(); err != nil {
			require.ErrorIs(t, err, context.DeadlineExceeded)
			require.NotErrorIs(t, err, muacp.ErrClosed)
			return numbers
		}
		n, err := strconv.Atoi(string(c.Payload))
		require.NoError(t, err)
		numbers = append(numbers, n)
	}
}

func TestSubscriptionRefreshesUntilCancelled(t *testing.T) {
	piped(t, muacp.Config{}, publisher, func(t *testing.T, client, server *muacp.Agent) {
		s := observe(t, client, muacp.Filter{Topic: "temp", Lifetime: time.Hour})
		time.Sleep(24 * time.Hour) // the publisher grants five minutes at a time
		_, err := publishNumber(server, 1)
		require.NoError(t, err)
		require.Equal(t, []int{1}, drain(t, s))
		require.NoError(t, s.Cancel(t.Context()))
		require.NoError(t, s.Cancel(t.Context()))
		_, err = s.Next(t.Context())
		require.ErrorIs(t, err, muacp.ErrClosed)
		require.Zero(t, server.Stats().Subscribers+client.Stats().Observing)
	})
}

func TestSubscriptionEndsWithItsPublisherOrItsPermission(t *testing.T) {
	var revoked atomic.Bool
	cfg := publisher
	cfg.Authorize = func(_ context.Context, r *muacp.Request) error {
		if revoked.Load() && r.Topic == "temp" {
			return muacp.ErrForbidden
		}
		return nil
	}
	piped(t, muacp.Config{}, cfg, func(t *testing.T, client, server *muacp.Agent) {
		temp, room := observe(t, client, muacp.Filter{Topic: "temp"}), observe(t, client, muacp.Filter{Topic: "room/1"})
		revoked.Store(true)
		_, err := temp.Next(t.Context())
		require.ErrorIs(t, err, muacp.ErrClosed)
		require.ErrorIs(t, err, muacp.ErrForbidden)
		require.Equal(t, 1, server.Stats().Subscribers)

		require.NoError(t, server.Close())
		began := time.Now()
		_, err = room.Next(t.Context())
		require.ErrorIs(t, err, muacp.ErrUnreachable)
		require.LessOrEqual(t, time.Since(began), 5*time.Minute)
	})
}

func TestTopicsAndConditions(t *testing.T) {
	piped(t, muacp.Config{}, publisher, func(t *testing.T, client, server *muacp.Agent) {
		for f, want := range map[muacp.Filter]muacp.Code{
			{Topic: "temperature"}: muacp.ErrForbidden, {Topic: "temp", Condition: "hot"}: muacp.ErrUnsupportedTLV,
			{Topic: "temp", Lifetime: -1}: muacp.ErrConfig, {Topic: "temp", QoS: 3}: muacp.ErrMalformed,
		} {
			_, err := client.Observe(t.Context(), "server", f)
			require.ErrorIs(t, err, want)
		}
		_, err := server.Publish(muacp.Content{Topic: "other"})
		require.ErrorIs(t, err, muacp.ErrConfig)

		observe(t, client, muacp.Filter{Topic: "room/1", Condition: "celsius > 30"})
		for _, kind := range []muacp.ContentType{muacp.CBOR, muacp.JSON} {
			for celsius, want := range map[float64]int{30: 0, 30.5: 1} {
				c, err := muacp.Marshal(kind, "room/1", map[string]float64{"celsius": celsius})
				require.NoError(t, err)
				n, err := server.Publish(c)
				require.NoError(t, err)
				require.Equal(t, want, n)
			}
		}
	})
	own := publisher
	own.ParseCondition = func(_ string, text []byte) (func(muacp.Content) bool, error) {
		return func(c muacp.Content) bool { return len(c.Payload) == len(text) }, nil
	}
	piped(t, muacp.Config{}, own, func(t *testing.T, client, server *muacp.Agent) {
		s := observe(t, client, muacp.Filter{Topic: "temp", Condition: "xx"})
		for _, n := range []int{1, 10, 100} {
			_, err := publishNumber(server, n)
			require.NoError(t, err)
		}
		require.Equal(t, []int{10}, drain(t, s))
	})
}

func TestSlowSubscriber(t *testing.T) {
	cfg := publisher
	cfg.Limits.Backlog = 2
	for qos, want := range map[muacp.QoS][]int{muacp.FireAndForget: {8, 9}, muacp.AtLeastOnce: {0, 1, 2, 3, 4}} {
		piped(t, cfg, cfg, func(t *testing.T, client, server *muacp.Agent) {
			s := observe(t, client, muacp.Filter{Topic: "temp", QoS: qos})
			for n := range 10 {
				// Two wait at each end and one is being offered. Then Publish refuses.
				if _, err := publishNumber(server, n); qos == muacp.AtLeastOnce && n >= 5 {
					require.ErrorIs(t, err, muacp.ErrResourceExhausted)
				} else {
					require.NoError(t, err)
				}
				time.Sleep(time.Second)
			}
			require.Equal(t, want, drain(t, s))
		})
	}
}

func TestNotificationsArePacedAndStaleOnesDropped(t *testing.T) {
	onBench(t, func(b *bench) {
		b.subscribe(b.peer, 1)
		began := time.Now()
		for range 3 {
			b.publish("21")
		}
		for range 3 {
			b.take(b.peer)
		}
		require.Equal(b, 40*time.Millisecond, time.Since(began))

		s, correlation := b.observing()
		older := b.message(correlation, tell0, topicTemp, []byte("1"))
		b.peer.Post(b.message(correlation, tell0, topicTemp, []byte("2")))
		b.peer.Post(older)
		require.Equal(b, []int{2}, drain(b.T, s))
	})
}

func TestNotificationsUnderLoss(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var network testnet.Network
		client := testnet.Start(t, "client", network.Listen(), muacp.Config{}, muacpcoap.Config{})
		server := testnet.Start(t, "server", network.Listen(), muacp.Config{}, muacpcoap.Config{})
		testnet.Join(t, client, server)
		client.Tap.SetFault(testnet.Chaos(3, 5*time.Second))
		server.Tap.SetFault(testnet.Chaos(4, 5*time.Second))
		s := observe(t, client.Agent, muacp.Filter{Topic: "temp", QoS: muacp.AtLeastOnce})
		for n := range 50 {
			_, err := publishNumber(server.Agent, n)
			require.NoError(t, err)
		}
		for n := range 50 {
			c, err := s.Next(t.Context())
			require.NoError(t, err)
			require.Equal(t, strconv.Itoa(n), string(c.Payload))
		}
	})
}

func TestASlowRefreshDoesNotUndoACancel(t *testing.T) {
	server := publisher
	server.Authorize = func(context.Context, *muacp.Request) error {
		time.Sleep(2 * time.Second)
		return nil
	}
	piped(t, muacp.Config{}, server, func(t *testing.T, client, server *muacp.Agent) {
		s := observe(t, client, muacp.Filter{Topic: "temp", Lifetime: time.Minute})
		time.Sleep(31 * time.Second) // the refresh is being authorized
		require.NoError(t, s.Cancel(t.Context()))
		time.Sleep(2 * time.Second)
		require.Zero(t, server.Stats().Subscribers)
	})
}
