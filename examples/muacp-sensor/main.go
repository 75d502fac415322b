// Muacp-sensor runs a simulated thermometer, and a gateway that talks to it, as
// two processes. They agree keys with EDHOC, and speak µACP over CoAP and OSCORE.
//
//	muacp-sensor keygen sensor     writes sensor.key and sensor.cred
//	muacp-sensor keygen gateway    writes gateway.key and gateway.cred
//	muacp-sensor sensor            needs sensor.key and gateway.cred
//	muacp-sensor gateway           needs gateway.key and sensor.cred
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

const usage = `usage: muacp-sensor COMMAND [flags]

  keygen NAME   write the private NAME.key, and NAME.cred to give to the other end
  sensor        serve simulated temperatures until interrupted
  gateway       PING, ASK, TELL and OBSERVE a sensor

"muacp-sensor COMMAND -h" lists a command's flags.
`

// A command declares its flags, and returns what to run once they are parsed.
type command func(flags *flag.FlagSet, out io.Writer) func(context.Context) error

var commands = map[string]struct {
	setup command
	args  int
}{"keygen": {keygen, 1}, "sensor": {sensor, 0}, "gateway": {gateway, 0}}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	status := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	os.Exit(status)
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	flags := flag.NewFlagSet("muacp-sensor", flag.ContinueOnError)
	flags.SetOutput(stderr)
	flags.Usage = func() {
		fmt.Fprint(stderr, usage)
		flags.PrintDefaults()
	}
	var action func(context.Context) error
	var wanted int
	if len(args) > 0 {
		if c, ok := commands[args[0]]; ok {
			action, wanted, args = c.setup(flags, stdout), c.args, args[1:]
		}
	}
	switch err := flags.Parse(args); {
	case errors.Is(err, flag.ErrHelp):
		return 0
	case err != nil:
		return 2
	case action == nil || flags.NArg() != wanted:
		flags.Usage()
		return 2
	}
	if err := action(ctx); err != nil && ctx.Err() == nil {
		fmt.Fprintln(stderr, "muacp-sensor:", err)
		return 1
	}
	return 0
}
