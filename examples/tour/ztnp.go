package main

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"

	"github.com/agentproto/agentproto/ztnp"
	"github.com/agentproto/agentproto/ztnp/ztnphttp"
)

const ztnpFramework = "https://doi.org/10.6028/NIST.AI.100-1"

// tourZTNP has agents call an HTTPS server that demands tier 3 of them.
func tourZTNP(ctx context.Context, say func(string, ...any)) error {
	_, issuerKey, err := ed25519.GenerateKey(nil)
	if err != nil {
		return err
	}
	issuer, err := ztnp.NewIssuer(ztnp.IssuerConfig{ID: "https://issuer.example", Signer: issuerKey})
	if err != nil {
		return err
	}
	requester, err := ztnp.NewRequester(ztnp.RequesterConfig{
		ID: "https://api.example", Issuers: []ztnp.KeySource{issuer}, Policy: &ztnp.Rules{Framework: ztnpFramework, TierMin: 3},
	})
	if err != nil {
		return err
	}
	permits := make(chan string, 2)
	handler, err := ztnphttp.NewHandler(ztnphttp.HandlerConfig{Requester: requester, Next: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		permits <- r.Header.Get(ztnphttp.HeaderPermit)
		permit := ztnphttp.PermitFromContext(r.Context())
		fmt.Fprintf(w, "%s proved tier %d, and its request ran under a Permit bound to its TLS connection", permit.Subject, permit.Tier)
	})})
	if err != nil {
		return err
	}
	server := httptest.NewTLSServer(handler) // for its loopback certificate
	defer server.Close()

	answer, err := ztnpCall(ctx, issuer, server, "agent:reporter", 3)
	if err != nil {
		return err
	}
	say("%s", answer)

	_, err = ztnpGet(ctx, server.Client(), server.URL, http.Header{ztnphttp.HeaderPermit: {<-permits}})
	if !errors.Is(err, ztnp.ErrChannelMismatch) {
		return errors.Join(errors.New("a copied Permit was not refused as such"), err)
	}
	say("the same Permit on another connection got %s", string(ztnp.ErrChannelMismatch))

	if _, err = ztnpCall(ctx, issuer, server, "agent:trainee", 1); !errors.Is(err, ztnp.ErrTierLow) {
		return errors.Join(errors.New("an agent of tier 1 was not denied as such"), err)
	}
	say("agent:trainee proved tier 1, and got %s", string(ztnp.ErrTierLow))
	return nil
}

// ztnpCall enrolls an agent, and makes one request as it.
func ztnpCall(ctx context.Context, issuer *ztnp.Issuer, server *httptest.Server, subject string, tier int) ([]byte, error) {
	public, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	assertion, err := issuer.Provision(ctx, public, ztnp.Assessment{
		Subject: subject, Posture: ztnp.Posture{Framework: ztnpFramework, Tier: tier, Scope: ztnp.Scope{Kind: "agent", Target: subject}},
	})
	if err != nil {
		return nil, err
	}
	prover, err := ztnp.NewProver(ztnp.ProverConfig{Signer: key, Credentials: []ztnp.Credential{{Assertion: assertion}}})
	if err != nil {
		return nil, err
	}
	transport, err := ztnphttp.NewTransport(ztnphttp.TransportConfig{Prover: prover, Base: server.Client().Transport.(*http.Transport)})
	if err != nil {
		return nil, err
	}
	defer transport.Close()
	return ztnpGet(ctx, &http.Client{Transport: transport}, server.URL, http.Header{})
}

func ztnpGet(ctx context.Context, client *http.Client, url string, header http.Header) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	req.Header = header
	resp, err := client.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	if err := ztnphttp.ResponseError(resp); err != nil {
		return nil, err
	}
	return io.ReadAll(resp.Body)
}
