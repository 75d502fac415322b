package didcomm_test

import (
	"context"
	"crypto/ecdh"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/papjose"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/didcomm"
	"github.com/agentproto/agentproto/pap/internal/paptest"
	"github.com/agentproto/agentproto/pap/internal/web"
)

func newHandler(t *testing.T) *didcomm.Handler {
	return must(didcomm.NewHandler(didcomm.HandlerConfig{
		Receiver: paptest.Receiver(t, pap.ReceiverConfig{}), Key: agreement("agent"),
		ClientKey: paptest.ClientKey, Limits: didcomm.Limits{ConcurrentPerClient: paptest.FloodShare},
	}))
}

func newClient(s *httptest.Server, cfg didcomm.ClientConfig) *didcomm.Client {
	cfg.URL, cfg.HTTPClient, cfg.InsecureLoopback = s.URL, s.Client(), true
	return must(didcomm.NewClient(cfg))
}

func algorithm(t *testing.T, data []byte) string {
	var jwe struct{ Protected string }
	var header struct{ Alg string }
	paptest.Decode(t, data, &jwe)
	paptest.Decode(t, must(jose.Decode(jwe.Protected)), &header)
	return header.Alg
}

func TestOnlyTheTokenIsAnonymous(t *testing.T) {
	for wrap, first := range map[bool]string{false: "ECDH-ES", true: "ECDH-ES+A256KW"} {
		tap := &paptest.Tap{Handler: newHandler(t)}
		paptest.RequireSession(t, newClient(paptest.ServeTLS(t, tap), didcomm.ClientConfig{WrapKey: wrap}))
		require.Len(t, tap.Seen(), 6)
		for i, x := range tap.Seen() {
			want := "ECDH-1PU+A256KW"
			require.Equal(t, want, algorithm(t, x.Response))
			if i == 0 {
				want = first
			}
			require.Equal(t, want, algorithm(t, x.Request))
			require.NotContains(t, string(x.Request)+string(x.Response), "private question")
		}
	}
}

func TestHandlerRefusalsChangeNothing(t *testing.T) {
	s, script := paptest.ServeTLS(t, newHandler(t)), paptest.NewScript(t)
	post := func(data []byte) *web.Response { return paptest.Post(t, s, "/", papjose.TypeEncrypted, data) }
	exchange := func(data []byte) *pap.Message {
		resp := post(data)
		require.Equal(t, http.StatusOK, resp.Status, "%s", resp.Body)
		return must(didcomm.Unpack(resp.Body, keysOf("session"))).Envelope.Payload
	}
	auth := func(e *pap.Envelope) []byte { return must(didcomm.Authcrypt(e, agreement("session"))) }

	token := script.Token()
	plain := must(didcomm.Plaintext(token))
	require.ErrorIs(t, post(plain).Unexpected("it"), didcomm.ErrProtection)
	require.ErrorIs(t, post(anoncrypt(paptest.Edit(t, plain, `"from"`, `"expires_time":1,"from"`), token.Recipient)).Unexpected("it"), pap.ErrExpired)
	require.ErrorIs(t, post(anoncrypt(bare(), token.Recipient)).Unexpected("it"), pap.ErrEnvelope)
	require.Equal(t, http.StatusUnsupportedMediaType, paptest.Post(t, s, "/", web.JSON, must(didcomm.Anoncrypt(token))).Status)
	accepted := exchange(must(didcomm.Anoncrypt(token)))
	require.Equal(t, pap.ErrReplay, exchange(must(didcomm.Anoncrypt(token))).Code)
	require.Equal(t, pap.TypeSessionDIDAck, exchange(must(didcomm.Anoncrypt(script.ExchangeDID(accepted)))).Type)

	offer := script.Offer()
	require.ErrorIs(t, post(must(didcomm.Anoncrypt(offer))).Unexpected("it"), didcomm.ErrProtection)
	require.ErrorIs(t, post(must(didcomm.Sign(offer, paptest.Key("session")))).Unexpected("it"), didcomm.ErrProtection)
	sent := auth(offer)
	require.Equal(t, pap.TypeDisclosureAccepted, exchange(sent).Type)
	require.Equal(t, pap.ErrSequence, exchange(sent).Code)

	require.Equal(t, pap.TypeSessionClosed, exchange(auth(script.Close())).Type)
	require.ErrorIs(t, post(sent).Unexpected("it"), didcomm.ErrNoKey, "the key went with the session")
}

func TestClientRequiresProtectedReplies(t *testing.T) {
	for name, pack := range map[string]func(*pap.Envelope) ([]byte, error){"plaintext": didcomm.Plaintext, "anoncrypt": didcomm.Anoncrypt} {
		receiver := paptest.Receiver(t, pap.ReceiverConfig{})
		s := paptest.ServeTLS(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			m := must(didcomm.Unpack(must(io.ReadAll(r.Body)), func(to pap.DID) ecdh.KeyExchanger {
				if key, live := receiver.SessionKey(to); live {
					return must(key.X25519())
				}
				return agreement("agent")
			}))
			reply, _ := receiver.HandleEnvelope(r.Context(), m.Envelope)
			w.Header().Set("Content-Type", papjose.TypeEncrypted)
			_, _ = w.Write(must(pack(reply)))
		}))
		_, err := paptest.Initiator(t, pap.InitiatorConfig{}).Run(t.Context(), newClient(s, didcomm.ClientConfig{}), paptest.Request())
		require.ErrorIs(t, err, didcomm.ErrProtection, name)
	}
}

func TestWhatEndsTLSCannotSpeakForTheAgent(t *testing.T) {
	for code, want := range map[pap.Code]pap.Code{pap.ErrDoubleSpend: pap.ErrTransport, didcomm.ErrNoKey: didcomm.ErrNoKey} {
		s := paptest.ServeTLS(t, paptest.Refusal(code))
		_, err := paptest.Initiator(t, pap.InitiatorConfig{}).Run(t.Context(), newClient(s, didcomm.ClientConfig{}), paptest.Request())
		require.ErrorIs(t, err, want)
		require.NotErrorIs(t, err, pap.ErrDoubleSpend)
	}
}

// Whatever ends TLS reads the session DIDs in each header after the token's, and
// so can encrypt to the initiator.
func TestWhatEndsTLSCannotForgeARefusal(t *testing.T) {
	byProxy := func(e *pap.Envelope) ([]byte, error) {
		e.Sender = did("proxy")
		return didcomm.Authcrypt(e, agreement("proxy"))
	}
	byAgent := func(e *pap.Envelope) ([]byte, error) {
		token := paptest.NewScript(t).Token()
		token.Sender = e.Recipient // the agent refuses this, to the initiator
		return paptest.Post(t, paptest.Serve(t, newHandler(t)), "/", papjose.TypeEncrypted, must(didcomm.Anoncrypt(token))).Body, nil
	}
	for phase := int32(2); phase <= 5; phase++ {
		for name, pack := range map[string]func(*pap.Envelope) ([]byte, error){"anoncrypt": didcomm.Anoncrypt, "authcrypt": byProxy, "reflected": byAgent} {
			agent := newHandler(t)
			var requests atomic.Int32
			s := paptest.ServeTLS(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if requests.Add(1) != phase {
					agent.ServeHTTP(w, r)
					return
				}
				initiator, _, _ := strings.Cut(must(papjose.ParseJWE(must(io.ReadAll(r.Body)))).Sender, "#")
				w.Header().Set("Content-Type", papjose.TypeEncrypted)
				_, _ = w.Write(must(pack(&pap.Envelope{
					ID: "e", Sender: did("agent"), Recipient: pap.DID(initiator), Timestamp: time.Now(), Payload: pap.ErrorMessage(pap.ErrDoubleSpend),
				})))
			}))
			_, err := paptest.Initiator(t, pap.InitiatorConfig{}).Run(t.Context(), newClient(s, didcomm.ClientConfig{}), paptest.Request())
			assert.ErrorIs(t, err, didcomm.ErrProtection, "%s in phase %d", name, phase)
			assert.NotErrorIs(t, err, pap.ErrDoubleSpend, "%s in phase %d", name, phase)
		}
	}
}

func TestTimeout(t *testing.T) {
	c := newClient(paptest.Serve(t, paptest.Silence), didcomm.ClientConfig{Timeout: 20 * time.Millisecond})
	_, err := paptest.Initiator(t, pap.InitiatorConfig{}).Run(t.Context(), c, paptest.Request())
	require.ErrorIs(t, err, context.DeadlineExceeded)
}

func TestReceiveNeedsARequest(t *testing.T) {
	c := must(newClient(paptest.Serve(t, paptest.Silence), didcomm.ClientConfig{}).Connect(t.Context(), must(pap.NewSessionKey())))
	_, err := c.Receive(t.Context())
	require.ErrorIs(t, err, pap.ErrState)
}

func TestConfig(t *testing.T) {
	for _, cfg := range []didcomm.ClientConfig{{}, {URL: "http://127.0.0.1"}, {URL: "https://a.example", Timeout: -1}} {
		_, err := didcomm.NewClient(cfg)
		require.ErrorIs(t, err, pap.ErrConfig)
	}
	receiver := paptest.Receiver(t, pap.ReceiverConfig{})
	for _, cfg := range []didcomm.HandlerConfig{{}, {Receiver: receiver}, {Receiver: receiver, Key: agreement("x")}} {
		_, err := didcomm.NewHandler(cfg)
		require.ErrorIs(t, err, pap.ErrConfig)
	}
}

func TestFlood(t *testing.T) {
	s := paptest.Serve(t, newHandler(t))
	paptest.SlowPost(s, "/", papjose.TypeEncrypted, func() { paptest.RequireSession(t, newClient(s, didcomm.ClientConfig{})) }).Run(t)
}
