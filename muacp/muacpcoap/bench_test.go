package muacpcoap_test

import (
	"context"
	"net"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/internal/testnet"
	"github.com/agentproto/agentproto/muacp/muacpcoap"
	"github.com/agentproto/agentproto/muacp/oscore"
)

func echo(_ context.Context, r *muacp.Request) (muacp.Content, error) { return r.Content, nil }

// listen returns an agent with default settings on a bare socket.
func listen(tb testing.TB, name, peer string, addresses map[string]netip.AddrPort) (*muacp.Agent, netip.AddrPort) {
	keys := testnet.Keyring(tb, nil)
	_, err := keys.Add(tb.Context(), oscore.Entry{Peer: peer, Material: testnet.Material(name, peer), AllowFirstUse: true})
	require.NoError(tb, err)
	e, err := muacpcoap.Listen("127.0.0.1:0", muacpcoap.Config{Keys: keys, Addresses: addresses})
	require.NoError(tb, err)
	a, err := muacp.NewAgent(muacp.Config{Transport: e, OnAsk: echo})
	require.NoError(tb, err)
	tb.Cleanup(func() { require.NoError(tb, a.Close()) })
	return a, e.Addr()
}

func benchmarkAsk(b *testing.B, size int) {
	_, addr := listen(b, "b", "a", nil)
	a, _ := listen(b, "a", "b", map[string]netip.AddrPort{"b": addr})
	ctx, question := b.Context(), muacp.Content{Payload: noise(size)}
	b.ReportAllocs()
	for b.Loop() {
		if answer, err := a.Ask(ctx, "b", muacp.AtLeastOnce, question); err != nil || len(answer.Payload) != size {
			b.Fatal(len(answer.Payload), err)
		}
	}
}

// One operation is a round trip of 32 bytes over loopback UDP.
func BenchmarkMUACPAsk(b *testing.B) {
	b.Run("ours", func(b *testing.B) { benchmarkAsk(b, 32) })
	b.Run("baseline", func(b *testing.B) {
		client, server := testnet.Loopback(b).(*net.UDPConn), testnet.Loopback(b).(*net.UDPConn)
		go func() {
			for buf := make([]byte, 1500); ; {
				n, from, err := server.ReadFromUDPAddrPort(buf)
				if err != nil {
					return
				}
				_, _ = server.WriteToUDPAddrPort(buf[:n], from)
			}
		}()
		to, question, buf := testnet.AddrOf(server), noise(32), make([]byte, 1500)
		for b.Loop() {
			if _, err := client.WriteToUDPAddrPort(question, to); err != nil {
				b.Fatal(err)
			}
			if n, _, err := client.ReadFromUDPAddrPort(buf); err != nil || n != len(question) {
				b.Fatal(n, err)
			}
		}
	})
}

// One operation is 60,000 bytes each way, in blocks.
func BenchmarkMUACPBlockwise(b *testing.B) { benchmarkAsk(b, 60_000) }
