package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/agentproto/agentproto/npamp"
	"github.com/agentproto/agentproto/npamp/npampnet"
)

func tourNPAMP(ctx context.Context, say func(string, ...any)) error {
	alice, err1 := npamp.GenerateIdentity()
	bob, err2 := npamp.GenerateIdentity()
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	client, err1 := npamp.NewEndpoint(npamp.Config{Identity: alice, TrustedKeys: bob.KeyIDs(), Profile: npamp.Sovereign})
	server, err2 := npamp.NewEndpoint(npamp.Config{Identity: bob, TrustedKeys: alice.KeyIDs()})
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	l, err := npampnet.Listen("127.0.0.1:0", server, npampnet.Config{})
	if err != nil {
		return err
	}
	defer l.Close()

	for _, network := range []npampnet.Network{npampnet.QUIC, npampnet.TCP} {
		out, err := npampnet.Dial(ctx, l.Addr().String(), client, npampnet.Config{Network: network})
		if err != nil {
			return err
		}
		defer out.Close()
		in, err := l.Accept(ctx)
		if err != nil {
			return err
		}
		defer in.Close()
		state := in.State()
		say("%s: authenticated %.24s... at profile %v, keys from %s", npampnet.NetworkOf(in), state.Peer, state.Profile, state.KEM)

		channels := []npamp.Channel{npamp.ChannelMemory, npamp.ChannelWorkflow, npamp.ChannelAudit}
		for _, channel := range channels {
			if err := errors.Join(deliver(ctx, out, in, channel), deliver(ctx, in, out, channel), out.Ratchet(ctx)); err != nil {
				return err
			}
		}
		say("%s: messages each way on %v, across %d ratchet steps", network, channels, in.Stats().ReceiveGeneration)
		if err := out.Close(); err != nil {
			return err
		}
	}
	return nil
}

func deliver(ctx context.Context, from, to *npamp.Association, channel npamp.Channel) error {
	payload := []byte("for " + channel.String())
	if err := from.Send(ctx, npamp.Message{Channel: channel, Payload: payload}); err != nil {
		return err
	}
	m, err := to.Receive(ctx, channel)
	if err == nil && !bytes.Equal(m.Payload, payload) {
		return fmt.Errorf("received %q, not %q", m.Payload, payload)
	}
	return err
}
