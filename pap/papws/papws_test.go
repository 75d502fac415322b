package papws_test

import (
	"bytes"
	"context"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/paptest"
	"github.com/agentproto/agentproto/pap/papws"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func newHandler(t *testing.T, cfg papws.HandlerConfig) *papws.Handler {
	if cfg.Receiver == nil {
		cfg.Receiver = paptest.Receiver(t, pap.ReceiverConfig{})
	}
	h, err := papws.NewHandler(cfg)
	require.NoError(t, err)
	return h
}

func endpoint(s *httptest.Server) string { return "ws" + strings.TrimPrefix(s.URL, "http") }

func newClient(t *testing.T, s *httptest.Server) *papws.Client {
	c, err := papws.NewClient(papws.ClientConfig{URL: endpoint(s), HTTPClient: s.Client(), InsecureLoopback: s.TLS == nil})
	require.NoError(t, err)
	return c
}

// A socket is a peer that writes frames of the test's choosing.
type socket struct {
	*websocket.Conn
	t *testing.T
}

func dial(t *testing.T, s *httptest.Server) socket {
	ws, _, err := websocket.Dial(t.Context(), endpoint(s), &websocket.DialOptions{HTTPClient: s.Client()}) //nolint:bodyclose // Dial closes it
	require.NoError(t, err)
	t.Cleanup(func() { _ = ws.CloseNow() })
	return socket{ws, t}
}

func (s socket) exchange(e *pap.Envelope) *pap.Envelope {
	require.NoError(s.t, s.Write(s.t.Context(), websocket.MessageText, paptest.JSON(s.t, e)))
	typ, data, err := s.Read(s.t.Context())
	require.NoError(s.t, err)
	require.Equal(s.t, websocket.MessageText, typ)
	reply, err := pap.ParseEnvelope(data)
	require.NoError(s.t, err)
	return reply
}

func (s socket) requireClosed(status websocket.StatusCode) {
	_, _, err := s.Read(s.t.Context())
	require.Equal(s.t, status, websocket.CloseStatus(err), err)
}

func TestConformance(t *testing.T) {
	events := make(chan pap.Event, 8)
	s := paptest.ServeTLS(t, newHandler(t, papws.HandlerConfig{OnEvent: func(e pap.Event) { events <- e }}))
	t.Run("T-04_full_handshake_over_WebSocket", func(t *testing.T) { paptest.RequireSession(t, newClient(t, s)) })
	t.Run("T-05_binary_frame_rejected", func(t *testing.T) {
		token := paptest.NewScript(t).Token()
		ws := dial(t, s)
		require.NoError(t, ws.Write(t.Context(), websocket.MessageBinary, paptest.JSON(t, token)))
		ws.requireClosed(websocket.StatusUnsupportedData)
		require.ErrorIs(t, (<-events).Err, pap.ErrMalformed)
		require.Equal(t, pap.TypeTokenAccepted, dial(t, s).exchange(token).Payload.Type, "the token was not spent")
	})
}

func TestEnvelopesAreSignedAndInOrder(t *testing.T) {
	ws, script := dial(t, paptest.ServeTLS(t, newHandler(t, papws.HandlerConfig{}))), paptest.NewScript(t)
	accepted := ws.exchange(script.Token())
	require.NoError(t, accepted.Verify(accepted.Payload.ReceiverSessionDID))
	exchange := script.ExchangeDID(accepted.Payload)
	require.Equal(t, pap.TypeSessionDIDAck, ws.exchange(exchange).Payload.Type)
	require.Equal(t, pap.ErrSequence, ws.exchange(exchange).Payload.Code)

	offer := script.Offer()
	unsigned, altered := *offer, *offer
	unsigned.Signature, altered.Sequence = nil, 99
	require.Equal(t, pap.ErrUnsigned, ws.exchange(&unsigned).Payload.Code)
	require.Equal(t, pap.ErrSignature, ws.exchange(&altered).Payload.Code)
	require.Equal(t, pap.TypeDisclosureAccepted, ws.exchange(offer).Payload.Type, "the refusals changed nothing")

	require.Equal(t, pap.TypeSessionClosed, ws.exchange(script.Close()).Payload.Type)
	ws.requireClosed(websocket.StatusNormalClosure)
}

func TestBadFramesCloseTheConnection(t *testing.T) {
	s := paptest.ServeTLS(t, newHandler(t, papws.HandlerConfig{}))
	token := paptest.JSON(t, paptest.NewScript(t).Token())
	for name, c := range map[string]struct {
		frame []byte
		want  websocket.StatusCode
	}{
		"not JSON":      {[]byte("hello"), websocket.StatusInvalidFramePayloadData},
		"bare message":  {[]byte(`{"type":"SessionDidAck"}`), websocket.StatusInvalidFramePayloadData},
		"two envelopes": {bytes.Repeat(token, 2), websocket.StatusInvalidFramePayloadData},
		"too large":     {bytes.Repeat([]byte(" "), pap.MaxMessageSize+1), websocket.StatusMessageTooBig},
	} {
		t.Run(name, func(t *testing.T) {
			ws := dial(t, s)
			require.NoError(t, ws.Write(t.Context(), websocket.MessageText, c.frame))
			ws.requireClosed(c.want)
		})
	}
}

func TestClientRefusesBadFrames(t *testing.T) {
	for want, frame := range map[pap.Code]struct {
		typ  websocket.MessageType
		data []byte
	}{
		pap.ErrMalformed: {websocket.MessageBinary, paptest.JSON(t, paptest.NewScript(t).Token())},
		pap.ErrLimit:     {websocket.MessageText, make([]byte, pap.MaxMessageSize+1)},
	} {
		s := paptest.ServeTLS(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if ws, err := websocket.Accept(w, r, nil); err == nil {
				_, _, _ = ws.Read(r.Context())
				_ = ws.Write(r.Context(), frame.typ, frame.data)
				_, _, _ = ws.Read(r.Context())
				_ = ws.CloseNow()
			}
		}))
		_, err := paptest.Initiator(t, pap.InitiatorConfig{}).Run(t.Context(), newClient(t, s), paptest.Request())
		require.ErrorIs(t, err, want)
	}
}

func TestTLSIsRequired(t *testing.T) {
	for _, cfg := range []papws.ClientConfig{{}, {URL: "ws://127.0.0.1"}, {URL: "ws://a.example", InsecureLoopback: true}, {URL: "https://a.example"}} {
		_, err := papws.NewClient(cfg)
		require.ErrorIs(t, err, pap.ErrConfig, cfg.URL)
	}
	_, err := papws.NewHandler(papws.HandlerConfig{})
	require.ErrorIs(t, err, pap.ErrConfig)

	from := func(addr string, cfg papws.HandlerConfig) *papws.Client {
		h := newHandler(t, cfg)
		return newClient(t, paptest.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			r.RemoteAddr = addr
			h.ServeHTTP(w, r)
		})))
	}
	for _, c := range []*papws.Client{from("127.0.0.1:1", papws.HandlerConfig{}), from("192.0.2.1:1", papws.HandlerConfig{InsecureLoopback: true})} {
		_, err := c.Connect(t.Context(), nil)
		require.ErrorIs(t, err, pap.ErrTransport)
		require.ErrorContains(t, err, "wss only")
	}
	paptest.RequireSession(t, from("127.0.0.1:1", papws.HandlerConfig{InsecureLoopback: true}))
	paptest.RequireSession(t, from("192.0.2.1:1", papws.HandlerConfig{AllowTLSProxy: true}))
}

func TestOrigins(t *testing.T) {
	s := paptest.ServeTLS(t, newHandler(t, papws.HandlerConfig{Origins: []string{"https://*.good.example"}}))
	for origin, want := range map[string]int{"https://app.good.example": http.StatusSwitchingProtocols, "https://other.example": http.StatusForbidden} {
		ws, resp, err := websocket.Dial(t.Context(), endpoint(s), &websocket.DialOptions{HTTPClient: s.Client(), HTTPHeader: http.Header{"Origin": {origin}}}) //nolint:bodyclose // Dial closes it
		require.Equal(t, want, resp.StatusCode)
		if err == nil {
			require.NoError(t, ws.CloseNow())
		}
	}
}

func TestBadOriginPatternIsRefusedAtOnce(t *testing.T) {
	_, err := papws.NewHandler(papws.HandlerConfig{Receiver: paptest.Receiver(t, pap.ReceiverConfig{}), Origins: []string{"https://[a.example"}})
	require.ErrorIs(t, err, pap.ErrConfig)
}

func TestHandshakeErrorsAreShort(t *testing.T) {
	long := strings.Repeat("x", 20_000)
	var reported error
	r := httptest.NewRequest(http.MethodGet, "https://a.example", nil)
	r.Header.Set("Connection", long)
	newHandler(t, papws.HandlerConfig{OnEvent: func(e pap.Event) { reported = e.Err }}).ServeHTTP(httptest.NewRecorder(), r)
	_, err := newClient(t, paptest.ServeTLS(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Connection", long)
		w.WriteHeader(http.StatusSwitchingProtocols)
	}))).Connect(t.Context(), nil)
	for _, err := range []error{reported, err} {
		require.ErrorIs(t, err, pap.ErrTransport)
		require.Less(t, len(err.Error()), 500)
	}
}

func TestClientFollowsNoRedirect(t *testing.T) {
	agent := paptest.ServeTLS(t, newHandler(t, papws.HandlerConfig{}))
	_, err := newClient(t, paptest.ServeTLS(t, http.RedirectHandler(agent.URL, http.StatusTemporaryRedirect))).Connect(t.Context(), nil)
	require.ErrorContains(t, err, "HTTP 307")
}

func TestSessionEndsWithItsConnectionOrItsReceiver(t *testing.T) {
	ended := make(chan error, 2)
	receiver := paptest.Receiver(t, pap.ReceiverConfig{OnEvent: func(e pap.Event) {
		if e.Kind == pap.EventEnded {
			ended <- e.Err
		}
	}})
	s := paptest.ServeTLS(t, newHandler(t, papws.HandlerConfig{Receiver: receiver}))
	first, second := dial(t, s), dial(t, s)
	first.exchange(paptest.NewScript(t).Token())
	second.exchange(paptest.NewScript(t).Token())
	require.NoError(t, first.CloseNow())
	require.ErrorIs(t, <-ended, pap.ErrTransport)

	go receiver.Close()
	second.requireClosed(websocket.StatusNormalClosure)
	require.ErrorIs(t, <-ended, pap.ErrClosed)
}

func TestCancelledReceiveKeepsTheConnection(t *testing.T) {
	c, err := newClient(t, paptest.ServeTLS(t, newHandler(t, papws.HandlerConfig{}))).Connect(t.Context(), nil)
	require.NoError(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
	defer cancel()
	_, err = c.Receive(ctx)
	require.ErrorIs(t, err, context.DeadlineExceeded)
	require.NoError(t, c.Send(t.Context(), paptest.NewScript(t).Token()))
	reply, err := c.Receive(t.Context())
	require.NoError(t, err)
	require.Equal(t, pap.TypeTokenAccepted, reply.Payload.Type)

	require.NoError(t, c.Close())
	require.NoError(t, c.Close())
	require.ErrorIs(t, c.Send(t.Context(), reply), pap.ErrClosed)
}

func TestFlood(t *testing.T) {
	s := paptest.Serve(t, newHandler(t, papws.HandlerConfig{
		InsecureLoopback: true, ClientKey: paptest.ClientKey, Limits: papws.Limits{ConnectionsPerClient: paptest.FloodShare},
	}))
	const upgrade = "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: "
	paptest.Flood{
		Server: s, Head: "GET / HTTP/1.1\r\nHost: a\r\n", Stall: upgrade + "AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n", Garbage: upgrade + "short\r\n\r\n",
		Good: func() { paptest.RequireSession(t, newClient(t, s)) },
	}.Run(t)
}
