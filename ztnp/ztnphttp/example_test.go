package ztnphttp_test

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"

	"github.com/agentproto/agentproto/ztnp"
	"github.com/agentproto/agentproto/ztnp/ztnphttp"
)

// An agent enrolls with an Issuer, and calls a server that trusts that Issuer.
// must, which panics on an error, keeps the example short.
func Example() {
	const issuerID, framework = "https://issuer.example", "urn:example:baseline:1"
	_, issuerKey, _ := ed25519.GenerateKey(nil)
	issuer := must(ztnp.NewIssuer(ztnp.IssuerConfig{ID: issuerID, Signer: issuerKey, AllowSelfEnrollment: true, SelfFramework: framework}))
	issuerServer := httptest.NewTLSServer(must(ztnphttp.NewHandler(ztnphttp.HandlerConfig{Issuer: issuer})))
	defer issuerServer.Close()
	remote := must(ztnphttp.NewRemote(ztnphttp.RemoteConfig{
		ID: issuerID, URL: issuerServer.URL + "/.well-known/ztnp", HTTPClient: issuerServer.Client(),
	}))

	// The server wraps its handler.
	requester := must(ztnp.NewRequester(ztnp.RequesterConfig{
		ID: "https://api.example", Issuers: []ztnp.KeySource{remote}, Policy: &ztnp.Rules{Framework: framework, TierMin: 1},
	}))
	server := httptest.NewTLSServer(must(ztnphttp.NewHandler(ztnphttp.HandlerConfig{
		Requester: requester,
		Next: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			fmt.Fprint(w, "welcome, tier ", ztnphttp.PermitFromContext(r.Context()).Tier)
		}),
	})))
	defer server.Close()

	// The client wraps its transport.
	_, key, _ := ed25519.GenerateKey(nil)
	credential := must(remote.Enroll(context.Background(), key, ztnp.Application{Mode: ztnp.EnrollSelf, Kind: "agent"}))
	transport := must(ztnphttp.NewTransport(ztnphttp.TransportConfig{
		Prover: must(ztnp.NewProver(ztnp.ProverConfig{Signer: key, Credentials: []ztnp.Credential{credential}})),
		Base:   server.Client().Transport.(*http.Transport),
	}))
	defer transport.Close()

	for _, client := range []*http.Client{{Transport: transport}, server.Client()} {
		resp, err := client.Get(server.URL)
		if err != nil {
			panic(err)
		}
		if err := ztnphttp.ResponseError(resp); err != nil {
			fmt.Println(err)
		} else {
			fmt.Printf("%s\n", must(io.ReadAll(resp.Body)))
		}
		resp.Body.Close()
	}
	// Output:
	// welcome, tier 1
	// ztnp: denied by peer: PERMIT_MISSING: "the request has no Permit; negotiate one first"
}
