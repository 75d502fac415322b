package ztnp_test

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/binary"
	"io"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/testcert"
	"github.com/agentproto/agentproto/ztnp"
	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
)

func TestRunOverTLS(t *testing.T) {
	w := zt.New(t)
	serverTLS, clientTLS := testcert.Configs(t)
	listener := must(tls.Listen("tcp", "127.0.0.1:0", serverTLS))
	defer listener.Close()
	run := func(conn net.Conn, role func(ztnp.Config, ztnp.Channel) (*ztnp.Negotiation, error), cfg ztnp.Config) error {
		secure := conn.(*tls.Conn)
		if err := secure.Handshake(); err != nil {
			return err
		}
		return must(role(cfg, must(ztnp.NewChannel(new(secure.ConnectionState()))))).Run(t.Context(), conn)
	}
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		clientTLS.MaxVersion = version
		resource := ztnp.Config{Prover: w.Prover(), Requester: w.Requester()}
		served := make(chan error)
		go func() {
			conn := must(listener.Accept())
			err := run(conn, ztnp.NewResource, resource)
			_, _ = io.WriteString(conn, "what follows")
			conn.Close()
			served <- err
		}()
		conn := must(tls.Dial("tcp", listener.Addr().String(), clientTLS))
		require.NoError(t, run(conn, ztnp.NewCaller, ztnp.Config{Prover: w.Prover(), Requester: w.Requester(), Peer: thePeer}))
		require.Equal(t, "what follows", string(must(io.ReadAll(conn))))
		require.NoError(t, <-served)
		conn.Close()
	}
}

func framed(text string) string {
	return string(binary.BigEndian.AppendUint32(nil, uint32(len(text)))) + text
}

// scripted is a peer that says its piece, whatever it is told.
func scripted(input []byte) io.ReadWriter {
	return struct {
		io.Reader
		io.Writer
	}{bytes.NewReader(input), io.Discard}
}

func TestRunRefuses(t *testing.T) {
	roles := ztnp.Config{Requester: zt.New(t).Requester()}
	discover := framed(`{"type":"DISCOVER"}`)
	for input, want := range map[string]ztnp.Code{
		"GET / HTTP/1.1\r\n":          ztnp.ErrMalformed,
		framed(`{}`):                  ztnp.ErrMalformed,
		framed(`[`):                   ztnp.ErrMalformed,
		strings.Repeat(discover, 100): ztnp.ErrMalformed,
		discover[:9]:                  ztnp.ErrUnavailable,
		discover:                      ztnp.ErrUnavailable,
	} {
		n := must(ztnp.NewResource(roles, newChannel()))
		zt.Refused(t, n.Run(t.Context(), scripted([]byte(input))), want)
		require.False(t, n.Done())
	}
}

func TestRunGivesUpOnASilentPeer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn, _ := ztnp.Pipe()
		began := time.Now()
		err := must(ztnp.NewResource(ztnp.Config{Requester: zt.New(t).Requester()}, must(ztnp.NewChannel(conn)))).Run(t.Context(), conn)
		require.ErrorIs(t, zt.Refusal(t, err, ztnp.ErrUnavailable), context.DeadlineExceeded)
		require.Equal(t, 30*time.Second, time.Since(began))
	})
}
