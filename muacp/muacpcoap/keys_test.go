package muacpcoap_test

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/muacpcose"
	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/edhoc"
	"github.com/agentproto/agentproto/muacp/internal/coap"
	"github.com/agentproto/agentproto/muacp/internal/testnet"
	"github.com/agentproto/agentproto/muacp/muacpcoap"
	"github.com/agentproto/agentproto/muacp/oscore"
)

const edhocPath = ".well-known/edhoc"

// agreeing returns nodes "a" and "b" that trust each other's credentials.
func (w *world) agreeing() (a, b *testnet.Node, parties map[string]*edhoc.Party) {
	parties = testnet.Parties(w, "a", "b")
	a = w.node("a", muacp.Config{}, muacpcoap.Config{EDHOC: parties["a"]})
	b = w.node("b", muacp.Config{}, muacpcoap.Config{EDHOC: parties["b"]})
	a.Locate(w, b)
	return a, b, parties
}

// restart replaces a node with a new one at its address.
func (w *world) restart(n *testnet.Node, transport muacpcoap.Config) *testnet.Node {
	require.NoError(w, n.Close())
	return testnet.Start(w, n.Name, w.ListenAt(n.Endpoint.Addr()), muacp.Config{}, transport)
}

func TestKeysAreAgreedOnceOnFirstUse(t *testing.T) {
	simulate(t, func(w *world) {
		a, b, _ := w.agreeing()
		var wg sync.WaitGroup
		for range 10 {
			wg.Go(func() {
				_, err := a.Ping(w.Context(), "b")
				assert.NoError(w, err)
			})
		}
		wg.Wait()
		ask(w, b, "a", muacp.AtLeastOnce, nil)
		require.Equal(w, 1, a.Events(muacpcoap.EventKeysAgreed, nil))
		require.Equal(w, 1, b.Events(muacpcoap.EventKeysAgreed, nil))
		require.Zero(w, b.Endpoint.Stats().Handshakes)
	})
}

func TestUntrustedPeers(t *testing.T) {
	simulate(t, func(w *world) {
		a, b, parties := w.agreeing()
		parties["b"].RemovePeer("a")
		_, err := a.Ping(w.Context(), "b")
		require.ErrorIs(w, err, muacp.ErrUnreachable)
		require.ErrorIs(w, err, edhoc.ErrUnknownCredential)
		require.Equal(w, 1, b.Events(muacpcoap.EventKeysFailed, edhoc.ErrUnknownCredential))
		require.Equal(w, muacpcoap.Stats{}, b.Endpoint.Stats())

		impostor := w.restart(b, muacpcoap.Config{EDHOC: testnet.Parties(w, "a", "b")["b"]})
		_, err = a.Ping(w.Context(), "b")
		require.ErrorIs(w, err, edhoc.ErrUnknownCredential)
		require.Nil(w, a.Keys.Context("b"))

		w.restart(impostor, muacpcoap.Config{})
		_, err = a.Ping(w.Context(), "b")
		require.ErrorContains(w, err, "4.04 for /.well-known/edhoc")
		require.ErrorIs(w, a.Endpoint.Rekey(w.Context(), "c"), muacp.ErrConfig)
	})
}

func TestForgedMessage4(t *testing.T) {
	simulate(t, func(w *world) {
		a, b, _ := w.agreeing()
		b.Tap.SetFault(func(datagram []byte) []time.Duration {
			if m, _ := coap.Parse(datagram); len(m.Payload) == 9 {
				m.Payload[8] ^= 1
			}
			return []time.Duration{0}
		})
		require.ErrorIs(w, a.Endpoint.Rekey(w.Context(), "b"), edhoc.ErrAuthentication)
		require.Nil(w, a.Keys.Context("b"))
	})
}

func TestRemovePeer(t *testing.T) {
	simulate(t, func(w *world) {
		a, b, _ := w.agreeing()
		ask(w, a, "b", muacp.AtLeastOnce, nil)
		require.NoError(w, b.Endpoint.RemovePeer(w.Context(), "a"))
		_, err := a.Ask(w.Context(), "b", muacp.AtLeastOnce, muacp.Content{})
		require.ErrorIs(w, err, edhoc.ErrUnknownCredential, "its keys fail, and then its credential")
		require.EqualValues(w, 1, b.Handled.Load())
		require.Equal(w, muacpcoap.Stats{}, b.Endpoint.Stats())
	})
}

func TestRemovePeerDuringAHandshake(t *testing.T) {
	simulate(t, func(w *world) {
		a, b, _ := w.agreeing()
		b.Tap.SetFault(func([]byte) []time.Duration { return []time.Duration{time.Second} })
		time.AfterFunc(1500*time.Millisecond, func() { assert.NoError(w, a.Endpoint.RemovePeer(w.Context(), "b")) })
		require.ErrorIs(w, a.Endpoint.Rekey(w.Context(), "b"), muacp.ErrUnreachable)
		require.Nil(w, a.Keys.Context("b"), "message_4 came too late to bring it back")
	})
}

func TestRotationLosesNothing(t *testing.T) {
	simulate(t, func(w *world) {
		a, b, _ := w.agreeing()
		ask(w, a, "b", muacp.AtLeastOnce, nil)
		first := a.Keys.Context("b")
		time.Sleep(24 * time.Hour)
		for range 20 {
			ask(w, a, "b", muacp.AtMostOnce, nil)
		}
		synctest.Wait()
		require.NotSame(w, first, a.Keys.Context("b"))
		require.Equal(w, 2, b.Events(muacpcoap.EventKeysAgreed, nil))

		time.Sleep(6 * time.Minute)
		_, err := first.ProtectRequest(w.Context(), nil, testnet.Hex("40 01 0000"), new(oscore.Exchange))
		require.ErrorIs(w, err, oscore.ErrRetired)
		ask(w, b, "a", muacp.AtMostOnce, nil)
	})
}

func TestBothEndsInitiateAtOnce(t *testing.T) {
	for range 10 {
		simulate(t, func(w *world) {
			a, b, _ := w.agreeing()
			b.Locate(w, a)
			var wg sync.WaitGroup
			for n, peer := range map[*testnet.Node]string{a: "b", b: "a"} {
				n.Tap.SetFault(func([]byte) []time.Duration { return []time.Duration{10 * time.Millisecond} })
				wg.Go(func() { assert.NoError(w, n.Endpoint.Rekey(w.Context(), peer)) })
			}
			wg.Wait()
			time.Sleep(10 * time.Minute) // only the current keys are left
			ask(w, a, "b", muacp.AtMostOnce, nil)
			ask(w, b, "a", muacp.AtMostOnce, nil)
		})
	}
}

func TestPeerThatLostItsKeys(t *testing.T) {
	simulate(t, func(w *world) {
		a, b, parties := w.agreeing()
		ask(w, a, "b", muacp.AtLeastOnce, nil)
		b = w.restart(b, muacpcoap.Config{EDHOC: parties["b"]})
		ask(w, a, "b", muacp.AtLeastOnce, nil)

		b = w.restart(b, muacpcoap.Config{EDHOC: parties["b"]})
		for range 10 {
			time.Sleep(10 * time.Second)
			require.NoError(w, a.Tell(w.Context(), "b", muacp.FireAndForget, muacp.Content{Topic: "t"}))
		}
		synctest.Wait()
		require.EqualValues(w, 7, b.Handled.Load(), "a sender that wants no replies notices after three")
	})
}

func TestRestartWithAStore(t *testing.T) {
	simulate(t, func(w *world) {
		stores := map[string]oscore.Store{"a": oscore.NewMemoryStore(), "b": oscore.NewMemoryStore()}
		resumed := func(name string) muacpcoap.Config { return muacpcoap.Config{Keys: testnet.Keyring(w, stores[name])} }
		a, b := w.node("a", muacp.Config{}, resumed("a")), w.node("b", muacp.Config{}, resumed("b"))
		testnet.Join(w, a, b)
		ask(w, a, "b", muacp.FireAndForget, nil)
		old := a.Tap.Take()[0].Data

		b = w.restart(b, resumed("b"))
		replayer := testnet.Stranger(w, w.Listen(), b)
		replayer.Send(old)
		require.LessOrEqual(w, len(replayer.Next()), len(old), "a challenge")
		require.NoError(w, a.Tell(w.Context(), "b", muacp.FireAndForget, muacp.Content{Topic: "t"}))
		synctest.Wait()
		require.EqualValues(w, 1, b.Handled.Load(), "the TELL answered its challenge, and the replay did not")
		replayer = testnet.Stranger(w, w.Listen(), b)
		replayer.Send(old)
		replayer.Silence()

		a, b = w.restart(a, resumed("a")), w.restart(b, resumed("b"))
		a.Locate(w, b)
		began := time.Now()
		ask(w, a, "b", muacp.AtLeastOnce, noise(3000))
		ask(w, b, "a", muacp.AtMostOnce, nil)
		require.Zero(w, time.Since(began), "no timeout was needed")
		require.Equal(w, 1, b.Events(muacpcoap.EventChallenged, nil))
	})
}

type brokenStore struct{ oscore.Store }

func (brokenStore) Reserve(context.Context, oscore.ID, uint64) (uint64, error) {
	return 0, errors.New("disk full")
}

func TestStoreFailureSendsNothing(t *testing.T) {
	simulate(t, func(w *world) {
		a := w.node("a", muacp.Config{}, muacpcoap.Config{Keys: testnet.Keyring(w, brokenStore{oscore.NewMemoryStore()})})
		r := w.raw(a)
		require.ErrorIs(w, (<-asking(a, w, muacp.AtLeastOnce, nil)).err, muacp.ErrUnavailable)
		r.Silence()
	})
}

func TestNamelessContextIsRefused(t *testing.T) {
	simulate(t, func(w *world) {
		b := w.plainNode("b")
		b.Trust(w, "")
		r := testnet.Stranger(w, w.Listen(), b)
		var err error
		r.Keys, err = oscore.NewContext(w.Context(), oscore.Config{Material: testnet.Material("", "b"), AllowFirstUse: true})
		require.NoError(w, err)
		r.Send(r.Envelope(testnet.Hex("0001 0001 00 00 0000")))
		r.Silence()
		require.Equal(w, 1, b.Events(muacpcoap.EventDropped, muacp.ErrConfig))
	})
}

// handshake takes a raw peer as far as message_3.
func handshake(w *world, r *testnet.Raw, party *edhoc.Party) (*edhoc.Session, []byte) {
	initiator, message1, err := party.Initiate(w.Context(), "b", []byte{7})
	require.NoError(w, err)
	request := r.Request(coap.POST, edhocPath, coap.Fields{}, append([]byte{0xF5}, message1...))
	r.Send(request)
	response := r.Next()
	r.Send(request)
	require.Equal(w, response, r.Next(), "a copy of message_1 starts nothing")
	session, message3, err := initiator.Finish(r.Open(response).Payload)
	require.NoError(w, err)
	return session, message3
}

func TestOnlyItsSenderCanSpendAHandshake(t *testing.T) {
	simulate(t, func(w *world) {
		_, b, parties := w.agreeing()
		r, other := testnet.Stranger(w, w.Listen(), b), testnet.Stranger(w, w.Listen(), b)
		session, message3 := handshake(w, r, parties["a"])
		body := append(muacpcose.AppendIdentifier(nil, session.OSCORE().SenderID), message3...)
		require.Equal(w, coap.BadRequest, other.Do(coap.POST, edhocPath, coap.Fields{}, body).Code)
		request := r.Request(coap.POST, edhocPath, coap.Fields{}, body)
		for range 2 {
			r.Send(request)
			require.NoError(w, session.VerifyMessage4(r.Open(r.Next()).Payload))
			for range 1100 { // more than the replies kept for strangers
				other.Do(coap.POST, edhocPath, coap.Fields{}, body)
			}
		}
		require.Equal(w, coap.BadRequest, r.Do(coap.POST, edhocPath, coap.Fields{}, body).Code, "and only once")
	})
}

func TestCombinedRequest(t *testing.T) {
	simulate(t, func(w *world) {
		_, b, parties := w.agreeing()
		combined := func(damage byte) (*testnet.Raw, []byte) {
			r := testnet.Stranger(w, w.Listen(), b)
			session, message3 := handshake(w, r, parties["a"])
			var err error
			r.Keys, err = oscore.NewContext(w.Context(), oscore.Config{Material: session.OSCORE(), Negotiated: true})
			require.NoError(w, err)
			m, _ := coap.Parse(r.Envelope(rawAsk(1, []byte("x"))))
			message3[5] ^= damage
			m.Payload = slices.Concat(message3, m.Payload)
			return r, coap.AppendWithOption(nil, m, coap.EDHOC, nil)
		}
		r, request := combined(1)
		r.Send(request)
		require.Equal(w, coap.BadRequest, r.Open(r.Next()).Code)
		require.Nil(w, b.Keys.Context("a"))

		r, request = combined(0)
		r.Send(request)
		response := r.Next()
		require.Equal(w, "x", string(r.Open(response).Payload[8:]))
		r.Send(request)
		require.Equal(w, response, r.Next())
		require.EqualValues(w, 1, b.Handled.Load())

		m, _ := coap.Parse(r.Envelope(rawAsk(2, nil)))
		m.Payload[0] = 0 // not a byte string
		r.Send(coap.AppendWithOption(nil, m, coap.EDHOC, nil))
		require.Equal(w, coap.BadRequest, r.Open(r.Next()).Code)
		r.Send(testnet.Hex("40 02 0001 d0 08")) // the EDHOC option without OSCORE
		require.Equal(w, coap.BadRequest, r.Open(r.Next()).Code)

		r, request = combined(0)
		parties["b"].RemovePeer("a")
		r.Send(request)
		require.EqualValues(w, 1, r.Open(r.Next()).Payload[0], "the only error code of RFC 9668, section 3.3.1")
	})
}

func TestARejectedResponderIsTold(t *testing.T) {
	simulate(t, func(w *world) {
		a, b, parties := w.agreeing()
		require.NoError(w, parties["a"].SetPeer("b", another(w)))
		require.ErrorIs(w, a.Endpoint.Rekey(w.Context(), "b"), edhoc.ErrUnknownCredential)
		synctest.Wait()
		require.Equal(w, 1, b.Events(muacpcoap.EventKeysFailed, edhoc.ErrUnknownCredential))
		require.Equal(w, muacpcoap.Stats{}, b.Endpoint.Stats())
		require.Zero(w, a.Endpoint.Stats().Sending)
	})
}

// A proxy acknowledges for a peer, whether or not that still has its keys.
func TestAcknowledgementsDoNotHideLostKeys(t *testing.T) {
	simulate(t, func(w *world) {
		a, b, _ := w.agreeing()
		ask(w, a, "b", muacp.AtLeastOnce, nil)
		require.NoError(w, b.Close())
		r := testnet.Stranger(w, w.ListenAt(b.Endpoint.Addr()), a)
		ctx, cancel := context.WithCancel(w.Context())
		defer cancel()
		go func() {
			for ctx.Err() == nil {
				_, _ = a.Ask(ctx, "b", muacp.AtLeastOnce, muacp.Content{})
			}
		}()
		for range 3 {
			m, _ := coap.Parse(r.Next())
			require.True(w, m.Options.Has(coap.OSCORE))
			r.Send(coap.Header{Type: coap.Acknowledgement, ID: m.ID}.Append(nil))
		}
		m, _ := coap.Parse(r.Next())
		require.True(w, m.Options.PathIs(edhocPath))
	})
}
