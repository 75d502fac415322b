// Npamp-echo is an N-PAMP server that sends each message back, and its client.
//
//	npamp-echo keygen server
//	npamp-echo keygen client
//	npamp-echo serve -key server.pem -trust client.pub
//	npamp-echo send -key client.pem -trust server.pub hello
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/agentproto/agentproto/npamp"
	"github.com/agentproto/agentproto/npamp/npampnet"
)

const usage = `usage: npamp-echo keygen NAME            write NAME.pem (secret) and NAME.pub (for the peer)
       npamp-echo serve [flags]          send every message back
       npamp-echo send [flags] TEXT...   send each TEXT, and print the answers
`

var errUsage = errors.New("bad usage; see -h")

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	if err == nil || errors.Is(err, flag.ErrHelp) {
		return
	}
	fmt.Fprintln(os.Stderr, "npamp-echo:", err)
	if errors.Is(err, errUsage) {
		os.Exit(2)
	}
	os.Exit(1)
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	var cfg npamp.Config
	var channel npamp.Channel
	flags := flag.NewFlagSet("npamp-echo", flag.ContinueOnError)
	flags.SetOutput(stderr)
	flags.Usage = func() { fmt.Fprint(stderr, usage); flags.PrintDefaults() }
	address := flags.String("addr", "127.0.0.1:7400", "host:port, or an npamp URI")
	keyFile := flags.String("key", "", "`file` with this side's identity")
	trustFile := flags.String("trust", "", "`file` with the keys that the peer may have, one on a line")
	network := flags.String("network", "", "quic or tcp (default both)")
	flags.TextVar(&cfg.Profile, "profile", npamp.Standard, "lowest `profile`: Standard, High or Sovereign")
	flags.TextVar(&channel, "channel", npamp.ChannelInteraction, "`channel` to send on")

	command := ""
	if len(args) > 0 && !strings.HasPrefix(args[0], "-") {
		command, args = args[0], args[1:]
	}
	if err := flags.Parse(args); err != nil {
		return fmt.Errorf("%w: %w", errUsage, err)
	}
	switch {
	case command == "keygen" && flags.NArg() == 1:
		return keygen(flags.Arg(0))
	case command == "serve" && flags.NArg() == 0:
		cfg.Logger = slog.New(slog.NewTextHandler(stderr, nil))
	case command != "send" || flags.NArg() == 0:
		return errUsage
	}
	if *keyFile == "" || *trustFile == "" {
		return fmt.Errorf("%w: -key and -trust are needed", errUsage)
	}
	var err error
	if cfg.Identity, err = load(*keyFile, npamp.ParseIdentity); err != nil {
		return err
	}
	if cfg.TrustedKeys, err = load(*trustFile, npamp.ParseKeyIDs); err != nil {
		return err
	}
	ep, err := npamp.NewEndpoint(cfg)
	if err != nil {
		return err
	}
	via := npampnet.Config{Network: npampnet.Network(*network)}
	if command == "serve" {
		return serve(ctx, *address, ep, via, stdout)
	}
	return send(ctx, *address, ep, via, channel, flags.Args(), stdout)
}

func load[T any](name string, parse func([]byte) (T, error)) (v T, err error) {
	file, err := os.ReadFile(name)
	if err != nil {
		return v, err
	}
	if v, err = parse(file); err != nil {
		return v, fmt.Errorf("%s: %w", name, err)
	}
	return v, nil
}

func keygen(name string) error {
	id, err := npamp.GenerateIdentity()
	if err != nil {
		return err
	}
	secret, err := id.MarshalPEM()
	if err != nil {
		return err
	}
	f, err := os.OpenFile(name+".pem", os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600) // never over a key
	if err != nil {
		return err
	}
	_, err = f.Write(secret)
	if err = errors.Join(err, f.Close()); err != nil {
		return err
	}
	var pins []byte
	for _, key := range id.KeyIDs() {
		pins = fmt.Appendln(pins, key)
	}
	return os.WriteFile(name+".pub", pins, 0o644)
}

func serve(ctx context.Context, address string, ep *npamp.Endpoint, via npampnet.Config, stdout io.Writer) error {
	l, err := npampnet.Listen(address, ep, via)
	if err != nil {
		return err
	}
	var peers sync.WaitGroup
	defer peers.Wait()
	defer l.Close()
	fmt.Fprintln(stdout, "listening on", l.Addr())
	for {
		a, err := l.Accept(ctx)
		if ctx.Err() != nil && a == nil {
			return nil
		} else if err != nil {
			return err
		}
		peers.Go(func() {
			defer a.Close() // the Logger reports how it ended
			for {
				m, err := a.Receive(ctx)
				if err != nil || a.Send(ctx, m) != nil {
					return
				}
			}
		})
	}
}

func send(ctx context.Context, address string, ep *npamp.Endpoint, via npampnet.Config, channel npamp.Channel, texts []string, stdout io.Writer) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	a, err := npampnet.Dial(ctx, address, ep, via)
	if err != nil {
		return err
	}
	defer a.Abort()
	for _, text := range texts {
		if err := a.Send(ctx, npamp.Message{Channel: channel, Payload: []byte(text)}); err != nil {
			return err
		}
		m, err := a.Receive(ctx, channel)
		if err != nil {
			return err
		}
		fmt.Fprintf(stdout, "%v over %s at %v: %q\n", m.Channel, npampnet.NetworkOf(a), a.State().Profile, m.Payload)
	}
	return a.Close()
}
