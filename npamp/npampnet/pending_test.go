package npampnet

import (
	"net"
	"testing"

	"github.com/quic-go/quic-go"
	"github.com/stretchr/testify/require"
)

func from(host byte) net.Addr { return &net.UDPAddr{IP: net.IPv4(127, 0, 0, host), Port: 1} }

func TestTheBusiestSourceLosesItsOldest(t *testing.T) {
	p := pending{limit: 3}
	var evicted []int
	for i, host := range []byte{1, 2, 2, 2, 2, 3} {
		p.admit(from(host), func(error) { evicted = append(evicted, i) })
	}
	require.Equal(t, []int{1, 2, 3}, evicted)
}

func TestOneSourceGetsHalfOfQUICsRoom(t *testing.T) {
	p := pending{limit: 4}
	var admitted []bool
	for _, host := range []byte{1, 1, 1, 2, 3, 4} {
		_, err := p.admitQUIC(t.Context(), &quic.ClientInfo{RemoteAddr: from(host)})
		admitted = append(admitted, err == nil)
	}
	require.Equal(t, []bool{true, true, false, true, true, false}, admitted)
	require.True(t, p.busy(nil))
}
