// Package testcert makes throwaway certificate authorities for tests.
package testcert

import (
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"net"
	"testing"
	"time"
)

// A CA issues Ed25519 certificates that are valid for servers and clients.
type CA struct {
	Cert *x509.Certificate
	Pool *x509.CertPool // holds just Cert
	key  crypto.PrivateKey
}

// NewCA returns a new authority.
func NewCA(tb testing.TB) *CA {
	tb.Helper()
	root := sign(tb, &x509.Certificate{
		Subject:               pkix.Name{CommonName: "test CA " + rand.Text()},
		IsCA:                  true,
		BasicConstraintsValid: true,
		KeyUsage:              x509.KeyUsageCertSign,
	}, nil)
	pool := x509.NewCertPool()
	pool.AddCert(root.Leaf)
	return &CA{Cert: root.Leaf, Pool: pool, key: root.PrivateKey}
}

// Issue returns a certificate for the DNS names and IP addresses given, or for
// loopback if there are none.
func (ca *CA) Issue(tb testing.TB, names ...string) tls.Certificate {
	tb.Helper()
	if len(names) == 0 {
		names = []string{"localhost", "127.0.0.1", "::1"}
	}
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: names[0]},
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	for _, name := range names {
		if ip := net.ParseIP(name); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, name)
		}
	}
	return sign(tb, template, ca)
}

// Configs returns a loopback server's TLS configuration, and that of a client
// that trusts it.
func Configs(tb testing.TB) (server, client *tls.Config) {
	tb.Helper()
	ca := NewCA(tb)
	return &tls.Config{Certificates: []tls.Certificate{ca.Issue(tb)}}, &tls.Config{RootCAs: ca.Pool, ServerName: "localhost"}
}

// sign completes template with a new key. A nil issuer signs it with that key.
func sign(tb testing.TB, template *x509.Certificate, issuer *CA) tls.Certificate {
	tb.Helper()
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		tb.Fatal(err)
	}
	if issuer == nil {
		issuer = &CA{Cert: template, key: private}
	}
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().AddDate(1, 0, 0)
	der, err := x509.CreateCertificate(rand.Reader, template, issuer.Cert, public, issuer.key)
	if err != nil {
		tb.Fatal(err)
	}
	leaf, err := x509.ParseCertificate(der)
	if err != nil {
		tb.Fatal(err)
	}
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private, Leaf: leaf}
}
