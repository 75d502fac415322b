package pap_test

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
	fx "github.com/agentproto/agentproto/pap/internal/fixture"
)

func TestRunOnEveryBinding(t *testing.T) {
	for name, transport := range bindings(fx.Receiver(t)) {
		for _, form := range []pap.Form{pap.FormDraft, pap.FormReference} {
			var kinds []pap.EventKind
			tx, err := fx.Initiator(t, func(c *pap.InitiatorConfig) {
				c.Form, c.OnEvent = form, func(e pap.Event) { kinds = append(kinds, e.Kind) }
			}).Run(t.Context(), transport, fx.Booking())
			require.NoError(t, err, name)
			require.True(t, tx.Receipt.Bilateral())
			require.Equal(t, "schema:FlightReservation returned", tx.Receipt.Receipt().Returned)
			require.Equal(t, []pap.EventKind{pap.EventAccepted, pap.EventExecuted, pap.EventReceipt, pap.EventEnded}, kinds)
		}
	}
}

func TestInitiatorContactsNobodyOutsideItsMandate(t *testing.T) {
	now, revoked := time.Now(), &fx.Revoked{DID: fx.Stranger.DID}
	i := fx.Initiator(t, func(c *pap.InitiatorConfig) {
		c.Now, c.Revocations = func() time.Time { return now }, revoked
		c.Claims, _ = pap.ParseClaims([]byte(`{"name":"Alice","email":"alice@example.com"}`))
	})
	run := func(change func(*pap.Request)) error {
		req := fx.Booking()
		req.Disclose = nil
		change(&req)
		_, err := i.Run(t.Context(), relay{r: fx.Receiver(t), request: func(*pap.Envelope) { t.Error("a message was sent") }}, req)
		return err
	}
	fx.Broke(t, run(func(r *pap.Request) { r.Action = fx.Search }), pap.ErrNotPermitted, "5.4.1")
	fx.Broke(t, run(func(r *pap.Request) { r.Object = "" }), pap.ErrNotPermitted, "5.4.1")
	fx.Broke(t, run(func(r *pap.Request) { r.Disclose = []string{"email"} }), pap.ErrDisclosure, "16.7")
	fx.Broke(t, run(func(r *pap.Request) { r.Disclose = []string{"nationality"} }), pap.ErrUndisclosed, "7.3")
	require.ErrorIs(t, run(func(r *pap.Request) { r.Target = "" }), pap.ErrConfig)
	require.ErrorIs(t, run(func(r *pap.Request) { r.Target = fx.Stranger.DID }), pap.ErrRevoked)
	require.ErrorIs(t, run(func(r *pap.Request) { r.Input = []byte("{") }), pap.ErrMalformed)
	require.ErrorIs(t, run(func(r *pap.Request) { r.Payment = strings.Repeat("a", pap.MaxMessageSize) }), pap.ErrLimit)
	now = now.Add(3 * time.Hour)
	fx.Broke(t, run(func(*pap.Request) {}), pap.ErrExpired, "5.7")
}

func TestInitiatorDisclosesNothingToAnImpostor(t *testing.T) {
	r := fx.Receiver(t, func(c *pap.ReceiverConfig) { c.Attester = enclave{} })
	run := func(skip bool, change func(*pap.Message)) (offered bool, err error) {
		_, err = fx.Initiator(t, func(c *pap.InitiatorConfig) { c.InsecureSkipReceiverProof, c.Attestation = skip, enclave{} }).Run(t.Context(), relay{
			r: r, binding: pap.BindingBare,
			request: on(pap.TypeDisclosureOffer, func(*pap.Envelope) { offered = true }),
			reply:   on(pap.TypeTokenAccepted, func(e *pap.Envelope) { change(e.Payload) }),
		}, fx.Booking())
		return offered, err
	}
	var earlier pap.Message
	_, err := run(true, func(m *pap.Message) { earlier, m.ReceiverProof = *m, "" })
	require.NoError(t, err)
	for _, c := range []struct {
		want   pap.Code
		change func(*pap.Message)
	}{
		{pap.ErrUntrusted, func(m *pap.Message) { m.ReceiverProof = "" }},
		{pap.ErrSignature, func(m *pap.Message) { m.ReceiverSessionDID = fx.Stranger.DID }},
		{pap.ErrSignature, func(m *pap.Message) { *m = earlier }},
		{pap.ErrAttestation, func(m *pap.Message) { m.Attestation = earlier.Attestation }},
		{pap.ErrDID, func(m *pap.Message) { m.ReceiverSessionDID = "did:key:zRecvSess" }},
		{pap.ErrUnexpected, func(m *pap.Message) { m.Type = pap.TypeSessionDIDAck }},
	} {
		offered, err := run(false, c.change)
		require.ErrorIs(t, err, c.want)
		require.False(t, offered)
	}
}

func TestInitiatorChecksReplies(t *testing.T) {
	r := fx.Receiver(t)
	run := func(binding pap.Binding, reply func(*pap.Envelope)) (*pap.Transaction, error) {
		return fx.Initiator(t).Run(t.Context(), relay{r: r, binding: binding, reply: reply}, fx.Booking())
	}
	for want, change := range map[pap.Code]func(*pap.Envelope){
		pap.ErrSignature: func(e *pap.Envelope) { e.Payload.Result = []byte("{}") },
		pap.ErrUnsigned:  func(e *pap.Envelope) { e.Signature = nil },
		pap.ErrEnvelope:  func(e *pap.Envelope) { e.SessionID = "other" },
	} {
		_, err := run(pap.BindingEnvelope, on(pap.TypeExecutionResult, change))
		fx.Broke(t, err, want, "8.2.2")
	}

	_, err := run(pap.BindingEnvelope, on(pap.TypeExecutionResult, func(e *pap.Envelope) {
		e.Payload, e.Signature = &pap.Message{Type: pap.TypeError, Code: pap.ErrBusy, Text: "try again"}, nil
	}))
	fx.Broke(t, err, pap.ErrUnsigned, "8.2.1")
	require.NotErrorIs(t, err, pap.ErrBusy, "a forger could have the action run twice")

	var earlier *pap.Receipt
	_, err = run(pap.BindingBare, on(pap.TypeReceiptCoSigned, func(e *pap.Envelope) { earlier = e.Payload.Receipt }))
	require.NoError(t, err)
	for want, change := range map[pap.Code]func(*pap.Receipt){
		pap.ErrReceipt:   func(r *pap.Receipt) { *r = *earlier },
		pap.ErrSignature: func(r *pap.Receipt) { r.DisclosedByInitiator = nil },
		pap.ErrUnsigned:  func(r *pap.Receipt) { r.Signatures = r.Signatures[:1] },
	} {
		tx, err := run(pap.BindingBare, on(pap.TypeReceiptCoSigned, func(e *pap.Envelope) { change(e.Payload.Receipt) }))
		require.ErrorIs(t, err, want)
		require.Contains(t, string(tx.Result), "Alice", "the action ran, so its result must not be lost")
		require.Nil(t, tx.Receipt)
	}

	_, err = run(pap.BindingBare, func(e *pap.Envelope) {
		e.Payload = &pap.Message{Type: pap.TypeError, Code: "x\ny", Text: "one\nlevel=ERROR two"}
	})
	require.ErrorIs(t, err, pap.ErrRejected)
	require.NotContains(t, err.Error(), "\n")
}

// Apart from the mandate's own DIDs, nothing random appears in two sessions.
func TestSessionsShareNoIdentifier(t *testing.T) {
	r, i := fx.Receiver(t), fx.Initiator(t)
	random := regexp.MustCompile(`"[\w:-]{36,}"`)
	var seen [2][]string
	for n := range seen {
		tap := func(e *pap.Envelope) {
			m := *e.Payload
			m.Chain = nil
			text := strings.NewReplacer(string(fx.Booker.DID), "", string(fx.Airline.DID), "").Replace(string(fx.JSON(t, m)))
			seen[n] = append(seen[n], random.FindAllString(text, -1)...)
		}
		_, err := i.Run(t.Context(), relay{r: r, request: tap, reply: tap}, fx.Booking())
		require.NoError(t, err)
	}
	require.Greater(t, len(seen[0]), 20)
	for _, id := range seen[0] {
		require.NotContains(t, seen[1], id)
	}
}

// The receiver here knows of no revocation, and its clock stands still.
func TestInitiatorChecksItsAuthorityAgainAtExecution(t *testing.T) {
	for name, c := range map[string]struct {
		revoke pap.DID
		wait   time.Duration
		code   pap.Code
	}{
		"expired":        {wait: 3 * time.Hour, code: pap.ErrExpired},
		"agent revoked":  {revoke: fx.Planner.DID, code: pap.ErrRevoked},
		"target revoked": {revoke: fx.Airline.DID, code: pap.ErrRevoked},
	} {
		t.Run(name, func(t *testing.T) {
			now, revoked := t0, &fx.Revoked{}
			r := fx.Receiver(t, func(c *pap.ReceiverConfig) { c.Now = at(t0) })
			i := fx.Initiator(t, func(c *pap.InitiatorConfig) {
				c.Chain, c.Revocations, c.Now = fx.Chain(t, t0), revoked, func() time.Time { return now }
			})
			sent := on(pap.TypeExecute, func(*pap.Envelope) { t.Error("the action was requested") })
			s, err := i.Open(t.Context(), relay{r: r, request: sent}, fx.Booking())
			require.NoError(t, err)
			now, revoked.DID = now.Add(c.wait), c.revoke
			_, err = s.Execute(t.Context())
			require.ErrorIs(t, err, c.code)
			require.Equal(t, pap.StateClosed, s.State())
		})
	}
}

func TestKeysAndBearerValuesDoNotPrint(t *testing.T) {
	r := fx.Receiver(t, func(c *pap.ReceiverConfig) { c.Signer = fx.Airline.PrivateKey })
	i := fx.Initiator(t, func(c *pap.InitiatorConfig) { c.Signer = fx.Booker.PrivateKey })
	var sessionID string
	s, err := i.Open(t.Context(), relay{r: r, reply: func(e *pap.Envelope) { sessionID = e.SessionID }}, fx.Booking())
	require.NoError(t, err)
	defer s.Close()
	token := fx.Token(t, t0)
	_, disclosures := disclose(t, fx.Principal, "name")
	for secret, printed := range map[string]string{
		fx.Bytes(fx.Airline.Seed()): fx.Printed(r),
		fx.Bytes(fx.Booker.Seed()):  fx.Printed(i),
		sessionID:                   fx.Printed(s),
		token.Signature:             fx.Printed(token),
		disclosures[0].Salt:         fx.Printed(disclosures[0]),
		"hunter2":                   fx.Printed(pap.PaymentClaim{Evidence: "hunter2"}),
	} {
		assert.NotContains(t, printed, secret)
	}
}

func TestSecretsDoNotPrint(t *testing.T) {
	var out bytes.Buffer
	logger := slog.New(slog.NewJSONHandler(&out, &slog.HandlerOptions{Level: slog.LevelDebug}))
	show := func(v fmt.Formatter) {
		fmt.Fprintf(&out, "%v %+v %#v %s %x\n", v, v, v, v, v)
		logger.Info("value", "v", v)
	}
	r := fx.Receiver(t, func(c *pap.ReceiverConfig) {
		c.Logger, c.Actions[0].Handler = logger, func(ctx context.Context, call *pap.Call) (pap.Result, error) {
			show(call)
			show(call.Claims)
			return fx.Book(ctx, call)
		}
	})
	req := fx.Booking()
	req.Input = []byte(`"Alice"`)
	show(req)
	tap := func(e *pap.Envelope) { show(e); show(e.Payload) }
	tx, err := fx.Initiator(t, func(c *pap.InitiatorConfig) { c.Logger = logger }).Run(t.Context(), relay{r: r, request: tap, reply: tap}, req)
	require.NoError(t, err)
	require.Contains(t, out.String(), "pap: receipt")
	require.NotContains(t, out.String(), "Alice")
	require.NotContains(t, out.String(), tx.Receipt.Receipt().SessionID)
	require.Equal(t, "[redacted]", fmt.Sprintf("%#v", sessionKey(t)))
}

func TestSessionStepsInOrder(t *testing.T) {
	r := fx.Receiver(t, func(c *pap.ReceiverConfig) { c.Limits.Sessions = 1 })
	for _, transport := range []pap.Transport{relay{r: r}, relay{r: r, binding: pap.BindingBare}, r} {
		s, err := fx.Initiator(t).Open(t.Context(), transport, fx.Booking())
		require.NoError(t, err, "an early close must free the receiver's one place")
		_, err = s.Finish(t.Context(), pap.OutcomeFulfilled)
		fx.Broke(t, err, pap.ErrState, "6.1")
		_, err = s.Execute(t.Context())
		require.NoError(t, err)
		_, err = s.Execute(t.Context())
		fx.Broke(t, err, pap.ErrState, "6.1")
		_, err = s.Stream()
		fx.Broke(t, err, pap.ErrState, "13.8.3")
		_, err = s.Finish(t.Context(), "great")
		fx.Broke(t, err, pap.ErrAttestation, "11.6")
		require.NoError(t, s.Close())
		require.NoError(t, s.Close())
	}
}

// till takes the payment "coin", once.
type till struct{ spent bool }

func (*till) CheckPayment(_ context.Context, c pap.PaymentClaim) error {
	if c.Evidence != "coin" || c.Proof == nil {
		return errDown
	}
	return nil
}

func (p *till) RedeemPayment(context.Context, pap.PaymentClaim) error {
	if p.spent {
		return pap.ErrDoubleSpend
	}
	p.spent = true
	return nil
}

func TestPaymentIsCommittedInTheReceipt(t *testing.T) {
	r := fx.Receiver(t, func(c *pap.ReceiverConfig) { c.Actions[0].Type, c.Payments = fx.Pay, &till{} })
	run := func(proof *pap.PaymentProof, payment string) (*pap.Transaction, error) {
		return fx.Initiator(t, func(c *pap.InitiatorConfig) {
			c.Chain = root(t, time.Now(), func(terms *pap.Terms) { terms.Scope, terms.PaymentProof = fx.Scope(fx.Pay, ""), proof })
		}).Run(t.Context(), r, pap.Request{Target: fx.Airline.DID, Action: fx.Pay, Payment: payment})
	}
	proof := &pap.PaymentProof{Text: "ecash:blind:v1:secret"}
	_, err := run(nil, "coin")
	fx.Broke(t, err, pap.ErrPaymentRequired, "13.2.1")
	_, err = run(proof, "button")
	require.ErrorIs(t, err, pap.ErrPaymentInvalid)
	tx, err := run(proof, "coin")
	require.NoError(t, err)
	require.NoError(t, tx.Receipt.CheckPayment(proof))
	fx.Broke(t, tx.Receipt.CheckPayment(&pap.PaymentProof{Text: "ecash:blind:v1:other"}), pap.ErrReceipt, "13.2.1")
	require.NotContains(t, string(fx.JSON(t, tx.Receipt)), "secret")
	_, err = run(proof, "coin")
	require.ErrorIs(t, err, pap.ErrDoubleSpend)
}
