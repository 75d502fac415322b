package nlphttp_test

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/testcert"
	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/internal/wiretest"
	"github.com/agentproto/agentproto/nlp/nlphttp"
)

func selfSigned(t *testing.T, name string) (tls.Certificate, *x509.CertPool) {
	public, private, err := ed25519.GenerateKey(nil)
	require.NoError(t, err)
	template := &x509.Certificate{DNSNames: []string{name}, NotAfter: time.Now().Add(time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	require.NoError(t, err)
	leaf, err := x509.ParseCertificate(der)
	require.NoError(t, err)
	pool := x509.NewCertPool()
	pool.AddCert(leaf)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private}, pool
}

// issueFor returns a certificate for one purpose, and the pool of its authority.
func issueFor(t *testing.T, name string, usage x509.ExtKeyUsage) (tls.Certificate, *x509.CertPool) {
	public, private, err := ed25519.GenerateKey(nil)
	require.NoError(t, err)
	until := time.Now().Add(time.Hour)
	root := &x509.Certificate{Subject: pkix.Name{CommonName: "root"}, IsCA: true, BasicConstraintsValid: true, NotAfter: until}
	der, err := x509.CreateCertificate(rand.Reader, root, root, public, private)
	require.NoError(t, err)
	root, err = x509.ParseCertificate(der)
	require.NoError(t, err)
	leaf := &x509.Certificate{DNSNames: []string{name}, ExtKeyUsage: []x509.ExtKeyUsage{usage}, NotAfter: until}
	der, err = x509.CreateCertificate(rand.Reader, leaf, root, public, private)
	require.NoError(t, err)
	pool := x509.NewCertPool()
	pool.AddCert(root)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private}, pool
}

func federate(t *testing.T, addr, origin string, ours tls.Certificate, theirs *x509.CertPool) error {
	transport, err := nlphttp.NewFederationTransport(nlphttp.FederationConfig{
		URL: "https://" + addr, Partner: "nl.b.example", TLSConfig: &tls.Config{Certificates: []tls.Certificate{ours}, RootCAs: theirs},
	})
	require.NoError(t, err)
	defer transport.Close()
	action := &nlp.FederatedAction{FederationCorrelationID: "c", Origin: origin, Agent: nlp.AgentRef{AgentURI: "u"}, Action: wiretest.Exec("x")}
	reply, err := transport.RoundTrip(t.Context(), nlp.NewMessage(action, time.Now()))
	if err != nil {
		return err
	}
	return reply.Err()
}

func TestFederationChecksTheClient(t *testing.T) {
	caA, caB, caC := testcert.NewCA(t), testcert.NewCA(t), testcert.NewCA(t)
	lone, lonePool := selfSigned(t, "d.example")
	b := new(wiretest.Backend)
	cfg := nlphttp.HandlerConfig{Partners: map[string]*x509.CertPool{"NL.a.example": caA.Pool, "c.example": caC.Pool, "d.example": lonePool}}
	serverTLS := &tls.Config{Certificates: []tls.Certificate{caB.Issue(t, "nl.b.example")}}
	addr, _ := serve(t, newHandler(t, b, cfg), serverTLS)

	for name, c := range map[string]struct {
		origin string
		cert   tls.Certificate
	}{
		"no certificate":              {"nl.a.example", tls.Certificate{}},
		"the wrong name":              {"nl.a.example", caA.Issue(t, "other.a.example")},
		"a wildcard":                  {"nl.a.example", caA.Issue(t, "*.a.example")},
		"another partner's authority": {"nl.a.example", caC.Issue(t, "nl.a.example")},
		"another partner":             {"nl.a.example", caC.Issue(t, "nl.a.example", "c.example")},
		"self-signed":                 {"d.example", lone},
	} {
		require.ErrorIs(t, federate(t, addr, c.origin, c.cert, caB.Pool), nlp.ErrInvalidAgent, name)
	}
	require.Zero(t, b.Calls.Load())

	good := caA.Issue(t, "nl.a.example")
	require.NoError(t, federate(t, addr, "nl.a.example", good, caB.Pool))
	caller, _ := b.Last()
	require.Equal(t, "nl.a.example", caller.Peer.Partner)

	cfg.Now = func() time.Time { return time.Now().AddDate(2, 0, 0) }
	later, _ := serve(t, newHandler(t, b, cfg), serverTLS)
	require.ErrorIs(t, federate(t, later, "nl.a.example", good, caB.Pool), nlp.ErrInvalidAgent, "expired")

	_, err := newClient(t, nlphttp.TransportConfig{URL: "https://" + addr, TLSConfig: &tls.Config{RootCAs: caB.Pool, ServerName: "nl.b.example"}}).
		Execute(t.Context(), wiretest.Exec("x"))
	require.NoError(t, err, "agents share the port, and need no certificate")
}

func TestFederationNeedsACertificateForAClient(t *testing.T) {
	ca := testcert.NewCA(t)
	for usage, want := range map[x509.ExtKeyUsage]error{x509.ExtKeyUsageClientAuth: nil, x509.ExtKeyUsageServerAuth: nlp.ErrInvalidAgent} {
		cert, pool := issueFor(t, "a.example", usage)
		handler := newHandler(t, new(wiretest.Backend), nlphttp.HandlerConfig{Partners: map[string]*x509.CertPool{"a.example": pool}})
		addr, _ := serve(t, handler, &tls.Config{Certificates: []tls.Certificate{ca.Issue(t, "nl.b.example")}})
		require.ErrorIs(t, federate(t, addr, "a.example", cert, ca.Pool), want)
	}
}

func TestFederationChecksTheServer(t *testing.T) {
	caA, caB := testcert.NewCA(t), testcert.NewCA(t)
	lone, lonePool := selfSigned(t, "nl.b.example")
	for want, c := range map[string]struct {
		cert  tls.Certificate
		roots *x509.CertPool
	}{
		"not nl.b.example":      {caB.Issue(t, "other.b.example", "127.0.0.1"), caB.Pool},
		"does not name exactly": {caB.Issue(t, "*.b.example"), caB.Pool},
		"unknown authority":     {caA.Issue(t, "nl.b.example"), caB.Pool},
		"self-signed":           {lone, lonePool},
	} {
		b := new(wiretest.Backend)
		h := newHandler(t, b, nlphttp.HandlerConfig{Partners: map[string]*x509.CertPool{"a.example": caA.Pool}})
		addr, _ := serve(t, h, &tls.Config{Certificates: []tls.Certificate{c.cert}})
		err := federate(t, addr, "a.example", caA.Issue(t, "a.example"), c.roots)
		require.ErrorContains(t, err, want)
		require.ErrorAs(t, err, new(*tls.CertificateVerificationError))
		require.Zero(t, b.Calls.Load())
	}
}

func TestFederationConfig(t *testing.T) {
	ca := testcert.NewCA(t)
	certs := []tls.Certificate{ca.Issue(t)}
	for name, cfg := range map[string]nlphttp.FederationConfig{
		"no TLS":         {URL: "https://b.example", Partner: "b.example"},
		"system roots":   {URL: "https://b.example", Partner: "b.example", TLSConfig: &tls.Config{Certificates: certs}},
		"no certificate": {URL: "https://b.example", Partner: "b.example", TLSConfig: &tls.Config{RootCAs: ca.Pool}},
		"no checks":      {URL: "https://b.example", Partner: "b.example", TLSConfig: &tls.Config{RootCAs: ca.Pool, Certificates: certs, InsecureSkipVerify: true}},
		"no partner":     {URL: "https://b.example", TLSConfig: &tls.Config{RootCAs: ca.Pool, Certificates: certs}},
		"http":           {URL: "http://127.0.0.1", Partner: "b.example", TLSConfig: &tls.Config{RootCAs: ca.Pool, Certificates: certs}},
	} {
		_, err := nlphttp.NewFederationTransport(cfg)
		require.ErrorIs(t, err, nlp.ErrConfig, name)
	}
	server := wiretest.Server(t, nlp.ServerConfig{Handler: new(wiretest.Backend)})
	for _, partners := range []map[string]*x509.CertPool{{"a.example": nil}, {"*.example": ca.Pool}, {"nl://a.example": ca.Pool}} {
		_, err := nlphttp.NewHandler(nlphttp.HandlerConfig{Server: server, Partners: partners})
		require.ErrorIs(t, err, nlp.ErrConfig)
	}
}

func TestConfigPickedForAClientIsTightenedToo(t *testing.T) {
	caA, caB := testcert.NewCA(t), testcert.NewCA(t)
	picked := &tls.Config{Certificates: []tls.Certificate{caB.Issue(t, "nl.b.example")}, MinVersion: tls.VersionTLS10}
	h := newHandler(t, new(wiretest.Backend), nlphttp.HandlerConfig{Partners: map[string]*x509.CertPool{"a.example": caA.Pool}})
	addr, _ := serve(t, h, &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return picked, nil }})
	require.NoError(t, federate(t, addr, "a.example", caA.Issue(t, "a.example"), caB.Pool))
	_, err := tls.Dial("tcp", addr, &tls.Config{RootCAs: caB.Pool, ServerName: "nl.b.example", MinVersion: tls.VersionTLS10, MaxVersion: tls.VersionTLS11})
	require.ErrorContains(t, err, "protocol version")
}
