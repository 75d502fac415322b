package nlphttp

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/agentproto/agentproto/internal/addrfilter"
)

// abortWait is how long a cancelled request has to stop its command and answer.
const abortWait = 10 * time.Second

// Serve serves h on ln, within h's [Limits], until ctx ends. It then lets the
// requests under way finish, and returns nil. It closes ln.
//
// With a tlsConfig it speaks TLS 1.2 or later, and asks for a client
// certificate if there are federation partners. Without one, ln must be on
// loopback with InsecureLoopback set, or behind TrustedProxies.
func (h *Handler) Serve(ctx context.Context, ln net.Listener, tlsConfig *tls.Config) error {
	defer ln.Close()
	switch loopback := h.cfg.InsecureLoopback && addrfilter.IsLoopbackHost(ln.Addr().String()); {
	case tlsConfig != nil:
		if len(tlsConfig.Certificates) == 0 && tlsConfig.GetCertificate == nil && tlsConfig.GetConfigForClient == nil {
			return configError("the TLS config has no certificate")
		}
		tlsConfig = h.tighten(tlsConfig)
	case len(h.cfg.Partners) > 0:
		return configError("federation needs a TLS config")
	case !loopback && len(h.cfg.TrustedProxies) == 0:
		return configError("%v needs a TLS config; only loopback, with InsecureLoopback, may do without", ln.Addr())
	}

	abort, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	limits := h.cfg.Limits
	server := &http.Server{
		Handler:           h,
		TLSConfig:         tlsConfig,
		ReadHeaderTimeout: limits.HeaderTimeout,
		IdleTimeout:       limits.IdleTimeout,
		MaxHeaderBytes:    32 << 10,
		HTTP2:             &http.HTTP2Config{WriteByteTimeout: limits.BodyTimeout},
		ErrorLog:          slog.NewLogLogger(h.cfg.Logger.Handler(), slog.LevelDebug),
		BaseContext:       func(net.Listener) context.Context { return context.WithValue(abort, abortKey{}, abort) },
	}
	limited := &limitListener{Listener: ln, handler: h, open: make(map[string]int)}
	failed := make(chan error, 1)
	go func() {
		if tlsConfig != nil {
			failed <- server.ServeTLS(limited, "", "")
		} else {
			failed <- server.Serve(limited)
		}
	}()
	var err error
	select {
	case err = <-failed:
	case <-ctx.Done():
		defer func() { <-failed }() //nolint:errcheck // it is http.ErrServerClosed
	}
	defer time.AfterFunc(limits.ShutdownGrace, cancel).Stop()
	waiting, stop := context.WithTimeout(context.WithoutCancel(ctx), limits.ShutdownGrace+abortWait)
	defer stop()
	if server.Shutdown(waiting) != nil {
		_ = server.Close()
	}
	return err
}

// tighten returns a copy of c with what the protocol asks of TLS, also in any
// config that c picks for a client, as one does to renew certificates (§2.6).
func (h *Handler) tighten(c *tls.Config) *tls.Config {
	c = c.Clone()
	c.MinVersion = max(c.MinVersion, tls.VersionTLS12)
	if len(h.cfg.Partners) > 0 && c.ClientAuth == tls.NoClientCert {
		// Verified for each request, against the one partner that it names.
		c.ClientAuth = tls.RequestClientCert
	}
	if pick := c.GetConfigForClient; pick != nil {
		c.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			picked, err := pick(hello)
			if picked == nil || err != nil {
				return nil, err
			}
			return h.tighten(picked), nil
		}
	}
	return c
}
