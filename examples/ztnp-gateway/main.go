// Ztnp-gateway is a reverse proxy that admits only callers whose security posture
// passes a policy, and such a caller.
//
//	ztnp-gateway init -dir demo
//	ztnp-gateway serve -dir demo [-upstream http://127.0.0.1:8080]
//	ztnp-gateway call -dir demo https://127.0.0.1:8443/
//
// The gateway ends TLS and enforces ZTNP, and the origin behind it sees neither
// (section 14.5.2 of the draft). Edit policy.json and restart to see a denial.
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

const usage = `usage: ztnp-gateway COMMAND [flags]

  init   write a certificate, an Issuer's key set, a policy and an enrolled agent
  serve  run the gateway
  call   make one request as that agent

"ztnp-gateway COMMAND -h" lists a command's flags.
`

// A command declares its flags, and returns what to run once they are parsed.
type command func(flags *flag.FlagSet) func(ctx context.Context, dir string, stdout, stderr io.Writer) error

var errUsage = errors.New("usage")

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	status := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	os.Exit(status)
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	var name string
	if len(args) > 0 {
		name = args[0]
	}
	declare := map[string]command{"init": initCommand, "serve": serveCommand, "call": callCommand}[name]
	if declare == nil {
		fmt.Fprint(stderr, usage)
		if name == "-h" || name == "-help" || name == "--help" {
			return 0
		}
		return 2
	}
	flags := flag.NewFlagSet("ztnp-gateway "+name, flag.ContinueOnError)
	flags.SetOutput(stderr)
	dir := flags.String("dir", "ztnp-demo", "the `directory` of the files that init writes")
	do := declare(flags)
	if err := flags.Parse(args[1:]); errors.Is(err, flag.ErrHelp) {
		return 0
	} else if err != nil {
		return 2
	}

	var err error
	if name != "call" && flags.NArg() > 0 {
		err = fmt.Errorf("%w: %s takes no arguments", errUsage, name)
	} else if err = do(ctx, *dir, stdout, stderr); err == nil {
		return 0
	}
	fmt.Fprintln(stderr, "ztnp-gateway:", err)
	if errors.Is(err, errUsage) {
		return 2
	}
	return 1
}
