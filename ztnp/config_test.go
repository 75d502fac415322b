package ztnp_test

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"fmt"
	"log/slog"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/ztnp"
	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
)

func TestConfigErrorsSayWhatToSet(t *testing.T) {
	w, key := zt.New(t), zt.NewKey(t)
	requester := func(change func(*ztnp.RequesterConfig)) error {
		cfg := ztnp.RequesterConfig{ID: "r", Issuers: []ztnp.KeySource{w.Issuer}, Policy: &ztnp.Rules{}}
		change(&cfg)
		return errOf(ztnp.NewRequester(cfg))
	}
	prover := func(c ztnp.Credential) error {
		return errOf(ztnp.NewProver(ztnp.ProverConfig{Signer: key, Credentials: []ztnp.Credential{c}}))
	}
	for named, err := range map[string]error{
		"RequesterConfig.ID":      errOf(ztnp.NewRequester(ztnp.RequesterConfig{})),
		"RequesterConfig.Issuers": requester(func(c *ztnp.RequesterConfig) { c.Issuers = nil }),
		"Issuers[0]":              requester(func(c *ztnp.RequesterConfig) { c.Issuers[0] = (*ztnp.KeySet)(nil) }),
		"twice":                   requester(func(c *ztnp.RequesterConfig) { c.Issuers = append(c.Issuers, w.Issuer.KeySet()) }),
		"RequesterConfig.Policy":  requester(func(c *ztnp.RequesterConfig) { c.Policy = (*ztnp.Rules)(nil) }),
		"tier_min":                requester(func(c *ztnp.RequesterConfig) { c.Policy = &ztnp.Rules{TierMin: 2} }),
		"Algorithms":              requester(func(c *ztnp.RequesterConfig) { c.Algorithms = []string{"none"} }),
		"Adoption":                requester(func(c *ztnp.RequesterConfig) { c.Adoption = "monitor" }),
		"ClockSkew":               requester(func(c *ztnp.RequesterConfig) { c.Limits.ClockSkew = time.Hour }),
		"OpportunisticConstraints": requester(func(c *ztnp.RequesterConfig) {
			c.Adoption, c.Policy = ztnp.AdoptionOpportunistic, ztnp.PolicyFunc(c.Policy.Evaluate)
		}),
		"IssuerConfig.ID": errOf(ztnp.NewIssuer(ztnp.IssuerConfig{Signer: key})),
		"SelfFramework":   errOf(ztnp.NewIssuer(ztnp.IssuerConfig{ID: "urn:i", Signer: key, AllowSelfEnrollment: true})),
		"P-256":           errOf(ztnp.NewIssuer(ztnp.IssuerConfig{ID: "urn:i", Signer: must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader))})),
		"set Signer":      errOf(ztnp.NewProver(ztnp.ProverConfig{})),
		"Signer's key":    prover(ztnp.Credential{Assertion: w.Enroll(zt.NewKey(t))}),
		"needs a Source":  prover(ztnp.Credential{Assertion: w.Enroll(key), PerChallenge: true}),
		"past challenge":  prover(ztnp.Credential{Assertion: assertionOf(w, claimsC2())}),
		"Config.Peer":     errOf(ztnp.NewCaller(ztnp.Config{Requester: w.Requester()}, newChannel())),
		"or both":         errOf(ztnp.NewResource(ztnp.Config{}, newChannel())),
	} {
		require.ErrorContains(t, zt.Refusal(t, err, ztnp.ErrConfig), named)
	}
	for _, conn := range []ztnp.Exporter{nil, new(tls.ConnectionState)} {
		zt.Refused(t, errOf(ztnp.NewChannel(conn)), ztnp.ErrNoChannel)
	}
}

func TestKeysAreNotPrinted(t *testing.T) {
	w := zt.New(t)
	p, r := w.Prover(), w.Requester()
	for _, holder := range []any{w.Issuer, p, r, present(t, p, r).caller} {
		require.Equal(t, "[redacted] [redacted]", fmt.Sprintf("%+v %#v", holder, holder))
		var log bytes.Buffer
		slog.New(slog.NewJSONHandler(&log, nil)).Info("", "v", holder)
		require.Contains(t, log.String(), `"v":"[redacted]"`)
	}
}
