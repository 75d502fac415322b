// Package testnet gives the µACP tests a network in memory, faults to put on any
// connection, agents on it, and a peer that is driven byte by byte.
package testnet

import (
	"bytes"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// Network carries datagrams in memory, so that it works in a synctest bubble.
// The zero value is ready.
type Network struct {
	mu    sync.Mutex
	conns map[netip.AddrPort]*memoryConn
	ports uint16
}

type packet struct {
	data []byte
	from netip.AddrPort
}

type memoryConn struct {
	net.PacketConn // for the deadline methods, which nothing calls
	network        *Network
	addr           netip.AddrPort
	queue          chan packet
	done           chan struct{}
	closing        sync.Once
}

// Listen returns a connection on a new port.
func (n *Network) Listen() net.PacketConn {
	n.mu.Lock()
	n.ports++
	addr := netip.AddrPortFrom(netip.MustParseAddr("127.0.0.1"), n.ports)
	n.mu.Unlock()
	return n.ListenAt(addr)
}

// ListenAt returns a connection that takes over an address.
func (n *Network) ListenAt(addr netip.AddrPort) net.PacketConn {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.conns == nil {
		n.conns = make(map[netip.AddrPort]*memoryConn)
	}
	n.conns[addr] = &memoryConn{network: n, addr: addr, queue: make(chan packet, 1024), done: make(chan struct{})}
	return n.conns[addr]
}

func (c *memoryConn) LocalAddr() net.Addr { return net.UDPAddrFromAddrPort(c.addr) }

func (c *memoryConn) Close() error {
	c.closing.Do(func() { close(c.done) })
	return nil
}

func (c *memoryConn) ReadFrom(buf []byte) (int, net.Addr, error) {
	select {
	case p := <-c.queue:
		return copy(buf, p.data), net.UDPAddrFromAddrPort(p.from), nil
	case <-c.done:
		return 0, nil, net.ErrClosed
	}
}

func (c *memoryConn) WriteTo(data []byte, to net.Addr) (int, error) {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	if other := c.network.conns[to.(*net.UDPAddr).AddrPort()]; other != nil {
		select {
		case other.queue <- packet{bytes.Clone(data), c.addr}:
		default:
		}
	}
	return len(data), nil
}

// Loopback returns a real UDP socket.
func Loopback(tb testing.TB) net.PacketConn {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	require.NoError(tb, err)
	tb.Cleanup(func() { _ = conn.Close() })
	return conn
}

// AddrOf returns the address of a connection.
func AddrOf(conn net.PacketConn) netip.AddrPort { return conn.LocalAddr().(*net.UDPAddr).AddrPort() }

// A Fault returns the delay of each copy of a datagram to deliver.
type Fault func(datagram []byte) []time.Duration

// Lose is the Fault of a dead link.
func Lose([]byte) []time.Duration { return nil }

// Chaos loses a fifth of the datagrams, doubles a fifth, and holds back a fifth
// of the copies by up to delay.
func Chaos(seed uint64, delay time.Duration) Fault {
	r := rand.New(rand.NewPCG(seed, 0))
	return func([]byte) []time.Duration {
		copies := make([]time.Duration, [...]int{0, 2, 1, 1, 1}[r.IntN(5)])
		for i := range copies {
			if r.IntN(5) == 0 {
				copies[i] = time.Duration(r.Int64N(int64(delay)))
			}
		}
		return copies
	}
}

// Sent is a datagram that was written to a Tap.
type Sent struct {
	Data []byte
	At   time.Time
}

// Tap records what is written to a connection, and applies a Fault to it.
type Tap struct {
	net.PacketConn
	mu    sync.Mutex
	fault Fault
	sent  []Sent
}

// SetFault replaces the fault. Nil delivers everything.
func (t *Tap) SetFault(f Fault) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.fault = f
}

// Take returns what was written since the last call, delivered or not.
func (t *Tap) Take() []Sent {
	t.mu.Lock()
	defer t.mu.Unlock()
	sent := t.sent
	t.sent = nil
	return sent
}

// WriteTo implements net.PacketConn.
func (t *Tap) WriteTo(data []byte, to net.Addr) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	data = bytes.Clone(data)
	t.sent = append(t.sent, Sent{data, time.Now()})
	copies := []time.Duration{0}
	if t.fault != nil {
		copies = t.fault(data)
	}
	for _, delay := range copies {
		if deliver := func() { _, _ = t.PacketConn.WriteTo(data, to) }; delay == 0 {
			deliver()
		} else {
			time.AfterFunc(delay, deliver)
		}
	}
	return len(data), nil
}
