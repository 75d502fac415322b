// Package npampnet carries N-PAMP over QUIC, and over TCP with TLS 1.3.
//
// A listener takes both on one port:
//
//	l, err := npampnet.Listen("127.0.0.1:7400", endpoint, npampnet.Config{})
//	a, err := l.Accept(ctx)
//
// A dialer tries QUIC, and TCP too if that is slow to answer:
//
//	a, err := npampnet.Dial(ctx, "npamp://127.0.0.1:7400", endpoint, npampnet.Config{})
//
// Errors are those of package npamp.
package npampnet

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"net"
	"strings"
	"time"

	"github.com/agentproto/agentproto/npamp"
)

// Network chooses the transport. The zero value is both.
type Network string

// The transports.
const (
	QUIC Network = "quic"
	TCP  Network = "tcp"
)

// Config says how to reach the network. The zero value is ready to use.
type Config struct {
	// Network, if set, is the only transport to use.
	Network Network

	// TLS, if set, is used with TLS 1.3 as its least version and the Endpoint's
	// ALPN names. Trust rests on the N-PAMP identity, so by default a listener
	// makes up a certificate, and a dialer does not verify it.
	TLS *tls.Config

	// FallbackDelay is QUIC's head start over TCP. Zero is 300 ms.
	FallbackDelay time.Duration

	// MaxHandshakes bounds a listener's handshakes in progress. Past it, the
	// oldest from the busiest address is dropped. Zero is 256.
	MaxHandshakes int

	// DialContext and ListenPacket, if set, replace those of package net.
	DialContext  func(ctx context.Context, network, address string) (net.Conn, error)
	ListenPacket func(ctx context.Context, network, address string) (net.PacketConn, error)
}

func (c *Config) fill(ep *npamp.Endpoint) error {
	switch {
	case ep == nil:
		return &npamp.Error{Code: npamp.ErrConfig, Detail: "the Endpoint is nil"}
	case c.Network != "" && c.Network != QUIC && c.Network != TCP:
		return &npamp.Error{Code: npamp.ErrConfig, Detail: `Config.Network is "quic", "tcp", or empty for both`}
	case c.FallbackDelay < 0 || c.MaxHandshakes < 0:
		return &npamp.Error{Code: npamp.ErrConfig, Detail: "Config.FallbackDelay and MaxHandshakes must not be negative"}
	}
	c.FallbackDelay = cmp.Or(c.FallbackDelay, 300*time.Millisecond)
	c.MaxHandshakes = cmp.Or(c.MaxHandshakes, 256)
	if c.DialContext == nil {
		c.DialContext = new(net.Dialer).DialContext
	}
	if c.ListenPacket == nil {
		c.ListenPacket = new(net.ListenConfig).ListenPacket
	}
	if c.TLS = c.TLS.Clone(); c.TLS == nil {
		c.TLS = &tls.Config{InsecureSkipVerify: true, SessionTicketsDisabled: true, DynamicRecordSizingDisabled: true}
	}
	restrictTLS(c.TLS, ep.Protocols())
	return nil
}

// restrictTLS sets the version and ALPN names of cfg, and of each configuration
// that it chooses for a client.
func restrictTLS(cfg *tls.Config, protocols []string) {
	cfg.MinVersion, cfg.NextProtos = tls.VersionTLS13, protocols
	choose := cfg.GetConfigForClient
	if choose == nil {
		return
	}
	cfg.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		chosen, err := choose(hello)
		if chosen = chosen.Clone(); chosen != nil {
			restrictTLS(chosen, protocols)
		}
		return chosen, err
	}
}

// ensureCertificate gives a listener's TLS a certificate, unless it has one.
func (c *Config) ensureCertificate() error {
	if len(c.TLS.Certificates) > 0 || c.TLS.GetCertificate != nil || c.TLS.GetConfigForClient != nil {
		return nil
	}
	public, private, err := ed25519.GenerateKey(rand.Reader)
	if err != nil {
		return err
	}
	template := &x509.Certificate{NotAfter: time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC), NotBefore: time.Unix(0, 0)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	c.TLS.Certificates = []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}}
	return err
}

// splitAddress reads "host:port", or an npamp URI with a port.
func splitAddress(address string) (host, port string, err error) {
	if strings.Contains(address, "://") {
		uri, err := npamp.ParseURI(address)
		if err != nil {
			return "", "", err
		}
		if uri.Port == 0 {
			return "", "", &npamp.Error{Code: npamp.ErrConfig, Detail: "the URI needs a port: N-PAMP has no default"}
		}
		address = uri.Address()
	}
	if host, port, err = net.SplitHostPort(address); err != nil {
		return "", "", &npamp.Error{Code: npamp.ErrConfig, Err: err}
	}
	return host, port, nil
}

func transportError(what string, err error) error {
	return &npamp.Error{Code: npamp.ErrTransport, Detail: what, Err: err}
}

// NetworkOf returns the transport of an association that this package made, and
// "" for any other.
func NetworkOf(a *npamp.Association) Network {
	switch a.Transport().(type) {
	case *quicTransport:
		return QUIC
	case *tcpTransport:
		return TCP
	}
	return ""
}
