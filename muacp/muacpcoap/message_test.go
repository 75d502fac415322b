package muacpcoap_test

import (
	"bytes"
	"context"
	"net"
	"net/netip"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/internal/coap"
	"github.com/agentproto/agentproto/muacp/internal/testnet"
	"github.com/agentproto/agentproto/muacp/muacpcoap"
	"github.com/agentproto/agentproto/muacp/oscore"
)

func TestBackoff(t *testing.T) {
	simulate(t, func(w *world) {
		a := w.node("a", muacp.Config{Limits: muacp.Limits{Attempts: 1}}, muacpcoap.Config{})
		w.raw(a)
		require.ErrorIs(w, (<-asking(a, w, muacp.AtLeastOnce, nil)).err, muacp.ErrTimeout)
		sent := a.Tap.Take()
		require.Len(w, sent, 5)
		first := sent[1].At.Sub(sent[0].At)
		require.True(w, first >= 2*time.Second && first < 3*time.Second, first)
		for i, s := range sent {
			require.Equal(w, sent[0].Data, s.Data)
			require.Equal(w, first*(1<<i-1), s.At.Sub(sent[0].At))
		}
		require.Equal(w, 31*first, time.Since(sent[0].At))
		require.Zero(w, a.Endpoint.Stats().Sending)
	})
}

func TestOnlyTheEnvelopeIsVisible(t *testing.T) {
	simulate(t, func(w *world) {
		a, b := w.pair()
		for qos, want := range []coap.Type{coap.NonConfirmable, coap.Confirmable, coap.NonConfirmable} {
			ask(w, a, "b", muacp.QoS(qos), []byte("secret"))
			request, response := a.Tap.Take(), b.Tap.Take()
			require.Len(w, append(request, response...), 2)
			m, err := coap.Parse(request[0].Data)
			require.NoError(w, err)
			require.Equal(w, want, m.Type)
			option, _ := m.Options.Get(coap.OSCORE)
			require.Len(w, m.Options, 1+len(option), "OSCORE is the only outer option")
			require.NotContains(w, string(request[0].Data)+string(response[0].Data), "secret")
		}
	})
}

func TestSlowHandlerGetsASeparateResponse(t *testing.T) {
	simulate(t, func(w *world) {
		runs := 0
		b := w.node("b", muacp.Config{OnAsk: func(_ context.Context, r *muacp.Request) (muacp.Content, error) {
			runs++
			time.Sleep(8 * time.Second)
			return r.Content, nil
		}}, muacpcoap.Config{})
		r, began := w.raw(b), time.Now()
		request := r.Envelope(rawAsk(1, []byte("x")))
		ack := coap.Header{Type: coap.Acknowledgement, ID: 1}.Append(nil)
		r.Send(request)
		require.Equal(w, ack, r.Next())
		require.Less(w, time.Since(began), 2*time.Second, "before the first retransmission")
		r.Send(request)
		require.Equal(w, ack, r.Next())

		response := r.Next()
		m := r.Open(response)
		require.Equal(w, coap.Confirmable, m.Type)
		require.Equal(w, "x", string(m.Payload[8:]))
		require.Equal(w, response, r.Next(), "it is retransmitted")
		r.Send(coap.Header{Type: coap.Acknowledgement, ID: m.ID}.Append(nil))
		r.Send(request)
		require.Equal(w, ack, r.Next())
		r.Silence()
		require.Equal(w, 1, runs)
		require.Equal(w, muacpcoap.Stats{Peers: 1}, b.Endpoint.Stats())
	})
}

func TestSeparateResponseIsAcknowledgedEachTime(t *testing.T) {
	simulate(t, func(w *world) {
		a := w.plainNode("a")
		r := w.raw(a)
		done := asking(a, w, muacp.AtLeastOnce, nil)
		request := r.Open(r.Next())
		r.Send(coap.Header{Type: coap.Acknowledgement, ID: request.ID}.Append(nil))
		time.Sleep(10 * time.Second)
		require.Len(w, a.Tap.Take(), 1, "the ACK stopped the retransmissions")
		require.Empty(w, done, "an ACK is not an answer")

		response := r.Response(request, coap.Changed, coap.Fields{Format: testnet.Format}, tell(request, []byte("late")))
		coap.Restamp(response, coap.Confirmable, 0x1234)
		for range 2 {
			r.Send(response)
			require.Equal(w, testnet.Hex("60 00 1234"), r.Next())
		}
		require.Equal(w, "late", string((<-done).Payload))
	})
}

func TestCopyGetsTheSameResponse(t *testing.T) {
	simulate(t, func(w *world) {
		b := w.plainNode("b")
		r := w.raw(b)
		request := r.Envelope(testnet.Hex("0001 0001 20 00 0000 78")) // QoS 0, so only CoAP can tell
		r.Send(request)
		response := r.Next()
		r.Send(request)
		require.Equal(w, response, r.Next())

		elsewhere := testnet.Stranger(w, w.Listen(), b)
		elsewhere.Send(request)
		elsewhere.Silence()
		require.Equal(w, 1, b.Events(muacpcoap.EventDropped, oscore.ErrReplay))

		r.Type = coap.NonConfirmable
		request = r.Envelope(testnet.Hex("0002 0002 20 00 0000 78"))
		r.Send(request)
		r.Send(request)
		require.Equal(w, coap.NonConfirmable, r.Open(r.Next()).Type)
		r.Silence()
		require.EqualValues(w, 2, b.Handled.Load())
	})
}

func TestForgedResponsesAreIgnored(t *testing.T) {
	simulate(t, func(w *world) {
		a := w.plainNode("a")
		r := w.raw(a)
		done := asking(a, w, muacp.AtLeastOnce, nil)
		wire := r.Next()
		request := r.Open(wire)
		h := request.Header
		h.Type, h.Code = coap.Acknowledgement, coap.Changed
		r.Send(coap.Build(nil, h, "", &coap.Fields{Format: testnet.Format}, tell(request, []byte("forged"))))
		genuine := r.Response(request, coap.Changed, coap.Fields{Format: testnet.Format}, tell(request, []byte("real")))
		damaged := bytes.Clone(genuine)
		damaged[len(damaged)-1] ^= 1
		r.Send(damaged)
		elsewhere := testnet.Stranger(w, w.Listen(), a)
		elsewhere.Send(coap.Header{Type: coap.Reset, ID: h.ID}.Append(nil))
		elsewhere.Send(genuine)

		require.Equal(w, wire, r.Next(), "the request is still retransmitted")
		r.Send(genuine)
		require.Equal(w, "real", string((<-done).Payload))
		require.Equal(w, 1, a.Events(muacpcoap.EventDropped, oscore.ErrUnprotected))
		require.Equal(w, 1, a.Events(muacpcoap.EventDropped, oscore.ErrDecrypt))
	})
}

func TestCoAPErrorsBecomeCodes(t *testing.T) {
	simulate(t, func(w *world) {
		a := w.node("a", muacp.Config{Limits: muacp.Limits{Attempts: 1}}, muacpcoap.Config{})
		r := w.raw(a)
		for code, want := range map[coap.Code]muacp.Code{
			coap.NotFound: muacp.ErrUnreachable, coap.UnsupportedFormat: muacp.ErrUnreachable, coap.Forbidden: muacp.ErrForbidden,
			coap.Unavailable: muacp.ErrResourceExhausted, coap.Incomplete: muacp.ErrTimeout, coap.InternalError: muacp.ErrInternal,
			coap.BadOption: muacp.ErrMalformed, coap.Changed: muacp.ErrMalformed,
		} {
			done := asking(a, w, muacp.AtLeastOnce, nil)
			r.Send(r.Response(r.Open(r.Next()), code, coap.Fields{}, []byte("diagnostic")))
			require.ErrorIs(w, (<-done).err, want, code)
		}
	})
}

func TestResetEndsOnlyWhatIsUnprotected(t *testing.T) {
	simulate(t, func(w *world) {
		a := w.plainNode("a")
		r := w.raw(a)
		done := asking(a, w, muacp.AtLeastOnce, nil)
		request := r.Open(r.Next())
		r.Send(coap.Header{Type: coap.Reset, ID: request.ID}.Append(nil))
		time.Sleep(10 * time.Second)
		require.Len(w, a.Tap.Take(), 1)
		r.Reply(request, tell(request, nil))
		require.NoError(w, (<-done).err)

		go func() { r.Send(coap.Header{Type: coap.Reset, ID: r.Open(r.Next()).ID}.Append(nil)) }()
		_, err := a.PingPlain(w.Context(), "raw")
		require.ErrorIs(w, err, muacp.ErrUnreachable)
	})
}

func TestWrongEnvelopes(t *testing.T) {
	simulate(t, func(w *world) {
		b := w.plainNode("b")
		for _, r := range []*testnet.Raw{w.raw(b), testnet.Stranger(w, w.Listen(), b)} {
			good := coap.Fields{Format: testnet.Format}
			require.Equal(w, coap.NotFound, r.Do(coap.POST, "other", good, rawAsk(1, nil)).Code)
			require.Equal(w, coap.NotFound, r.Do(coap.POST, ".well-known/edhoc", good, nil).Code)
			require.Equal(w, coap.MethodNotAllowed, r.Do(coap.GET, "muacp", good, nil).Code)
			require.Equal(w, coap.MethodNotAllowed, r.Do(coap.POST, ".well-known/muacp", good, nil).Code)
			require.Equal(w, coap.UnsupportedFormat, r.Do(coap.POST, "muacp", coap.Fields{}, rawAsk(1, nil)).Code)
			good.Accept = coap.FormatOf(0)
			require.Equal(w, coap.NotAcceptable, r.Do(coap.POST, "muacp", good, rawAsk(1, nil)).Code)
			for _, rejected := range []string{"40 00 0007", "40 02 0007 ff", "49 02 0007", "40 45 0007", "40 e0 0007"} {
				r.Send(testnet.Hex(rejected))
				require.Equal(w, testnet.Hex("70 00 0007"), r.Next(), rejected)
			}
			for _, ignored := range []string{"", "40", "80 02 0007", "50 02 0007 ff", "60 00 0007", "70 00 0007", "60 02 0007"} {
				r.Send(testnet.Hex(ignored))
			}
			r.Silence()
		}
		require.Zero(w, b.Handled.Load())
	})
}

func TestInFlight(t *testing.T) {
	simulate(t, func(w *world) {
		a := w.node("a", muacp.Config{}, muacpcoap.Config{Limits: muacpcoap.Limits{InFlight: 2}})
		r := w.raw(a)
		var done []<-chan outcome
		for range 5 {
			done = append(done, asking(a, w, muacp.AtLeastOnce, nil))
		}
		for left := 5; left > 0; left-- {
			synctest.Wait()
			require.Equal(w, min(2, left), a.Endpoint.Stats().Sending)
			request := r.Open(r.Next())
			r.Reply(request, tell(request, nil))
		}
		for _, d := range done {
			require.NoError(w, (<-d).err)
		}
	})
}

func TestAddresses(t *testing.T) {
	simulate(t, func(w *world) {
		a, b := w.pair()
		_, err := b.Ping(w.Context(), "a")
		require.ErrorIs(w, err, muacp.ErrUnreachable, "a has not been heard from")
		ask(w, a, "b", muacp.AtLeastOnce, nil)
		ask(w, b, "a", muacp.AtLeastOnce, nil)

		// A replay from elsewhere moves nothing, and a peer that moves is followed.
		testnet.Stranger(w, w.Listen(), b).Send(a.Tap.Take()[0].Data)
		synctest.Wait()
		ask(w, b, "a", muacp.AtLeastOnce, nil)
		require.NoError(w, a.Close())
		moved := w.node("a", muacp.Config{}, muacpcoap.Config{Keys: a.Keys})
		moved.Locate(w, b)
		ask(w, moved, "b", muacp.AtLeastOnce, nil)
		ask(w, b, "a", muacp.AtLeastOnce, nil)

		require.NoError(w, b.Endpoint.SetAddress("a", a.Endpoint.Addr()))
		ask(w, moved, "b", muacp.AtLeastOnce, nil)
		_, err = b.Ping(w.Context(), "a")
		require.ErrorIs(w, err, muacp.ErrTimeout, "a configured address stays")

		for _, bad := range []string{"0.0.0.0:5683", "224.0.1.187:5683", "127.0.0.1:0"} {
			require.ErrorIs(w, b.Endpoint.SetAddress("x", netip.MustParseAddrPort(bad)), muacp.ErrConfig, bad)
		}
	})
}

func TestCloseEndsCalls(t *testing.T) {
	simulate(t, func(w *world) {
		a := w.node("a", muacp.Config{}, muacpcoap.Config{Limits: muacpcoap.Limits{InFlight: 1}})
		w.raw(a)
		sent, queued := asking(a, w, muacp.AtLeastOnce, nil), asking(a, w, muacp.AtLeastOnce, nil)
		synctest.Wait()
		require.NoError(w, a.Endpoint.Close())
		require.ErrorIs(w, (<-sent).err, muacp.ErrClosed)
		require.ErrorIs(w, (<-queued).err, muacp.ErrClosed)
		require.ErrorIs(w, (<-asking(a, w, muacp.AtLeastOnce, nil)).err, muacp.ErrClosed)
	})
}

func TestBadConfig(t *testing.T) {
	keys := testnet.Keyring(t, nil)
	for name, cfg := range map[string]muacpcoap.Config{
		"no trust":   {},
		"block size": {Keys: keys, Limits: muacpcoap.Limits{BlockSize: 1000}},
		"negative":   {Keys: keys, Limits: muacpcoap.Limits{AckTimeout: -1}},
		"no address": {Keys: keys, Addresses: map[string]netip.AddrPort{"x": {}}},
	} {
		_, err := muacpcoap.Listen("127.0.0.1:0", cfg)
		require.ErrorIs(t, err, muacp.ErrConfig, name)
	}
	e, err := muacpcoap.Listen("127.0.0.1:0", muacpcoap.Config{Keys: keys})
	require.NoError(t, err)
	a, err := muacp.NewAgent(muacp.Config{Transport: e})
	require.NoError(t, err)
	_, err = muacp.NewAgent(muacp.Config{Transport: e})
	require.ErrorIs(t, err, muacp.ErrConfig)
	require.NoError(t, a.Close())
}

// underChaos runs QoS 1 ASKs over links that lose, double and reorder a fifth of
// the datagrams each way, the key exchange included.
func underChaos(t *testing.T, listen func() net.PacketConn, ackTimeout time.Duration, asks int) {
	runs, parties := make([]atomic.Int32, asks), testnet.Parties(t, "a", "b")
	limits := muacpcoap.Limits{AckTimeout: ackTimeout}
	a := testnet.Start(t, "a", listen(), muacp.Config{}, muacpcoap.Config{EDHOC: parties["a"], Limits: limits})
	b := testnet.Start(t, "b", listen(), muacp.Config{OnAsk: func(_ context.Context, r *muacp.Request) (muacp.Content, error) {
		i, err := strconv.Atoi(r.Topic)
		if runs[i].Add(1); i%7 == 0 {
			time.Sleep(ackTimeout) // so that the response is a separate one
		}
		return r.Content, err
	}}, muacpcoap.Config{EDHOC: parties["b"], Limits: limits})
	a.Locate(t, b)
	a.Tap.SetFault(testnet.Chaos(1, 3*ackTimeout))
	b.Tap.SetFault(testnet.Chaos(2, 3*ackTimeout))

	var next, answered atomic.Int32
	var wg sync.WaitGroup
	for range 32 {
		wg.Go(func() {
			for i := int(next.Add(1)) - 1; i < asks; i = int(next.Add(1)) - 1 {
				question := muacp.Content{Topic: strconv.Itoa(i), Payload: noise(1 + i%10/9*3000)}
				ctx, cancel := context.WithTimeout(t.Context(), 200*ackTimeout)
				answer, err := a.Ask(ctx, "b", muacp.AtLeastOnce, question)
				if cancel(); err != nil {
					assert.ErrorIs(t, err, muacp.ErrTimeout)
				} else if answered.Add(1); assert.Equal(t, question, answer) {
					assert.EqualValues(t, 1, runs[i].Load())
				}
			}
		})
	}
	wg.Wait()
	for i := range runs {
		require.LessOrEqual(t, runs[i].Load(), int32(1), "ASK %d", i)
	}
	t.Logf("%d of %d answered, in %d datagrams", answered.Load(), asks, len(a.Tap.Take())+len(b.Tap.Take()))
	require.Greater(t, int(answered.Load()), asks*3/4)
}

func TestLossDuplicationAndReordering(t *testing.T) {
	t.Run("simulated", func(t *testing.T) {
		simulate(t, func(w *world) { underChaos(w.T, w.Listen, 2*time.Second, 3000) })
	})
	t.Run("loopback", func(t *testing.T) {
		underChaos(t, func() net.PacketConn { return testnet.Loopback(t) }, 10*time.Millisecond, 300)
	})
}

func TestARelayedFailureNamesNoAddress(t *testing.T) {
	simulate(t, func(w *world) {
		var b *testnet.Node
		b = w.node("b", muacp.Config{Limits: muacp.Limits{Timeout: time.Second}, OnAsk: func(ctx context.Context, r *muacp.Request) (muacp.Content, error) {
			_, err := b.Ask(ctx, "raw", muacp.AtMostOnce, r.Content)
			assert.ErrorContains(w, err, "127.0.0.1")
			return muacp.Content{}, err
		}}, muacpcoap.Config{})
		a := w.plainNode("a")
		testnet.Join(w, a, b)
		w.raw(b)
		_, err := a.Ask(w.Context(), "b", muacp.AtLeastOnce, muacp.Content{})
		require.Equal(w, &muacp.Error{Code: muacp.ErrTimeout, Remote: true}, err)
	})
}

func TestOptionsThatCannotBeServed(t *testing.T) {
	simulate(t, func(w *world) {
		b := w.plainNode("b")
		for _, r := range []*testnet.Raw{w.raw(b), testnet.Stranger(w, w.Listen(), b)} {
			for number, want := range map[coap.Number]coap.Code{
				2049: coap.BadOption, coap.Block1: coap.BadRequest, coap.Block2: coap.BadRequest, coap.ProxyScheme: coap.ProxyingNotSupported,
			} {
				r.Extra = func(m coap.Message) []byte { return coap.AppendWithOption(nil, m, number, []byte{7}) }
				r.Type = coap.Confirmable
				require.Equal(w, want, r.Do(coap.POST, "muacp", coap.Fields{Format: testnet.Format}, rawAsk(1, nil)).Code, number)
				if r.Type = coap.NonConfirmable; want == coap.BadOption { // RFC 7252, section 5.4.1
					r.Send(r.Envelope(rawAsk(1, nil)))
					r.Silence()
				}
			}
		}
		require.Zero(w, b.Handled.Load())
		require.Zero(w, b.Endpoint.Stats().Serving)
	})
}
