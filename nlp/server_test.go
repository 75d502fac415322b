package nlp_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/internal/wiretest"
)

func execMessage(template string) *nlp.Message {
	return nlp.NewMessage(&nlp.ActionRequest{Action: wiretest.Exec(template)}, time.Now())
}

func sendAs(t *testing.T, server *nlp.Server, peer nlp.Peer, m *nlp.Message) *nlp.Message {
	t.Helper()
	reply, err := nlp.Pipe(server, peer).RoundTrip(t.Context(), m)
	if err != nil {
		t.Error(err)
		return server.Refuse(m, err)
	}
	return reply
}

func send(t *testing.T, server *nlp.Server, credential string, m *nlp.Message) *nlp.Message {
	t.Helper()
	return sendAs(t, server, wiretest.Peer(credential), m)
}

func TestConfigErrors(t *testing.T) {
	b := new(wiretest.Backend)
	for _, cfg := range []nlp.ServerConfig{
		{}, {Handler: b, Limits: nlp.Limits{ClockSkew: -1}}, {Handler: b, Limits: nlp.Limits{PerType: map[nlp.MessageType]int{"actions": 1}}},
	} {
		_, err := nlp.NewServer(cfg)
		require.ErrorIs(t, err, nlp.ErrConfig)
	}
	_, err := nlp.NewClient(nlp.ClientConfig{})
	require.ErrorIs(t, err, nlp.ErrConfig)
}

func TestServerRefusesFalseSenders(t *testing.T) {
	agent, partner := wiretest.Peer("agent-a"), nlp.Peer{Partner: "a.example"}
	claiming := agent
	claiming.Agent.InstanceID = "b"
	exec := wiretest.Exec("x")
	federated := func(origin string) nlp.Payload {
		return &nlp.FederatedAction{FederationCorrelationID: "c", Origin: origin, Agent: nlp.AgentRef{AgentURI: "u"}, Action: exec}
	}
	for name, c := range map[string]struct {
		peer    nlp.Peer
		payload nlp.Payload
		code    nlp.Code
	}{
		"no credential":        {nlp.Peer{}, &nlp.AgentGet{}, nlp.ErrInvalidAgent},
		"unknown credential":   {wiretest.Peer("guess"), &nlp.AgentGet{}, nlp.ErrInvalidAgent},
		"handshake of another": {claiming, &nlp.AgentGet{}, nlp.ErrInvalidAgent},
		"another instance":     {agent, &nlp.ActionRequest{Agent: nlp.AgentRef{InstanceID: "b"}, Action: exec}, nlp.ErrInvalidAgent},
		"another URI":          {agent, &nlp.ActionRequest{Agent: nlp.AgentRef{AgentURI: "nl://a/b/1.0.0"}, Action: exec}, nlp.ErrInvalidAgent},
		"another issuer":       {agent, &nlp.DelegationRequest{IssuerInstanceID: "b", Subject: "s"}, nlp.ErrInvalidAgent},
		"partner without mTLS": {wiretest.Peer("partner-a.example"), federated("a.example"), nlp.ErrInvalidAgent},
		"another origin":       {partner, federated("b.example"), nlp.ErrInvalidAgent},
		"revocation of another origin": {
			partner, &nlp.FederationRevocation{Origin: "b.example", RevocationRequest: nlp.RevocationRequest{RevocationID: "r", AgentURI: "u"}}, nlp.ErrInvalidAgent,
		},
		"agent as partner": {agent, federated("a"), nlp.ErrForbidden},
		"partner as agent": {partner, &nlp.ActionRequest{Action: exec}, nlp.ErrForbidden},
		"not a request":    {agent, wiretest.Notice(), nlp.ErrUnknownMessageType},
	} {
		b := new(wiretest.Backend)
		reply := sendAs(t, wiretest.Server(t, nlp.ServerConfig{Handler: b}), c.peer, nlp.NewMessage(c.payload, time.Now()))
		require.ErrorIs(t, reply.Err(), c.code, name)
		require.Zero(t, b.Calls.Load(), name)
	}
}

func TestServerChecksVersionAndTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := wiretest.Server(t, nlp.ServerConfig{Handler: new(wiretest.Backend)})
		for _, sign := range []int{-1, 1} {
			m := execMessage("x")
			m.Timestamp = nlp.NewTime(time.Now().Add(time.Duration(sign) * (5*time.Minute + time.Millisecond)))
			require.ErrorIs(t, send(t, server, "agent-a", m).Err(), nlp.ErrTimestamp)
			m.Timestamp = nlp.NewTime(time.Now().Add(time.Duration(sign) * 5 * time.Minute))
			require.NoError(t, send(t, server, "agent-a", m).Err())
		}
		m := execMessage("x")
		m.Timestamp = nlp.NewTime(time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC))
		require.ErrorIs(t, send(t, server, "agent-a", m).Err(), nlp.ErrTimestamp)

		m = execMessage("x")
		m.Version = "1.1"
		e := nlp.AsError(send(t, server, "agent-a", m).Err())
		require.ErrorIs(t, e, nlp.ErrVersionMismatch)
		require.JSONEq(t, `["1.0"]`, string(e.Fields["supported_versions"]))
	})
}

func TestRepeats(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := new(wiretest.Backend)
		server := wiretest.Server(t, nlp.ServerConfig{Handler: b})
		m := execMessage("x")
		m.Timestamp = nlp.NewTime(time.Now().Add(5 * time.Minute))
		first := send(t, server, "agent-a", m)
		require.Equal(t, m.ID, first.CorrelationID)
		require.Equal(t, m.ID, first.Payload.(*nlp.ActionResponse).RequestID)

		require.ErrorIs(t, send(t, server, "agent-b", m).Err(), nlp.ErrReplay)
		require.ErrorIs(t, send(t, server, "admin-a", m).Err(), nlp.ErrReplay)
		changed := execMessage("y")
		changed.ID = m.ID
		require.ErrorIs(t, send(t, server, "agent-a", changed).Err(), nlp.ErrReplay)

		// The ID is remembered for as long as its timestamp could be accepted.
		time.Sleep(10 * time.Minute)
		require.Equal(t, encode(t, first), encode(t, send(t, server, "agent-a", m)))
		time.Sleep(time.Millisecond)
		require.ErrorIs(t, send(t, server, "agent-a", m).Err(), nlp.ErrTimestamp)
		require.EqualValues(t, 1, b.Calls.Load())
	})
}

func TestRequestIDIsIdempotentPerCaller(t *testing.T) {
	b := new(wiretest.Backend)
	server := wiretest.Server(t, nlp.ServerConfig{Handler: b})
	request := func(template string) *nlp.Message {
		return nlp.NewMessage(&nlp.ActionRequest{RequestID: "r", Action: wiretest.Exec(template)}, time.Now())
	}
	first := send(t, server, "agent-a", request("x"))
	m := request("x")
	second := send(t, server, "agent-a", m)
	require.Equal(t, first.Payload, second.Payload)
	require.Equal(t, m.ID, second.CorrelationID)
	require.Equal(t, second, send(t, server, "agent-a", m))
	require.ErrorIs(t, send(t, server, "agent-a", request("y")).Err(), nlp.ErrReplay)
	require.EqualValues(t, 1, b.Calls.Load())
	require.NoError(t, send(t, server, "agent-b", request("y")).Err())
}

func TestConcurrentRepeatsOnTwoReplicasRunOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := &wiretest.Backend{OnHandle: func(_ context.Context, _ *nlp.Caller, m *nlp.Message) (nlp.Payload, error) {
			time.Sleep(30 * time.Second)
			return wiretest.Answer(m), nil
		}}
		cfg := nlp.ServerConfig{Handler: b, Store: nlp.NewMemoryStore()}
		replicas := []*nlp.Server{wiretest.Server(t, cfg), wiretest.Server(t, cfg)}
		m := execMessage("slow")
		replies := make([]*nlp.Message, 20)
		var wg sync.WaitGroup
		for i := range replies {
			wg.Go(func() {
				time.Sleep(time.Duration(i) * 1500 * time.Millisecond)
				replies[i] = send(t, replicas[i%2], "agent-a", m)
			})
		}
		wg.Wait()
		require.EqualValues(t, 1, b.Calls.Load())
		require.ErrorIs(t, replies[1].Err(), nlp.ErrUnavailable, "it gave up waiting")
		require.Positive(t, nlp.AsError(replies[1].Err()).RetryAfter())
		for _, reply := range replies[8:] {
			require.Equal(t, replies[0], reply)
		}
	})
}

// spyStore records replies, and fails the methods that it is told to.
type spyStore struct {
	*nlp.MemoryStore
	stored                       []byte
	claimErr, finishErr, takeErr error
}

func (s *spyStore) Claim(ctx context.Context, key, digest string, expires, now time.Time) (*nlp.StoredReply, error) {
	if s.claimErr != nil {
		return nil, s.claimErr
	}
	return s.MemoryStore.Claim(ctx, key, digest, expires, now)
}

func (s *spyStore) Finish(ctx context.Context, key string, reply []byte, expires, now time.Time) error {
	if s.stored = append(s.stored, reply...); s.finishErr != nil {
		return s.finishErr
	}
	return s.MemoryStore.Finish(ctx, key, reply, expires, now)
}

func (s *spyStore) Take(ctx context.Context, key string, limit int, window time.Duration, now time.Time) (nlp.RateStatus, error) {
	if s.takeErr != nil {
		return nlp.RateStatus{}, s.takeErr
	}
	return s.MemoryStore.Take(ctx, key, limit, window, now)
}

func TestCredentialsAreNeverCached(t *testing.T) {
	store := &spyStore{MemoryStore: nlp.NewMemoryStore()}
	server := wiretest.Server(t, nlp.ServerConfig{Handler: new(wiretest.Backend), Store: store})
	for _, p := range wiretest.Requests() {
		m := nlp.NewMessage(p, time.Now())
		require.NoError(t, send(t, server, "agent-a", m).Err())
		issues := m.Type() == nlp.TypeAgentRegister || m.Type() == nlp.TypeDelegationRequest
		require.Equal(t, issues, errors.Is(send(t, server, "agent-a", m).Err(), nlp.ErrReplay), m.Type())
	}
	require.Contains(t, string(store.stored), "action_response")
	require.NotContains(t, string(store.stored), "agent-new")
	require.NotContains(t, string(store.stored), "binding-key")
}

func TestStoreFailureDenies(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, store, down := new(wiretest.Backend), &spyStore{MemoryStore: nlp.NewMemoryStore()}, errors.New("table nl_replies is gone")
		server := wiretest.Server(t, nlp.ServerConfig{Handler: b, Store: store, RateStore: store})
		m := execMessage("x")
		for _, fault := range []*error{&store.claimErr, &store.takeErr} {
			*fault = down
			reply := send(t, server, "agent-a", m)
			require.ErrorIs(t, reply.Err(), nlp.ErrUnavailable)
			require.NotContains(t, encode(t, reply), "nl_replies")
			require.Zero(t, b.Calls.Load())
			*fault = nil
		}
		store.finishErr = down
		require.NoError(t, send(t, server, "agent-a", m).Err(), "what was done is reported")
		require.ErrorIs(t, send(t, server, "agent-a", m).Err(), nlp.ErrUnavailable)
		require.EqualValues(t, 1, b.Calls.Load())
	})
}

func TestRetryAfterFreesTheID(t *testing.T) {
	b := new(wiretest.Backend)
	b.OnHandle = func(_ context.Context, _ *nlp.Caller, m *nlp.Message) (nlp.Payload, error) {
		if b.Calls.Load() == 1 {
			return nil, nlp.Errorf(nlp.ErrUnavailable, "busy").With("retry_after_seconds", 1)
		}
		return wiretest.Answer(m), nil
	}
	server, m := wiretest.Server(t, nlp.ServerConfig{Handler: b}), execMessage("x")
	require.ErrorIs(t, send(t, server, "agent-a", m).Err(), nlp.ErrUnavailable)
	require.NoError(t, send(t, server, "agent-a", m).Err())
}

func TestAnActionThatMustWaitFreesItsIDOnlyIfItWasDenied(t *testing.T) {
	for status, wantCalls := range map[nlp.Status]int64{nlp.StatusDenied: 2, nlp.StatusError: 1} {
		b := &wiretest.Backend{OnHandle: func(context.Context, *nlp.Caller, *nlp.Message) (nlp.Payload, error) {
			return &nlp.ActionResponse{Status: status, Error: nlp.Errorf(nlp.ErrLimitExceeded, "wait").With("retry_after_seconds", 1)}, nil
		}}
		server, m := wiretest.Server(t, nlp.ServerConfig{Handler: b}), execMessage("x")
		for range 2 {
			require.ErrorIs(t, send(t, server, "agent-a", m).Err(), nlp.ErrLimitExceeded)
		}
		require.Equal(t, wantCalls, b.Calls.Load(), status)
	}
}

func TestHandlerFaultsStayPrivate(t *testing.T) {
	for name, handle := range map[string]func() (nlp.Payload, error){
		"panic":         func() (nlp.Payload, error) { panic("hunter2") },
		"plain error":   func() (nlp.Payload, error) { return nil, errors.New("private") },
		"reserved code": func() (nlp.Payload, error) { return nil, nlp.Errorf("NL-E299", "private") },
		"embedded reserved code": func() (nlp.Payload, error) {
			return &nlp.ActionResponse{Status: nlp.StatusDenied, Error: nlp.Errorf("MY_CODE", "private")}, nil
		},
		"no reply":    func() (nlp.Payload, error) { return (*nlp.ActionResponse)(nil), nil },
		"wrong reply": func() (nlp.Payload, error) { return &nlp.SecretList{}, nil },
		"bad reply":   func() (nlp.Payload, error) { return &nlp.ActionResponse{Status: "private"}, nil },
	} {
		var log bytes.Buffer
		b := &wiretest.Backend{OnHandle: func(context.Context, *nlp.Caller, *nlp.Message) (nlp.Payload, error) { return handle() }}
		server := wiretest.Server(t, nlp.ServerConfig{Handler: b, Logger: slog.New(slog.NewTextHandler(&log, nil))})
		reply := send(t, server, "agent-a", execMessage("x"))
		require.ErrorIs(t, reply.Err(), nlp.ErrInternal, name)
		require.NotContains(t, encode(t, reply), "private", name)
		require.NotContains(t, encode(t, reply)+log.String(), "hunter2", name)
		require.Contains(t, log.String(), "request failed", name)
	}
}

func TestLongOutputIsCutToFit(t *testing.T) {
	for _, unit := range []string{"a", "\x01", "\xff"} {
		b := &wiretest.Backend{OnHandle: func(context.Context, *nlp.Caller, *nlp.Message) (nlp.Payload, error) {
			return &nlp.ActionResponse{Status: nlp.StatusSuccess, Result: &nlp.ActionResult{Stdout: strings.Repeat(unit, 1<<20-20), Stderr: "why"}}, nil
		}}
		reply := send(t, wiretest.Server(t, nlp.ServerConfig{Handler: b}), "agent-a", execMessage("x"))
		require.NoError(t, reply.Err())
		result := reply.Payload.(*nlp.ActionResponse).Result
		require.True(t, result.Truncated)
		require.Equal(t, "why", result.Stderr)
		require.Greater(t, len(encode(t, reply)), nlp.MaxMessageBytes*98/100)
	}
}

func TestRateLimits(t *testing.T) {
	at := func(credential, addr string) nlp.Peer {
		peer := wiretest.Peer(credential)
		peer.Addr = netip.MustParseAddr(addr)
		return peer
	}
	for name, c := range map[string]struct {
		scope string
		limit int
		t     nlp.MessageType
		peer  func(i int) nlp.Peer
		other nlp.Peer // still served
	}{
		"agent":    {"per_agent", 120, nlp.TypeActionRequest, func(int) nlp.Peer { return wiretest.Peer("agent-a") }, wiretest.Peer("agent-b")},
		"partner":  {"per_partner", 60, nlp.TypeFederatedAction, func(int) nlp.Peer { return nlp.Peer{Partner: "a"} }, nlp.Peer{Partner: "b"}},
		"endpoint": {"per_endpoint", 30, nlp.TypeAuditQuery, func(int) nlp.Peer { return wiretest.Peer("admin-a") }, wiretest.Peer("admin-b")},
		"registration": {
			"per_endpoint", 10, nlp.TypeAgentRegister, func(i int) nlp.Peer { return wiretest.Peer(fmt.Sprint("agent-", i)) }, wiretest.Peer("admin-a"),
		},
		"organization": {
			"per_organization", 1000, nlp.TypeActionRequest, func(i int) nlp.Peer { return wiretest.Peer(fmt.Sprint("agent-", i)) }, wiretest.Peer("admin-a"),
		},
		"failures from one IPv6 network": {
			"per_ip", 600, nlp.TypeActionRequest, func(i int) nlp.Peer { return at("guess", fmt.Sprint("2001:db8::", i)) }, at("agent-a", "2001:db8:0:1::1"),
		},
	} {
		t.Run(name, func(t *testing.T) {
			cfg := nlp.ServerConfig{Handler: new(wiretest.Backend), RateStore: nlp.NewMemoryStore(), Now: func() time.Time { return wiretest.Moment.Time }}
			replicas := []*nlp.Server{wiretest.Server(t, cfg), wiretest.Server(t, cfg)}
			for i := range c.limit {
				a, err := replicas[i%2].Admit(t.Context(), c.peer(i), c.t)
				require.NotErrorIs(t, err, nlp.ErrLimitExceeded)
				require.Equal(t, c.limit-i-1 <= c.limit/10, a.Backpressure > 0)
			}
			a, err := replicas[0].Admit(t.Context(), c.peer(c.limit), c.t)
			require.ErrorIs(t, err, nlp.ErrLimitExceeded)
			require.Nil(t, a.Caller)
			require.Equal(t, `"`+c.scope+`"`, string(nlp.AsError(err).Fields["scope"]))
			require.Equal(t, time.Minute, nlp.AsError(err).RetryAfter())
			_, err = replicas[0].Admit(t.Context(), c.other, c.t)
			require.NoError(t, err)
		})
	}
}

func TestWindowSlides(t *testing.T) {
	store, start := nlp.NewMemoryStore(), wiretest.Moment.Time
	for _, step := range []struct {
		at, limit int
		allowed   bool
		reset     int
	}{{0, 2, true, 60}, {59, 2, true, 60}, {59, 2, false, 60}, {60, 2, true, 119}, {61, 2, false, 119}, {61, 1, false, 120}, {119, 2, true, 120}} {
		status, err := store.Take(t.Context(), "k", step.limit, time.Minute, start.Add(time.Duration(step.at)*time.Second))
		require.NoError(t, err)
		require.Equal(t, step.allowed, status.Allowed, step)
		require.Equal(t, time.Duration(step.reset)*time.Second, status.Reset.Sub(start), step)
	}
}

func TestMemoryStoreDropsOldRepliesButNotTheirIDs(t *testing.T) {
	store, now, reply := nlp.NewMemoryStore(), time.Now(), make([]byte, 1<<20)
	claim := func(i int) *nlp.StoredReply {
		held, err := store.Claim(t.Context(), fmt.Sprint(i), "d", now.Add(time.Hour), now)
		require.NoError(t, err)
		return held
	}
	require.Nil(t, claim(-1))
	require.NoError(t, store.Finish(t.Context(), "-1", []byte("short"), now.Add(time.Hour), now))
	for i := range 64 {
		require.Nil(t, claim(i))
		require.NoError(t, store.Finish(t.Context(), fmt.Sprint(i), reply, now.Add(time.Hour), now))
	}
	require.NoError(t, store.Release(t.Context(), "0"))
	require.Equal(t, &nlp.StoredReply{Digest: "d", Done: true}, claim(0))
	require.Len(t, claim(1).Reply, 1<<20)
	require.Equal(t, "short", string(claim(-1).Reply), "long replies do not push out an older short one")
}

func TestIncompleteDiscoveryIsNotPublished(t *testing.T) {
	for member, spoil := range map[string]func(*nlp.Discovery){
		"Vendor":           func(d *nlp.Discovery) { d.Provider.Vendor = "" },
		"ConformanceLevel": func(d *nlp.Discovery) { d.Capabilities.ConformanceLevel = "full" },
		"TrustLevels":      func(d *nlp.Discovery) { d.Capabilities.TrustLevels = nil },
		"TrustDomain":      func(d *nlp.Discovery) { d.Federation.Enabled = true },
	} {
		server := wiretest.Server(t, nlp.ServerConfig{Handler: &wiretest.Backend{OnDiscover: spoil}})
		_, _, err := server.Discover(t.Context(), nlp.Peer{})
		require.ErrorIs(t, err, nlp.ErrUnavailable)
		require.ErrorContains(t, err, member)
	}
}

func TestInFlightLimits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := &wiretest.Backend{OnHandle: func(ctx context.Context, _ *nlp.Caller, _ *nlp.Message) (nlp.Payload, error) {
			<-ctx.Done()
			return nil, nlp.ErrTimeout
		}}
		server := wiretest.Server(t, nlp.ServerConfig{Handler: b, Limits: nlp.Limits{InFlight: 4, InFlightPerCaller: 2}})
		var wg sync.WaitGroup
		for _, full := range [][2]string{{"agent-a", "agent-a"}, {"agent-b", "agent-c"}} {
			for range 2 {
				wg.Go(func() { send(t, server, full[0], execMessage("x")) })
			}
			synctest.Wait()
			require.ErrorIs(t, send(t, server, full[1], execMessage("x")).Err(), nlp.ErrUnavailable)
		}
		a, err := server.Admit(t.Context(), wiretest.Peer("agent-d"), nlp.TypeActionRequest)
		require.NoError(t, err)
		require.Positive(t, a.Backpressure)
		require.ErrorIs(t, send(t, server, "admin-a", nlp.NewMessage(&nlp.RevocationRequest{InstanceID: "a"}, time.Now())).Err(),
			nlp.ErrTimeout, "agents that fill the server must not keep a revocation from the Handler")
		wg.Wait() // the Server's own timeout ends them
		require.ErrorIs(t, send(t, server, "agent-a", execMessage("x")).Err(), nlp.ErrTimeout)
	})
}

func TestEvents(t *testing.T) {
	var kinds []nlp.EventKind
	server := wiretest.Server(t, nlp.ServerConfig{Handler: new(wiretest.Backend), Limits: nlp.Limits{PerAgent: 2}, OnEvent: func(e nlp.Event) {
		require.True(t, e.Peer.Credential.IsZero())
		kinds = append(kinds, e.Kind)
	}})
	m := execMessage("x")
	for _, credential := range []string{"guess", "agent-a", "agent-a", "agent-a", "agent-b"} {
		send(t, server, credential, m)
	}
	require.Equal(t, []nlp.EventKind{
		nlp.EventAuthFailure, nlp.EventReply, nlp.EventRepeat, nlp.EventReply, nlp.EventRateLimited, nlp.EventReplay, nlp.EventReply,
	}, kinds)
}

func TestPeerMustBeTheAgentThatItClaims(t *testing.T) {
	server := wiretest.Server(t, nlp.ServerConfig{Handler: new(wiretest.Backend)})
	peer := wiretest.Peer("agent-a")
	for claim, want := range map[nlp.AgentRef]error{
		{AgentURI: wiretest.AgentURI, InstanceID: "a"}: nil,
		{InstanceID: "b"}:                          nlp.ErrInvalidAgent,
		{AgentURI: "nl://example.com/other/1.0.0"}: nlp.ErrInvalidAgent,
	} {
		peer.Agent = claim
		_, err := server.Authenticate(t.Context(), peer)
		require.ErrorIs(t, err, want, claim)
	}
}
