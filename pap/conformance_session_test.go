package pap_test

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
	fx "github.com/agentproto/agentproto/pap/internal/fixture"
)

func conformSessions(t *testing.T) {
	t.Run("C-25_state_machine", func(t *testing.T) {
		s, err := fx.Initiator(t).Open(t.Context(), fx.Receiver(t), fx.Booking())
		require.NoError(t, err)
		require.Equal(t, pap.StateOpen, s.State())
		_, err = s.Execute(t.Context())
		require.NoError(t, err)
		require.Equal(t, pap.StateExecuted, s.State())
		_, err = s.Finish(t.Context(), pap.OutcomeFulfilled)
		require.NoError(t, err)
		require.Equal(t, pap.StateClosed, s.State())
		_, err = s.Execute(t.Context())
		fx.Broke(t, err, pap.ErrClosed, "6.1")
	})
	t.Run("C-26_invalid_transition", func(t *testing.T) {
		s := drive(t, fx.Receiver(t), fx.Chain(t, time.Now()), 1)
		for due := 2; due <= 6; due++ {
			for phase := 2; phase <= 5; phase++ {
				if phase != due {
					fx.Broke(t, s.send(s.message(phase)), pap.ErrState, "6.1")
				}
			}
			s.must(s.message(due))
		}
	})
	t.Run("C-27_early_close", func(t *testing.T) {
		r := fx.Receiver(t)
		for last := 1; last <= 4; last++ {
			s := drive(t, r, fx.Chain(t, time.Now()), last)
			key, _ := r.SessionKey(s.peer)
			require.Equal(t, pap.TypeSessionClosed, s.must(s.message(6)).Type)
			fx.Broke(t, s.send(s.message(last+1)), pap.ErrSession, "6.1")
			_, err := key.X25519()
			fx.Broke(t, err, pap.ErrClosed, "4.4")
		}
	})
}

func conformDisclosures(t *testing.T) {
	t.Run("C-28_commitment", func(t *testing.T) {
		c, all := disclose(t, fx.Principal, "name", "email", "nationality", "telephone")
		var hashes []string
		for _, d := range all {
			sum := sha256.Sum256(fmt.Appendf(nil, `{"salt":"%s","key":"%s","value":%s}`, d.Salt, d.Key, d.Value))
			hashes = append(hashes, b64(sum[:]))
		}
		slices.Sort(hashes)
		require.Equal(t, hashes, c.Hashes)
		list, _ := json.Marshal(hashes)
		form := fmt.Appendf(nil, `{"disclosure_hashes":%s,"issuer":"%s"}`, list, fx.Principal.DID)
		require.Equal(t, b64(ed25519.Sign(fx.Principal.PrivateKey, form)), c.Signature)
		require.NoError(t, c.Verify(all))
	})
	t.Run("C-29_not_in_commitment", func(t *testing.T) {
		s := drive(t, fx.Receiver(t), fx.Chain(t, time.Now()), 2)
		m := offer(t, fx.Principal, "name")
		m.Disclosures = offer(t, fx.Principal, "name").Disclosures
		fx.Broke(t, s.send(m), pap.ErrCommitment, "7.5")
		fx.Broke(t, s.send(s.message(3)), pap.ErrSession, "6.1") // section 6.3.3 closes the session
	})
	t.Run("C-30_unsigned_commitment", func(t *testing.T) {
		c, disclosures := disclose(t, fx.Principal, "name")
		c.Hashes = append(c.Hashes, b64(make([]byte, 32)))
		fx.Broke(t, c.Verify(nil), pap.ErrSignature, "7.5")
		c.Signature = ""
		fx.Broke(t, c.Verify(disclosures), pap.ErrUnsigned, "7.5")
		_, _, err := fx.Claims(t).Disclose("name")
		fx.Broke(t, err, pap.ErrUnsigned, "7.4")
	})
	t.Run("C-31_zero_disclosure", func(t *testing.T) {
		r, c := fx.Receiver(t), fx.Chain(t, time.Now())
		m := offer(t, fx.Principal)
		require.Equal(t, pap.TypeDisclosureAccepted, drive(t, r, c, 2).must(m).Type)
		m.Commitment.Hashes = nil
		fx.Broke(t, drive(t, r, c, 2).send(m), pap.ErrSignature, "7.5")
		m.Commitment = nil
		require.Equal(t, pap.TypeDisclosureAccepted, drive(t, r, c, 2).must(m).Type)
	})
	t.Run("C-32_partial_disclosure", func(t *testing.T) {
		var wire []byte
		tap := relay{r: fx.Receiver(t), request: func(e *pap.Envelope) { wire = append(wire, fx.JSON(t, e)...) }}
		tx, err := fx.Initiator(t).Run(t.Context(), tap, fx.Booking())
		require.NoError(t, err)
		require.JSONEq(t, `{"@type":"FlightReservation","underName":"Alice"}`, string(tx.Result))
		require.Contains(t, string(wire), `"value":"US"`)
		require.NotContains(t, string(wire), "alice@example.com")
		require.NotContains(t, string(wire), "555-0100")
	})
}

func conformEnvelopes(t *testing.T) {
	signed := func(t *testing.T) *pap.Envelope {
		e := &pap.Envelope{
			ID: "e1", SessionID: "s1", Sender: fx.Booker.DID, Recipient: fx.Airline.DID, Sequence: 258, Timestamp: t0,
			Payload: &pap.Message{Type: pap.TypeExecutionResult, Result: json.RawMessage(`{"b":1, "a":2}`)},
		}
		require.NoError(t, e.Sign(fx.Booker))
		return e
	}
	t.Run("C-33_envelope_sign_and_verify", func(t *testing.T) {
		e, err := pap.ParseEnvelope(fx.JSON(t, signed(t)))
		require.NoError(t, err)
		digest := sha256.Sum256([]byte("s1\x00\x00\x00\x00\x00\x00\x01\x02" + `{"type":"ExecutionResult","result":{"a":2,"b":1}}`))
		require.Equal(t, ed25519.Sign(fx.Booker.PrivateKey, digest[:]), e.Signature)
		require.NoError(t, e.Verify(fx.Booker.DID))
	})
	t.Run("C-34_wrong_key", func(t *testing.T) {
		e := signed(t)
		fx.Broke(t, e.Verify(fx.Stranger.DID), pap.ErrEnvelope, "8.2.2")
		e.Sender = fx.Stranger.DID
		fx.Broke(t, e.Verify(fx.Stranger.DID), pap.ErrSignature, "8.2.2")
	})
	t.Run("C-35_out_of_sequence", func(t *testing.T) {
		r := fx.Receiver(t)
		var sent []*pap.Envelope
		s, err := fx.Initiator(t).Open(t.Context(), relay{r: r, request: func(e *pap.Envelope) { sent = append(sent, e) }}, fx.Booking())
		require.NoError(t, err)
		defer s.Close()
		for _, old := range sent[1:] {
			_, err = r.HandleEnvelope(t.Context(), old)
			fx.Broke(t, err, pap.ErrSequence, "8.2.2")
		}
		_, err = s.Execute(t.Context())
		require.NoError(t, err)
	})
	t.Run("C-36_tampering", func(t *testing.T) {
		for _, change := range []func(*pap.Envelope){
			func(e *pap.Envelope) { e.Payload.Result = json.RawMessage(`{"a":2,"b":1.0}`) },
			func(e *pap.Envelope) { e.Sequence++ },
			func(e *pap.Envelope) { e.SessionID = "s2" },
		} {
			e := signed(t)
			change(e)
			fx.Broke(t, e.Verify(fx.Booker.DID), pap.ErrSignature, "8.2.2")
		}
	})
}

func conformRetention(t *testing.T) {
	t.Run("C-47_no_retention_needs_tee", func(t *testing.T) {
		chain := root(t, time.Now(), func(terms *pap.Terms) { terms.DisclosureSet.Entries[0].NoRetention = true })
		run := func(req pap.Request, attests, verifies, contractual bool) (tx *pap.Transaction, offered bool, err error) {
			r := fx.Receiver(t, func(c *pap.ReceiverConfig) {
				if c.AllowContractualRetention = true; attests {
					c.Attester = enclave{}
				}
			})
			i := fx.Initiator(t, func(c *pap.InitiatorConfig) {
				if c.Chain, c.AllowContractualRetention = chain, contractual; verifies {
					c.Attestation = enclave{}
				}
			})
			tx, err = i.Run(t.Context(), relay{r: r, request: on(pap.TypeDisclosureOffer, func(*pap.Envelope) { offered = true })}, req)
			return tx, offered, err
		}
		for _, c := range [][2]bool{{false, false}, {true, false}, {false, true}} {
			_, offered, err := run(fx.Booking(), c[0], c[1], false)
			fx.Broke(t, err, pap.ErrRetention, "5.4.4.1")
			require.False(t, offered)
		}
		state := func(tx *pap.Transaction, _ bool, err error) pap.Retention {
			require.NoError(t, err)
			return tx.Retention
		}
		nothing := fx.Booking()
		nothing.Disclose = nil
		require.Equal(t, pap.RetentionTEEEnforced, state(run(fx.Booking(), true, true, false)))
		require.Equal(t, pap.RetentionContractualOnly, state(run(fx.Booking(), false, true, true)))
		require.Equal(t, pap.RetentionNotRequired, state(run(nothing, false, false, false)))

		s := drive(t, fx.Receiver(t), chain, 2)
		fx.Broke(t, s.send(s.message(3)), pap.ErrRetention, "5.4.4.1")
	})
}
