package npamp_test

import (
	"encoding/binary"
	"net"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	crypt "github.com/agentproto/agentproto/internal/npampcrypto"
	shake "github.com/agentproto/agentproto/internal/npampshake"
	wire "github.com/agentproto/agentproto/internal/npampwire"
	"github.com/agentproto/agentproto/npamp"
)

// A rawPeer is a trusted client that sends whatever frames a test wants. It
// stays in the first epoch of each channel.
type rawPeer struct {
	t    *testing.T
	conn net.Conn
	keys *shake.Result
	seq  map[uint16]uint64
}

type rawFrame struct {
	wire.Header
	body []byte
}

// rawPair connects a rawPeer to a server with cfg. The peer has the extension
// unless cfg disables it.
func rawPair(t *testing.T, cfg npamp.Config) (*rawPeer, *npamp.Association) {
	return rawPairOver(t, cfg, func(s npamp.Transport) npamp.Transport { return s })
}

func rawPairOver(t *testing.T, cfg npamp.Config, wrap func(npamp.Transport) npamp.Transport) (*rawPeer, *npamp.Association) {
	c, s := net.Pipe()
	t.Cleanup(func() { c.Close() })
	policy := shake.Config{
		Revisions: []*wire.Revision{&wire.Draft01},
		Profiles:  []uint8{wire.Standard},
		Keys:      []shake.Key{{Signer: rawKey, Public: must(crypt.PublicKeyOf(rawKey.Public()))}},
		Suites:    []uint16{crypt.AES256GCM},
		Trust:     func(crypt.PublicKey, uint8) error { return nil },
		Settings: func(uint8) *shake.Settings {
			return &shake.Settings{Channels: []uint16{1, 2, 3, 5, 7, 10, 12, 13, 14, 15, 16}, Compressed: []uint16{1}, MaxMessage: 1 << 20, Window: 1 << 40, ChannelWindow: 1 << 40}
		},
	}
	if len(cfg.Revisions) > 0 {
		policy.Revisions[0] = &wire.Draft02
	}
	p := &rawPeer{t: t, conn: c, seq: make(map[uint16]uint64)}
	done := make(chan struct{})
	go func() {
		defer close(done)
		m, flight, err := shake.NewClient(policy)
		for err == nil {
			if flight != nil {
				must(c.Write(flight))
			}
			if p.keys = m.Result(); p.keys != nil {
				return
			}
			_, frame, _ := readFrame(c)
			flight, err = m.Handle(frame)
		}
		t.Error(err)
	}()
	a, err := endpoint(t, cfg, serverID, must(npamp.NewIdentity(rawKey))).Server(t.Context(), wrap(s))
	require.NoError(t, err)
	<-done
	abortAtEnd(t, a)
	return p, a
}

func key(root *crypt.Root, h wire.Header) *crypt.Key {
	var epoch crypt.Epoch
	if err := epoch.Derive(root, h.Channel); err != nil {
		panic(err)
	}
	return epoch.Key(h.Seq)
}

func (p *rawPeer) seal(h wire.Header, body []byte) []byte {
	h.Seq = p.seq[h.Channel]
	p.seq[h.Channel]++
	return key(&p.keys.Send, h).Seal(nil, h, nil, body)
}

// write returns once the association has dealt with b.
func (p *rawPeer) write(b []byte) error {
	_, err := p.conn.Write(b)
	synctest.Wait()
	return err
}

func (p *rawPeer) send(channel, frameType uint16, body []byte) {
	p.t.Helper()
	require.NoError(p.t, p.write(p.seal(wire.Header{Channel: channel, Type: frameType}, body)))
}

// await returns the next frame of a type.
func (p *rawPeer) await(channel, frameType uint16) rawFrame {
	p.t.Helper()
	for {
		h, frame, err := readFrame(p.conn)
		require.NoError(p.t, err)
		if h.Channel == channel && h.Type == frameType {
			body, ok := key(&p.keys.Recv, h).Open(frame, h.Seq)
			require.True(p.t, ok)
			return rawFrame{h, body}
		}
	}
}

// requireEnd checks that a has ended with code, and told the peer wireCode.
func (p *rawPeer) requireEnd(a *npamp.Association, code, wireCode npamp.Code) {
	p.t.Helper()
	require.ErrorIs(p.t, a.Err(), code)
	var fault *wire.Fault
	require.ErrorAs(p.t, wire.ParseError(p.await(0, wire.TypeError).body), &fault)
	require.EqualValues(p.t, wireCode, fault.Code)
	require.ErrorIs(p.t, a.Close(), code)
}

func u64(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }

func marker(tlvType uint16, n uint64) []byte {
	return wire.AppendTLVs(nil, wire.CounterTLV(tlvType, n))
}
