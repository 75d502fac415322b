package ztnp

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/ztnp/internal/token"
)

// An AssertionSource gives a Prover new assertions. An [*Issuer] is one, and
// package ztnphttp has one for an Issuer elsewhere.
type AssertionSource interface {
	// Assert answers a request that the Prover has signed with its subject key.
	Assert(ctx context.Context, request string) (assertion string, err error)
}

// Credential is a Prover's standing with one Issuer.
type Credential struct {
	// Assertion is what enrollment returned, or an unbound assertion. With a
	// Source it may have expired.
	Assertion string
	// Source, if set, renews Assertion once half its life has passed, and after a
	// Requester has found it stale. Without one, the credential ends when Assertion does.
	Source AssertionSource
	// PerChallenge has Source sign an assertion for each challenge (nonce_hash),
	// which every Requester must understand. Otherwise the Prover signs the
	// challenge itself (nonce_sig), and a negotiation does not involve the Issuer.
	PerChallenge bool
}

// ProverConfig configures a Prover. Signer and Credentials are required.
type ProverConfig struct {
	// Signer is the subject key that was enrolled.
	Signer crypto.Signer
	// Credentials are in order of preference. The first that is still valid and
	// covers a framework that the challenge asks for is presented.
	Credentials []Credential

	Logger  *slog.Logger     // nil: silent
	OnEvent func(Event)      // must not block
	Now     func() time.Time // nil: time.Now
}

// A Prover answers challenges with Posture Assertions. It is safe for concurrent use.
type Prover struct {
	hidden
	observer

	key         signingKey
	credentials []*credential
	now         func() time.Time
}

type credential struct {
	source       AssertionSource
	perChallenge bool
	held         atomic.Pointer[heldAssertion]
	stale        atomic.Bool   // a Requester has said so
	renewing     chan struct{} // a lock that a context can give up on
	retryAt      time.Time     // guarded by renewing
}

type heldAssertion struct {
	Assertion
	text string
}

// renewalRetry spaces out attempts to renew an assertion that is still valid.
const renewalRetry = 10 * time.Second

// NewProver returns a Prover. Its errors match ErrConfig.
func NewProver(cfg ProverConfig) (*Prover, error) {
	key, err := newSigningKey(cfg.Signer)
	if err != nil {
		return nil, err
	}
	if len(cfg.Credentials) == 0 {
		return nil, errorf(ErrConfig, "set ProverConfig.Credentials to the assertions that enrollment returned")
	}
	p := &Prover{observer: observer{cfg.Logger, cfg.OnEvent}, key: key, now: clockOr(cfg.Now)}
	for i, c := range cfg.Credentials {
		held, err := p.hold(strings.TrimSpace(c.Assertion))
		switch {
		case err != nil:
			return nil, &Error{Code: ErrConfig, Detail: fmt.Sprintf("Credentials[%d]", i), Err: err}
		case c.PerChallenge && c.Source == nil:
			return nil, errorf(ErrConfig, "Credentials[%d]: PerChallenge needs a Source", i)
		case !c.PerChallenge && held.Bind != (Bind{}) && held.Bind != (Bind{Method: BindNonceSig}):
			return nil, errorf(ErrConfig, "Credentials[%d]: the assertion is bound to one past challenge", i)
		}
		cred := &credential{source: c.Source, perChallenge: c.PerChallenge, renewing: make(chan struct{}, 1)}
		cred.held.Store(held)
		p.credentials = append(p.credentials, cred)
	}
	return p, nil
}

func (p *Prover) hold(text string) (*heldAssertion, error) {
	held := &heldAssertion{text: text}
	if _, e := held.parse(text, maxTokenSize); e != nil {
		return nil, e
	}
	if held.subjectKey == nil && held.Bind.Method != BindNonceSig {
		return held, nil
	}
	if key, err := held.key(); err != nil || key.Thumbprint() != p.key.kid {
		return nil, errors.New("the assertion is not for Signer's key")
	}
	return held, nil
}

// choose returns the best credential for c. A poor one is still presented, so
// that the Requester can say what is wrong with it.
func (p *Prover) choose(c *Challenge) *credential {
	now := p.now()
	rank := func(cred *credential) (n int) {
		held := cred.held.Load()
		if len(c.Frameworks) == 0 || held.holdsAny(c.Frameworks) {
			n += 2
		}
		if cred.source != nil || now.Before(held.Expires) {
			n++
		}
		return n
	}
	return slices.MaxFunc(p.credentials, func(a, b *credential) int { return rank(a) - rank(b) })
}

// prove answers c, which arrived on l. thumbprint names the key for proofs of possession.
func (p *Prover) prove(ctx context.Context, l leg, c *Challenge, thumbprint string) (proof Proof, e *Error) {
	if strings.HasPrefix(c.Context, contextPrefix) && c.Context != l.channel.context(l.presenter) {
		return proof, errorf(ErrBindingFailed, "the challenge names another connection or direction, so it has been relayed")
	}
	cred := p.choose(c)
	var held *heldAssertion
	if cred.perChallenge {
		held, e = p.request(ctx, cred, BindNonceHash, &Challenge{Nonce: c.Nonce, Context: c.Context, Audience: c.Audience})
	} else {
		held, e = p.current(ctx, cred)
	}
	if e != nil {
		return proof, e
	}
	proof.Assertion, proof.Meta.Thumbprint = held.text, thumbprint
	if held.Bind.Method != BindNonceSig {
		return proof, nil
	}
	bindingSig, err := p.key.Sign(bindingMessage(c, &held.Assertion))
	if err != nil {
		return proof, unavailable("signing", err)
	}
	contextSig, err := p.key.Sign(contextMessage(c, &held.Assertion, thumbprint))
	if err != nil {
		return proof, unavailable("signing", err)
	}
	proof.BindingSig, proof.Meta.ContextSig = jose.Encode(bindingSig), jose.Encode(contextSig)
	return proof, nil
}

// heed notes a DENY that a newer assertion could cure. It is only the peer's word,
// so it causes at most one renewal in renewalRetry.
func (p *Prover) heed(denial *Error) {
	if denial.Is(ErrFreshness) || denial.Is(ErrAssertionExpired) || denial.Is(ErrRevoked) || denial.Is(ErrInvalidSignature) {
		for _, cred := range p.credentials {
			cred.stale.Store(true)
		}
	}
}

// current returns cred's stored assertion, renewed if that is due. While the old
// one is valid, an Issuer that is down or slow stops nothing.
func (p *Prover) current(ctx context.Context, cred *credential) (*heldAssertion, *Error) {
	held, now := cred.held.Load(), p.now()
	if cred.source == nil || !cred.stale.Load() && now.Before(held.IssuedAt.Add(held.Expires.Sub(held.IssuedAt)/2)) {
		return held, nil
	}
	valid := now.Before(held.Expires)
	if valid && len(cred.renewing) > 0 {
		return held, nil
	}
	select {
	case cred.renewing <- struct{}{}:
		defer func() { <-cred.renewing }()
	case <-ctx.Done():
		return nil, unavailable("renewing the assertion", context.Cause(ctx))
	}
	if latest := cred.held.Load(); latest != held || valid && now.Before(cred.retryAt) {
		return latest, nil
	}
	if valid {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, renewalRetry/4)
		defer cancel()
	}
	renewed, e := p.request(ctx, cred, held.Bind.Method, nil)
	if e == nil {
		if cred.stale.Swap(false) {
			cred.retryAt = now.Add(renewalRetry)
		}
		cred.held.Store(renewed)
		return renewed, nil
	}
	if cred.retryAt = now.Add(renewalRetry); valid {
		return held, nil
	}
	return nil, e
}

// assertionRequest asks an Issuer for an assertion, and proves possession of the subject key.
type assertionRequest struct {
	proofClaims
	Audience  string     `json:"aud"`
	Subject   string     `json:"sub"`
	Method    BindMethod `json:"bind_method,omitempty"`
	Challenge *Challenge `json:"challenge,omitzero"`
}

func (p *Prover) request(ctx context.Context, cred *credential, method BindMethod, c *Challenge) (*heldAssertion, *Error) {
	old := cred.held.Load()
	request, e := sign(p.key, FormatJWS, token.AssertionRequest, assertionRequest{newProofClaims(p.now()), old.Issuer, old.Subject, method, c})
	if e != nil {
		return nil, e
	}
	text, err := cred.source.Assert(ctx, request)
	var held *heldAssertion
	if err == nil {
		held, err = p.hold(text)
	}
	if err == nil && (held.Issuer != old.Issuer || held.Subject != old.Subject || held.Bind.Method != method) {
		err = errors.New("the source returned another assertion than the one asked for")
	}
	if err == nil {
		return held, nil
	}
	e = unavailable("getting an assertion from the Issuer", err)
	if errors.Is(err, ErrRevoked) || errors.Is(err, ErrEnrollmentDenied) {
		e.Code, e.Detail = ErrAssertionMissing, "the Issuer gives this subject no assertion"
	}
	p.emit(ctx, Event{Kind: EventAssertionRefused, Subject: old.Subject, Err: e})
	return nil, e
}
