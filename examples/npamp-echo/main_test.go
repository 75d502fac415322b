package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/npamp"
)

func TestEcho(t *testing.T) {
	t.Chdir(t.TempDir())
	command := func(line string) (string, error) {
		var out strings.Builder
		err := run(t.Context(), strings.Fields(line), &out, io.Discard)
		return out.String(), err
	}
	for _, name := range []string{"server", "client", "stranger"} {
		_, err := command("keygen " + name)
		require.NoError(t, err)
	}

	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	banner, stdout := io.Pipe()
	served := make(chan error, 1)
	go func() {
		served <- run(ctx, strings.Fields("serve -addr 127.0.0.1:0 -key server.pem -trust client.pub"), stdout, io.Discard)
		stdout.Close()
	}()
	var address string
	_, err := fmt.Fscanf(banner, "listening on %s\n", &address)
	require.NoError(t, err)
	send := "send -addr " + address + " -key client.pem -trust server.pub "

	for flags, want := range map[string]string{
		"-network tcp hello": `Interaction over tcp at Standard: "hello"`,
		"-network quic -profile sovereign -channel audit hello": `Audit over quic at Sovereign: "hello"`,
	} {
		out, err := command(send + flags)
		require.NoError(t, err)
		require.Equal(t, want+"\n", out)
	}
	for line, want := range map[string]error{
		send + "-trust stranger.pub hello": npamp.ErrUntrustedPeer,
		send + "-key stranger.pem hello":   npamp.ErrDecryptFailed,
		send + "-key client.pub hello":     npamp.ErrMalformed,
		"keygen server":                    os.ErrExist,
		"serve":                            errUsage,
		"-h":                               flag.ErrHelp,
	} {
		_, err := command(line)
		require.ErrorIs(t, err, want, line)
	}
	stop()
	require.NoError(t, <-served)
}
