package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"math"
	"sync/atomic"
	"time"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/muacpcoap"
)

const topicTemperature, topicInterval = "temperature", "interval"

type reading struct {
	Celsius float64 `json:"celsius"`
}

// thermometer simulates a room that swings between 18 and 26 °C.
type thermometer struct {
	samples atomic.Int64
	ticker  *time.Ticker
	log     *log.Logger
}

func (t *thermometer) read() (muacp.Content, error) {
	celsius := 22 + 4*math.Sin(float64(t.samples.Load())/2)
	return muacp.Marshal(muacp.CBOR, topicTemperature, reading{math.Round(celsius*10) / 10})
}

func (t *thermometer) answer(_ context.Context, r *muacp.Request) (muacp.Content, error) {
	if r.Topic != topicTemperature {
		return muacp.Content{}, &muacp.Error{Code: muacp.ErrForbidden, Detail: "ask about " + topicTemperature}
	}
	return t.read()
}

func (t *thermometer) configure(_ context.Context, r *muacp.Request) error {
	var ms int
	if r.Topic != topicInterval || muacp.Unmarshal(r.Content, &ms) != nil || ms < 20 || ms > 60_000 {
		return &muacp.Error{Code: muacp.ErrMalformed, Detail: "tell an interval of 20 to 60000 milliseconds"}
	}
	t.ticker.Reset(time.Duration(ms) * time.Millisecond)
	t.log.Printf("%q set the interval to %d ms", r.Peer, ms)
	return nil
}

func sensor(flags *flag.FlagSet, out io.Writer) func(context.Context) error {
	listen := flags.String("listen", "127.0.0.1:5683", "the UDP `address` to serve on")
	loadSecurity := securityFlags(flags, "sensor", "gateway")
	return func(ctx context.Context) error {
		sec, err := loadSecurity(ctx)
		if err != nil {
			return err
		}
		defer sec.close()
		endpoint, err := muacpcoap.Listen(*listen, muacpcoap.Config{EDHOC: sec.party, Keys: sec.keys, Limits: muacpcoap.Limits{
			Transfers: 4, ReplyBytes: 16 << 10, Handshakes: 16,
		}})
		if err != nil {
			return err
		}
		defer endpoint.Close()
		t := &thermometer{ticker: time.NewTicker(time.Second), log: log.New(out, "", 0)}
		defer t.ticker.Stop()
		agent, err := muacp.NewAgent(muacp.Config{
			Transport: endpoint, Profile: muacp.Constrained,
			Topics: []string{topicTemperature}, OnAsk: t.answer, OnTell: t.configure,
			OnEvent: func(e muacp.Event) {
				if e.Kind == muacp.EventSubscribed || e.Kind == muacp.EventUnsubscribed {
					t.log.Printf("%q %s", e.Peer, e.Kind)
				}
			},
		})
		if err != nil {
			return err
		}
		defer agent.Close()
		t.log.Printf("listening on %v", endpoint.Addr())
		return t.publish(ctx, agent)
	}
}

func (t *thermometer) publish(ctx context.Context, agent *muacp.Agent) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-t.ticker.C:
		}
		t.samples.Add(1)
		c, err := t.read()
		if err == nil {
			_, err = agent.Publish(c)
		}
		if errors.Is(err, muacp.ErrResourceExhausted) {
			t.log.Print(err) // a subscriber has fallen behind
		} else if err != nil {
			return fmt.Errorf("publishing: %w", err)
		}
	}
}
