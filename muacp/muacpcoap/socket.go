package muacpcoap

import (
	"net"
	"net/netip"
)

// socket is a net.PacketConn that allocates nothing if it is a *net.UDPConn.
type socket struct {
	net.PacketConn
	udp *net.UDPConn
}

func newSocket(conn net.PacketConn) socket {
	udp, _ := conn.(*net.UDPConn)
	return socket{conn, udp}
}

func (s socket) read(buf []byte) (int, netip.AddrPort, error) {
	if s.udp != nil {
		n, from, err := s.udp.ReadFromUDPAddrPort(buf)
		return n, unmap(from), err
	}
	n, from, err := s.ReadFrom(buf)
	return n, addrPort(from), err
}

func (s socket) write(datagram []byte, to netip.AddrPort) (err error) {
	if s.udp != nil {
		_, err = s.udp.WriteToUDPAddrPort(datagram, to)
	} else {
		_, err = s.WriteTo(datagram, net.UDPAddrFromAddrPort(to))
	}
	return err
}

func addrPort(addr net.Addr) netip.AddrPort {
	udp, _ := addr.(*net.UDPAddr)
	return unmap(udp.AddrPort())
}

// unmap gives an IPv4 address one form, whichever socket it came through.
func unmap(addr netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(addr.Addr().Unmap(), addr.Port())
}
