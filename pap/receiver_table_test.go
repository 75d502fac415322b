package pap_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
	fx "github.com/agentproto/agentproto/pap/internal/fixture"
)

func TestLimitsRefuseWithoutSpendingTheToken(t *testing.T) {
	for name, limits := range map[string]pap.Limits{
		"sessions": {Sessions: 2}, "per principal": {SessionsPerPrincipal: 2}, "rate": {TokensPerMinute: 2},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				limits.SessionIdle = time.Minute
				r := fx.Receiver(t, func(c *pap.ReceiverConfig) {
					c.Limits, c.Trust.BareTokenIssuers = limits, []pap.DID{fx.Booker.DID}
				})
				c := fx.Chain(t, time.Now())
				drive(t, r, c, 1)
				drive(t, r, c, 3)
				third := presentation(t, c)
				_, err := r.HandleMessage(t.Context(), "", third)
				fx.Broke(t, err, pap.ErrBusy, "16.5")
				if limits.Sessions == 0 {
					drive(t, r, nil, 1) // another owner has a share of its own
				}
				time.Sleep(time.Minute + time.Second)
				_, err = r.HandleMessage(t.Context(), "", third)
				require.NoError(t, err)
			})
		})
	}
}

// Whoever saw a token can repeat it, and must not lock its principal out.
func TestReplaysDoNotUseUpThePrincipalsRate(t *testing.T) {
	r := fx.Receiver(t, func(c *pap.ReceiverConfig) { c.Limits.TokensPerMinute = 3 })
	c := fx.Chain(t, time.Now())
	seen := presentation(t, c)
	_, err := r.HandleMessage(t.Context(), "", seen)
	require.NoError(t, err)
	for range 10 {
		_, err = r.HandleMessage(t.Context(), "", seen)
		fx.Broke(t, err, pap.ErrReplay, "6.2.2")
	}
	drive(t, r, c, 1)
}

func TestSessionsExpire(t *testing.T) {
	for name, c := range map[string]struct {
		limits pap.Limits
		life   time.Duration
	}{
		"idle":        {pap.Limits{}, 5 * time.Minute},
		"lifetime":    {pap.Limits{SessionLifetime: time.Minute}, time.Minute},
		"mandate ttl": {pap.Limits{SessionIdle: 9 * time.Hour}, 2*time.Hour + 30*time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				ended := make(chan error, 1)
				r := fx.Receiver(t, func(cfg *pap.ReceiverConfig) {
					cfg.Limits, cfg.OnEvent = c.limits, func(e pap.Event) {
						if e.Kind == pap.EventEnded {
							ended <- e.Err
						}
					}
				})
				start := time.Now()
				s := drive(t, r, fx.Chain(t, start), 2)
				time.Sleep(c.life - time.Second)
				require.ErrorIs(t, s.send(s.message(2)), pap.ErrState) // a refusal does not keep it alive
				require.ErrorIs(t, <-ended, pap.ErrExpired)
				require.Equal(t, c.life, time.Since(start))
				_, live := r.SessionKey(s.peer)
				require.False(t, live)
			})
		})
	}
}

func TestSlowHandlerIsNotIdleAndCloseEndsIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		returned := false
		r := fx.Receiver(t, func(c *pap.ReceiverConfig) {
			c.Actions[0].Handler = func(ctx context.Context, _ *pap.Call) (pap.Result, error) {
				<-ctx.Done()
				time.Sleep(time.Second)
				returned = true
				return pap.Result{}, ctx.Err()
			}
		})
		s := drive(t, r, fx.Chain(t, time.Now()), 3)
		done := make(chan error, 1)
		go func() { done <- s.send(s.message(4)) }()
		time.Sleep(time.Hour)
		require.Empty(t, done)
		require.NoError(t, r.Close())
		require.True(t, returned)
		require.ErrorIs(t, <-done, pap.ErrExecution)
		require.NoError(t, r.Close())
		require.ErrorIs(t, s.send(s.message(6)), pap.ErrClosed)
		_, err := fx.Initiator(t).Run(t.Context(), r, fx.Booking())
		require.ErrorIs(t, err, pap.ErrClosed)
	})
}

func TestAbort(t *testing.T) {
	s := drive(t, fx.Receiver(t), fx.Chain(t, time.Now()), 3)
	s.r.Abort(s.id)
	require.ErrorIs(t, s.send(s.message(4)), pap.ErrSession)
}

func TestServeDropsBadConnections(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := fx.Receiver(t, func(c *pap.ReceiverConfig) { c.Limits.Sessions = 1 })
		serve := func(messages ...*pap.Message) error {
			near, far := pap.Pipe()
			done := make(chan error, 1)
			go func() { done <- r.Serve(t.Context(), far) }()
			for _, m := range messages {
				require.NoError(t, near.Send(t.Context(), &pap.Envelope{ID: "e", Sender: fx.Booker.DID, Recipient: fx.Airline.DID, Timestamp: t0, Payload: m}))
				_, err := near.Receive(t.Context())
				require.NoError(t, err)
			}
			return <-done
		}
		execute := &pap.Message{Type: pap.TypeExecute}
		require.ErrorIs(t, serve(), context.DeadlineExceeded)
		require.ErrorIs(t, serve(execute), pap.ErrUnexpected)
		require.ErrorIs(t, serve(presentation(t, nil)), pap.ErrNoMandate)
		require.ErrorIs(t, serve(presentation(t, fx.Chain(t, time.Now()))), pap.ErrExpired)
		noise := []*pap.Message{presentation(t, fx.Chain(t, time.Now()))}
		for range 16 {
			noise = append(noise, execute)
		}
		require.ErrorIs(t, serve(noise...), pap.ErrEnvelope)
		_, err := fx.Initiator(t).Run(t.Context(), r, fx.Booking())
		require.NoError(t, err)
	})
}

type storeFunc func() error

func (f storeFunc) ConsumeNonce(context.Context, string, time.Time, time.Time, time.Time) error {
	return f()
}

func TestNonceStore(t *testing.T) {
	now := t0
	v := verifier(t, func(c *pap.VerifierConfig) {
		c.Limits.Nonces, c.Now = 1, func() time.Time { return now }
	})
	present := func(token *pap.Token) error {
		_, err := v.VerifyToken(t.Context(), fx.Airline.DID, token, fx.Chain(t, t0))
		return err
	}
	first := fx.Token(t, t0)
	require.NoError(t, present(first))
	now = first.ExpiresAt.Add(30 * time.Second) // the last instant of its validity
	fx.Broke(t, present(fx.Token(t, now)), pap.ErrBusy, "16.3")
	fx.Broke(t, present(first), pap.ErrReplay, "6.2.2")
	now = now.Add(time.Minute)
	require.NoError(t, present(fx.Token(t, now)), "the expired nonce was not purged")

	v = verifier(t, after(time.Second)) // a restart
	fx.Broke(t, present(first), pap.ErrRestart, "16.3")
	v = verifier(t, func(c *pap.VerifierConfig) { c.Store = storeFunc(func() error { return errDown }) })
	require.ErrorIs(t, present(first), pap.ErrUnavailable)
}

func TestConfigErrorsSayWhatToSet(t *testing.T) {
	for want, change := range map[string]func(*pap.ReceiverConfig){
		"ReceiverConfig.Signer":  func(c *pap.ReceiverConfig) { c.Signer = nil },
		"Trust.Principals":       func(c *pap.ReceiverConfig) { c.Trust = pap.Trust{} },
		"each DID in Trust":      func(c *pap.ReceiverConfig) { c.Trust.ClaimIssuers = []pap.DID{"alice"} },
		"ReceiverConfig.Actions": func(c *pap.ReceiverConfig) { c.Actions = nil },
		"Action.Type":            func(c *pap.ReceiverConfig) { c.Actions[0].Type = "Reserve" },
		"Action.Object":          func(c *pap.ReceiverConfig) { c.Actions[0].Object = "Flight" },
		"Handler or Stream":      func(c *pap.ReceiverConfig) { c.Actions[0].Handler = nil },
		"Requires":               func(c *pap.ReceiverConfig) { c.Actions[0].Requires = []string{"full name"} },
		"set twice":              func(c *pap.ReceiverConfig) { c.Actions = append(c.Actions, c.Actions[0]) },
		"Limits":                 func(c *pap.ReceiverConfig) { c.Limits.Sessions = -1 },
	} {
		cfg := pap.ReceiverConfig{Signer: fx.Airline, Trust: fx.Trust(), Actions: []pap.Action{{Type: fx.Reserve, Handler: fx.Book}}}
		change(&cfg)
		_, err := pap.NewReceiver(cfg)
		require.ErrorIs(t, err, pap.ErrConfig, want)
		require.ErrorContains(t, err, want)
	}
	for want, change := range map[string]func(*pap.InitiatorConfig){
		"set InitiatorConfig.Chain": func(c *pap.InitiatorConfig) { c.Chain = nil },
		"InvalidSignature":          func(c *pap.InitiatorConfig) { c.Chain[2].Agent = fx.Stranger.DID },
		"chain's last agent":        func(c *pap.InitiatorConfig) { c.Signer = fx.Planner },
		"InitiatorConfig.Signer":    func(c *pap.InitiatorConfig) { c.Signer = nil },
		"InitiatorConfig.Form":      func(c *pap.InitiatorConfig) { c.Form = 7 },
	} {
		cfg := pap.InitiatorConfig{Signer: fx.Booker, Chain: fx.Chain(t, t0)}
		change(&cfg)
		_, err := pap.NewInitiator(cfg)
		require.ErrorIs(t, err, pap.ErrConfig, want)
		require.ErrorContains(t, err, want)
	}
}
