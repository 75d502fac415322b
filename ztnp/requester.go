package ztnp

import (
	"cmp"
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/json"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/agentproto/agentproto/internal/expiry"
	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/ratelimit"
)

// Adoption is what a Requester does when an assertion is missing or fails (section 7.6).
type Adoption string

// The adoption postures.
const (
	// AdoptionRequired denies the session.
	AdoptionRequired Adoption = "required"
	// AdoptionMonitorOnly reports the failure and goes on with no Permit. It enforces nothing.
	AdoptionMonitorOnly Adoption = "monitor-only"
	// AdoptionOpportunistic issues anyone a Permit that records the posture and names no tier.
	AdoptionOpportunistic Adoption = "opportunistic"
)

const defaultPermitLifetime = 5 * time.Minute

// RequesterConfig configures a Requester. ID, Issuers and Policy are required.
type RequesterConfig struct {
	// ID is the aud of its challenges and the iss of its Permits.
	ID string
	// Issuers are the only source of keys. Nothing that a token names is fetched.
	Issuers []KeySource
	// Policy judges assertions. &Rules{} accepts any that verifies.
	Policy Policy
	// Frameworks lists the frameworks that the Requester knows. Nil leaves that to Policy.
	Frameworks []string
	// Algorithms lists those accepted for assertions and subject keys. Nil means
	// EdDSA, ES256, ML-DSA-44, ML-DSA-65 and ML-DSA-87.
	Algorithms []string

	// Adoption is AdoptionRequired if empty.
	Adoption Adoption
	// OpportunisticConstraints go into the Permits of peers that did not pass. Nil
	// means those of Policy, which must then be a *Rules.
	OpportunisticConstraints *Constraints

	// Signer signs Permits. Nil means a new Ed25519 key, which serves unless
	// others verify them: a Permit does not outlive its connection. Requesters with
	// one ID and one Signer accept each other's Permits, whatever their policies.
	Signer crypto.Signer
	// Format is that of Permits. The default is FormatJWS.
	Format Format
	// PermitLifetime is five minutes if zero. A Permit never outlasts its
	// assertion, and is not checked against revocations made after its issue.
	PermitLifetime time.Duration
	// RequirePossession makes callers sign each request (section 11). This is the
	// ZTNP Hardened profile.
	RequirePossession bool
	// CustomConstraints enforces the entries of Constraints.Custom, by name. An
	// error refuses the operation, and is not shown to the peer.
	CustomConstraints map[string]func(ctx context.Context, value json.RawMessage, p *VerifiedPermit, op Operation) error

	// AllowUnbound accepts, in mode PA-R, an assertion with no bind that is at
	// most an hour old (section 5.5). Whoever has seen one can replay it.
	AllowUnbound bool
	// AllowBareNonceSig accepts a nonce_sig proof with only the draft's
	// binding_sig. That does not cover the channel, so it can be relayed.
	AllowBareNonceSig bool

	// Store remembers used challenges and proofs. Nil means NewMemoryStore.
	Store   ReplayStore
	Limits  Limits
	Logger  *slog.Logger     // nil: silent
	OnEvent func(Event)      // must not block
	Now     func() time.Time // nil: time.Now
}

// A Requester challenges peers, judges their assertions, issues Permits, and
// validates those on each request. It is safe for concurrent use.
type Requester struct {
	hidden
	observer

	id         string
	issuers    map[string]KeySource
	policy     Policy
	rules      *Rules // policy, if it is one
	frameworks []string
	algorithms []jose.Alg
	adoption   Adoption
	fallback   Constraints
	custom     map[string]func(context.Context, json.RawMessage, *VerifiedPermit, Operation) error

	key          signingKey
	format       Format
	lifetime     time.Duration
	challengeKey *[32]byte

	requirePossession, allowUnbound, allowBareNonceSig bool

	store  ReplayStore
	limits Limits
	now    func() time.Time

	mu      sync.Mutex // guards permits and rates
	permits *expiry.Map[permitKey, *VerifiedPermit]
	rates   *expiry.Map[rateKey, *ratelimit.Limiter[struct{}]]
}

// NewRequester returns a Requester. Its errors match ErrConfig.
func NewRequester(cfg RequesterConfig) (*Requester, error) {
	r := &Requester{
		observer: observer{cfg.Logger, cfg.OnEvent},
		id:       cfg.ID, frameworks: slices.Clone(cfg.Frameworks), adoption: cmp.Or(cfg.Adoption, AdoptionRequired),
		custom: maps.Clone(cfg.CustomConstraints), format: cfg.Format, lifetime: cmp.Or(cfg.PermitLifetime, defaultPermitLifetime),
		requirePossession: cfg.RequirePossession, allowUnbound: cfg.AllowUnbound, allowBareNonceSig: cfg.AllowBareNonceSig,
		store: cfg.Store, now: clockOr(cfg.Now), challengeKey: new([32]byte),
	}
	switch {
	case !validID(cfg.ID):
		return nil, errorf(ErrConfig, "set RequesterConfig.ID to the name that Provers know this party by")
	case len(cfg.Issuers) == 0:
		return nil, errorf(ErrConfig, "set RequesterConfig.Issuers to the Issuers that you trust")
	case r.lifetime < time.Second:
		return nil, errorf(ErrConfig, "set PermitLifetime to a second or more")
	case !slices.Contains([]Adoption{AdoptionRequired, AdoptionMonitorOnly, AdoptionOpportunistic}, r.adoption):
		return nil, errorf(ErrConfig, "Adoption %q is not required, monitor-only or opportunistic", r.adoption)
	}
	var err error
	if r.issuers, err = trustedSources("Issuers", cfg.Issuers); err != nil {
		return nil, err
	}
	if r.limits, err = cfg.Limits.withDefaults(); err != nil {
		return nil, err
	}
	if err := r.setPolicy(cfg); err != nil {
		return nil, err
	}
	if err := r.setKeys(cfg); err != nil {
		return nil, err
	}
	if r.store == nil {
		r.store = NewMemoryStore()
	}
	r.permits = expiry.NewMap[permitKey, *VerifiedPermit](r.limits.CachedPermits)
	r.rates = expiry.NewMap[rateKey, *ratelimit.Limiter[struct{}]](maxRateKeys)
	return r, nil
}

func (r *Requester) setPolicy(cfg RequesterConfig) error {
	rules, isRules := cfg.Policy.(*Rules)
	if f, isFunc := cfg.Policy.(PolicyFunc); cfg.Policy == nil || isRules && rules == nil || isFunc && f == nil {
		return errorf(ErrConfig, "set RequesterConfig.Policy, for instance from ParsePolicy")
	}
	r.policy, r.rules = cfg.Policy, rules
	if isRules {
		if e := rules.check(); e != nil {
			return &Error{Code: ErrConfig, Detail: "Policy", Err: e}
		}
		r.fallback = rules.Constraints
	}
	if c := cfg.OpportunisticConstraints; c != nil {
		if e := c.check(); e != nil {
			return &Error{Code: ErrConfig, Detail: "OpportunisticConstraints", Err: e}
		}
		r.fallback = *c
	} else if r.adoption == AdoptionOpportunistic && !isRules {
		return errorf(ErrConfig, "set OpportunisticConstraints, or failing the policy would earn more than passing it")
	}
	return nil
}

func (r *Requester) setKeys(cfg RequesterConfig) (err error) {
	for _, name := range cfg.Algorithms {
		if !slices.Contains(algorithms(), jose.Alg(name)) {
			return errorf(ErrConfig, "Algorithms has %q; choose from %q", name, algorithms())
		}
		r.algorithms = append(r.algorithms, jose.Alg(name))
	}
	if cfg.Algorithms == nil {
		r.algorithms = algorithms()
	}
	if len(r.algorithms) == 0 {
		return errorf(ErrConfig, "Algorithms is empty; fill it or leave it nil")
	}
	if cfg.Signer == nil {
		cfg.Signer = ephemeralKey()
	}
	if r.key, err = newSigningKey(cfg.Signer); err != nil {
		return err
	}
	rand.Read(r.challengeKey[:])
	return cfg.Format.check()
}

func ephemeralKey() ed25519.PrivateKey {
	var seed [ed25519.SeedSize]byte
	rand.Read(seed[:])
	return ed25519.NewKeyFromSeed(seed[:])
}

func (r *Requester) allows(key jose.PublicKey) bool { return slices.Contains(r.algorithms, key.Alg()) }

// Adoption returns r's adoption posture.
func (r *Requester) Adoption() Adoption { return r.adoption }

// KeySet returns the key that verifies r's Permits, for auditors and other services.
func (r *Requester) KeySet() *KeySet {
	return &KeySet{r.id, []setKey{{r.key.publicKey(), r.key.Public()}}}
}
