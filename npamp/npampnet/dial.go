package npampnet

import (
	"context"
	"fmt"
	"time"

	"github.com/agentproto/agentproto/npamp"
)

// Dial connects to "host:port" or to an npamp URI, and runs the handshake of
// [npamp.Endpoint.Client]. ctx bounds the dial only. Connecting and the
// handshake each take at most Limits.HandshakeTimeout.
func Dial(ctx context.Context, address string, ep *npamp.Endpoint, cfg Config) (*npamp.Association, error) {
	if err := cfg.fill(ep); err != nil {
		return nil, err
	}
	host, port, err := splitAddress(address)
	if err != nil {
		return nil, err
	}
	if cfg.TLS.ServerName == "" {
		cfg.TLS.ServerName = host
	}
	t, err := connect(ctx, host, port, ep, &cfg)
	if err != nil {
		return nil, transportError("dialling", err)
	}
	return ep.Client(ctx, t)
}

// connect races the transports up to the end of TLS, so that only one of them
// carries an N-PAMP handshake.
func connect(ctx context.Context, host, port string, ep *npamp.Endpoint, cfg *Config) (npamp.Transport, error) {
	ctx, cancel := context.WithTimeout(ctx, ep.Limits().HandshakeTimeout)
	defer cancel()
	switch cfg.Network {
	case TCP:
		return dialTCP(ctx, host, port, cfg)
	case QUIC:
		return dialQUIC(ctx, host, port, ep, cfg)
	}

	var overQUIC npamp.Transport
	var quicErr error
	quicDone := make(chan struct{})
	go func() {
		defer close(quicDone)
		if overQUIC, quicErr = dialQUIC(ctx, host, port, ep, cfg); quicErr == nil {
			cancel()
		}
	}()
	select {
	case <-quicDone:
		if quicErr == nil {
			return overQUIC, nil
		}
	case <-time.After(cfg.FallbackDelay):
	}
	overTCP, tcpErr := dialTCP(ctx, host, port, cfg)
	if tcpErr == nil {
		cancel()
	}
	<-quicDone
	switch {
	case quicErr != nil && tcpErr != nil:
		return nil, fmt.Errorf("over QUIC: %w; over TCP: %w", quicErr, tcpErr)
	case quicErr != nil:
		return overTCP, nil
	case tcpErr == nil:
		overTCP.Close()
	}
	return overQUIC, nil
}
