package pap_test

import (
	"context"
	"encoding/json"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/pap"
	fx "github.com/agentproto/agentproto/pap/internal/fixture"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// t0 is when the mandate of appendix A is issued.
var t0 = time.Date(2026, 3, 15, 16, 0, 0, 0, time.UTC)

func at(t time.Time) func() time.Time { return func() time.Time { return t } }

// verifier trusts the fixture's principal at t0, unless changed.
func verifier(t testing.TB, change ...func(*pap.VerifierConfig)) *pap.Verifier {
	t.Helper()
	cfg := pap.VerifierConfig{Trust: fx.Trust(), Now: at(t0)}
	for _, f := range change {
		f(&cfg)
	}
	v, err := pap.NewVerifier(cfg)
	require.NoError(t, err)
	return v
}

func verifyChain(t testing.TB, c pap.Chain, change ...func(*pap.VerifierConfig)) error {
	t.Helper()
	_, err := verifier(t, change...).VerifyChain(t.Context(), c)
	return err
}

func after(d time.Duration) func(*pap.VerifierConfig) {
	return func(c *pap.VerifierConfig) { c.Now = at(t0.Add(d)) }
}

// resigned returns appendix C's chain with its leaf changed and properly signed
// again, as a planner that ignores the rules would send it.
func resigned(t testing.TB, signer fx.Party, change func(*pap.Mandate)) pap.Chain {
	t.Helper()
	c := fx.Chain(t, t0)
	change(c.Leaf())
	require.NoError(t, c.Leaf().Sign(signer))
	return c
}

// root returns a one-mandate chain for Booker to reserve flights, unless changed.
func root(t testing.TB, now time.Time, change func(*pap.Terms)) pap.Chain {
	t.Helper()
	terms := pap.Terms{Agent: fx.Booker.DID, Scope: fx.Scope(fx.Reserve, fx.Flight), DisclosureSet: fx.Traveller(), IssuedAt: now, TTL: now.Add(time.Hour)}
	change(&terms)
	c, err := pap.Issue(fx.Principal, terms)
	require.NoError(t, err)
	return c
}

func sessionKey(t testing.TB) *pap.SessionKey {
	t.Helper()
	k, err := pap.NewSessionKey()
	require.NoError(t, err)
	return k
}

// A bareSession drives a Receiver by hand, as an initiator that may misbehave.
type bareSession struct {
	*testing.T
	r    *pap.Receiver
	key  *pap.SessionKey
	id   string
	peer pap.DID
}

func presentation(t testing.TB, c pap.Chain) *pap.Message {
	return &pap.Message{Type: pap.TypeTokenPresentation, Token: fx.Token(t, time.Now()), Chain: c}
}

// drive runs phases 1 to last, with the disclosures of appendix B.
func drive(t *testing.T, r *pap.Receiver, c pap.Chain, last int) *bareSession {
	t.Helper()
	s := &bareSession{T: t, r: r, key: sessionKey(t)}
	accepted := s.must(presentation(t, c))
	s.id, s.peer = accepted.SessionID, accepted.ReceiverSessionDID
	for phase := 2; phase <= last; phase++ {
		s.must(s.message(phase))
	}
	return s
}

// message returns the right request of a phase from 2 to 6.
func (s *bareSession) message(phase int) *pap.Message {
	switch phase {
	case 2:
		return &pap.Message{Type: pap.TypeSessionDIDExchange, InitiatorSessionDID: s.key.DID()}
	case 3:
		return offer(s.T, fx.Principal, "name", "nationality")
	case 4:
		return &pap.Message{Type: pap.TypeExecute}
	case 5:
		return s.receipt(func(*pap.Receipt) {})
	}
	return &pap.Message{Type: pap.TypeSessionClose, SessionID: s.id}
}

func (s *bareSession) receipt(change func(*pap.Receipt)) *pap.Message {
	r := &pap.Receipt{
		SessionID: s.id, Action: fx.Reserve, Initiator: s.key.DID(), Receiver: s.peer, Timestamp: time.Now(),
		DisclosedByInitiator: []string{fx.Name, fx.Nationality}, Executed: "a booking", Returned: "a reservation",
	}
	change(r)
	require.NoError(s.T, r.Sign(s.key, pap.FormReference))
	return &pap.Message{Type: pap.TypeReceiptForCoSign, Receipt: r}
}

func (s *bareSession) send(m *pap.Message) error {
	_, err := s.r.HandleMessage(s.Context(), s.id, m)
	return err
}

func (s *bareSession) must(m *pap.Message) *pap.Message {
	s.Helper()
	reply, err := s.r.HandleMessage(s.Context(), s.id, m)
	require.NoError(s.T, err)
	return reply
}

// offer discloses some of appendix B's claims, under issuer's commitment.
func offer(t testing.TB, issuer fx.Party, refs ...string) *pap.Message {
	t.Helper()
	commitment, disclosures := disclose(t, issuer, refs...)
	m := &pap.Message{Type: pap.TypeDisclosureOffer, Commitment: commitment, Disclosures: []json.RawMessage{}}
	for _, d := range disclosures {
		m.Disclosures = append(m.Disclosures, fx.JSON(t, d))
	}
	return m
}

func disclose(t testing.TB, issuer fx.Party, refs ...string) (*pap.Commitment, []pap.Disclosure) {
	t.Helper()
	signed, err := fx.Claims(t).Sign(issuer)
	require.NoError(t, err)
	commitment, disclosures, err := signed.Disclose(refs...)
	require.NoError(t, err)
	return commitment, disclosures
}

// A relay is a request-and-reply transport to a Receiver. Messages cross it as
// JSON, and its hooks may watch or change them.
type relay struct {
	r              *pap.Receiver
	binding        pap.Binding
	request, reply func(*pap.Envelope)
}

func (r relay) Connect(context.Context, *pap.SessionKey) (pap.Conn, error) {
	return &relayConn{relay: r}, nil
}

type relayConn struct {
	relay
	answer *pap.Envelope
}

func (c *relayConn) Binding() pap.Binding { return c.binding }

func (c *relayConn) Close() error { return nil }

func (c *relayConn) Send(ctx context.Context, e *pap.Envelope) (err error) {
	if e, err = cross(e, c.request); err != nil {
		return err
	}
	if c.binding == pap.BindingBare {
		e.Payload, _ = c.r.HandleMessage(ctx, e.SessionID, e.Payload)
	} else {
		e, _ = c.r.HandleEnvelope(ctx, e)
	}
	c.answer = e
	return nil
}

func (c *relayConn) Receive(context.Context) (*pap.Envelope, error) { return cross(c.answer, c.reply) }

func cross(e *pap.Envelope, hook func(*pap.Envelope)) (*pap.Envelope, error) {
	data, err := e.MarshalJSON()
	if err == nil {
		e, err = pap.ParseEnvelope(data)
	}
	if err == nil && hook != nil {
		hook(e)
	}
	return e, err
}

// on applies f to the envelopes of one type.
func on(typ pap.MessageType, f func(*pap.Envelope)) func(*pap.Envelope) {
	return func(e *pap.Envelope) {
		if e.Payload.Type == typ {
			f(e)
		}
	}
}

// bindings returns a way to r for each binding.
func bindings(r *pap.Receiver) map[string]pap.Transport {
	return map[string]pap.Transport{"duplex": r, "envelope": relay{r: r}, "bare": relay{r: r, binding: pap.BindingBare}}
}

// enclave stands in for a TEE on both sides: its evidence is what it was asked to bind.
type enclave struct{}

func (enclave) Attest(_ context.Context, nonce string, did pap.DID) (json.RawMessage, error) {
	return json.Marshal(nonce + string(did))
}

func (e enclave) VerifyAttestation(ctx context.Context, evidence json.RawMessage, nonce string, did pap.DID) error {
	if want, _ := e.Attest(ctx, nonce, did); string(want) != string(evidence) {
		return pap.ErrAttestation
	}
	return nil
}

// allocated returns how many bytes f allocates.
func allocated(f func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}
