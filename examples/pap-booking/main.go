// Pap-booking books a flight under a delegated mandate, as appendices B and C of
// draft-baur-pap-00 do.
//
//	pap-booking keygen alice.pem         # prints Alice's DID
//	pap-booking serve -principal DID     # the marketplace and the airline
//	pap-booking book -key alice.pem      # Alice's agents, in another terminal
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
)

const usage = `usage: pap-booking COMMAND [flags]

  keygen FILE   write a new principal key to FILE, and print its DID
  serve         run two federated registries and the airline's agent
  book          delegate, find an airline and book a flight

"pap-booking COMMAND -h" lists a command's flags.
`

// The vocabulary of the appendices.
const (
	search  = "schema:SearchAction"
	reserve = "schema:ReserveAction"
	pay     = "schema:PayAction"
	flight  = "schema:Flight"
	lodging = "schema:Lodging"
)

// A command declares its flags, and returns what to run once they are parsed.
type command func(*flag.FlagSet) func(ctx context.Context, out io.Writer) error

var commands = map[string]command{"keygen": keygenCommand, "serve": serveCommand, "book": bookCommand}

var errUsage = errors.New("usage")

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	status := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	os.Exit(status)
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	if len(args) == 0 || commands[args[0]] == nil {
		fmt.Fprint(stderr, usage)
		if len(args) == 1 && (args[0] == "-h" || args[0] == "-help" || args[0] == "--help") {
			return 0
		}
		return 2
	}
	flags := flag.NewFlagSet("pap-booking "+args[0], flag.ContinueOnError)
	flags.SetOutput(stderr)
	do := commands[args[0]](flags)
	if err := flags.Parse(args[1:]); errors.Is(err, flag.ErrHelp) {
		return 0
	} else if err != nil {
		return 2
	}
	err := do(ctx, stdout)
	if err == nil {
		return 0
	}
	fmt.Fprintln(stderr, "pap-booking:", err)
	if errors.Is(err, errUsage) {
		return 2
	}
	return 1
}
