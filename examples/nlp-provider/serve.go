package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/nlphttp"
	"github.com/agentproto/agentproto/nlp/nlpipc"
)

type serveFlags struct {
	listen, cert, key, socket, credentialFile string
	stdio                                     bool
}

func serveCommand(flags *flag.FlagSet, logger *slog.Logger) func(context.Context) error {
	var local localFlags
	var f serveFlags
	local.declare(flags)
	flags.StringVar(&f.listen, "listen", "", "serve HTTP at this `address`; any but loopback needs -cert (default "+defaultAddress+")")
	flags.StringVar(&f.cert, "cert", "", "serve HTTPS with the certificate chain in this PEM `file`")
	flags.StringVar(&f.key, "key", "", "the PEM `file` of the certificate's key")
	flags.StringVar(&f.socket, "socket", "", "serve a Unix socket at this `path`, in place of HTTP")
	flags.BoolVar(&f.stdio, "stdio", false, "serve the parent process on standard input and output, in place of HTTP")
	flags.StringVar(&f.credentialFile, "credential-file", "", "write the agent's credential to this `file`, in place of standard output")
	return func(ctx context.Context) error {
		if err := noArguments(flags); err != nil {
			return err
		}
		switch {
		case (f.cert == "") != (f.key == ""):
			return fmt.Errorf("%w: give both -cert and -key", errUsage)
		case f.socket != "" && f.listen+f.cert != "":
			return fmt.Errorf("%w: -socket goes with neither -listen nor -cert", errUsage)
		case f.stdio && f != serveFlags{stdio: true}:
			return fmt.Errorf("%w: -stdio takes no address and gives out no credential", errUsage)
		}
		p, err := local.start(ctx, logger)
		if err != nil {
			return err
		}
		defer p.Close()
		switch {
		case f.stdio:
			return nlpipc.ServeStdio(ctx, os.Stdin, os.Stdout, p.credential, nlpipc.Config{Server: p.server, Logger: logger})
		case f.socket != "":
			return f.serveSocket(ctx, p, logger)
		}
		return f.serveHTTP(ctx, p, logger)
	}
}

func (f *serveFlags) serveSocket(ctx context.Context, p *localProvider, logger *slog.Logger) error {
	ln, err := nlpipc.Listen(f.socket)
	if err != nil {
		return err
	}
	defer ln.Close()
	if err := f.announce(f.socket, p.credential); err != nil {
		return err
	}
	return nlpipc.Serve(ctx, ln, nlpipc.Config{Server: p.server, Logger: logger})
}

func (f *serveFlags) serveHTTP(ctx context.Context, p *localProvider, logger *slog.Logger) error {
	handler, err := nlphttp.NewHandler(nlphttp.HandlerConfig{Server: p.server, InsecureLoopback: f.cert == "", Logger: logger})
	if err != nil {
		return err
	}
	address, err := net.ResolveTCPAddr("tcp", cmp.Or(f.listen, defaultAddress))
	if err != nil {
		return fmt.Errorf("%w: -listen: %w", errUsage, err)
	}
	var tlsConfig *tls.Config
	scheme := "http://"
	if f.cert != "" {
		cert, err := readKeyPair(f.cert, f.key)
		if err != nil {
			return err
		}
		tlsConfig, scheme = &tls.Config{Certificates: []tls.Certificate{cert}}, "https://"
	} else if !address.IP.IsLoopback() {
		return fmt.Errorf("%w: %q is not loopback, so it needs -cert and -key", errUsage, f.listen)
	}
	ln, err := net.ListenTCP("tcp", address)
	if err != nil {
		return err
	}
	defer ln.Close()
	if err := f.announce(scheme+ln.Addr().String(), p.credential); err != nil {
		return err
	}
	return handler.Serve(ctx, ln, tlsConfig)
}

// announce says where the provider is, and gives out the agent's credential,
// which the provider keeps only as a hash.
func (f *serveFlags) announce(where string, credential nlp.Credential) error {
	if f.credentialFile == "" {
		_, err := fmt.Printf("listening on %s\n%s=%s\n", where, nlpipc.EnvCredential, credential.Reveal())
		return err
	}
	// A new file has mode 0600, whatever an older one had or pointed to.
	file, err := os.CreateTemp(filepath.Dir(f.credentialFile), ".credential")
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(file, credential.Reveal())
	if err = errors.Join(err, file.Close()); err == nil {
		err = os.Rename(file.Name(), f.credentialFile)
	}
	if err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	_, err = fmt.Println("listening on", where)
	return err
}
