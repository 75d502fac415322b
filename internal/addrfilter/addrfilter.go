// Package addrfilter classifies network addresses, and keeps requests to a URL
// that a peer supplied away from the host's own networks.
package addrfilter

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
)

// ErrRefused reports an address that the filter does not allow.
var ErrRefused = errors.New("address refused by the filter")

// special lists the IANA special-purpose blocks that netip has no method for,
// and the IPv6 blocks that embed an IPv4 address.
var special = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/8"),
	netip.MustParsePrefix("100.64.0.0/10"),
	netip.MustParsePrefix("168.63.129.16/32"), // in Azure, the host of every virtual machine
	netip.MustParsePrefix("192.0.0.0/24"),
	netip.MustParsePrefix("192.0.2.0/24"),
	netip.MustParsePrefix("192.88.99.0/24"),
	netip.MustParsePrefix("198.18.0.0/15"),
	netip.MustParsePrefix("198.51.100.0/24"),
	netip.MustParsePrefix("203.0.113.0/24"),
	netip.MustParsePrefix("240.0.0.0/4"),
	netip.MustParsePrefix("2001::/23"),
	netip.MustParsePrefix("2001:db8::/32"),
	netip.MustParsePrefix("2002::/16"),
	netip.MustParsePrefix("3fff::/20"),
}

var globalIPv6 = netip.MustParsePrefix("2000::/3")

// Public reports whether addr is an ordinary address on the Internet: not
// loopback, private, link-local, multicast, translated or reserved.
func Public(addr netip.Addr) bool {
	addr = addr.Unmap()
	if !addr.IsGlobalUnicast() || addr.IsPrivate() || addr.Is6() && !globalIPv6.Contains(addr) {
		return false
	}
	return !slices.ContainsFunc(special, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// IsLoopbackHost reports whether host, with or without a port, is "localhost"
// or a loopback literal. It makes no DNS query.
func IsLoopbackHost(host string) bool {
	if h, _, err := net.SplitHostPort(host); err == nil {
		host = h
	}
	addr, err := netip.ParseAddr(strings.TrimSuffix(strings.TrimPrefix(host, "["), "]"))
	return strings.EqualFold(host, "localhost") || err == nil && addr.Unmap().IsLoopback()
}

// Source returns the key under which to count a remote "host:port" in a rate
// limit: its IPv4 address, or the /64 that one IPv6 subscriber controls.
// Anything else, such as a Unix socket's name, is returned as it is.
func Source(remote string) string {
	ap, err := netip.ParseAddrPort(remote)
	if err != nil {
		return remote
	}
	addr := ap.Addr().Unmap()
	if addr.Is4() {
		return addr.String()
	}
	return netip.PrefixFrom(addr, 64).Masked().String()
}

// A Dialer connects only to allowed addresses. It dials the very address that
// it checked, so a name that resolves differently a second time gains nothing.
// An http.Transport that uses it must have no Proxy.
type Dialer struct {
	// Allow decides on each address. Nil means Public.
	Allow func(netip.Addr) bool
	// Lookup resolves a name. Nil means net.DefaultResolver.
	Lookup func(ctx context.Context, network, host string) ([]netip.Addr, error)
	// Dial opens the connection. Nil means a net.Dialer.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
}

// DialContext connects to the first allowed address of a host that answers. If
// none is allowed it returns ErrRefused, having dialled nothing.
func (d Dialer) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	if d.Allow == nil {
		d.Allow = Public
	}
	if d.Lookup == nil {
		d.Lookup = net.DefaultResolver.LookupNetIP
	}
	if d.Dial == nil {
		d.Dial = new(net.Dialer).DialContext
	}
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	literal, err := netip.ParseAddr(host)
	addrs := []netip.Addr{literal}
	if err != nil {
		if addrs, err = d.Lookup(ctx, "ip", host); err != nil {
			return nil, err
		}
	}
	err = fmt.Errorf("%w: %.100q", ErrRefused, host)
	for _, addr := range addrs {
		if addr = addr.Unmap(); !d.Allow(addr) {
			continue
		}
		var conn net.Conn
		if conn, err = d.Dial(ctx, network, net.JoinHostPort(addr.String(), port)); err == nil {
			return conn, nil
		}
	}
	return nil, err
}
