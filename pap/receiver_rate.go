package pap

import (
	"errors"
	"sync"
	"time"

	"github.com/agentproto/agentproto/internal/expiry"
	"github.com/agentproto/agentproto/internal/ratelimit"
)

const (
	// ratedPrincipals is how many principals can present tokens within one minute.
	ratedPrincipals = 100_000
	// ratedNonces is how many recent nonces are told from new ones without the Store.
	ratedNonces = 1 << 14
)

// A tokenRate counts each principal's tokens (section 16.5). It counts a token
// once, or whoever saw one could use up its principal's rate by repeating it.
// The Store, not this, is what makes a token single-use.
type tokenRate struct {
	limits Limits
	owners *ratelimit.Limiter[DID]

	mu     sync.Mutex
	nonces *expiry.Map[string, struct{}] // spent, or being spent
}

func newTokenRate(l Limits) *tokenRate {
	return &tokenRate{
		limits: l, owners: ratelimit.New[DID](l.TokensPerMinute, time.Minute, ratedPrincipals),
		nonces: expiry.NewMap[string, struct{}](ratedNonces),
	}
}

// admit runs spend if t is not a repeat and the rate allows.
func (r *tokenRate) admit(t *VerifiedToken, now time.Time, spend func() error) (err error) {
	nonce := t.token.Nonce
	r.mu.Lock()
	_, repeat := r.nonces.Get(nonce, now)
	if !repeat {
		r.nonces.PutEvicting(nonce, struct{}{}, t.token.ExpiresAt.Add(r.limits.ClockSkew), now)
	}
	r.mu.Unlock()
	if repeat {
		return errReplay()
	}
	if r.owners.Allow(t.owner(), now).Allowed {
		err = spend()
	} else {
		err = fail(ErrBusy, "16.5", "the principal is over %d tokens a minute", r.limits.TokensPerMinute)
	}
	if err != nil && !errors.Is(err, ErrReplay) {
		r.mu.Lock()
		r.nonces.Delete(nonce)
		r.mu.Unlock()
	}
	return err
}
