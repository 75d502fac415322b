//go:build unix

package e2e

import (
	"context"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"math/big"
	"net/http"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/testcert"
	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/nlphttp"
	"github.com/agentproto/agentproto/nlp/provider"
)

const (
	homeDomain, awayDomain = "home.example", "away.example"
	// awayKey is deploy/KEY, which only away has.
	awayKey        = "away-6b0e-d2f7-4c19-a853"
	showAway       = "expr 'key={{nl:@away.example/deploy/KEY}}'"
	federationPath = "/nl/v1/federation/actions"
)

// A federation is two providers, each with its own certificate authority. An
// agent of home may use a secret of away.
type federation struct {
	home, away *site
	agent      agent
	link       *link
}

// A link is home's transport to away.
type link struct {
	nlp.Transport
	// crossed is all that went either way.
	crossed transcript
	last    atomic.Pointer[nlp.Message]
	down    atomic.Bool
}

func (l *link) RoundTrip(ctx context.Context, m *nlp.Message) (*nlp.Message, error) {
	if l.down.Load() {
		return nil, errors.New("the network is down")
	}
	l.last.Store(m)
	note(&l.crossed, m.Payload)
	return noting{l.Transport, &l.crossed}.RoundTrip(ctx, m)
}

// federate has home show a certificate for the name given.
func federate(t *testing.T, homeCertificateName string) federation {
	homeKey, awaySigner, homeCA, awayCA := newKey(t), newKey(t), testcert.NewCA(t), testcert.NewCA(t)
	document, err := provider.Agreement{
		A: provider.Party{Domain: homeDomain, Key: homeKey.Public()}, B: provider.Party{Domain: awayDomain, Key: awaySigner.Public()},
		ActionTypes: []nlp.ActionType{nlp.ActionExec}, MinTrustLevel: nlp.TrustOrganization, Until: time.Now().Add(time.Hour),
	}.Document()
	require.NoError(t, err)
	for _, key := range []*ecdsa.PrivateKey{homeKey, awaySigner} {
		document, err = provider.SignAgreement(document, key)
		require.NoError(t, err)
	}

	f := federation{link: new(link)}
	f.away = newSite(t, siteConfig{
		ca: awayCA, http: nlphttp.HandlerConfig{Partners: map[string]*x509.CertPool{homeDomain: homeCA.Pool}},
		provider: provider.Config{Domain: awayDomain, Signer: awaySigner, Partners: []provider.Partner{{Agreement: document}}},
	})
	f.away.serveHTTPS(listen(f.away))
	require.NoError(t, f.away.admin.AddSecret(t.Context(), "deploy/KEY", []byte(awayKey)))
	_, err = f.away.admin.AddGrant(t.Context(), provider.Grant{AgentURI: agentURI, Partner: homeDomain, Permissions: []provider.Permission{{
		ActionTypes: []nlp.ActionType{provider.AnyAction}, Secrets: []string{"deploy/*"},
		Conditions: provider.Conditions{ValidUntil: nlp.NewTime(time.Now().Add(24 * time.Hour))},
	}}})
	require.NoError(t, err)

	f.link.Transport, err = nlphttp.NewFederationTransport(nlphttp.FederationConfig{URL: f.away.url, Partner: awayDomain, TLSConfig: &tls.Config{
		RootCAs: awayCA.Pool, Certificates: []tls.Certificate{homeCA.Issue(t, homeCertificateName)},
	}})
	require.NoError(t, err)
	f.home = newSite(t, siteConfig{
		ca: homeCA, provider: provider.Config{Domain: homeDomain, Signer: homeKey, Partners: []provider.Partner{{Agreement: document, Transport: f.link}}},
	})
	f.agent = f.home.enroll("api/*", "@*/**")
	t.Cleanup(func() {
		note(&f.home.kept, f.home.audit())
		require.Empty(t, leak(f.link.crossed.String()+f.home.sent.String()+f.home.kept.String()+f.away.kept.String(), awayKey), "the secret crossed")
	})
	return f
}

func federated(do func(federation) reply) func(*testing.T) reply {
	return func(t *testing.T) reply { return do(federate(t, homeDomain)) }
}

var federationProvocations = []provocation{
	{"NL-E700", 404, federated(func(f federation) reply { return f.home.run(f.agent, "test -n {{nl:@third.example/deploy/KEY}}") })},
	{"NL-E701", 403, federated(func(f federation) reply {
		f.home.advance(2 * time.Hour)
		return f.home.run(f.agent, showAway)
	})},
	{"NL-E708", 502, federated(func(f federation) reply {
		require.NoError(f.away.t, f.away.p.Close())
		return f.home.run(f.agent, showAway)
	})},
	{"NL-E709", 403, federated(func(f federation) reply {
		return f.home.act(f.agent, nlp.Action{Type: nlp.ActionInjectStdin, Command: "wc -c", SecretRef: "{{nl:@away.example/deploy/KEY}}"})
	})},
}

func TestFederatedActionRunsAtThePartner(t *testing.T) {
	t.Parallel()
	f := federate(t, homeDomain)
	client := f.home.socket(f.agent.key)
	response, err := client.Execute(t.Context(), exec(showAway+" | tee got"))
	require.NoError(t, err)
	require.Equal(t, "key=[NL-REDACTED:deploy/KEY]\n", response.Result.Stdout)
	require.Equal(t, "key="+awayKey+"\n", f.away.file("got"))
	require.Empty(t, f.home.file("got"))
	require.Contains(t, f.link.crossed.String(), "NL-REDACTED")

	here, there := f.home.await("exec").Metadata, f.away.await("exec").Metadata
	for _, name := range []string{"federation_correlation_id", "federation_agreement_id", "result_hash"} {
		require.NotEmpty(t, here[name], name)
		require.Equal(t, here[name], there[name], name)
	}

	_, err = client.Execute(t.Context(), exec("test -n {{nl:@away.example/db/PASSWORD}}"))
	require.ErrorIs(t, err, nlp.ErrNoGrant, "the partner's grants apply too")
	require.True(t, f.away.discover().Capabilities.SupportsFederation)
	require.Equal(t, federationPath, f.away.discover().Endpoints["federation_actions"])
}

func TestFederatedResultIsRedactedAgainOnArrival(t *testing.T) {
	t.Parallel()
	f := federate(t, homeDomain)
	const ours = "home-only-31d9-8e07"
	require.NoError(t, f.home.admin.AddSecret(t.Context(), "api/HOME", []byte(ours)))
	require.NoError(t, os.WriteFile(filepath.Join(f.away.provider.Exec.Dir, "notes"), []byte(ours), 0o600))
	response, err := f.home.https(f.agent.key).Execute(t.Context(), exec("test -n {{nl:@away.example/deploy/KEY}} && sort notes"))
	require.NoError(t, err)
	require.Contains(t, f.link.crossed.String(), ours, "away does not know it for a secret")
	require.Equal(t, "[NL-REDACTED:api/HOME]\n", response.Result.Stdout)
}

// resend posts home's last request to away, in a new envelope.
func (f federation) resend(change func(*nlp.FederatedAction), key nlp.Credential, certificates ...tls.Certificate) reply {
	request := *f.link.last.Load().Payload.(*nlp.FederatedAction)
	change(&request)
	return f.away.requestWith(f.away.httpClient(certificates...), http.MethodPost, federationPath, key, f.away.encode(&request))
}

func unchanged(*nlp.FederatedAction) {}

func federationNeedsMutualTLS(t *testing.T) {
	// Home's own authority has issued this certificate, but for another name.
	f := federate(t, "other.example")
	const command = showAway + " >>ran"
	requireError(t, f.home.run(f.agent, command), 502, "NL-E708")
	for _, r := range []reply{
		f.resend(unchanged, nlp.Credential{}),
		f.resend(unchanged, adminKey),
		f.resend(unchanged, nlp.Credential{}, f.home.ca.Issue(t, "other.example")),
		f.resend(unchanged, nlp.Credential{}, f.away.ca.Issue(t, homeDomain)),
	} {
		requireError(t, r, 401, "NL-E100")
	}
	require.Empty(t, f.away.file("ran"))

	r := f.resend(unchanged, nlp.Credential{}, f.home.ca.Issue(t, homeDomain))
	requireOK(t, r)
	require.Equal(t, "60", r.header.Get("X-NL-RateLimit-Limit"), "partners have a limit of their own")
	requireError(t, f.resend(unchanged, nlp.Credential{}, f.home.ca.Issue(t, homeDomain)), 409, "NL-E802")
	require.Equal(t, "key="+awayKey+"\n", f.away.file("ran"))
}

func signaturesCoverCanonicalJSON(t *testing.T) {
	f := federate(t, homeDomain)
	requireOK(t, f.home.run(f.agent, showAway))
	sent := f.link.last.Load().Payload.(*nlp.FederatedAction)
	// RFC 8785 by hand: members in order, and no white space.
	digest := sha256.Sum256(fmt.Appendf(nil, `{"action":{"template":%q,"type":"exec"},"agent":{"agent_uri":%q,"instance_id":%q},`+
		`"federation_agreement_id":%q,"federation_correlation_id":%q,"issued_at":%q,"origin":"home.example","target":"away.example","trust_level":"L1"}`,
		sent.Action.Template, agentURI, f.agent.InstanceID, sent.AgreementID, sent.FederationCorrelationID, stamp(sent.IssuedAt.Time)))
	signature, err := base64.RawURLEncoding.DecodeString(sent.Signature.Value)
	require.NoError(t, err)
	require.Len(t, signature, 64)
	public := f.home.provider.Signer.Public().(*ecdsa.PublicKey)
	require.True(t, ecdsa.Verify(public, digest[:], new(big.Int).SetBytes(signature[:32]), new(big.Int).SetBytes(signature[32:])))

	forged := f.resend(func(r *nlp.FederatedAction) { r.FederationCorrelationID = "another" }, nlp.Credential{}, f.home.ca.Issue(t, homeDomain))
	requireError(t, forged, 401, "NL-E100")
}

func TestRevocationReachesThePartnerAfterAnOutage(t *testing.T) {
	t.Parallel()
	f := federate(t, homeDomain)
	requireOK(t, f.home.run(f.agent, showAway))
	action := f.link.last.Load()

	f.link.down.Store(true)
	response, err := f.home.https(adminKey).Revoke(t.Context(), nlp.RevocationRequest{InstanceID: f.agent.InstanceID, Scope: "global", Reason: "compromised"})
	require.NoError(t, err)
	require.Equal(t, "partial", response.Status)
	require.Empty(t, f.away.audit("revoke"))
	f.link.down.Store(false)
	f.home.advance(time.Minute)
	f.home.await("revocation_propagated")

	// Away now refuses the agent by itself, even under home's signature.
	f.link.last.Store(action)
	requireError(t, f.resend(func(r *nlp.FederatedAction) {
		r.FederationCorrelationID = "another"
		input, err := nlp.SigningInput(r)
		require.NoError(t, err)
		digest := sha256.Sum256(input)
		a, b, err := ecdsa.Sign(rand.Reader, f.home.provider.Signer.(*ecdsa.PrivateKey), digest[:])
		require.NoError(t, err)
		signature := append(a.FillBytes(make([]byte, 32)), b.FillBytes(make([]byte, 32))...)
		r.Signature = &nlp.AlgorithmValue{Algorithm: "ES256", Value: base64.RawURLEncoding.EncodeToString(signature)}
	}, nlp.Credential{}, f.home.ca.Issue(t, homeDomain)), 403, "NL-E104")
}
