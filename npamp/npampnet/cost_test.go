//go:build !race

package npampnet_test

import (
	"fmt"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/npamp"
	"github.com/agentproto/agentproto/npamp/npampnet"
)

// crypto/tls allocates once for each read from the socket, so frames are
// counted over a pipe.
func TestNoAllocationPerFrame(t *testing.T) {
	c, s := endpoints(t, npamp.Config{Profile: npamp.High})
	near, far := npamp.Pipe()
	accepted := make(chan *npamp.Association)
	go func() { a, _ := s.Server(t.Context(), far); accepted <- a }()
	client, err := c.Client(t.Context(), near)
	require.NoError(t, err)
	server := <-accepted
	defer client.Close()
	out, err := client.OpenStream(t.Context())
	require.NoError(t, err)
	in, err := server.AcceptStream(t.Context())
	require.NoError(t, err)
	_, err = client.Ping(t.Context()) // or the first credit would derive Control's keys
	require.NoError(t, err)

	for name, ends := range map[string][2]pipeEnd{
		"message": {associationEnd(t.Context(), client), associationEnd(t.Context(), server)},
		"stream":  {byteEnd(out), byteEnd(in)},
	} {
		for _, size := range []int{64, 16 << 10} {
			p := make([]byte, size)
			perHundred := testing.AllocsPerRun(20, func() {
				for range 100 {
					if ends[0].send(p) != nil || ends[1].receive(p) != nil {
						t.Fatal(client.Err())
					}
				}
			})
			require.Zero(t, perHundred, "%s of %d bytes", name, size)
		}
	}
}

// idleCost returns the memory of one side of an association that has carried
// traffic and fallen idle, with its TLS and its goroutines.
func idleCost(tb testing.TB, network npampnet.Network, count int) float64 {
	cfg := npampnet.Config{Network: network}
	c, s := endpoints(tb, npamp.Config{})
	l := listen(tb, s, cfg)
	payload := make([]byte, 100_000)
	before := memoryInUse()
	for range count {
		client, server := dial(tb, l, c, cfg)
		for _, pair := range [][2]*npamp.Association{{client, server}, {server, client}} {
			require.NoError(tb, associationEnd(tb.Context(), pair[0]).send(payload))
			require.NoError(tb, associationEnd(tb.Context(), pair[1]).receive(payload))
		}
	}
	time.Sleep(10 * time.Millisecond)
	defer runtime.KeepAlive(payload)
	return float64(memoryInUse()-before) / float64(2*count)
}

func TestIdleAssociationIsSmall(t *testing.T) {
	require.Less(t, idleCost(t, npampnet.TCP, 100), float64(128<<10))
}

// Run it with -benchtime 1x.
func BenchmarkNPAMPIdle(b *testing.B) {
	for _, network := range []npampnet.Network{npampnet.TCP, npampnet.QUIC} {
		for _, count := range []int{100, 1000} {
			b.Run(fmt.Sprint(network, "/", count), func(b *testing.B) {
				b.ReportMetric(idleCost(b, network, count)/1024, "KiB/association")
			})
		}
	}
}
