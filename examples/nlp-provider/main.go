// Nlp-provider lets an agent run commands that need secrets, without showing
// it the secrets.
//
//	nlp-provider mcp -secrets FILE      MCP tools on standard input and output
//	nlp-provider serve -secrets FILE    HTTP, a Unix socket, or standard streams
//	nlp-provider exec COMMAND           run a command on a provider that is serving
//
// FILE has NAME=value lines, as a .env file does, and one agent may use those
// names. Redaction stops accidents, not a command that is written to disguise a
// secret: docs/nlp.md says how to deploy against a hostile agent.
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
	"syscall"

	"github.com/agentproto/agentproto/nlp"
)

const usage = `usage: nlp-provider COMMAND [flags]

  mcp -secrets FILE     offer MCP tools on standard input and output
  serve -secrets FILE   serve HTTP on loopback, HTTPS, a Unix socket or standard streams
  exec COMMAND          run a command on a provider that is serving

FILE has NAME=value lines, as a .env file does. A command names a secret as
{{nl:NAME}}. "nlp-provider COMMAND -h" lists the flags.
`

// errUsage marks a fault of the command line.
var errUsage = errors.New("usage")

// An exitStatus is that of a command which ran and failed.
type exitStatus int

func (s exitStatus) Error() string { return fmt.Sprint("exit status ", int(s)) }

// A subcommand declares its flags, and returns what to run once they are parsed.
type subcommand func(*flag.FlagSet, *slog.Logger) func(context.Context) error

var subcommands = map[string]subcommand{"mcp": mcpCommand, "serve": serveCommand, "exec": execCommand}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	// Without this, a client that dies would take the process with it, and leave secret files behind.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	os.Exit(run(ctx, os.Args[1:], os.Stderr))
}

func run(ctx context.Context, args []string, stderr io.Writer) int {
	if len(args) == 0 || subcommands[args[0]] == nil {
		fmt.Fprint(stderr, usage)
		if len(args) > 0 && (args[0] == "-h" || args[0] == "-help" || args[0] == "--help") {
			return 0
		}
		return 2
	}
	flags := flag.NewFlagSet("nlp-provider "+args[0], flag.ContinueOnError)
	flags.SetOutput(stderr)
	start := subcommands[args[0]](flags, slog.New(slog.NewTextHandler(stderr, nil)))
	if err := flags.Parse(args[1:]); errors.Is(err, flag.ErrHelp) {
		return 0
	} else if err != nil {
		return 2
	}

	err := start(ctx)
	if err == nil {
		return 0
	}
	if status, ok := errors.AsType[exitStatus](err); ok {
		return int(status)
	}
	fmt.Fprintln(stderr, "nlp-provider:", err)
	if e, ok := errors.AsType[*nlp.Error](err); ok && e.Resolution != "" {
		fmt.Fprintf(stderr, "%q\n", e.Resolution)
	}
	if errors.Is(err, errUsage) {
		return 2
	}
	return 1
}

func noArguments(flags *flag.FlagSet) error {
	if flags.NArg() > 0 {
		return fmt.Errorf("%w: unexpected argument %q", errUsage, flags.Arg(0))
	}
	return nil
}
