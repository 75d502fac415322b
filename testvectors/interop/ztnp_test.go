//go:build interop

package interop_test

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"testing"

	"github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/testcert"
	"github.com/agentproto/agentproto/ztnp"
	"github.com/agentproto/agentproto/ztnp/ztnphttp"
	"github.com/agentproto/agentproto/ztnp/ztnpmcp"
)

const ztnpFramework = "urn:example:framework"

// ztnpJob is what a script is given, and ztnpReport what it answers.
type (
	ztnpJob struct {
		Keys      *ztnp.KeySet   `json:"keys"`
		Alg       string         `json:"alg"`
		Assertion string         `json:"assertion"`
		Challenge ztnp.Challenge `json:"challenge"`
		URL       string         `json:"url"`
		CA        string         `json:"ca"`
		Cert      string         `json:"cert"`
		Key       string         `json:"key"`
		Version   string         `json:"version"`
		HTTP2     bool           `json:"http2"`
	}
	ztnpReport struct {
		Claims, Keys                                   json.RawMessage
		Assertion, Computed, Permit, Ctx, Subject, URL string
		Outcomes                                       []string
	}
)

func ztnpMust[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// ztnpAsk returns the first thing that cmd prints, and leaves it to end with the test.
func ztnpAsk(t *testing.T, cmd *exec.Cmd, job ztnpJob) (report ztnpReport) {
	cmd.Stdin = bytes.NewReader(ztnpMust(json.Marshal(job)))
	out := ztnpMust(cmd.StdoutPipe())
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	require.NoError(t, json.NewDecoder(out).Decode(&report))
	return report
}

func ztnpKey() ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed([]byte(rand.Text() + rand.Text())[:32])
}

func ztnpIssuer(key crypto.Signer, format ztnp.Format) *ztnp.Issuer {
	return ztnpMust(ztnp.NewIssuer(ztnp.IssuerConfig{ID: "urn:example:go", Signer: key, Format: format, AllowSelfEnrollment: true, SelfFramework: ztnpFramework}))
}

func ztnpProvision(t *testing.T, issuer *ztnp.Issuer, key crypto.Signer) string {
	return ztnpMust(issuer.Provision(t.Context(), key.Public(), ztnp.Assessment{Subject: "agent:é", Posture: ztnp.Posture{
		Framework: ztnpFramework, Tier: 3, Scope: ztnp.Scope{Kind: "agent", Target: "go"}, Flags: map[string]bool{"critical_open": false},
		Private: map[string]json.RawMessage{"urn:example:claim": json.RawMessage(`[1.5,-2,null,"<é>"]`)},
	}}))
}

func ztnpRequester(issuer ztnp.KeySource, key crypto.Signer) *ztnp.Requester {
	return ztnpMust(ztnp.NewRequester(ztnp.RequesterConfig{
		ID: "urn:example:requester", Issuers: []ztnp.KeySource{issuer}, Policy: &ztnp.Rules{Framework: ztnpFramework, TierMin: 1},
		Signer: key, RequirePossession: true,
	}))
}

func ztnpPEM(kind string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}

func TestZTNPTokensCrossVerify(t *testing.T) {
	challenge := ztnp.Challenge{Nonce: "AAECAwQFBgcICQoLDA0ODw", Context: "mcp", Audience: "agent:é"}
	cross := func(t *testing.T, cmd *exec.Cmd, alg string, issuer *ztnp.Issuer) {
		ztnpProvision(t, issuer, ztnpKey())
		ours := ztnpMust(issuer.Issue(t.Context(), "agent:é", ztnp.BindNonceHash, challenge))
		report := ztnpAsk(t, cmd, ztnpJob{Alg: alg, Keys: issuer.KeySet(), Assertion: ours, Challenge: challenge})
		require.JSONEq(t, string(ztnpMust(json.Marshal(ztnpMust(ztnp.ParseAssertion(ours))))), string(report.Claims))

		r := ztnpRequester(ztnpMust(ztnp.ParseKeySet(report.Keys)), nil)
		theirs, err := r.VerifyAssertion(t.Context(), ztnp.Proof{Assertion: report.Assertion}, challenge, ztnp.Peer{})
		require.NoError(t, err)
		require.Equal(t, 3, theirs.Tier)
	}
	for alg, key := range map[string]crypto.Signer{"EdDSA": ztnpKey(), "ES256": ztnpMust(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))} {
		t.Run("jose_"+alg, func(t *testing.T) { cross(t, node(t, "ztnp_tokens.mjs"), alg, ztnpIssuer(key, ztnp.FormatJWS)) })
	}
	t.Run("cbor2", func(t *testing.T) {
		cross(t, python(t, "ztnp_cwt.py"), "EdDSA", ztnpIssuer(ztnpKey(), ztnp.FormatCOSE))
	})
}

func TestZTNPNodeClient(t *testing.T) {
	for _, job := range []ztnpJob{{Version: "TLSv1.3"}, {Version: "TLSv1.2"}, {Version: "TLSv1.3", HTTP2: true}} {
		t.Run(fmt.Sprint(job.Version, "_http2=", job.HTTP2), func(t *testing.T) {
			issuer := ztnpIssuer(ztnpKey(), ztnp.FormatJWS)
			requester := ztnpRequester(issuer, nil)
			server := httptest.NewUnstartedServer(ztnpMust(ztnphttp.NewHandler(ztnphttp.HandlerConfig{
				Issuer: issuer, Requester: requester, Next: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					fmt.Fprintf(w, `{"subject":%q}`, ztnphttp.PermitFromContext(r.Context()).Subject)
				}),
			})))
			server.EnableHTTP2 = job.HTTP2
			server.StartTLS()
			defer server.Close()

			job.URL, job.CA, job.Keys = server.URL, ztnpPEM("CERTIFICATE", server.Certificate().Raw), requester.KeySet()
			report := ztnpAsk(t, node(t, "ztnp_client.mjs"), job)
			require.Equal(t, report.Computed, report.Permit)
			require.Equal(t, "ztnp:PA-C:tls-exporter:"+report.Computed, report.Ctx)
			require.Equal(t, []string{report.Subject, "POP_PROOF_INVALID", "PERMIT_CHANNEL_MISMATCH"}, report.Outcomes)
		})
	}
}

func TestZTNPNodeServer(t *testing.T) {
	ca, key := testcert.NewCA(t), ztnpKey()
	cert := ca.Issue(t)
	report := ztnpAsk(t, node(t, "ztnp_server.mjs"), ztnpJob{
		Cert: ztnpPEM("CERTIFICATE", cert.Certificate[0]), Key: ztnpPEM("PRIVATE KEY", ztnpMust(x509.MarshalPKCS8PrivateKey(cert.PrivateKey))),
		Keys: ztnpMust(ztnp.NewKeySet("urn:example:requester", ztnp.Key{Public: key.Public()})),
	})
	for version, http2 := range map[string]bool{"HTTP/1.1": false, "HTTP/2.0": true} {
		transport := ztnpMust(ztnphttp.NewTransport(ztnphttp.TransportConfig{
			Requester: ztnpRequester(ztnpMust(ztnp.ParseKeySet(report.Keys)), key),
			Base:      &http.Transport{TLSClientConfig: &tls.Config{RootCAs: ca.Pool}, ForceAttemptHTTP2: http2},
		}))
		resp, err := (&http.Client{Transport: transport}).Get(report.URL)
		require.NoError(t, err)
		require.Equal(t, version+" permitted=true", string(ztnpMust(io.ReadAll(resp.Body))))
		resp.Body.Close()
		transport.Close()
	}
}

func TestZTNPTypeScriptMCPClient(t *testing.T) {
	issuer, key := ztnpIssuer(ztnpKey(), ztnp.FormatJWS), ztnpKey()
	type report struct {
		Seen []string `json:"seen"`
	}
	reports := make(chan report, 1)
	tools := mcp.NewServer(&mcp.Implementation{Name: "go", Version: "0"}, nil)
	mcp.AddTool(tools, &mcp.Tool{Name: "report"}, func(_ context.Context, _ *mcp.CallToolRequest, in report) (*mcp.CallToolResult, struct{}, error) {
		reports <- in
		return nil, struct{}{}, nil
	})
	server := ztnpMust(ztnpmcp.NewServer(ztnpmcp.ServerConfig{MCP: tools, Requester: ztnpRequester(issuer, nil)}))

	jwk := fmt.Sprintf(`{"kty":"OKP","crv":"Ed25519","d":%q,"x":%q}`, jose.Encode(key[:32]), jose.Encode(key[32:]))
	transport := &mcp.CommandTransport{Command: node(t, "ztnp_mcp.mjs", ztnpProvision(t, issuer, key), jwk)}
	_ = ztnpMust(server.Connect(t.Context(), transport, ztnp.InsecureNoChannel("a child's standard streams"))).Wait()
	require.Len(t, reports, 1)
	require.Equal(t, []string{"report ztnp_discover ztnp_negotiate ztnp_prove", "403 PERMIT_MISSING", "403 POP_PROOF_INVALID"}, (<-reports).Seen)
}
