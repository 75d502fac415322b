package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/nlphttp"
	"github.com/agentproto/agentproto/nlp/nlpipc"
)

var defaultAddress = fmt.Sprint("127.0.0.1:", nlphttp.DefaultPort)

// remoteFlags say where a provider in another process is.
type remoteFlags struct {
	url, ca, socket string
	uid             int
}

func (f *remoteFlags) declare(flags *flag.FlagSet) {
	flags.StringVar(&f.url, "url", "", "call the provider at this `URL`, with the credential in $"+nlpipc.EnvCredential)
	flags.StringVar(&f.ca, "ca", "", "with -url, trust the authorities in this PEM `file` in place of the system's")
	flags.StringVar(&f.socket, "socket", "", "call the provider on the Unix socket at this `path`, with that credential")
	flags.IntVar(&f.uid, "provider-uid", -1, "with -socket, the `user ID` that the provider runs as, if not yours or root's")
}

func (f *remoteFlags) given() bool { return *f != remoteFlags{uid: -1} }

func (f *remoteFlags) connect(ctx context.Context) (nlp.Transport, error) {
	credential := nlpipc.CredentialFromEnv()
	switch {
	case f.socket != "" && (f.url != "" || f.ca != ""), f.socket == "" && f.uid >= 0:
		return nil, fmt.Errorf("%w: give either -url and -ca, or -socket and -provider-uid", errUsage)
	case credential.IsZero():
		return nil, fmt.Errorf("%w: set %s to the credential that serve gave out", errUsage, nlpipc.EnvCredential)
	case f.socket != "":
		cfg := nlpipc.DialConfig{Path: f.socket, Credential: credential}
		if f.uid >= 0 {
			cfg.ProviderUIDs = []int{f.uid}
		}
		return nlpipc.Dial(ctx, cfg)
	}
	cfg := nlphttp.TransportConfig{URL: cmp.Or(f.url, "http://"+defaultAddress), Credential: credential, InsecureLoopback: true}
	if f.ca != "" {
		pem, err := readText(f.ca)
		if err != nil {
			return nil, err
		}
		cfg.TLSConfig = &tls.Config{RootCAs: x509.NewCertPool()}
		if !cfg.TLSConfig.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("%q holds no PEM certificate", f.ca)
		}
	}
	return nlphttp.NewTransport(cfg)
}

// execCommand runs one command, and passes on its output and exit status.
func execCommand(flags *flag.FlagSet, logger *slog.Logger) func(context.Context) error {
	var remote remoteFlags
	remote.declare(flags)
	timeout := flags.Duration("timeout", nlp.DefaultActionTimeout, "stop the command after this long")
	dryRun := flags.Bool("dry-run", false, "only check that the command would be allowed")
	return func(ctx context.Context) error {
		if flags.NArg() != 1 {
			return fmt.Errorf("%w: give the command as one argument, after the flags: exec 'echo {{nl:NAME}}'", errUsage)
		}
		if *timeout < time.Second || *timeout > nlp.MaxActionTimeout {
			return fmt.Errorf("%w: -timeout must be between 1s and %v", errUsage, nlp.MaxActionTimeout)
		}
		transport, err := remote.connect(ctx)
		if err != nil {
			return err
		}
		client, err := nlp.NewClient(nlp.ClientConfig{Transport: transport, Logger: logger})
		if err != nil {
			return err
		}
		defer client.Close()
		response, err := client.Execute(ctx, nlp.Action{
			Type: nlp.ActionExec, Template: flags.Arg(0), TimeoutMS: timeout.Milliseconds(), DryRun: *dryRun,
		})
		if response == nil || response.Result == nil {
			return err
		}
		result := response.Result
		fmt.Fprint(os.Stderr, result.Stderr)
		if _, err := fmt.Print(result.Stdout); err != nil {
			return err
		}
		if result.Truncated {
			logger.Warn("the output was too long, and its end was dropped")
		}
		if errors.Is(err, nlp.ErrCommandFailed) && result.ExitCode > 0 {
			return exitStatus(result.ExitCode)
		}
		return err
	}
}
