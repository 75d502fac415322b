package addrfilter

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestPublic(t *testing.T) {
	for _, s := range []string{"93.184.216.34", "::ffff:93.184.216.34", "2606:2800::1"} {
		require.True(t, Public(netip.MustParseAddr(s)), s)
	}
	for _, s := range []string{
		"127.0.0.1", "0.0.0.0", "0.1.2.3", "10.1.2.3", "172.16.0.1", "192.168.0.1", "169.254.1.1", "100.64.0.1",
		"168.63.129.16", "224.0.0.1", "255.255.255.255", "::", "::1", "::ffff:10.0.0.1", "::10.0.0.1", "fe80::1", "fd00::1",
		"64:ff9b::a00:1", "2002:a00:1::", "2001::1", "2606:2800::1%eth0",
	} {
		require.False(t, Public(netip.MustParseAddr(s)), s)
	}
}

func TestIsLoopbackHost(t *testing.T) {
	for _, s := range []string{"localhost", "LOCALHOST:80", "127.0.0.2:1", "::1", "[::1]", "[::1]:443"} {
		require.True(t, IsLoopbackHost(s), s)
	}
	for _, s := range []string{"", ":80", "0.0.0.0", "localhost.example", "127.0.0.1.example:80"} {
		require.False(t, IsLoopbackHost(s), s)
	}
}

func TestSource(t *testing.T) {
	require.Equal(t, "192.0.2.1", Source("[::ffff:192.0.2.1]:5"))
	require.Equal(t, "2001:db8:1:2::/64", Source("[2001:db8:1:2:3:4:5:6]:5"))
	require.Equal(t, "pipe", Source("pipe"))
}

// The dial function only records: no socket is opened.
func TestDialerDialsOnlyWhatItChecked(t *testing.T) {
	var dialled []string
	errRecorded := errors.New("recorded")
	d := Dialer{
		Lookup: func(context.Context, string, string) ([]netip.Addr, error) {
			return []netip.Addr{netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("93.184.216.34")}, nil
		},
		Dial: func(_ context.Context, _, address string) (net.Conn, error) {
			dialled = append(dialled, address)
			return nil, errRecorded
		},
	}
	_, err := d.DialContext(t.Context(), "tcp", "127.0.0.1:443")
	require.ErrorIs(t, err, ErrRefused)
	_, err = d.DialContext(t.Context(), "tcp", "peer.example:443")
	require.ErrorIs(t, err, errRecorded)
	require.Equal(t, []string{"93.184.216.34:443"}, dialled)
}
