package npampnet_test

import (
	"crypto/tls"
	"net"
	"runtime"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/npamp"
	"github.com/agentproto/agentproto/npamp/npampnet"
)

func memoryInUse() int64 {
	runtime.GC()
	runtime.GC() // pools take two cycles to drain
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc + m.StackInuse)
}

func TestFloodLeavesTheListenerServing(t *testing.T) {
	const limit, wave = 16, 40
	c, s := endpoints(t, npamp.Config{Limits: npamp.Limits{HandshakeTimeout: time.Minute}})
	l := listen(t, s, npampnet.Config{MaxHandshakes: limit})
	address := l.Addr().String()
	clientTLS := &tls.Config{InsecureSkipVerify: true, NextProtos: []string{"n-pamp/2"}}
	udp, err := net.ListenPacket("udp", "127.0.0.1:0")
	require.NoError(t, err)
	defer udp.Close()
	rogue := &quic.Transport{Conn: udp}
	defer rogue.Close()
	target, err := net.ResolveUDPAddr("udp", address)
	require.NoError(t, err)

	flood := func() (goroutines int, memory int64) {
		for i := range wave {
			raw, err := net.Dial("tcp", address)
			require.NoError(t, err)
			t.Cleanup(func() { raw.Close() })
			switch i % 4 { // case 0 says nothing at all
			case 1:
				_, _ = raw.Write([]byte("\x16\x03\x01\x40\x00"))
			case 2:
				_, _ = tls.Client(raw, clientTLS).Write([]byte("NPAM"))
			case 3:
				_, _ = tls.Client(raw, clientTLS).Write(make([]byte, 100))
			}
			_, _ = udp.WriteTo(make([]byte, 1200), target)
			_, _ = rogue.Dial(bounded(t), target, clientTLS, nil) // and opens no stream
		}
		for _, network := range []npampnet.Network{npampnet.TCP, npampnet.QUIC} {
			client, _ := dial(t, l, c, npampnet.Config{Network: network})
			require.NoError(t, client.Close())
		}
		time.Sleep(100 * time.Millisecond)
		return runtime.NumGoroutine(), memoryInUse()
	}
	goroutines, memory := flood()
	flood()
	flood()
	goroutinesAfter, memoryAfter := flood()
	require.Less(t, goroutinesAfter, goroutines+wave)
	require.Less(t, memoryAfter, memory+2<<20)
}
