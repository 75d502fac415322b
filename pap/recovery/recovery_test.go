package recovery_test

import (
	"context"
	"crypto/ed25519"
	"encoding/json"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/paptest"
	"github.com/agentproto/agentproto/pap/recovery"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	did  = paptest.DID
	key  = paptest.Key
	then = time.Date(2026, 3, 15, 16, 0, 0, 0, time.UTC)
)

// mandateOf needs two of the notaries, who are by default a, b and c.
func mandateOf(principal string, at time.Time, notaries ...string) *recovery.Mandate {
	if notaries == nil {
		notaries = []string{"a", "b", "c"}
	}
	var dids []pap.DID
	for _, name := range notaries {
		dids = append(dids, did(name))
	}
	return must(recovery.NewMandate(key(principal), 2, dids, at))
}

func approvals(m *recovery.Mandate, r *recovery.Request, notaries ...string) (all []*recovery.Approval) {
	for _, name := range notaries {
		all = append(all, must(recovery.Approve(key(name), m, r, then)))
	}
	return all
}

// revocationOf is approved by a and b.
func revocationOf(m *recovery.Mandate, successor string) *recovery.Revocation {
	r := must(recovery.NewRequest(m, did(successor), then))
	return must(recovery.NewRevocation(key(successor), must(recovery.NewProof(m, r, approvals(m, r, "a", "b"))), then))
}

func newSet(mandates ...*recovery.Mandate) *recovery.NotarySet {
	set := must(recovery.NewNotarySet(recovery.NotarySetConfig{}))
	for _, m := range mandates {
		must(0, set.Register(context.Background(), m))
	}
	return set
}

func revoked(set *recovery.NotarySet, name string) bool {
	return must(set.Revoked(context.Background(), did(name)))
}

// E-10 to E-12 name a scope, a delegation and a TTL that section 13.5 does not
// have. Each tests the rule that serves the same end.
func TestConformance(t *testing.T) {
	m := mandateOf("principal", then)
	request := must(recovery.NewRequest(m, did("new"), then))
	t.Run("E-10_recovery_mandate_authorizes_recovery_alone", func(t *testing.T) {
		set := newSet(m)
		require.NoError(t, set.Revoke(t.Context(), revocationOf(m, "new")))
		require.True(t, revoked(set, "principal"))
		_, err := pap.ParseMandate(must(m.MarshalJSON()))
		require.ErrorIs(t, err, pap.ErrMalformed, "it is no mandate to act")
		_, err = recovery.ParseMandate(must(paptest.Chain(t, pap.Terms{Scope: paptest.Scope("pap:RecoverAction")}).Leaf().MarshalJSON()))
		require.ErrorIs(t, err, pap.ErrMalformed, "and no scope authorizes recovery")
	})
	t.Run("E-11_delegation_attempt_rejected", func(t *testing.T) {
		_, err := recovery.Approve(key("deputy"), m, request, then)
		require.ErrorIs(t, err, recovery.ErrNotary)
		byNotary := mandateOf("a", then, "deputy", "b")
		byNotary.Principal = m.Principal
		require.ErrorIs(t, newSet(m).Register(t.Context(), byNotary), pap.ErrSignature)
	})
	t.Run("E-12_stale_authority_rejected", func(t *testing.T) {
		_, err := recovery.Approve(key("a"), m, request, then.Add(recovery.MaxRequestAge+time.Second))
		require.ErrorIs(t, err, pap.ErrExpired)
		set := newSet(m, mandateOf("principal", then.Add(time.Millisecond), "x", "y"))
		require.ErrorIs(t, set.Revoke(t.Context(), revocationOf(m, "new")), recovery.ErrSuperseded)
		require.ErrorIs(t, set.Register(t.Context(), m), recovery.ErrSuperseded)
		require.False(t, revoked(set, "principal"))
	})
}

func TestSignedForms(t *testing.T) {
	m := mandateOf("principal", then, "a", "b")
	form := fmt.Sprintf(`{"created_at":"2026-03-15T16:00:00+00:00","notary_dids":[%q,%q],"principal_did":%q,"threshold":2}`, did("a"), did("b"), did("principal"))
	require.NoError(t, did("principal").Verify([]byte(form), m.Signature))
	r := revocationOf(m, "new")
	form = fmt.Sprintf(`{"new_principal_did":%q,"old_principal_did":%q,"recovery_mandate_hash":%q,"requested_at":"2026-03-15T16:00:00+00:00"}`,
		did("new"), did("principal"), canon.Hash([]byte(form)))
	require.NoError(t, did("a").Verify([]byte(form), r.Proof.Approvals[0].Signature))
	form = fmt.Sprintf(`{"new_principal_did":%q,"old_principal_did":%q,"recovery_proof_hash":%q,"revoked_at":"2026-03-15T16:00:00+00:00"}`,
		did("new"), did("principal"), canon.Hash(must(r.Proof.MarshalJSON())))
	require.NoError(t, did("new").Verify([]byte(form), r.Signature))
}

func TestMandateRules(t *testing.T) {
	for _, c := range []struct {
		threshold int
		notaries  []pap.DID
		want      pap.Code
	}{
		{0, []pap.DID{did("a")}, recovery.ErrMandate},
		{2, []pap.DID{did("a")}, recovery.ErrMandate},
		{2, []pap.DID{did("a"), did("a")}, recovery.ErrMandate},
		{1, []pap.DID{did("principal")}, recovery.ErrMandate},
		{1, []pap.DID{"did:web:a"}, pap.ErrDID},
		{1, make([]pap.DID, recovery.MaxNotaries+1), pap.ErrLimit},
	} {
		_, err := recovery.NewMandate(key("principal"), c.threshold, c.notaries, then)
		require.ErrorIs(t, err, c.want)
	}
	require.ErrorIs(t, newSet().Register(t.Context(), mandateOf("principal", time.Now().Add(time.Hour))), pap.ErrNotYet)
}

func TestProofRules(t *testing.T) {
	m := mandateOf("principal", then)
	r, other := must(recovery.NewRequest(m, did("new"), then)), must(recovery.NewRequest(m, did("thief"), then))
	outsider := &recovery.Approval{Notary: did("x"), SignedAt: then, Signature: "x"}
	for want, list := range map[pap.Code][]*recovery.Approval{
		recovery.ErrThreshold: approvals(m, r, "a"),
		recovery.ErrDuplicate: approvals(m, r, "a", "a"),
		recovery.ErrNotary:    append(approvals(m, r, "a"), outsider),
		pap.ErrSignature:      append(approvals(m, r, "a"), approvals(m, other, "b")...),
		pap.ErrMalformed:      append(approvals(m, r, "a", "b"), nil),
	} {
		_, err := recovery.NewProof(m, r, list)
		require.ErrorIs(t, err, want)
	}
	lowered := *m
	lowered.Threshold = 1
	_, err := recovery.NewProof(&lowered, r, approvals(m, r, "a"))
	require.ErrorIs(t, err, pap.ErrSignature)
	_, err = recovery.NewProof(mandateOf("principal", then.Add(time.Second)), r, approvals(m, r, "a", "b"))
	require.ErrorIs(t, err, recovery.ErrMismatch)

	own := mandateOf("thief", then)
	forVictim := must(recovery.NewRequest(own, did("new"), then))
	forVictim.OldPrincipal = m.Principal
	_, err = recovery.Approve(key("a"), own, forVictim, then)
	require.ErrorIs(t, err, recovery.ErrMismatch)
}

func TestBadObjectsAreNotMadeOrRead(t *testing.T) {
	m := mandateOf("principal", then)
	_, err := recovery.NewRequest(m, m.Principal, then)
	require.ErrorIs(t, err, recovery.ErrMismatch)
	good := revocationOf(m, "new")
	_, err = recovery.NewRevocation(key("thief"), good.Proof, then)
	require.ErrorIs(t, err, recovery.ErrMismatch)
	_, err = recovery.NewProof(m, &good.Proof.Request, make([]*recovery.Approval, recovery.MaxNotaries+1))
	require.ErrorIs(t, err, pap.ErrLimit)
	_, err = recovery.ParseMandate(paptest.Edit(t, must(m.MarshalJSON()), "EdDSA", "ES256"))
	require.ErrorIs(t, err, pap.ErrAlgorithm)
	_, err = newSet(m).Revocation(t.Context(), m.Principal)
	require.ErrorIs(t, err, recovery.ErrNotFound)
}

func TestNoKeyRevokesAnotherByItself(t *testing.T) {
	m := mandateOf("principal", then)
	set, good := newSet(m), revocationOf(m, "new")
	// What section 13.5.5 alone would accept: any claim, signed by the new key.
	claim := func(proof *recovery.Proof, hash string) *recovery.Revocation {
		form := fmt.Sprintf(`{"new_principal_did":%q,"old_principal_did":%q,"recovery_proof_hash":%q,"revoked_at":"2026-03-15T16:00:00+00:00"}`, did("thief"), m.Principal, hash)
		return &recovery.Revocation{
			OldPrincipal: m.Principal, NewPrincipal: did("thief"), ProofHash: hash, RevokedAt: then, Proof: proof,
			Signature: canon.Encode(ed25519.Sign(key("thief"), []byte(form))),
		}
	}
	own := revocationOf(mandateOf("accomplice", then), "thief")
	unapproved := &recovery.Proof{Mandate: *m, Request: *must(recovery.NewRequest(m, did("thief"), then))}
	require.ErrorIs(t, set.Revoke(t.Context(), claim(nil, good.ProofHash)), recovery.ErrNoProof)
	require.ErrorIs(t, set.Revoke(t.Context(), claim(good.Proof, good.ProofHash)), recovery.ErrMismatch)
	require.ErrorIs(t, set.Revoke(t.Context(), claim(own.Proof, own.ProofHash)), recovery.ErrMismatch)
	require.ErrorIs(t, set.Revoke(t.Context(), claim(unapproved, good.ProofHash)), recovery.ErrMismatch)
	require.ErrorIs(t, set.Revoke(t.Context(), claim(unapproved, canon.Hash(must(unapproved.MarshalJSON())))), recovery.ErrThreshold)
	redated := *good
	redated.RevokedAt = then.Add(time.Second)
	require.ErrorIs(t, set.Revoke(t.Context(), &redated), pap.ErrSignature)
	require.False(t, revoked(set, "principal"))
	require.ErrorIs(t, newSet().Revoke(t.Context(), good), recovery.ErrNotFound)
}

func TestFirstRevocationStands(t *testing.T) {
	m := mandateOf("principal", then)
	set := newSet(m)
	var won atomic.Int32
	var all sync.WaitGroup
	for i := range 8 {
		r := revocationOf(m, fmt.Sprint("successor", i))
		all.Go(func() {
			if err := set.Revoke(t.Context(), r); err == nil {
				won.Add(1)
			} else {
				assert.ErrorIs(t, err, pap.ErrRevoked)
			}
		})
	}
	all.Wait()
	require.EqualValues(t, 1, won.Load())
	require.NoError(t, set.Revoke(t.Context(), must(set.Revocation(t.Context(), m.Principal))), "a repeat")
	_, err := set.Mandate(t.Context(), m.Principal)
	require.ErrorIs(t, err, pap.ErrRevoked)
	require.ErrorIs(t, set.Register(t.Context(), mandateOf("principal", then.Add(time.Hour))), pap.ErrRevoked)
}

func TestRevokedNotaryDoesNotCount(t *testing.T) {
	m, ofC := mandateOf("principal", then), mandateOf("c", then, "a", "b")
	set := newSet(m, ofC)
	require.NoError(t, set.Revoke(t.Context(), revocationOf(ofC, "new c")))
	r := must(recovery.NewRequest(m, did("new"), then))
	stale := must(recovery.NewRevocation(key("new"), must(recovery.NewProof(m, r, approvals(m, r, "a", "c"))), then))
	require.ErrorIs(t, set.Revoke(t.Context(), stale), recovery.ErrThreshold)
}

func TestFullStoreStillRevokes(t *testing.T) {
	set, m := must(recovery.NewNotarySet(recovery.NotarySetConfig{Store: &recovery.MemoryStore{Capacity: 1}})), mandateOf("principal", then)
	require.NoError(t, set.Register(t.Context(), m))
	require.ErrorIs(t, set.Register(t.Context(), mandateOf("other", then)), pap.ErrBusy)
	require.NoError(t, set.Revoke(t.Context(), revocationOf(m, "new")))
}

func TestFiles(t *testing.T) {
	r := revocationOf(mandateOf("principal", then), "new")
	requireFile(t, r, recovery.ParseRevocation)
	requireFile(t, r.Proof, recovery.ParseProof)
	requireFile(t, &r.Proof.Mandate, recovery.ParseMandate)
	requireFile(t, &r.Proof.Request, recovery.ParseRequest)
	requireFile(t, r.Proof.Approvals[0], recovery.ParseApproval)
}

func requireFile[T json.Marshaler](t *testing.T, v T, parse func([]byte) (T, error)) {
	for _, file := range paptest.Saved(string(must(json.MarshalIndent(v, "", "  ")))) {
		require.Equal(t, v, must(parse(file)))
	}
	for _, bad := range []string{"", "null", "{}", "[]"} {
		_, err := parse([]byte(bad))
		require.ErrorAs(t, err, new(*pap.Error))
	}
}

// A revocation holds every other object of the package.
func FuzzParseRevocation(f *testing.F) {
	good := revocationOf(mandateOf("principal", then), "new")
	f.Add(must(good.MarshalJSON()))
	f.Fuzz(func(t *testing.T, data []byte) {
		if r, err := recovery.ParseRevocation(data); err == nil && r.Verify() == nil {
			require.Equal(t, must(good.MarshalJSON()), must(r.MarshalJSON()))
		}
	})
}
