package muacp_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/internal/coap"
	"github.com/agentproto/agentproto/muacp/internal/testnet"
)

// piped runs f in a synctest bubble, with agents "client" and "server".
func piped(t *testing.T, client, server muacp.Config, f func(t *testing.T, client, server *muacp.Agent)) {
	synctest.Test(t, func(t *testing.T) {
		client.Transport, server.Transport = muacp.Pipe("client", "server")
		a, err := muacp.NewAgent(client)
		require.NoError(t, err)
		defer a.Close()
		b, err := muacp.NewAgent(server)
		require.NoError(t, err)
		defer b.Close()
		f(t, a, b)
	})
}

func echo(_ context.Context, r *muacp.Request) (muacp.Content, error) { return r.Content, nil }

func askAbout(t *testing.T, a *muacp.Agent, topic string) error {
	_, err := a.Ask(t.Context(), "server", muacp.AtLeastOnce, muacp.Content{Topic: topic})
	return err
}

func TestWhatAPeerLearnsOfAFailure(t *testing.T) {
	internal := &muacp.Error{Code: muacp.ErrInternal, Remote: true}
	cases := map[string]struct {
		handler func() error
		want    *muacp.Error
	}{
		"code":    {func() error { return fmt.Errorf("secret: %w", muacp.Code(200)) }, &muacp.Error{Code: 200, Remote: true}},
		"detail":  {func() error { return &muacp.Error{Code: 4, Detail: "no", Err: errors.New("secret")} }, &muacp.Error{Code: 4, Detail: "no", Remote: true}},
		"long":    {func() error { return &muacp.Error{Code: 4, Detail: "x" + strings.Repeat("é", 200)} }, &muacp.Error{Code: 4, Detail: "x" + strings.Repeat("é", 99), Remote: true}},
		"plain":   {func() error { return errors.New("secret") }, internal},
		"local":   {func() error { return &muacp.Error{Code: muacp.ErrConfig, Detail: "secret"} }, internal},
		"relayed": {func() error { return &muacp.Error{Code: 4, Detail: "secret", Remote: true} }, internal},
		"panic":   {func() error { panic("secret") }, internal},
		"exit":    {func() error { runtime.Goexit(); return nil }, internal},
	}
	server := muacp.Config{OnAsk: func(_ context.Context, r *muacp.Request) (muacp.Content, error) {
		return muacp.Content{}, cases[r.Topic].handler()
	}}
	piped(t, muacp.Config{}, server, func(t *testing.T, client, server *muacp.Agent) {
		for name, c := range cases {
			require.Equal(t, c.want, askAbout(t, client, name), name)
		}
		require.Zero(t, server.Stats().Serving)
	})
}

func TestAuthorizeComesFirst(t *testing.T) {
	runs := 0
	server := muacp.Config{
		Authorize: func(context.Context, *muacp.Request) error { return errors.New("not on the list") },
		OnAsk:     func(context.Context, *muacp.Request) (muacp.Content, error) { runs++; return muacp.Content{}, nil },
		OnTell:    func(context.Context, *muacp.Request) error { runs++; return nil },
		Topics:    []string{"t"},
	}
	piped(t, muacp.Config{}, server, func(t *testing.T, client, server *muacp.Agent) {
		forbidden := &muacp.Error{Code: muacp.ErrForbidden, Remote: true}
		require.Equal(t, forbidden, askAbout(t, client, "t"))
		require.Equal(t, forbidden, client.Tell(t.Context(), "server", muacp.AtMostOnce, muacp.Content{Topic: "t"}))
		_, err := client.Observe(t.Context(), "server", muacp.Filter{Topic: "t"})
		require.Equal(t, forbidden, err)
		require.Zero(t, runs+server.Stats().Subscribers+client.Stats().Observing)
	})
}

func TestRates(t *testing.T) {
	server := muacp.Config{OnAsk: echo, Limits: muacp.Limits{Rate: 10, PingRate: 2}}
	piped(t, muacp.Config{}, server, func(t *testing.T, client, _ *muacp.Agent) {
		for range 10 {
			require.NoError(t, askAbout(t, client, "t"))
		}
		require.ErrorIs(t, askAbout(t, client, "t"), muacp.ErrResourceExhausted)
		for _, want := range []error{nil, nil, muacp.ErrTimeout} {
			_, err := client.PingPlain(t.Context(), "server")
			require.ErrorIs(t, err, want)
		}

		_, err := client.Discover(t.Context(), "server")
		require.NoError(t, err)
		began := time.Now()
		for range 105 {
			require.NoError(t, askAbout(t, client, "t"), "a sender that knows the rate keeps to it")
		}
		require.Equal(t, 10*time.Second, time.Since(began))
	})
}

func TestFullTablesRefuseAndDrain(t *testing.T) {
	onBench(t, func(b *bench) {
		b.start(muacp.Config{Limits: muacp.Limits{Remembered: 2, Peers: 1}})
		first := b.message(1, ask1, "", nil)
		b.accepted(b.peer, first)
		b.accepted(b.peer, b.message(2, ask1, "", nil))
		b.refused(b.peer, b.message(3, ask1, "", nil), muacp.ErrResourceExhausted)
		b.refused(b.another("other"), b.message(1, ask0, "", nil), muacp.ErrResourceExhausted)
		b.accepted(b.peer, first)
		require.Equal(b, 2, b.handled())
		time.Sleep(11 * time.Minute)
		require.Equal(b, muacp.Stats{}, b.stats())
	})
}

func TestCopiesNeverRunTwice(t *testing.T) {
	onBench(t, func(b *bench) {
		b.start(muacp.Config{Limits: muacp.Limits{ReplyBytes: 1024}})
		first := b.message(0, ask1, "", nil)
		b.accepted(b.peer, first)
		for i := range uint16(2000) {
			b.accepted(b.peer, b.message(1+i, ask1, "", nil))
		}
		time.Sleep(4 * time.Minute)
		b.refused(b.peer, first, muacp.ErrTimeout) // its reply has been displaced
		b.accepted(b.another("other"), first)
		require.Equal(b, 2002, b.handled())

		b.stall(muacp.Limits{})
		b.peer.Type = coap.NonConfirmable
		b.peer.Send(b.peer.Envelope(first))
		b.refused(b.peer, first, muacp.ErrTimeout) // it joins the first, and is no collision
		b.isError(b.peer.Open(b.peer.Next()).Payload, 0, muacp.ErrTimeout)
	})
}

func TestPeerWithoutDiscoveryHasTheMinimumProfile(t *testing.T) {
	onBench(t, func(b *bench) {
		done := background(func() (muacp.Content, error) {
			return b.agent.Ask(b.Context(), "peer", muacp.AtLeastOnce, muacp.Content{Payload: make([]byte, 1025)})
		})
		b.peer.Send(b.peer.Response(b.peer.Open(b.peer.Next()), coap.NotFound, coap.Fields{}, nil))
		first := b.peer.Open(b.peer.Next())
		b.peer.Send(b.peer.Response(first, coap.Continue, coap.Fields{Block1: first.Block1}, nil))
		answer := b.message(correlationOf(first.Payload), tell1, "", []byte("ok"))
		b.peer.Send(b.peer.Response(b.peer.Open(b.peer.Next()), coap.Changed, coap.Fields{Format: testnet.Format}, answer))
		require.Equal(b, "ok", string((<-done).value.Payload))
	})
}

func TestContextAndClose(t *testing.T) {
	causes := make(chan error, 2)
	server := muacp.Config{OnAsk: func(ctx context.Context, _ *muacp.Request) (muacp.Content, error) {
		<-ctx.Done()
		causes <- context.Cause(ctx)
		return muacp.Content{}, nil
	}}
	piped(t, muacp.Config{}, server, func(t *testing.T, client, server *muacp.Agent) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := client.Ask(ctx, "server", muacp.AtLeastOnce, muacp.Content{})
		require.ErrorIs(t, err, muacp.ErrTimeout)
		require.ErrorIs(t, err, context.DeadlineExceeded)
		_, err = client.Ask(t.Context(), "nobody", muacp.AtLeastOnce, muacp.Content{})
		require.ErrorIs(t, err, muacp.ErrUnreachable)
		require.Equal(t, muacp.Stats{Peers: 1}, client.Stats())

		require.NoError(t, server.Close())
		require.Len(t, causes, 1)
		require.ErrorIs(t, <-causes, muacp.ErrClosed)
		require.NoError(t, client.Close())
		require.ErrorIs(t, askAbout(t, client, "t"), muacp.ErrClosed)
	})
}

func TestClosingIsNotARefusal(t *testing.T) {
	server := muacp.Config{OnAsk: func(ctx context.Context, _ *muacp.Request) (muacp.Content, error) {
		<-ctx.Done()
		return muacp.Content{}, ctx.Err()
	}}
	piped(t, muacp.Config{}, server, func(t *testing.T, client, server *muacp.Agent) {
		time.AfterFunc(time.Second, func() { _ = server.Close() })
		require.ErrorIs(t, askAbout(t, client, "t"), muacp.ErrUnreachable, "the second attempt was made")
	})
}

func TestBadConfig(t *testing.T) {
	transport, _ := muacp.Pipe("a", "b")
	for want, cfg := range map[string]muacp.Config{
		"Transport":         {},
		"Profile":           {Transport: transport, Profile: 2},
		"format":            {Transport: transport, Format: 2},
		"Limits.MaxPayload": {Transport: transport, Limits: muacp.Limits{MaxPayload: 65536}},
		"Limits.Timeout":    {Transport: transport, Limits: muacp.Limits{Timeout: -1}},
	} {
		_, err := muacp.NewAgent(cfg)
		require.ErrorIs(t, err, muacp.ErrConfig)
		require.ErrorContains(t, err, want)
	}
}

func TestNothingStartsOnceItsConversationHasEnded(t *testing.T) {
	server := publisher
	server.Authorize = func(ctx context.Context, _ *muacp.Request) error {
		<-ctx.Done()
		return nil
	}
	server.OnAsk = func(context.Context, *muacp.Request) (muacp.Content, error) {
		t.Error("the handler ran")
		return muacp.Content{}, nil
	}
	piped(t, muacp.Config{}, server, func(t *testing.T, client, server *muacp.Agent) {
		require.ErrorIs(t, askAbout(t, client, "late"), muacp.ErrTimeout)
		_, err := client.Observe(t.Context(), "server", muacp.Filter{Topic: "temp"})
		require.ErrorIs(t, err, muacp.ErrTimeout)
		synctest.Wait()
		require.Zero(t, server.Stats().Subscribers)
	})
}
