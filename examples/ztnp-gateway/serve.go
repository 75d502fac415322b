package main

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/agentproto/agentproto/ztnp"
	"github.com/agentproto/agentproto/ztnp/ztnphttp"
)

func serveCommand(flags *flag.FlagSet) func(context.Context, string, io.Writer, io.Writer) error {
	address := flags.String("listen", "127.0.0.1:8443", "the `address` to listen on")
	hardened := flags.Bool("hardened", false, "demand proof of possession with each request")
	db := flags.String("db", "", "keep used challenges and proofs in this SQLite `file` or at this postgres:// URL")
	var next http.Handler = http.HandlerFunc(describe)
	flags.Func("upstream", "the `URL` of the origin (default: answer with the caller's Permit)", func(s string) error {
		origin, err := url.Parse(s)
		if err != nil || origin.Host == "" || origin.Scheme != "http" && origin.Scheme != "https" {
			return errors.New("want a URL such as http://127.0.0.1:8080")
		}
		next = proxyTo(origin)
		return nil
	})
	return func(ctx context.Context, dir string, stdout, stderr io.Writer) error {
		logger := slog.New(slog.NewTextHandler(stderr, nil))
		store, closeStore, err := openStore(ctx, *db, logger)
		if err != nil {
			return err
		}
		defer closeStore()
		server, err := newServer(dir, next, *hardened, store, logger)
		if err != nil {
			return err
		}
		listener, err := net.Listen("tcp", *address)
		if err != nil {
			return err
		}
		fmt.Fprintf(stdout, "listening on https://%s\n", listener.Addr())
		failed := make(chan error, 1)
		go func() { failed <- server.ServeTLS(listener, "", "") }()
		select {
		case err := <-failed:
			return err
		case <-ctx.Done():
		}
		grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
		defer cancel()
		return server.Shutdown(grace)
	}
}

func newServer(dir string, next http.Handler, hardened bool, store ztnp.ReplayStore, logger *slog.Logger) (*http.Server, error) {
	keys, err := load(dir, keySetFile, ztnp.ParseKeySet)
	if err != nil {
		return nil, err
	}
	rules, err := load(dir, policyFile, ztnp.ParsePolicy)
	if err != nil {
		return nil, err
	}
	requester, err := ztnp.NewRequester(ztnp.RequesterConfig{
		ID: "service:ztnp-gateway", Issuers: []ztnp.KeySource{keys}, Policy: rules, RequirePossession: hardened, Store: store, Logger: logger,
	})
	if err != nil {
		return nil, err
	}
	handler, err := ztnphttp.NewHandler(ztnphttp.HandlerConfig{Next: next, Requester: requester})
	if err != nil {
		return nil, err
	}

	keyPEM, err := load(dir, certKeyFile, text)
	if err != nil {
		return nil, err
	}
	cert, err := load(dir, certFile, func(data []byte) (tls.Certificate, error) {
		certPEM, err := text(data)
		if err != nil {
			return tls.Certificate{}, err
		}
		return tls.X509KeyPair(certPEM, keyPEM)
	})
	server := handler.Server()
	server.TLSConfig = &tls.Config{Certificates: []tls.Certificate{cert}}
	return server, err
}

// proxyTo tells the origin who is calling, in fields that no caller can forge.
func proxyTo(origin *url.URL) http.Handler {
	return &httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) {
		r.SetURL(origin)
		r.SetXForwarded()
		header := r.Out.Header
		for name := range header {
			// Some origins read an underscore as a hyphen.
			if strings.HasPrefix(strings.ReplaceAll(strings.ToLower(name), "_", "-"), "ztnp-") {
				delete(header, name)
			}
		}
		if strings.HasPrefix(strings.ToLower(header.Get("Authorization")), "ztnp-permit ") {
			header.Del("Authorization")
		}
		permit := ztnphttp.PermitFromContext(r.In.Context())
		header.Set("Ztnp-Issuer", permit.AssertionIssuer)
		header.Set("Ztnp-Subject", permit.Subject)
		header.Set("Ztnp-Framework", permit.Framework)
		header.Set("Ztnp-Tier", strconv.Itoa(permit.Tier))
	}}
}

func describe(w http.ResponseWriter, r *http.Request) {
	permit := ztnphttp.PermitFromContext(r.Context())
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(struct {
		Subject string    `json:"sub"`
		Tier    int       `json:"tier"`
		Expires time.Time `json:"permit_expires"`
	}{permit.Subject, permit.Tier, permit.Expires})
}
