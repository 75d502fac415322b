package pap_test

import (
	"context"
	"fmt"
	"io"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
	fx "github.com/agentproto/agentproto/pap/internal/fixture"
)

type talker func(ctx context.Context, call *pap.Call, stream *pap.Stream)

// converse runs test on each binding, in a conversation with talk.
func converse(t *testing.T, talk talker, test func(*testing.T, *pap.Session, *pap.Stream)) {
	for name := range bindings(nil) {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				revoked := revokedAt{time.Now().Add(time.Minute)}
				r := fx.Receiver(t, func(c *pap.ReceiverConfig) {
					c.Actions[0].Handler, c.Actions[0].Stream, c.Trust.Revocations = nil, talk, revoked
				})
				s, err := fx.Initiator(t).Open(t.Context(), bindings(r)[name], fx.Booking())
				require.NoError(t, err)
				defer s.Close()
				_, err = s.Execute(t.Context())
				require.NoError(t, err)
				stream, err := s.Stream()
				require.NoError(t, err)
				test(t, s, stream)
			})
		})
	}
}

// revokedAt revokes everyone from a time on.
type revokedAt struct{ time.Time }

func (r revokedAt) Revoked(context.Context, pap.DID) (bool, error) {
	return time.Since(r.Time) >= 0, nil
}

func numbered(n int) pap.StreamMessage {
	return pap.StreamMessage{ID: fmt.Sprint("m", n), Content: fmt.Appendf(nil, `{"n":%d}`, n)}
}

func echo(ctx context.Context, _ *pap.Call, s *pap.Stream) {
	for {
		m, err := s.Receive(ctx)
		if err != nil || s.Send(ctx, m) != nil {
			return
		}
	}
}

func TestStreamEchoesInOrder(t *testing.T) {
	converse(t, echo, func(t *testing.T, s *pap.Session, stream *pap.Stream) {
		require.ErrorIs(t, stream.Send(t.Context(), pap.StreamMessage{Content: []byte(`"text"`)}), pap.ErrMalformed)
		for n := range 5 {
			require.NoError(t, stream.Send(t.Context(), numbered(n)))
			require.NoError(t, stream.Send(t.Context(), numbered(n)), "a retry")
		}
		for n := range 5 {
			m, err := stream.Receive(t.Context())
			require.NoError(t, err)
			require.Equal(t, numbered(n), m)
		}
		waiting := make(chan error, 1)
		go func() { _, err := stream.Receive(t.Context()); waiting <- err }()
		time.Sleep(time.Second)
		tx, err := s.Finish(t.Context(), pap.OutcomeFulfilled)
		require.NoError(t, err)
		require.Equal(t, "schema:Conversation", tx.Receipt.Receipt().Executed)
		require.ErrorIs(t, <-waiting, io.EOF)
		require.ErrorIs(t, stream.Send(t.Context(), numbered(9)), pap.ErrClosed)
	})
}

func TestStreamConcludedByTheReceiver(t *testing.T) {
	converse(t, func(ctx context.Context, _ *pap.Call, s *pap.Stream) { _ = s.Send(ctx, numbered(1)) },
		func(t *testing.T, s *pap.Session, stream *pap.Stream) {
			m, err := stream.Receive(t.Context())
			require.NoError(t, err)
			require.Equal(t, numbered(1), m)
			_, err = stream.Receive(t.Context())
			require.ErrorIs(t, err, io.EOF)
			require.ErrorIs(t, stream.Send(t.Context(), numbered(2)), pap.ErrClosed)
			tx, err := s.Finish(t.Context(), pap.OutcomeFulfilled)
			require.NoError(t, err)
			require.True(t, tx.Receipt.Bilateral())
		})
}

func TestStreamBoundsUnreadMessages(t *testing.T) {
	converse(t, func(ctx context.Context, call *pap.Call, s *pap.Stream) { time.Sleep(time.Second); echo(ctx, call, s) },
		func(t *testing.T, _ *pap.Session, stream *pap.Stream) {
			for n := range 64 {
				require.NoError(t, stream.Send(t.Context(), numbered(n)))
			}
			require.ErrorIs(t, stream.Send(t.Context(), numbered(64)), pap.ErrBusy)
			time.Sleep(2 * time.Second)
			require.NoError(t, stream.Send(t.Context(), numbered(64)))
		})
}

func TestStreamEndsWithItsAuthority(t *testing.T) {
	converse(t, echo, func(t *testing.T, _ *pap.Session, stream *pap.Stream) {
		time.Sleep(time.Minute)
		require.ErrorIs(t, stream.Send(t.Context(), numbered(1)), pap.ErrRevoked)
	})
}

func TestStreamReceiveHonoursItsContext(t *testing.T) {
	converse(t, echo, func(t *testing.T, s *pap.Session, stream *pap.Stream) {
		ctx, cancel := context.WithTimeout(t.Context(), 1100*time.Millisecond)
		defer cancel()
		_, err := stream.Receive(ctx)
		require.ErrorIs(t, err, context.DeadlineExceeded)
		_, err = s.Finish(t.Context(), pap.OutcomeFulfilled)
		require.NoError(t, err)
	})
}

func TestStreamRetryByTheReceiverIsDeliveredOnce(t *testing.T) {
	converse(t, func(ctx context.Context, _ *pap.Call, s *pap.Stream) {
		for _, n := range []int{1, 1, 2} {
			_ = s.Send(ctx, numbered(n))
		}
	}, func(t *testing.T, _ *pap.Session, stream *pap.Stream) {
		for n := 1; n <= 2; n++ {
			m, err := stream.Receive(t.Context())
			require.NoError(t, err)
			require.Equal(t, numbered(n), m)
		}
	})
}
