package pap

import (
	"cmp"
	"crypto"
	"fmt"
	"slices"
	"time"
)

// MaxChainDepth is the most mandates in a chain (section 16.8).
const MaxChainDepth = 10

// A Chain is mandates in order from the root to the leaf. In JSON it is an array.
type Chain []*Mandate

// Issue returns a chain of one root mandate, signed by the principal.
func Issue(principal crypto.Signer, t Terms) (Chain, error) {
	did, err := signerDID(principal)
	if err != nil {
		return nil, err
	}
	m, err := newMandate(did, did, t)
	if err != nil {
		return nil, err
	}
	if err := m.Sign(principal); err != nil {
		return nil, err
	}
	return Chain{m}, nil
}

// ParseChain decodes a JSON array of mandates. It verifies nothing.
func ParseChain(data []byte) (Chain, error) {
	c, err := parseFile("mandate chain", data, func(c *Chain) error { return c.checkEach((*Mandate).checkPresent) })
	if err != nil {
		return nil, err
	}
	return *c, nil
}

// Leaf returns the last mandate, or nil if c is empty.
func (c Chain) Leaf() *Mandate {
	if len(c) == 0 {
		return nil
	}
	return c[len(c)-1]
}

// Delegate returns c extended by a mandate that agent, the leaf's agent, signs.
// It refuses terms that break a rule of section 5.5, drop a condition or widen
// the disclosure set. It does not change c.
func (c Chain) Delegate(agent crypto.Signer, t Terms) (Chain, error) {
	did, err := signerDID(agent)
	if err = cmp.Or(err, c.checkEach((*Mandate).checkMembers)); err != nil {
		return nil, err
	}
	if len(c) == MaxChainDepth {
		return nil, errDepth(len(c) + 1)
	}
	parent := c.Leaf().clone()
	if err := parent.checkState(); err != nil {
		return nil, err
	}
	m, err := newMandate(parent.Principal, did, t)
	if err != nil {
		return nil, err
	}
	if m.ParentHash, err = parent.Hash(); err != nil {
		return nil, err
	}
	if err := checkLink(parent, m.ParentHash, m, true); err != nil {
		return nil, err
	}
	if err := m.Sign(agent); err != nil {
		return nil, err
	}
	return append(slices.Clip(c), m), nil
}

func (c Chain) checkEach(check func(*Mandate) error) error {
	if len(c) == 0 {
		return fail(ErrMalformed, "5.6", "the mandate chain is empty")
	}
	if len(c) > MaxChainDepth {
		return errDepth(len(c))
	}
	for i, m := range c {
		if err := check(m); err != nil {
			return atMandate(i, err)
		}
	}
	return nil
}

// paymentProof returns the proof nearest the leaf, or nil.
func (c Chain) paymentProof() *PaymentProof {
	for _, m := range slices.Backward(c) {
		if m.PaymentProof != nil {
			return m.PaymentProof
		}
	}
	return nil
}

func (c Chain) clone() Chain {
	out := make(Chain, len(c))
	for i, m := range c {
		out[i] = m.clone()
	}
	return out
}

func atMandate(i int, err error) error { return within(fmt.Sprintf("mandate %d", i), err) }

func errDepth(n int) error {
	return fail(ErrDepth, "16.8", "%d mandates are over the limit of %d", n, MaxChainDepth)
}

func checkRoot(m *Mandate) error {
	if m.ParentHash != "" {
		return fail(ErrRoot, "5.5 R6", "the root has a parent_mandate_hash")
	}
	if m.Issuer != m.Principal {
		return fail(ErrRoot, "5.5 R6", "the root's issuer %s is not its principal", quote(m.Issuer))
	}
	return nil
}

// checkLink applies R1 to R5, the signature aside. If strict, the child must
// also keep the parent's conditions and stay within its disclosure set. Both
// mandates must be clones.
func checkLink(parent *Mandate, parentHash string, child *Mandate, strict bool) error {
	switch {
	case child.ParentHash != parentHash:
		return fail(ErrParentHash, "5.5 R3", "parent_mandate_hash is %s, and the parent's hash is %s", quote(child.ParentHash), parentHash)
	case child.Issuer != parent.Agent:
		return fail(ErrIssuer, "5.5 R4", "the issuer %s is not the parent's agent %s", quote(child.Issuer), quote(parent.Agent))
	case child.Principal != parent.Principal:
		return fail(ErrPrincipal, "5.5 R5", "the principal %s is not the parent's", quote(child.Principal))
	}
	if err := parent.Scope.checkContains(child.Scope, strict); err != nil {
		return err
	}
	if child.TTL.After(parent.TTL) {
		return fail(ErrTTL, "5.5 R2", "ttl %s is after the parent's %s", stamp(child.TTL), stamp(parent.TTL))
	}
	if strict {
		return parent.DisclosureSet.checkContains(child.DisclosureSet)
	}
	return nil
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339Nano) }
