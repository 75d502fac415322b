package pap

import (
	"context"
	"crypto/sha256"
	"time"

	"github.com/agentproto/agentproto/pap/internal/canon"
)

// VerifierConfig configures a [Verifier].
type VerifierConfig struct {
	// Trust is required.
	Trust Trust
	// Store holds consumed nonces. Nil: a [MemoryStore] started now.
	Store  Store
	Limits Limits
	// Now is the clock. Nil: time.Now.
	Now func() time.Time
}

// A Verifier checks mandate chains and tokens. A [Receiver] has its own. It is
// safe for concurrent use.
type Verifier struct {
	trust                   Trust
	principals, bareIssuers map[DID]bool
	store                   Store
	limits                  Limits
	now                     func() time.Time
	good                    signatureCache
}

// NewVerifier returns a Verifier.
func NewVerifier(cfg VerifierConfig) (*Verifier, error) {
	if err := cfg.Trust.check(); err != nil {
		return nil, err
	}
	limits, err := cfg.Limits.withDefaults()
	if err != nil {
		return nil, err
	}
	v := &Verifier{
		trust: cfg.Trust, principals: didSet(cfg.Trust.Principals), bareIssuers: didSet(cfg.Trust.BareTokenIssuers),
		store: cfg.Store, limits: limits, now: clockOrDefault(cfg.Now),
		good: signatureCache{limit: limits.CachedSignatures},
	}
	if v.store == nil {
		v.store = newMemoryStore(v.now(), limits.Nonces)
	}
	return v, nil
}

// A VerifiedChain is a chain that held when it was verified. It shares no
// memory with the chain that was passed in, or with what its methods return.
type VerifiedChain struct {
	chain  Chain
	hashes []string
	size   int // of the signed forms
}

// Principal returns the root of trust.
func (c *VerifiedChain) Principal() DID { return c.chain[0].Principal }

// Leaf returns the last mandate, whose terms are the ones in force.
func (c *VerifiedChain) Leaf() *Mandate { return c.chain.Leaf().clone() }

// Chain returns the mandates.
func (c *VerifiedChain) Chain() Chain { return c.chain.clone() }

// VerifyChain checks c by sections 5.5 and 5.6: a trusted principal, rules R1
// to R6, conditions and disclosure sets that only narrow, every signature, and
// that no mandate is expired, suspended or held by a revoked DID. Only
// signatures are cached between calls.
func (v *Verifier) VerifyChain(ctx context.Context, c Chain) (*VerifiedChain, error) {
	if err := c.checkEach((*Mandate).checkMembers); err != nil {
		return nil, err
	}
	principal := c[0].Principal
	listed := v.principals[principal]
	if !listed && v.trust.AcceptPrincipal == nil {
		return nil, errUntrustedPrincipal(principal)
	}
	verified, err := v.verifyLinks(c.clone())
	if err != nil {
		return nil, err
	}
	if !listed {
		ok, err := v.trust.AcceptPrincipal(ctx, principal)
		if err != nil {
			return nil, wrap(ErrUnavailable, "deciding on the principal", err)
		}
		if !ok {
			return nil, errUntrustedPrincipal(principal)
		}
	}
	if err := v.checkStanding(ctx, verified); err != nil {
		return nil, err
	}
	return verified, nil
}

func errUntrustedPrincipal(did DID) error {
	return fail(ErrUntrusted, "5.6", "the principal %s is not trusted", quote(did))
}

// verifyLinks checks what does not change with time. Every DID but the leaf's
// agent is some mandate's issuer, and so is checked with a signature.
func (v *Verifier) verifyLinks(c Chain) (*VerifiedChain, error) {
	out := &VerifiedChain{chain: c, hashes: make([]string, len(c))}
	buf := make([]byte, 0, 1024)
	for i, m := range c {
		var err error
		if i == 0 {
			err = checkRoot(m)
		} else {
			err = checkLink(c[i-1], out.hashes[i-1], m, !v.trust.AllowLooseDelegation)
		}
		if err != nil {
			return nil, atMandate(i, err)
		}
		w := canon.NewWriter(buf)
		m.writeSigned(w)
		if buf, err = w.Bytes(); err != nil {
			return nil, atMandate(i, wrap(ErrMalformed, "signed form", err))
		}
		hash := sha256.Sum256(buf)
		out.hashes[i] = canon.Encode(hash[:])
		out.size += len(buf)
		if err := v.verifySignature(m, buf, hash); err != nil {
			return nil, atMandate(i, err)
		}
	}
	if err := c.Leaf().Agent.check(); err != nil {
		return nil, atMandate(len(c)-1, err)
	}
	return out, nil
}

func (v *Verifier) verifySignature(m *Mandate, form []byte, hash [sha256.Size]byte) error {
	key := signedHash{hash: hash}
	if canon.Decode(key.signature[:], m.Signature) && v.good.has(key) {
		return nil
	}
	if err := m.Issuer.Verify(form, m.Signature); err != nil {
		return underRule("5.6", err)
	}
	v.good.add(key)
	return nil
}
