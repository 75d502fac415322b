package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"net/netip"
	"time"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/muacpcoap"
)

func gateway(flags *flag.FlagSet, out io.Writer) func(context.Context) error {
	listen := flags.String("listen", "127.0.0.1:0", "the UDP `address` to send from")
	address := flags.String("sensor", "127.0.0.1:5683", "the sensor's UDP `address`")
	interval := flags.Duration("interval", 250*time.Millisecond, "how often the sensor should take a reading")
	condition := flags.String("when", "celsius > 23", "the `condition` that a reading must meet; empty for all")
	count := flags.Uint("count", 5, "stop after this many readings; 0 for never")
	loadSecurity := securityFlags(flags, "gateway", "sensor")
	return func(ctx context.Context) error {
		sec, err := loadSecurity(ctx)
		if err != nil {
			return err
		}
		defer sec.close()
		resolved, err := net.ResolveUDPAddr("udp", *address)
		if err != nil {
			return err
		}
		endpoint, err := muacpcoap.Listen(*listen, muacpcoap.Config{
			EDHOC: sec.party, Keys: sec.keys, Addresses: map[string]netip.AddrPort{"sensor": resolved.AddrPort()},
		})
		if err != nil {
			return err
		}
		defer endpoint.Close()
		agent, err := muacp.NewAgent(muacp.Config{Transport: endpoint})
		if err != nil {
			return err
		}
		defer agent.Close()
		if err := greet(ctx, out, agent, *interval); err != nil {
			return err
		}
		return watch(ctx, out, agent, *condition, *count)
	}
}

func greet(ctx context.Context, out io.Writer, agent *muacp.Agent, interval time.Duration) error {
	elapsed, err := agent.Ping(ctx, "sensor")
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "PING answered in %v, key exchange included\n", elapsed.Round(time.Microsecond))

	answer, err := agent.Ask(ctx, "sensor", muacp.AtLeastOnce, muacp.Content{Topic: topicTemperature})
	if err != nil {
		return err
	}
	if err := show(out, "ASK", answer); err != nil {
		return err
	}

	setting, err := muacp.Marshal(muacp.CBOR, topicInterval, interval.Milliseconds())
	if err == nil {
		err = agent.Tell(ctx, "sensor", muacp.AtLeastOnce, setting)
	}
	if err == nil {
		fmt.Fprintf(out, "TELL interval: %v\n", interval)
	}
	return err
}

func watch(ctx context.Context, out io.Writer, agent *muacp.Agent, condition string, count uint) (err error) {
	sub, err := agent.Observe(ctx, "sensor", muacp.Filter{Topic: topicTemperature, Condition: condition, QoS: muacp.AtLeastOnce})
	if err != nil {
		return err
	}
	defer func() { // also after an interrupt
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
		defer cancel()
		err = errors.Join(err, sub.Cancel(ctx))
	}()
	for n := uint(0); n < count || count == 0; n++ {
		event, err := sub.Next(ctx)
		if err != nil {
			return err
		}
		if err := show(out, "OBSERVE", event); err != nil {
			return err
		}
	}
	return nil
}

func show(out io.Writer, verb string, c muacp.Content) error {
	var r reading
	if err := muacp.Unmarshal(c, &r); err != nil {
		return err
	}
	_, err := fmt.Fprintf(out, "%s %s: %.1f °C\n", verb, topicTemperature, r.Celsius)
	return err
}
