// Tour runs a real exchange in every protocol over loopback sockets, and prints
// what happened. It exits non-zero if a step fails.
package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"os"
	"time"
)

// A step is one protocol's part of the tour. It reports through say.
type step struct {
	name string
	run  func(ctx context.Context, say func(format string, args ...any)) error
}

var steps = []step{
	{"npamp", tourNPAMP},
	{"pap", tourPAP},
	{"ztnp", tourZTNP},
	{"muacp", tourMUACP},
	{"nlp", tourNLP},
}

func main() {
	flag.Usage = func() {
		fmt.Fprintln(flag.CommandLine.Output(), "usage: tour\n\nRuns an exchange in every protocol over loopback. It takes no arguments.")
	}
	flag.Parse()
	if flag.NArg() > 0 {
		flag.Usage()
		os.Exit(2)
	}
	if err := run(context.Background(), os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, "tour:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, out io.Writer) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	say := func(format string, args ...any) { fmt.Fprintf(out, "  "+format+"\n", args...) }
	for _, s := range steps {
		fmt.Fprintln(out, s.name)
		if err := s.run(ctx, say); err != nil {
			return fmt.Errorf("%s: %w", s.name, err)
		}
	}
	return nil
}
