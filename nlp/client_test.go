package nlp_test

import (
	"context"
	"errors"
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/internal/wiretest"
)

type transportFunc func(context.Context, *nlp.Message) (*nlp.Message, error)

func (f transportFunc) RoundTrip(ctx context.Context, m *nlp.Message) (*nlp.Message, error) {
	return f(ctx, m)
}

func (transportFunc) Close() error { return nil }

func pipeTo(t *testing.T, b *wiretest.Backend, limits nlp.Limits) nlp.Transport {
	return nlp.Pipe(wiretest.Server(t, nlp.ServerConfig{Handler: b, Limits: limits}), wiretest.Peer("agent-a"))
}

func TestPipe(t *testing.T) {
	b := new(wiretest.Backend)
	client := wiretest.Client(t, pipeTo(t, b, nlp.Limits{}))
	notices := client.Notices()
	b.Publish(wiretest.Notice())
	require.Equal(t, wiretest.Notice(), <-notices)
	wiretest.CheckTransport(t, b, client)
	_, open := <-notices
	require.False(t, open)
}

func TestClientRunsOnceWhenRepliesAreLost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := new(wiretest.Backend)
		pipe, sent := pipeTo(t, b, nlp.Limits{}), 0
		client := wiretest.Client(t, transportFunc(func(ctx context.Context, m *nlp.Message) (*nlp.Message, error) {
			reply, err := pipe.RoundTrip(ctx, m)
			if sent++; sent != 3 {
				return nil, io.ErrUnexpectedEOF
			}
			return reply, err
		}))
		response, err := client.Execute(t.Context(), wiretest.Exec("once"))
		require.NoError(t, err)
		require.Equal(t, "once", response.Result.Stdout)
		require.EqualValues(t, 1, b.Calls.Load())

		_, err = client.Execute(t.Context(), wiretest.Exec("never answered"))
		require.ErrorIs(t, err, io.ErrUnexpectedEOF)
		require.Equal(t, 3+4, sent)
	})
}

func TestClientWaitsOutARateLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := new(wiretest.Backend)
		client := wiretest.Client(t, pipeTo(t, b, nlp.Limits{PerAgent: 1}))
		start := time.Now()
		token := nlp.DelegationResponse{TokenID: "t", BindingKey: nlp.NewCredential("k")}
		// Looking up its own instance ID uses the first minute's one request.
		_, err := client.ExecuteDelegated(t.Context(), token, wiretest.Exec("x"))
		require.NoError(t, err)
		require.Equal(t, time.Minute, time.Since(start))
		_, m := b.Last()
		require.True(t, m.Timestamp.Equal(time.Now()), "a retry is stamped anew")
		require.Equal(t, nlp.BindingProof(token.BindingKey, "t", "a", m.Timestamp), m.Payload.(*nlp.ActionRequest).BindingProof)

		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err = client.Execute(ctx, wiretest.Exec("x"))
		require.ErrorIs(t, err, nlp.ErrLimitExceeded)
		require.Equal(t, time.Minute, time.Since(start), "a wait that cannot end in time is not begun")

		time.AfterFunc(time.Second, func() { client.Close() })
		_, err = client.Execute(t.Context(), wiretest.Exec("x"))
		require.ErrorIs(t, err, nlp.ErrClosed)
	})
}

func TestClientNegotiatesAMinorVersion(t *testing.T) {
	for offered, want := range map[string][]string{"1.2": {"1.0", "1.2"}, "2.0": {"1.0"}} {
		var sent []string
		client := wiretest.Client(t, transportFunc(func(_ context.Context, m *nlp.Message) (*nlp.Message, error) {
			if sent = append(sent, m.Version); m.Version != offered {
				return nlp.NewMessage(nlp.Errorf(nlp.ErrVersionMismatch, "no").With("supported_versions", []string{offered}), time.Now()), nil
			}
			return nlp.NewMessage(wiretest.Answer(m), time.Now()), nil
		}))
		_, err := client.Execute(t.Context(), wiretest.Exec("x"))
		require.Equal(t, offered == "2.0", errors.Is(err, nlp.ErrVersionMismatch))
		require.Equal(t, want, sent)
	}
}

func TestClientRefusesAStrayReply(t *testing.T) {
	for name, reply := range map[string]*nlp.Message{
		"none":            nil,
		"wrong type":      {Payload: &nlp.SecretList{}},
		"another request": {CorrelationID: "other", Payload: &nlp.ActionResponse{Status: nlp.StatusSuccess}},
	} {
		client := wiretest.Client(t, transportFunc(func(context.Context, *nlp.Message) (*nlp.Message, error) { return reply, nil }))
		_, err := client.Execute(t.Context(), wiretest.Exec("x"))
		require.ErrorIs(t, err, nlp.ErrMalformed, name)
	}
}

func TestExecuteReturnsOutputBesideItsError(t *testing.T) {
	b := &wiretest.Backend{OnHandle: func(context.Context, *nlp.Caller, *nlp.Message) (nlp.Payload, error) {
		return &nlp.ActionResponse{Status: nlp.StatusError, Error: &nlp.Error{Code: nlp.ErrCommandFailed}, Result: &nlp.ActionResult{ExitCode: 3}}, nil
	}}
	response, err := wiretest.Client(t, pipeTo(t, b, nlp.Limits{})).Execute(t.Context(), wiretest.Exec("x"))
	require.ErrorIs(t, err, nlp.ErrCommandFailed)
	require.Equal(t, 3, response.Result.ExitCode)
}

func TestClientAsksForAnAttestation(t *testing.T) {
	b := new(wiretest.Backend)
	client, err := nlp.NewClient(nlp.ClientConfig{
		Transport:   pipeTo(t, b, nlp.Limits{}),
		Attestation: func(context.Context) (string, error) { return "fresh", nil },
	})
	require.NoError(t, err)
	request := &nlp.ActionRequest{Action: wiretest.Exec("x")}
	_, err = client.Do(t.Context(), request)
	require.NoError(t, err)
	_, m := b.Last()
	require.Equal(t, nlp.AgentRef{AgentURI: wiretest.AgentURI, InstanceID: "a", Attestation: "fresh"}, m.Payload.(*nlp.ActionRequest).Agent)
	require.Zero(t, request.Agent, "the caller's payload is unchanged")
}

func TestClientDoesNotRepeatWhatTheProviderMayHaveForgotten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := new(wiretest.Backend)
		pipe := pipeTo(t, b, nlp.Limits{})
		client := wiretest.Client(t, transportFunc(func(ctx context.Context, m *nlp.Message) (*nlp.Message, error) {
			_, _ = pipe.RoundTrip(ctx, m)
			<-ctx.Done() // the reply vanishes, and nothing says so for twelve minutes
			return nil, ctx.Err()
		}))
		_, err := client.Execute(t.Context(), nlp.Action{Type: nlp.ActionExec, Template: "x", TimeoutMS: 600_000})
		require.ErrorContains(t, err, "may have been carried out")
		require.EqualValues(t, 1, b.Calls.Load())
	})
}

func TestClientCollectsALongActionAfterALostConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := &wiretest.Backend{OnHandle: func(_ context.Context, _ *nlp.Caller, m *nlp.Message) (nlp.Payload, error) {
			time.Sleep(9 * time.Minute)
			return wiretest.Answer(m), nil
		}}
		pipe, sent := pipeTo(t, b, nlp.Limits{}), 0
		client := wiretest.Client(t, transportFunc(func(ctx context.Context, m *nlp.Message) (*nlp.Message, error) {
			if sent++; sent == 1 {
				go func() { _, _ = pipe.RoundTrip(t.Context(), m) }()
				return nil, io.ErrUnexpectedEOF
			}
			return pipe.RoundTrip(ctx, m)
		}))
		response, err := client.Execute(t.Context(), nlp.Action{Type: nlp.ActionExec, Template: "slow", TimeoutMS: 600_000})
		require.NoError(t, err)
		require.Equal(t, "slow", response.Result.Stdout)
		require.EqualValues(t, 1, b.Calls.Load())
	})
}

func TestRateLimitDoesNotHideALostReply(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pipe := pipeTo(t, new(wiretest.Backend), nlp.Limits{PerAgent: 1})
		client, err := nlp.NewClient(nlp.ClientConfig{Attempts: 2, Transport: transportFunc(func(ctx context.Context, m *nlp.Message) (*nlp.Message, error) {
			if reply, err := pipe.RoundTrip(ctx, m); err != nil || reply.Err() != nil {
				return reply, err
			}
			return nil, io.ErrUnexpectedEOF
		})})
		require.NoError(t, err)
		_, err = client.Execute(t.Context(), wiretest.Exec("x"))
		require.ErrorIs(t, err, io.ErrUnexpectedEOF)
		require.NotErrorIs(t, err, nlp.ErrLimitExceeded, "that would say that nothing was done")
	})
}

func TestRefusalAtTheDoorDoesNotHideALostReply(t *testing.T) {
	for code, inDoubt := range map[nlp.Code]bool{
		nlp.ErrInvalidAgent: true, nlp.ErrAgentRevoked: true, nlp.ErrRevokedByDetection: true, nlp.ErrAgreementExpired: true,
		nlp.ErrTimestamp: true, nlp.ErrReplay: false, nlp.ErrInternal: false,
	} {
		synctest.Test(t, func(t *testing.T) {
			attempts := 0
			client := wiretest.Client(t, transportFunc(func(context.Context, *nlp.Message) (*nlp.Message, error) {
				if attempts++; attempts == 1 {
					return nil, io.ErrUnexpectedEOF
				}
				return nlp.NewMessage(&nlp.Error{Code: code}, time.Now()), nil
			}))
			_, err := client.Execute(t.Context(), wiretest.Exec("x"))
			require.ErrorContains(t, err, string(code))
			require.Equal(t, inDoubt, errors.Is(err, io.ErrUnexpectedEOF), code)
			require.Equal(t, !inDoubt, errors.Is(err, code), code)
		})
	}
}

func TestFailureToConnectLeavesNoDoubt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		refused := &net.OpError{Op: "dial", Err: errors.New("connection refused")}
		client := wiretest.Client(t, transportFunc(func(context.Context, *nlp.Message) (*nlp.Message, error) { return nil, refused }))
		_, err := client.Execute(t.Context(), wiretest.Exec("x"))
		require.Same(t, refused, err)
	})
}

func TestRemoteTellsTheProvidersErrorsFromOurs(t *testing.T) {
	server := wiretest.Server(t, nlp.ServerConfig{Handler: new(wiretest.Backend)})
	client := wiretest.Client(t, nlp.Pipe(server, wiretest.Peer("stranger")))
	_, err := client.Execute(t.Context(), wiretest.Exec("x"))
	require.ErrorIs(t, err, nlp.ErrInvalidAgent)
	require.True(t, nlp.AsError(err).Remote)
	_, err = client.Execute(t.Context(), wiretest.Exec(""))
	require.ErrorIs(t, err, nlp.ErrMalformed)
	require.False(t, nlp.AsError(err).Remote)
}
