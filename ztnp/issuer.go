package ztnp

import (
	"cmp"
	"context"
	"crypto"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/agentproto/agentproto/internal/ratelimit"
)

// IssuerConfig configures an Issuer. ID and Signer are required. With neither
// Assess nor AllowSelfEnrollment, subjects are enrolled only by [Issuer.Provision].
type IssuerConfig struct {
	// ID is the iss of its assertions: a stable URI or DID.
	ID string
	// Signer signs assertions. Its kid is its RFC 7638 thumbprint.
	Signer crypto.Signer
	// OtherKeys are published beside Signer's: the next key before a rotation, and
	// the last one after it (section 6.2).
	OtherKeys []Key
	// Format is that of assertions. The default is FormatJWS.
	Format Format
	// AssertionLifetime is 24 hours if zero, and at most 30 days.
	AssertionLifetime time.Duration

	// Assess decides on an assessed enrollment. To refuse, it returns a Code such as
	// ErrEnrollmentDenied, or an *Error; any other error is a fault. Anyone may
	// apply, so it must establish who the applicant is.
	Assess func(ctx context.Context, a *Applicant) (Assessment, error)
	// Sponsors are those whose statements are accepted (section 10.3).
	Sponsors []KeySource
	// AllowSelfEnrollment gives anyone who holds a key tier 1 in SelfFramework,
	// under a new random subject, with no flags.
	AllowSelfEnrollment bool
	SelfFramework       string

	// Store is NewMemoryStore if nil.
	Store   Store
	Limits  Limits
	Logger  *slog.Logger     // nil: silent
	OnEvent func(Event)      // must not block
	Now     func() time.Time // nil: time.Now
}

// An Issuer enrolls subjects and signs their Posture Assertions (section 10). It is
// the [KeySource] and [AssertionSource] of parties in its own process. It is safe
// for concurrent use.
type Issuer struct {
	hidden
	observer

	id            string
	format        Format
	lifetime      time.Duration
	assess        func(context.Context, *Applicant) (Assessment, error)
	sponsors      map[string]KeySource
	selfFramework string // empty if self-enrollment is off
	selfRate      *ratelimit.Limiter[string]
	applyRate     *ratelimit.Limiter[string]
	assertRate    *ratelimit.Limiter[string]
	store         Store
	limits        Limits
	now           func() time.Time

	mu       sync.Mutex // guards the rest
	key      signingKey
	next     signingKey // signs from switchAt on, if set
	switchAt time.Time
	keys     *KeySet
}

// NewIssuer returns an Issuer. Its errors match ErrConfig.
func NewIssuer(cfg IssuerConfig) (*Issuer, error) {
	i := &Issuer{
		observer: observer{cfg.Logger, cfg.OnEvent},
		id:       cfg.ID, format: cfg.Format, lifetime: cmp.Or(cfg.AssertionLifetime, 24*time.Hour),
		assess: cfg.Assess, selfFramework: cfg.SelfFramework, store: cfg.Store, now: clockOr(cfg.Now),
	}
	switch {
	case !validID(cfg.ID) || !validURI(cfg.ID):
		return nil, errorf(ErrConfig, "set IssuerConfig.ID to a stable URI or DID")
	case i.lifetime < time.Second || i.lifetime > maxAssertionLifetime:
		return nil, errorf(ErrConfig, "set AssertionLifetime to between a second and 30 days")
	case cfg.AllowSelfEnrollment && !validURI(cfg.SelfFramework), !cfg.AllowSelfEnrollment && cfg.SelfFramework != "":
		return nil, errorf(ErrConfig, "set both AllowSelfEnrollment and SelfFramework, a URI, or neither")
	}
	err := cfg.Format.check()
	if err != nil {
		return nil, err
	}
	if i.key, err = newSigningKey(cfg.Signer); err != nil {
		return nil, err
	}
	if i.keys, err = NewKeySet(cfg.ID, append([]Key{i.key.publicKey()}, cfg.OtherKeys...)...); err != nil {
		return nil, err
	}
	if i.sponsors, err = trustedSources("Sponsors", cfg.Sponsors); err != nil {
		return nil, err
	}
	if i.limits, err = cfg.Limits.withDefaults(); err != nil {
		return nil, err
	}
	if i.store == nil {
		i.store = NewMemoryStore()
	}
	i.selfRate = ratelimit.New[string](i.limits.SelfEnrollments, time.Minute, maxRateKeys)
	i.applyRate = ratelimit.New[string](i.limits.Applications, time.Minute, maxRateKeys)
	i.assertRate = ratelimit.New[string](i.limits.Assertions, time.Minute, maxRateKeys)
	return i, nil
}

// ID returns the Issuer's identifier.
func (i *Issuer) ID() string {
	if i == nil {
		return ""
	}
	return i.id
}

// KeySet returns the Issuer Key Set.
func (i *Issuer) KeySet() *KeySet {
	i.mu.Lock()
	defer i.mu.Unlock()
	return i.keys
}

// Keys implements KeySource.
func (i *Issuer) Keys(context.Context, string) (*KeySet, error) { return i.KeySet(), nil }

// Rotate publishes next now, and signs with it from the time at, which should be
// far enough off for Requesters' caches to turn over. The old key stays valid
// until all that it signed has expired. One rotation may be pending at a time.
//
// Keys are not stored. For a restart, or for replicas, set Signer and OtherKeys to match.
func (i *Issuer) Rotate(next crypto.Signer, at time.Time) error {
	key, err := newSigningKey(next)
	if err != nil {
		return err
	}
	now := i.now()
	if at.Before(now) {
		at = now
	}
	i.mu.Lock()
	defer i.mu.Unlock()
	if i.advance(now); i.next.Signer != nil || key.kid == i.key.kid {
		return errorf(ErrConfig, "a rotation is pending, or the key is already in use")
	}
	keys := []Key{key.publicKey()}
	for _, k := range i.keys.keys {
		if k.ID == i.key.kid {
			k.Expires = fromUnix(ceilUnix(at.Add(i.lifetime)))
		}
		keys = append(keys, k.Key)
	}
	keys = append(keys[:1], slices.DeleteFunc(keys[1:], func(k Key) bool {
		return k.ID == key.kid || !k.Expires.IsZero() && !now.Before(k.Expires)
	})...)
	set, err := NewKeySet(i.id, keys...)
	if err != nil {
		return err
	}
	i.keys, i.next, i.switchAt = set, key, at
	return nil
}

// advance completes a rotation that is due. The caller holds i.mu.
func (i *Issuer) advance(now time.Time) {
	if i.next.Signer != nil && !now.Before(i.switchAt) {
		i.key, i.next = i.next, signingKey{}
	}
}

func (i *Issuer) signingKey(now time.Time) signingKey {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.advance(now)
	return i.key
}

// Revoke withdraws a subject, with all its assertions, or one assertion. r.Until is
// ignored. A revoked subject is never enrolled again (section 10.6).
func (i *Issuer) Revoke(ctx context.Context, r Revocation) error {
	if (r.Subject == "") == (r.AssertionID == "") || !validID(r.Subject+r.AssertionID) {
		return errorf(ErrConfig, "set one of Revocation.Subject and Revocation.AssertionID")
	}
	r.Until = fromUnix(ceilUnix(i.now().Add(maxAssertionLifetime + maxClockSkew)))
	if err := i.store.Revoke(ctx, r); err != nil {
		return unavailable("the store", err)
	}
	i.emit(ctx, Event{Kind: EventRevoked, Subject: r.Subject, ID: r.AssertionID})
	return nil
}

// Revoked implements KeySource.
func (i *Issuer) Revoked(ctx context.Context, subject, assertionID string) (bool, error) {
	revoked, err := i.store.Revoked(ctx, subject, assertionID, i.now())
	if err != nil {
		return false, unavailable("the store", err)
	}
	return revoked, nil
}

// Revocations returns the revocation list: all that could still affect a live assertion.
func (i *Issuer) Revocations(ctx context.Context) ([]Revocation, error) {
	list, err := i.store.Revocations(ctx, i.now())
	if err != nil {
		return nil, unavailable("the store", err)
	}
	slices.SortFunc(list, func(a, b Revocation) int {
		return cmp.Or(cmp.Compare(a.Subject, b.Subject), cmp.Compare(a.AssertionID, b.AssertionID))
	})
	return list, nil
}
