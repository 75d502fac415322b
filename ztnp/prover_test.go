package ztnp_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/ztnp"
	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
)

type countingSource struct {
	ztnp.AssertionSource
	calls int
	down  bool
}

func (s *countingSource) Assert(ctx context.Context, request string) (string, error) {
	if s.calls++; s.down {
		return "", errDisk
	}
	return s.AssertionSource.Assert(ctx, request)
}

func renewingProver(w *zt.World) (*ztnp.Prover, *countingSource) {
	key, source := zt.NewKey(w.TB), &countingSource{AssertionSource: w.Issuer}
	return w.ProverOf(key, ztnp.Credential{Assertion: w.Enroll(key), Source: source}), source
}

func TestRenewal(t *testing.T) {
	w := zt.New(t)
	r := w.Requester()
	p, source := renewingProver(w)
	for _, step := range []struct {
		after  time.Duration
		down   bool
		calls  int
		denied bool
	}{
		{after: 11 * time.Hour},
		{after: time.Hour, calls: 1},
		{calls: 1},
		{after: 12 * time.Hour, down: true, calls: 2}, // the old one still serves
		{down: true, calls: 2},
		{after: 12 * time.Hour, down: true, calls: 3, denied: true},
		{calls: 4},
	} {
		w.Advance(step.after)
		source.down = step.down
		if s := present(t, p, r); step.denied {
			s.denied(t, ztnp.ErrUnavailable)
		} else {
			s.ok(t)
		}
		require.Equal(t, step.calls, source.calls, step)
	}
}

func TestRenewalAfterAStaleAssertion(t *testing.T) {
	w := zt.New(t)
	r := w.Requester(func(c *ztnp.RequesterConfig) { c.Policy = &ztnp.Rules{Freshness: time.Second} })
	p, source := renewingProver(w)
	w.Advance(time.Hour)
	present(t, p, r).denied(t, ztnp.ErrFreshness)
	present(t, p, r).ok(t)

	w.Advance(2 * time.Second)
	for range 5 {
		present(t, p, r).denied(t, ztnp.ErrFreshness)
	}
	require.Equal(t, 1, source.calls, "a peer's denials must not flood the Issuer")
}

func TestProverChoosesByFramework(t *testing.T) {
	w, key := zt.New(t), zt.NewKey(t)
	lapsed := w.Enroll(key, func(a *ztnp.Assessment) { a.Expires = w.Now().Add(time.Second) })
	iso := w.Enroll(key, func(a *ztnp.Assessment) { a.Subject, a.Posture.Framework = "iso", zt.ISO })
	nist := w.Enroll(key, func(a *ztnp.Assessment) { a.Subject = "nist" })
	p := w.ProverOf(key, ztnp.Credential{Assertion: lapsed}, ztnp.Credential{Assertion: iso + "\r\n"}, ztnp.Credential{Assertion: nist})
	w.Advance(time.Second)
	require.Equal(t, "nist", present(t, p, w.Requester()).ok(t).resource.Permit().Subject)
	anyFramework := w.Requester(func(c *ztnp.RequesterConfig) { c.Policy = &ztnp.Rules{} })
	require.Equal(t, "iso", present(t, p, anyFramework).ok(t).resource.Permit().Subject)
}

type fixedSource string

func (s fixedSource) Assert(context.Context, string) (string, error) { return string(s), nil }

func TestRenewalKeepsItsSubject(t *testing.T) {
	w, key := zt.New(t), zt.NewKey(t)
	lapsed := w.Enroll(key)
	w.Advance(24 * time.Hour)
	s := present(t, w.ProverOf(key, ztnp.Credential{Assertion: lapsed, Source: fixedSource(w.Enroll(key))}), w.Requester())
	s.denied(t, ztnp.ErrUnavailable)
	require.ErrorContains(t, s.callerErr, "another assertion")
}
