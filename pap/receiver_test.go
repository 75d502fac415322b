package pap_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
	fx "github.com/agentproto/agentproto/pap/internal/fixture"
)

func TestOneTokenOpensOneSession(t *testing.T) {
	r := fx.Receiver(t)
	m := presentation(t, fx.Chain(t, time.Now()))
	var opened, replayed atomic.Int32
	var all sync.WaitGroup
	start := make(chan struct{})
	for range 100 {
		all.Go(func() {
			<-start
			switch reply, err := r.HandleMessage(t.Context(), "", m); {
			case err == nil && reply.Type == pap.TypeTokenAccepted:
				opened.Add(1)
			case errors.Is(err, pap.ErrReplay) && reply.Type == pap.TypeTokenRejected:
				replayed.Add(1)
			}
		})
	}
	close(start)
	all.Wait()
	require.EqualValues(t, 1, opened.Load())
	require.EqualValues(t, 99, replayed.Load())
}

func TestRefusedTokenSpendsNothing(t *testing.T) {
	now := time.Now()
	r := fx.Receiver(t, func(c *pap.ReceiverConfig) { c.Limits.SessionBytes, c.Limits.Sessions, c.Now = 4096, 1, at(now) })
	good := fx.Token(t, now)
	token := func(signer fx.Party, change func(*pap.Token)) func(*pap.Message) {
		return func(m *pap.Message) {
			change(m.Token)
			require.NoError(t, m.Token.Sign(signer))
		}
	}
	scope := func(s pap.Scope) func(*pap.Message) {
		return func(m *pap.Message) { m.Chain = root(t, now, func(terms *pap.Terms) { terms.Scope = s }) }
	}
	for name, c := range map[string]struct {
		change func(*pap.Message)
		code   pap.Code
		rule   string
	}{
		"no chain":           {func(m *pap.Message) { m.Chain = nil }, pap.ErrNoMandate, "3.1"},
		"another's chain":    {token(fx.Stranger, func(t *pap.Token) { t.Issuer = fx.Stranger.DID }), pap.ErrIssuer, "3.1"},
		"a parent's chain":   {func(m *pap.Message) { m.Chain = m.Chain[:2] }, pap.ErrIssuer, "3.1"},
		"unsigned":           {func(m *pap.Message) { m.Token.Signature = "" }, pap.ErrUnsigned, "6.2.2"},
		"algorithm":          {func(m *pap.Message) { m.Token.Algorithm = "ES256" }, pap.ErrAlgorithm, "16.1"},
		"nonce with a path":  {func(m *pap.Message) { m.Token.Nonce = "../x" }, pap.ErrMalformed, "6.2"},
		"from the future":    {token(fx.Booker, func(t *pap.Token) { t.IssuedAt = now.Add(time.Hour) }), pap.ErrNotYet, "16.9"},
		"before the restart": {token(fx.Booker, func(t *pap.Token) { t.IssuedAt = now.Add(-1) }), pap.ErrRestart, "16.3"},
		"long-lived":         {token(fx.Booker, func(t *pap.Token) { t.ExpiresAt = now.Add(25 * time.Hour) }), pap.ErrLimit, "16.3"},
		"action not granted": {token(fx.Booker, func(t *pap.Token) { t.Action = fx.Search }), pap.ErrNotPermitted, "5.4.1"},
		"object not granted": {scope(fx.Scope(fx.Reserve, fx.Lodging)), pap.ErrNotPermitted, "5.4.1"},
		"object not offered": {func(m *pap.Message) { m.Object = fx.Lodging }, pap.ErrUnsupported, "6.3.1"},
		"object is text":     {func(m *pap.Message) { m.Object = "a\nb" }, pap.ErrMalformed, "5.4.2"},
		"unknown condition":  {scope(conditioned(`{"max":500}`)), pap.ErrNotPermitted, "5.4.2"},
		"large chain":        {scope(conditioned(`{"a":"` + strings.Repeat("a", 4096) + `"}`)), pap.ErrLimit, ""},
	} {
		t.Run(name, func(t *testing.T) {
			m := &pap.Message{Type: pap.TypeTokenPresentation, Token: new(*good), Chain: fx.Chain(t, now)}
			c.change(m)
			reply, err := r.HandleMessage(t.Context(), "", m)
			fx.Broke(t, err, c.code, c.rule)
			require.Equal(t, pap.TypeTokenRejected, reply.Type)
			require.Equal(t, c.code, reply.Code)
			require.Contains(t, reply.Reason, c.rule)
		})
	}
	_, err := r.HandleMessage(t.Context(), "", &pap.Message{Type: pap.TypeTokenPresentation, Token: good, Chain: fx.Chain(t, now)})
	require.NoError(t, err)
}

func TestRefusedOfferChangesNothing(t *testing.T) {
	revoked := &fx.Revoked{DID: fx.NewParty("old registrar").DID}
	s := drive(t, fx.Receiver(t, func(c *pap.ReceiverConfig) {
		c.Actions[0].Requires, c.Limits.SessionBytes = []string{"schema:Person.name"}, 4096
		c.Trust.ClaimIssuers, c.Trust.Revocations = []pap.DID{revoked.DID, fx.NewParty("registrar").DID}, revoked
	}), fx.Chain(t, time.Now()), 2)
	changed := func(change func(*pap.Message)) *pap.Message {
		m := offer(t, fx.Principal, "name")
		change(m)
		return m
	}
	fx.Broke(t, s.send(offer(t, fx.Principal, "name", "email")), pap.ErrDisclosure, "16.7")
	fx.Broke(t, s.send(offer(t, fx.Principal, "nationality")), pap.ErrUndisclosed, "9.1")
	fx.Broke(t, s.send(offer(t, fx.Stranger, "name")), pap.ErrUntrusted, "7.5")
	fx.Broke(t, s.send(offer(t, fx.NewParty("old registrar"), "name")), pap.ErrRevoked, "13.5.5")
	fx.Broke(t, s.send(changed(func(m *pap.Message) { m.Commitment = nil })), pap.ErrCommitment, "6.3.3")
	fx.Broke(t, s.send(changed(func(m *pap.Message) { m.Disclosures[0] = []byte(`{"name":"Alice"}`) })), pap.ErrMalformed, "7.3")
	fx.Broke(t, s.send(changed(func(m *pap.Message) { m.Disclosures = append(m.Disclosures, m.Disclosures[0]) })), pap.ErrMalformed, "7.3")
	fx.Broke(t, s.send(changed(func(m *pap.Message) { m.Payment = strings.Repeat("a", 4096) })), pap.ErrLimit, "")
	s.must(offer(t, fx.NewParty("registrar"), "name"))
	require.Contains(t, string(s.must(s.message(4)).Result), "Alice")
}

func TestReceiverSignsOnlyWhatHappened(t *testing.T) {
	var kept []*pap.VerifiedReceipt
	keepErr := errDown
	s := drive(t, fx.Receiver(t, func(c *pap.ReceiverConfig) {
		c.OnReceipt = func(_ context.Context, r *pap.VerifiedReceipt) error {
			if keepErr == nil {
				kept = append(kept, r)
			}
			return keepErr
		}
	}), fx.Chain(t, time.Now()), 4)
	hash := b64(make([]byte, 32))
	for _, change := range []func(*pap.Receipt){
		func(r *pap.Receipt) { r.SessionID = "other" },
		func(r *pap.Receipt) { r.Action = fx.Search },
		func(r *pap.Receipt) { r.Receiver = fx.Stranger.DID },
		func(r *pap.Receipt) { r.DisclosedByInitiator = []string{fx.Name} },
		func(r *pap.Receipt) { r.DisclosedByReceiver = []string{"operator:refund_owed"} },
		func(r *pap.Receipt) { r.PaymentCommitment = hash },
		func(r *pap.Receipt) { r.DisclosureHash = hash },
		func(r *pap.Receipt) { r.Timestamp = r.Timestamp.Add(time.Hour) },
		func(r *pap.Receipt) { r.Timestamp = r.Timestamp.Add(-time.Hour) },
	} {
		fx.Broke(t, s.send(s.receipt(change)), pap.ErrReceipt, "11.3")
	}
	other := *s
	other.key = sessionKey(t)
	fx.Broke(t, s.send(other.message(5)), pap.ErrReceipt, "11.3")
	fx.Broke(t, s.send(s.receipt(func(r *pap.Receipt) { r.Executed = "booked for ALICE" })), pap.ErrReceipt, "11.5")
	fx.Broke(t, s.send(s.receipt(func(r *pap.Receipt) { r.Returned = "Alice's ticket" })), pap.ErrReceipt, "11.5")

	reply, err := s.r.HandleMessage(t.Context(), s.id, s.message(5))
	require.ErrorIs(t, err, pap.ErrUnavailable)
	require.NotContains(t, string(fx.JSON(t, reply)), "hunter2")
	keepErr = nil
	receipt := s.must(s.message(5)).Receipt
	require.Len(t, kept, 1)
	require.Equal(t, receipt, kept[0].Receipt())
}

func TestSessionDIDMustBeFresh(t *testing.T) {
	s := drive(t, fx.Receiver(t), fx.Chain(t, time.Now()), 1)
	for _, did := range []pap.DID{s.peer, fx.Airline.DID, fx.Principal.DID, "did:key:zInitSess"} {
		require.ErrorIs(t, s.send(&pap.Message{Type: pap.TypeSessionDIDExchange, InitiatorSessionDID: did}), pap.ErrDID)
	}
	fx.Broke(t, s.send(&pap.Message{Type: pap.TypeSessionClose, SessionID: "other"}), pap.ErrEnvelope, "6.3.6")
	fx.Broke(t, s.send(&pap.Message{Type: pap.TypeSessionDIDAck}), pap.ErrUnexpected, "8.1")
	fx.Broke(t, s.send(nil), pap.ErrMalformed, "8.1")
	s.must(s.message(2))
}

func TestForgedEnvelopeChangesNothing(t *testing.T) {
	r := fx.Receiver(t)
	var last *pap.Envelope
	s, err := fx.Initiator(t).Open(t.Context(), relay{r: r, request: func(e *pap.Envelope) { last = e }}, fx.Booking())
	require.NoError(t, err)
	defer s.Close()
	for want, change := range map[pap.Code]func(*pap.Envelope){
		pap.ErrUnsigned:  func(e *pap.Envelope) { e.Signature = nil },
		pap.ErrSignature: func(*pap.Envelope) {},
		pap.ErrEnvelope:  func(e *pap.Envelope) { e.Sender = fx.Stranger.DID; require.NoError(t, e.Sign(fx.Stranger)) },
	} {
		e := *last
		e.Sequence, e.Payload = 1<<40, &pap.Message{Type: pap.TypeSessionClose, SessionID: e.SessionID}
		change(&e)
		reply, err := r.HandleEnvelope(t.Context(), &e)
		fx.Broke(t, err, want, "8.2.2")
		require.Nil(t, reply.Signature, "the session key signed for a stranger")
	}
	misrouted := *last
	misrouted.Recipient = fx.Stranger.DID
	_, err = r.HandleEnvelope(t.Context(), &misrouted)
	fx.Broke(t, err, pap.ErrEnvelope, "8.2.2")
	_, err = r.HandleMessage(t.Context(), last.SessionID, &pap.Message{Type: pap.TypeExecute})
	fx.Broke(t, err, pap.ErrSession, "6.1") // a bare message cannot go round the signatures
	_, err = r.HandleEnvelope(t.Context(), nil)
	fx.Broke(t, err, pap.ErrMalformed, "8.2")

	_, err = s.Execute(t.Context())
	require.NoError(t, err)
}

// The draft lets phases 1 and 2 go unsigned, from the orchestrator's own DID.
func TestEnvelopesUnsignedUntilPhase2(t *testing.T) {
	r, key := fx.Receiver(t), sessionKey(t)
	e := &pap.Envelope{ID: "e", Sender: fx.Booker.DID, Recipient: fx.Stranger.DID, Timestamp: t0, Payload: presentation(t, fx.Chain(t, time.Now()))}
	_, err := r.HandleEnvelope(t.Context(), e)
	fx.Broke(t, err, pap.ErrEnvelope, "8.2.2")
	e.Recipient = fx.Airline.DID
	accepted, err := r.HandleEnvelope(t.Context(), e)
	require.NoError(t, err)
	send := func(m *pap.Message) error {
		e.SessionID, e.Recipient, e.Payload, e.Sequence = accepted.SessionID, accepted.Sender, m, e.Sequence+1
		_, err := r.HandleEnvelope(t.Context(), e)
		return err
	}
	fx.Broke(t, send(offer(t, fx.Principal)), pap.ErrState, "6.1")
	require.NoError(t, send(&pap.Message{Type: pap.TypeSessionDIDExchange, InitiatorSessionDID: key.DID()}))
	e.Sender = key.DID()
	fx.Broke(t, send(offer(t, fx.Principal)), pap.ErrUnsigned, "8.2.2")
}

func TestHandlerSeesTheCall(t *testing.T) {
	var got *pap.Call
	r := fx.Receiver(t, func(c *pap.ReceiverConfig) {
		c.Actions = []pap.Action{{Type: fx.Reserve, Conditions: []string{"max"}, Handler: func(_ context.Context, call *pap.Call) (pap.Result, error) {
			got = call
			return pap.Result{Outcome: pap.OutcomePartial, Continuity: []byte(`{"b":2}`)}, nil
		}}}
	})
	scope := conditioned(`{"max":500}`)
	scope.Actions[0].Object = ""
	req := fx.Booking()
	req.Input, req.Continuity = []byte(`{"to":"LIS"}`), []byte(`{"a":1}`)
	tx, err := fx.Initiator(t, func(c *pap.InitiatorConfig) {
		c.Chain = root(t, time.Now(), func(terms *pap.Terms) { terms.Scope = scope })
	}).Run(t.Context(), r, req)
	require.NoError(t, err)

	receipt := tx.Receipt.Receipt()
	require.Equal(t, &pap.Call{
		Initiator: receipt.Initiator, Issuer: fx.Booker.DID, Chain: got.Chain, Grant: scope.Actions[0], Object: fx.Flight,
		Claims: got.Claims, ClaimsIssuer: fx.Booker.DID, SessionOnly: true, Retention: pap.RetentionNotRequired,
		Input: req.Input, Continuity: req.Continuity,
	}, got)
	require.Equal(t, fx.Principal.DID, got.Chain.Principal())
	require.Equal(t, []string{fx.Name, fx.Nationality}, got.Claims.Properties())
	require.JSONEq(t, `{}`, string(tx.Result))
	require.JSONEq(t, `{"b":2}`, string(tx.Continuity))
	require.Equal(t, pap.OutcomePartial, receipt.Attestations[1].Outcome)
}

func TestHandlerFailureEndsTheSession(t *testing.T) {
	for name, c := range map[string]struct {
		handle func() (pap.Result, error)
		code   pap.Code
		told   string
	}{
		"error":     {func() (pap.Result, error) { return pap.Result{}, errDown }, pap.ErrExecution, "the action failed"},
		"panic":     {func() (pap.Result, error) { panic(errDown) }, pap.ErrExecution, "the action failed"},
		"not JSON":  {func() (pap.Result, error) { return pap.Result{Value: []byte("hunter2")}, nil }, pap.ErrExecution, "the action ran"},
		"statement": {func() (pap.Result, error) { return pap.Result{Statements: []string{"hunter2"}}, nil }, pap.ErrExecution, "the action ran"},
		"own code": {func() (pap.Result, error) {
			return pap.Result{}, &pap.Error{Code: "SoldOut", Detail: "no seats", Err: errDown}
		}, "SoldOut", "no seats"},
	} {
		t.Run(name, func(t *testing.T) {
			r := fx.Receiver(t, func(cfg *pap.ReceiverConfig) {
				cfg.Actions[0].Handler = func(context.Context, *pap.Call) (pap.Result, error) { return c.handle() }
			})
			for _, transport := range bindings(r) {
				_, err := fx.Initiator(t).Run(t.Context(), transport, fx.Booking())
				require.ErrorIs(t, err, c.code)
				require.ErrorContains(t, err, c.told)
				require.NotContains(t, err.Error(), "hunter2")
			}
			s := drive(t, r, fx.Chain(t, time.Now()), 3)
			require.ErrorIs(t, s.send(s.message(4)), c.code)
			require.ErrorIs(t, s.send(s.message(4)), pap.ErrSession)
		})
	}
}

// A handler that calls another agent fails as itself: the codes and DIDs of
// that session say nothing true about this one.
func TestHandlerDoesNotPassOnItsOwnSessionsErrors(t *testing.T) {
	for name, downstream := range map[string]func(context.Context) error{
		"open": func(ctx context.Context) error {
			i := fx.Initiator(t, func(c *pap.InitiatorConfig) { c.Revocations = &fx.Revoked{DID: fx.Airline.DID} })
			_, err := i.Run(ctx, fx.Receiver(t), fx.Booking())
			return err
		},
		"execute": func(ctx context.Context) error {
			s, err := fx.Initiator(t).Open(ctx, fx.Receiver(t), fx.Booking())
			if err == nil {
				s.Close()
				_, err = s.Execute(ctx)
			}
			return fmt.Errorf("the supplier: %w", err)
		},
		"finish": func(ctx context.Context) error {
			forge := on(pap.TypeReceiptCoSigned, func(e *pap.Envelope) { e.Payload.Receipt.Returned = "nothing" })
			_, err := fx.Initiator(t).Run(ctx, relay{r: fx.Receiver(t), binding: pap.BindingBare, reply: forge}, fx.Booking())
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := drive(t, fx.Receiver(t, func(c *pap.ReceiverConfig) {
				c.Actions[0].Handler = func(ctx context.Context, _ *pap.Call) (pap.Result, error) { return pap.Result{}, downstream(ctx) }
			}), fx.Chain(t, time.Now()), 3)
			reply, _ := s.r.HandleMessage(t.Context(), s.id, s.message(4))
			require.Equal(t, pap.ErrExecution, reply.Code)
			require.Equal(t, "the action failed", reply.Text)
		})
	}
}

// silentEnclave is an Attester that has no evidence to give, and no error.
type silentEnclave json.RawMessage

func (e silentEnclave) Attest(context.Context, string, pap.DID) (json.RawMessage, error) {
	return json.RawMessage(e), nil
}

func TestAttesterWithoutEvidenceOpensNoSession(t *testing.T) {
	for _, evidence := range []silentEnclave{nil, {}, silentEnclave("null")} {
		r := fx.Receiver(t, func(c *pap.ReceiverConfig) { c.Attester = evidence })
		_, err := r.HandleMessage(t.Context(), "", presentation(t, fx.Chain(t, time.Now())))
		require.ErrorIs(t, err, pap.ErrAttestation)
	}
}

func TestAuthorityIsCheckedAgainAtExecution(t *testing.T) {
	revoked := &fx.Revoked{}
	s := drive(t, fx.Receiver(t, func(c *pap.ReceiverConfig) { c.Trust.Revocations = revoked }), fx.Chain(t, time.Now()), 3)
	revoked.Err = errDown
	require.ErrorIs(t, s.send(s.message(4)), pap.ErrUnavailable)
	*revoked = fx.Revoked{DID: fx.Planner.DID}
	require.ErrorIs(t, s.send(s.message(4)), pap.ErrRevoked)
	require.ErrorIs(t, s.send(s.message(4)), pap.ErrSession)
}

func TestBareTokens(t *testing.T) {
	var got *pap.Call
	revoked := &fx.Revoked{}
	r := fx.Receiver(t, func(c *pap.ReceiverConfig) {
		c.Trust = pap.Trust{BareTokenIssuers: []pap.DID{fx.Booker.DID}, Revocations: revoked}
		c.Actions[0].Handler = func(_ context.Context, call *pap.Call) (pap.Result, error) {
			got = call
			return pap.Result{}, nil
		}
	})
	s := drive(t, r, nil, 2)
	opaque := []json.RawMessage{[]byte(`{"@type":"SearchAction","query":"x"}`)}
	s.must(&pap.Message{Type: pap.TypeDisclosureOffer, Disclosures: opaque})
	s.must(s.message(4))
	require.Nil(t, got.Chain)
	require.Equal(t, opaque, got.Unverified)
	require.Empty(t, got.Claims.Properties())

	holder, err := pap.NewInitiator(pap.InitiatorConfig{AllowBareTokens: true})
	require.NoError(t, err)
	req := pap.Request{Token: fx.Token(t, time.Now()), Disclose: []string{"name"}}
	_, err = holder.Run(t.Context(), r, req)
	fx.Broke(t, err, pap.ErrDisclosure, "16.7")
	req.Disclose, revoked.DID = nil, fx.Booker.DID
	_, err = holder.Run(t.Context(), r, req)
	require.ErrorIs(t, err, pap.ErrRevoked)
	revoked.DID = ""
	_, err = holder.Run(t.Context(), r, req)
	require.NoError(t, err)
}

func TestBareIssuerIsCheckedAgainAtExecution(t *testing.T) {
	revoked := &fx.Revoked{}
	s := drive(t, fx.Receiver(t, func(c *pap.ReceiverConfig) {
		c.Trust = pap.Trust{BareTokenIssuers: []pap.DID{fx.Booker.DID}, Revocations: revoked}
	}), nil, 2)
	s.must(offer(t, fx.Booker))
	revoked.DID = fx.Booker.DID
	require.ErrorIs(t, s.send(s.message(4)), pap.ErrRevoked)
}

func TestSignedPresentationPinsItsKey(t *testing.T) {
	r, key := fx.Receiver(t), sessionKey(t)
	e := &pap.Envelope{ID: "e", Sender: key.DID(), Recipient: fx.Airline.DID, Timestamp: t0, Payload: presentation(t, fx.Chain(t, time.Now()))}
	require.NoError(t, e.Sign(key))
	e.Payload.Object = fx.Flight
	_, err := r.HandleEnvelope(t.Context(), e)
	fx.Broke(t, err, pap.ErrSignature, "8.2.2")
	e.Payload.Object = ""
	accepted, err := r.HandleEnvelope(t.Context(), e)
	require.NoError(t, err)

	e.SessionID, e.Recipient, e.Sequence = accepted.SessionID, accepted.Sender, 1
	e.Payload = &pap.Message{Type: pap.TypeSessionDIDExchange, InitiatorSessionDID: sessionKey(t).DID()}
	require.NoError(t, e.Sign(key))
	_, err = r.HandleEnvelope(t.Context(), e)
	fx.Broke(t, err, pap.ErrEnvelope, "6.3.2")
}
