// Inspect decodes and verifies one protocol object, and prints it as JSON.
//
//	inspect KIND [flags] FILE
//
// A FILE of "-" is standard input. The exit status is 0 for a valid object, 1
// for an invalid one, with the cause on standard error, and 2 for bad usage.
package main

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"slices"
	"time"
)

// A decoder checks one object, given as UTF-8 text, and returns what to print
// as JSON.
type decoder func(text []byte, now time.Time) (any, error)

// A kind is one thing that inspect can read. setup declares its flags.
type kind struct {
	name, about string
	setup       func(*flag.FlagSet) decoder
}

var kinds = []kind{
	{"npamp", "an N-PAMP frame, in hex", npampKind},
	{"pap-chain", "a JSON array of PAP mandates, root first", papChainKind},
	{"ztnp-assertion", "a ZTNP Posture Assertion, as JWS or as COSE in base64url", ztnpKind},
	{"muacp", "a µACP message, in hex", muacpKind},
	{"nlp", "an NL Protocol message in its envelope", nlpKind},
}

// errUsage marks a fault of the command line, not of the object.
var errUsage = errors.New("usage")

func main() { os.Exit(run(os.Args[1:], os.Stdin, os.Stdout, os.Stderr)) }

func run(args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	if len(args) == 0 {
		usage(stderr)
		return 2
	}
	i := slices.IndexFunc(kinds, func(k kind) bool { return k.name == args[0] })
	if i < 0 {
		if slices.Contains([]string{"-h", "-help", "--help"}, args[0]) {
			usage(stderr)
			return 0
		}
		fmt.Fprintf(stderr, "inspect: unknown kind %q\n", args[0])
		usage(stderr)
		return 2
	}

	flags := flag.NewFlagSet("inspect "+args[0], flag.ContinueOnError)
	flags.SetOutput(stderr)
	now := time.Now()
	flags.Func("now", "judge validity at this RFC 3339 `time` (default: the present)", func(s string) error {
		return now.UnmarshalText([]byte(s))
	})
	decode := kinds[i].setup(flags)
	if err := flags.Parse(args[1:]); errors.Is(err, flag.ErrHelp) {
		return 0
	} else if err != nil {
		return 2
	}

	err := inspect(flags.Args(), decode, now, stdin, stdout)
	if err == nil {
		return 0
	}
	fmt.Fprintln(stderr, "inspect:", err)
	if errors.Is(err, errUsage) {
		return 2
	}
	return 1
}

func inspect(files []string, decode decoder, now time.Time, stdin io.Reader, stdout io.Writer) error {
	if len(files) != 1 {
		return fmt.Errorf("%w: give one FILE after the flags, or - for standard input", errUsage)
	}
	text, err := readText(files[0], stdin)
	if err != nil {
		return err
	}
	object, err := decode(text, now)
	if err != nil {
		return err
	}
	enc := json.NewEncoder(stdout)
	enc.SetIndent("", "  ")
	enc.SetEscapeHTML(false)
	return enc.Encode(object)
}

func usage(w io.Writer) {
	fmt.Fprint(w, "usage: inspect KIND [flags] FILE\n\nDecodes and verifies one object. FILE - is standard input. Kinds:\n\n")
	for _, k := range kinds {
		fmt.Fprintf(w, "  %-15s %s\n", k.name, k.about)
	}
	fmt.Fprint(w, "\n\"inspect KIND -h\" lists a kind's flags. Exit status: 0 valid, 1 invalid, 2 usage.\n")
}
