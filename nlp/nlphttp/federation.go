package nlphttp

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"slices"
	"strings"
	"time"
)

// A FederationConfig configures a [Transport] to a federation partner.
type FederationConfig struct {
	// URL is the partner's provider. It is required, and must be https.
	URL string
	// Partner is the partner's domain, which is required. Its certificate must
	// hold exactly this DNS name, whatever host URL names; a wildcard will not do.
	Partner string
	// TLSConfig is required. RootCAs holds the authorities agreed for the
	// partner, and Certificates or GetClientCertificate our own certificate.
	TLSConfig *tls.Config
	// Now is the clock. Nil: time.Now.
	Now func() time.Time
}

// NewFederationTransport returns a Transport that authenticates both ends by
// mutual TLS (§2.6), for a provider to send federation messages on.
func NewFederationTransport(cfg FederationConfig) (*Transport, error) {
	partner, err := partnerDomain(cfg.Partner)
	if err != nil {
		return nil, err
	}
	c := cfg.TLSConfig.Clone()
	switch {
	case c == nil || c.RootCAs == nil:
		return nil, configError("set TLSConfig.RootCAs to the authorities agreed with %s", partner)
	case len(c.Certificates) == 0 && c.GetClientCertificate == nil:
		return nil, configError("set TLSConfig.Certificates to this provider's client certificate")
	case c.InsecureSkipVerify:
		return nil, configError("federation cannot do without certificate verification")
	}
	c.ServerName = partner
	next := c.VerifyConnection
	c.VerifyConnection = func(state tls.ConnectionState) error {
		if !vouchesFor(state.VerifiedChains, partner) {
			// This type tells a Client that nothing was sent.
			return &tls.CertificateVerificationError{
				UnverifiedCertificates: state.PeerCertificates,
				Err:                    fmt.Errorf("the certificate is self-signed, or does not name exactly %s", partner),
			}
		}
		if next != nil {
			return next(state)
		}
		return nil
	}
	return NewTransport(TransportConfig{URL: cfg.URL, TLSConfig: c, Now: cfg.Now})
}

// vouchesFor reports whether an authority has certified the name domain itself.
// A chain of one is a self-signed certificate, which chapter 07 §6.2 rules out.
func vouchesFor(chains [][]*x509.Certificate, domain string) bool {
	return slices.ContainsFunc(chains, func(chain []*x509.Certificate) bool {
		return len(chain) > 1 && slices.ContainsFunc(chain[0].DNSNames, func(name string) bool { return strings.EqualFold(name, domain) })
	})
}

// verifiedPartner returns the partner that the client certificate proves, or
// "". Each name is checked against that partner's own authorities, so one
// partner's authority cannot speak for another.
func (x *exchange) verifiedPartner() string {
	if x.r.TLS == nil || len(x.r.TLS.PeerCertificates) == 0 {
		return ""
	}
	leaf := x.r.TLS.PeerCertificates[0]
	options := x509.VerifyOptions{
		Intermediates: x509.NewCertPool(),
		KeyUsages:     []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
		CurrentTime:   x.cfg.Now(),
	}
	for _, c := range x.r.TLS.PeerCertificates[1:] {
		options.Intermediates.AddCert(c)
	}
	tried := make(map[string]bool)
	for _, name := range leaf.DNSNames {
		name = strings.ToLower(name)
		if options.Roots = x.cfg.Partners[name]; options.Roots == nil || tried[name] {
			continue
		}
		tried[name] = true
		if chains, err := leaf.Verify(options); err == nil && vouchesFor(chains, name) {
			return name
		}
	}
	return ""
}

func checkPartners(given map[string]*x509.CertPool) (map[string]*x509.CertPool, error) {
	partners := make(map[string]*x509.CertPool, len(given))
	for name, roots := range given {
		domain, err := partnerDomain(name)
		if err != nil {
			return nil, err
		}
		// To crypto/x509 a nil pool means every public authority.
		if roots == nil || partners[domain] != nil {
			return nil, configError("Partners must give %s one pool of authorities", domain)
		}
		partners[domain] = roots.Clone()
	}
	return partners, nil
}

func partnerDomain(name string) (string, error) {
	domain := strings.ToLower(name)
	if domain == "" || strings.Trim(domain, "abcdefghijklmnopqrstuvwxyz0123456789.-") != "" {
		return "", configError("a partner's name must be a domain such as example.com, not %.64q", name)
	}
	return domain, nil
}
