package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/agentproto/agentproto/ztnp"
	"github.com/agentproto/agentproto/ztnp/ztnphttp"
)

func callCommand(flags *flag.FlagSet) func(context.Context, string, io.Writer, io.Writer) error {
	method := flags.String("method", http.MethodGet, "the request's `method`")
	return func(ctx context.Context, dir string, stdout, _ io.Writer) error {
		if flags.NArg() != 1 {
			return fmt.Errorf("%w: give one URL after the flags", errUsage)
		}
		req, err := http.NewRequestWithContext(ctx, *method, flags.Arg(0), nil)
		if err != nil {
			return fmt.Errorf("%w: %w", errUsage, err)
		}
		transport, err := newTransport(dir)
		if err != nil {
			return err
		}
		defer transport.Close()

		resp, err := (&http.Client{Transport: transport, Timeout: time.Minute}).Do(req)
		if err != nil {
			return err // a failed negotiation lists its reasons here
		}
		defer resp.Body.Close()
		if err := ztnphttp.ResponseError(resp); err != nil {
			return err
		}
		if _, err = io.Copy(stdout, resp.Body); err == nil && resp.StatusCode >= http.StatusBadRequest {
			return fmt.Errorf("the answer has status %d", resp.StatusCode)
		}
		return err
	}
}

func newTransport(dir string) (*ztnphttp.Transport, error) {
	key, err := load(dir, agentKeyFile, parseKey)
	if err != nil {
		return nil, err
	}
	prover, err := load(dir, assertionFile, func(data []byte) (*ztnp.Prover, error) {
		assertion, err := text(data)
		if err != nil {
			return nil, err
		}
		return ztnp.NewProver(ztnp.ProverConfig{Signer: key, Credentials: []ztnp.Credential{{Assertion: string(assertion)}}})
	})
	if err != nil {
		return nil, err
	}
	roots, err := load(dir, certFile, parseRoots)
	if err != nil {
		return nil, err
	}
	return ztnphttp.NewTransport(ztnphttp.TransportConfig{
		Prover: prover,
		Base:   &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, ForceAttemptHTTP2: true},
	})
}

func parseRoots(data []byte) (*x509.CertPool, error) {
	roots := x509.NewCertPool()
	if certPEM, err := text(data); err != nil || !roots.AppendCertsFromPEM(certPEM) {
		return nil, errors.New("want a certificate in PEM")
	}
	return roots, nil
}
