// Secure-agent uses the five protocols in one exchange, over loopback.
//
// Alice's assistant asks a warehouse's agent for the temperature of a cold room:
//
//   - N-PAMP connects the two, each having pinned the other's key.
//   - ZTNP admits the assistant by its attested posture.
//   - PAP shows that Alice, through her orchestrator, allowed this action.
//   - µACP reads the sensor.
//   - NL files the reading in a logbook, under a token that neither agent sees.
//
// Both agents end with the same co-signed receipt. assistant.go and warehouse.go
// are the two agents; the other files set up the world around them.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"time"
)

func main() {
	flag.Usage = func() {
		fmt.Fprintln(flag.CommandLine.Output(), "usage: secure-agent [-room NAME]\n\nRuns one exchange through all five protocols over loopback.")
		flag.PrintDefaults()
	}
	room := flag.String("room", coldRoom, "the `name` of the room to ask about; the sensor refuses any other")
	flag.Parse()
	if flag.NArg() > 0 {
		flag.Usage()
		os.Exit(2)
	}
	if err := run(context.Background(), os.Stdout, *room); err != nil {
		fmt.Fprintln(os.Stderr, "secure-agent:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, out io.Writer, room string) (err error) {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	w, err := newWorld(ctx)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, w.close()) }()

	answer, err := w.assistant.ask(ctx, w.warehouse.addr(), room)
	if err != nil {
		return err
	}
	receipt := answer.receipt.Receipt()
	fmt.Fprintf(out, "npamp  reached the warehouse at profile %v, with keys from %s\n", answer.link.Profile, answer.link.KEM)
	fmt.Fprintf(out, "ztnp   the warehouse admitted %s at tier %d\n", answer.Caller, answer.Tier)
	fmt.Fprintf(out, "pap    it acted for %s, under a chain of %d mandates\n", answer.For, len(w.assistant.chain))
	fmt.Fprintf(out, "muacp  the sensor in %s reads %v °C\n", room, answer.Celsius)
	fmt.Fprintf(out, "nlp    the logbook answered: %s\n", answer.Logbook)
	fmt.Fprintf(out, "pap    the receipt for %s has %d signatures and records %v; receipts that the warehouse holds: %d\n",
		receipt.Action, len(receipt.Signatures), receipt.DisclosedByInitiator, len(w.warehouse.kept()))
	return nil
}
