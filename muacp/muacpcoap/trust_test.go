package muacpcoap_test

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/edhoc"
	"github.com/agentproto/agentproto/muacp/internal/testnet"
	"github.com/agentproto/agentproto/muacp/muacpcoap"
	"github.com/agentproto/agentproto/muacp/oscore"
)

func TestAgreedKeysEndWithTheTrustInTheirCredential(t *testing.T) {
	for name, c := range map[string]struct{ replace, restart, noParty bool }{
		"removed": {}, "replaced": {replace: true},
		"removed at a restart": {restart: true}, "replaced at a restart": {replace: true, restart: true},
		"restarted without EDHOC": {restart: true, noParty: true},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				parties, store := testnet.Parties(w, "a", "b"), oscore.NewMemoryStore()
				a := w.node("a", muacp.Config{}, muacpcoap.Config{EDHOC: parties["a"]})
				b := w.node("b", muacp.Config{}, muacpcoap.Config{EDHOC: parties["b"], Keys: testnet.Keyring(w, store)})
				a.Locate(w, b)
				ask(w, a, "b", muacp.AtLeastOnce, nil)

				party := parties["b"]
				switch {
				case c.noParty:
					party = nil
				case c.replace:
					require.NoError(w, party.SetPeer("a", another(w)))
				default:
					party.RemovePeer("a")
				}
				if c.restart {
					b = w.restart(b, muacpcoap.Config{EDHOC: party, Keys: testnet.Keyring(w, store)})
				}
				b.Locate(w, a)
				b.Handled.Store(0)
				b.Tap.Take()

				_, err := a.Ask(w.Context(), "b", muacp.AtMostOnce, muacp.Content{})
				require.ErrorIs(w, err, muacp.ErrTimeout)
				require.Empty(w, b.Tap.Take(), "not even a challenge")
				require.Equal(w, 1, b.Events(muacpcoap.EventDropped, edhoc.ErrUnknownCredential))
				_, err = b.Ask(w.Context(), "a", muacp.AtMostOnce, muacp.Content{})
				require.ErrorIs(w, err, muacp.ErrUnreachable)
				require.Zero(w, a.Handled.Load()+b.Handled.Load())
			})
		})
	}
}

// another returns a credential whose key no node has.
func another(w *world) *edhoc.Credential { return testnet.Parties(w, "x", "y")["x"].Peer("y") }

func TestTrustThatEndsDuringAnExchange(t *testing.T) {
	for _, ender := range []string{"asker", "answerer"} {
		simulate(t, func(w *world) {
			parties := testnet.Parties(w, "asker", "answerer")
			a := w.node("asker", muacp.Config{}, muacpcoap.Config{EDHOC: parties["asker"]})
			b := w.node("answerer", muacp.Config{OnAsk: func(_ context.Context, r *muacp.Request) (muacp.Content, error) {
				parties[ender].RemovePeer("asker")
				parties[ender].RemovePeer("answerer")
				return r.Content, nil
			}}, muacpcoap.Config{EDHOC: parties["answerer"]})
			a.Locate(w, b)
			_, err := a.Ask(w.Context(), "answerer", muacp.AtMostOnce, muacp.Content{})
			require.ErrorIs(w, err, muacp.ErrTimeout, ender)
		})
	}
}

func TestTrustThatEndsWhileARequestQueues(t *testing.T) {
	simulate(t, func(w *world) {
		a, b, parties := w.agreeing()
		a = w.restart(a, muacpcoap.Config{EDHOC: parties["a"], Limits: muacpcoap.Limits{InFlight: 1}})
		a.Locate(w, b)
		ask(w, a, "b", muacp.AtLeastOnce, nil)
		b.Tap.SetFault(testnet.Lose)
		var wg sync.WaitGroup
		for range 2 {
			wg.Go(func() { assert.Error(w, a.Tell(w.Context(), "b", muacp.AtMostOnce, muacp.Content{Topic: "t"})) })
		}
		synctest.Wait()
		parties["a"].RemovePeer("b")
		wg.Wait()
		require.EqualValues(w, 2, b.Handled.Load(), "the ASK, and the TELL that had left")
	})
}

func TestANewCredentialGetsNewKeys(t *testing.T) {
	simulate(t, func(w *world) {
		a, b, parties := w.agreeing()
		ask(w, a, "b", muacp.AtLeastOnce, nil)
		renewed := testnet.Parties(w, "a", "b")
		require.NoError(w, renewed["b"].SetPeer("a", parties["b"].Peer("a")))
		require.NoError(w, parties["a"].SetPeer("b", renewed["a"].Peer("b")))
		w.restart(b, muacpcoap.Config{EDHOC: renewed["b"]})
		ask(w, a, "b", muacp.AtMostOnce, nil)
		synctest.Wait()
		require.Equal(w, 2, a.Events(muacpcoap.EventKeysAgreed, nil))
	})
}
