package npamp_test

import (
	"bytes"
	"compress/flate"
	"encoding/binary"
	"io"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	wire "github.com/agentproto/agentproto/internal/npampwire"
	"github.com/agentproto/agentproto/npamp"
)

const memory, message = uint16(npamp.ChannelMemory), 0x0100

func TestDroppedFramesLeaveTheAssociationAlive(t *testing.T) {
	for _, mode := range []string{"extended", "plain Draft02"} {
		bubble(t, mode, func(t *testing.T) {
			var drops []error
			cfg := modes[mode]
			cfg.OnEvent = func(e npamp.Event) {
				if e.Kind == npamp.EventDropped {
					drops = append(drops, e.Err)
				}
			}
			peer, a := rawPair(t, cfg)
			first := peer.seal(wire.Header{Channel: memory, Type: message}, []byte("first"))
			second := peer.seal(wire.Header{Channel: memory, Type: message}, []byte("second"))
			forged := func(h wire.Header) []byte {
				h.Flags, h.Length = wire.FlagENC, 16
				return append(h.Append(nil), noise(16)...)
			}
			retyped := append(wire.Header{Channel: memory, Type: message + 1, Seq: 1, Flags: wire.FlagENC, Length: 22}.Append(nil), second[wire.HeaderSize:]...)
			reflected := key(&peer.keys.Recv, wire.Header{}).Seal(nil, wire.Header{Type: wire.TypeClose}, nil, nil)
			require.NoError(t, peer.write(slices.Concat(
				first, first,
				forged(wire.Header{Type: wire.TypeClose}), reflected, retyped,
				forged(wire.Header{Channel: memory, Type: message, Seq: 1 << 40}), // must not move the window
				wire.Header{Type: wire.TypeClose, Flags: wire.FlagENC}.Append(nil),
				wire.Header{Type: wire.TypeClose}.Append(nil),
				peer.seal(wire.Header{Channel: uint16(npamp.ChannelGovernance), Type: message}, nil),
				peer.seal(wire.Header{Channel: 0x0014, Type: message}, nil),
				forged(wire.Header{Channel: 0xf00d}), // GREASE is not even counted
				second,
			)))
			expect(t, a, 1, "first")
			expect(t, a, 1, "second")
			s := a.Stats()
			require.Equal(t, []uint64{2, 5, 1, 1, 2}, []uint64{s.FramesReceived, s.Forged, s.Replayed, s.Cleartext, s.UnknownChannel})
			require.Len(t, drops, 9)
			require.ErrorIs(t, drops[0], npamp.ErrReplayDetected)
			require.NoError(t, a.Err())
		})
	}
}

func TestOldKeysOpenNothing(t *testing.T) {
	for frameType, tlvType := range map[uint16]uint16{wire.TypeKeyUpdate: wire.TLVKeyUpdate, wire.TypeRatchet: wire.TLVGeneration} {
		bubble(t, wire.TypeName(0, frameType), func(t *testing.T) {
			peer, a := rawPair(t, npamp.Config{})
			peer.send(0, frameType, marker(tlvType, 1))
			require.Equal(t, marker(tlvType, 1), peer.await(0, frameType+1).body)
			peer.send(0, wire.TypeClose, nil)
			require.EqualValues(t, 1, a.Stats().Forged)
			require.NoError(t, a.Err())
		})
	}
}

func TestBrokenHeaderEndsTheAssociation(t *testing.T) {
	edit := func(at int, value byte) []byte {
		b := wire.Header{Type: wire.TypePing}.Append(nil)
		b[at] = value
		if at < wire.PrefixSize {
			binary.BigEndian.PutUint32(b[wire.PrefixSize:], wire.Checksum(b))
		}
		return b
	}
	for name, c := range map[string]struct {
		header []byte
		want   npamp.Code
	}{
		"magic":           {edit(0, 'X'), npamp.ErrMalformed},
		"version":         {edit(4, 0x30), npamp.ErrMalformed},
		"checksum":        {edit(22, 0), npamp.ErrMalformed},
		"reserved":        {edit(35, 1), npamp.ErrMalformed},
		"channel 0xffff":  {wire.Header{Channel: 0xffff}.Append(nil), npamp.ErrMalformed},
		"4 GiB":           {edit(17, 0xff), npamp.ErrTooLarge},
		"past our limit":  {wire.Header{Channel: memory, Type: message, Length: 1<<20 + 100}.Append(nil), npamp.ErrTooLarge},
		"oversize GREASE": {wire.Header{Channel: 0xf000, Type: 1, Length: 2 << 20}.Append(nil), npamp.ErrTooLarge},
	} {
		bubble(t, name, func(t *testing.T) {
			peer, a := rawPair(t, npamp.Config{Limits: small})
			peer.send(memory, message, []byte("kept"))
			require.NoError(t, peer.write(c.header))
			peer.requireEnd(a, c.want, npamp.ErrUnexpectedMessage)
			expect(t, a, 1, "kept")
		})
	}
}

func fragment(size, offset uint32, n int) []byte {
	return append(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, size), offset), make([]byte, n)...)
}

func TestFatalFrames(t *testing.T) {
	frame := func(channel, frameType uint16, flags uint8, body []byte) rawFrame {
		return rawFrame{wire.Header{Channel: channel, Type: frameType, Flags: flags}, body}
	}
	kem := func(tlvType uint16, n int, generation uint64) []byte {
		return append(wire.AppendTLVs(nil, wire.TLV{Type: tlvType, Value: make([]byte, n)}), marker(wire.TLVGeneration, generation)...)
	}
	frag := func(body []byte) rawFrame { return frame(memory, message, wire.FlagFRAG, body) }
	big := frame(memory, message, 0, make([]byte, 1<<20))
	for name, c := range map[string]struct {
		mode   string
		frames []rawFrame
		want   npamp.Code
	}{
		"skipped epoch":         {"extended", []rawFrame{frame(memory, wire.TypeKeyUpdate, 0, marker(wire.TLVKeyUpdate, 2))}, npamp.ErrKeyUpdateOutOfOrder},
		"no epoch":              {"extended", []rawFrame{frame(memory, wire.TypeKeyUpdateAck, 0, nil)}, npamp.ErrKeyUpdateOutOfOrder},
		"critical TLV":          {"extended", []rawFrame{frame(0, wire.TypeKeyUpdate, 0, marker(0x8017, 1))}, npamp.ErrUnknownCriticalTLV},
		"skipped generation":    {"extended", []rawFrame{frame(0, wire.TypeRatchet, 0, marker(wire.TLVGeneration, 2))}, npamp.ErrUnexpectedMessage},
		"REKEM ahead":           {"extended", []rawFrame{frame(0, wire.TypeRekem, 0, kem(wire.TLVKEMShare, 1216, 2))}, npamp.ErrUnexpectedMessage},
		"REKEM short":           {"extended", []rawFrame{frame(0, wire.TypeRekem, 0, kem(wire.TLVKEMShare, 1215, 1))}, npamp.ErrMalformed},
		"REKEM of low order":    {"extended", []rawFrame{frame(0, wire.TypeRekem, 0, kem(wire.TLVKEMShare, 1216, 1))}, npamp.ErrMalformed},
		"unsolicited REKEM_ACK": {"extended", []rawFrame{frame(0, wire.TypeRekemAck, 0, kem(wire.TLVKEMCiphertext, 1120, 1))}, npamp.ErrUnexpectedMessage},
		"channel credit":        {"extended", []rawFrame{big, frame(memory, message, 0, nil)}, npamp.ErrFlowControl},
		"association credit":    {"plain Draft02", []rawFrame{big, big}, npamp.ErrFlowControl},
		"COMP not agreed":       {"extended", []rawFrame{frame(memory, message, wire.FlagCOMP, nil)}, npamp.ErrUnexpectedMessage},
		"FRAG not agreed":       {"plain", []rawFrame{frag(fragment(1, 0, 1))}, npamp.ErrUnexpectedMessage},
		"URG in Draft02":        {"Draft02", []rawFrame{frame(memory, message, wire.FlagURG, nil)}, npamp.ErrUnexpectedMessage},
		"a byte too many":       {"plain", []rawFrame{frame(memory, message, 0, make([]byte, 1<<20+1))}, npamp.ErrTooLarge},
		"fragments too large":   {"extended", []rawFrame{frag(fragment(1<<20+1, 0, 2000))}, npamp.ErrTooLarge},
		"fragment past its end": {"extended", []rawFrame{frag(fragment(1, 0, 2))}, npamp.ErrMalformed},
		"fragments overlap":     {"extended", []rawFrame{frag(fragment(9000, 0, 2000)), frag(fragment(9000, 1999, 2000))}, npamp.ErrMalformed},
		"fragments disagree":    {"extended", []rawFrame{frag(fragment(9000, 0, 2000)), frag(fragment(4000, 2000, 2000))}, npamp.ErrMalformed},
		"fragments interrupted": {"extended", []rawFrame{frag(fragment(9000, 0, 2000)), frame(memory, message, 0, nil)}, npamp.ErrMalformed},
		"tiny fragments":        {"extended", []rawFrame{frag(fragment(9000, 0, 1))}, npamp.ErrMalformed},
		"stream without ID":     {"extended", []rawFrame{frame(wire.ChannelStream, wire.TypeStreamData, 0, []byte{0xa0})}, npamp.ErrMalformed},
		"CLOSE with a payload":  {"Draft02", []rawFrame{frame(0, wire.TypeClose, 0, []byte{1})}, npamp.ErrUnexpectedMessage},
	} {
		bubble(t, name, func(t *testing.T) {
			cfg := modes[c.mode]
			cfg.Limits = small
			peer, a := rawPair(t, cfg)
			for _, f := range c.frames {
				require.NoError(t, a.Err())
				require.NoError(t, peer.write(peer.seal(f.Header, f.body)))
			}
			wireCode := c.want
			if wireCode >= npamp.ErrMalformed {
				wireCode = npamp.ErrUnexpectedMessage
			}
			peer.requireEnd(a, c.want, wireCode)
		})
	}
}

func TestUnexpectedFramesAreFatalOnlyInDraft02(t *testing.T) {
	for name, f := range map[string]rawFrame{
		"type 0":             {wire.Header{}, nil},
		"unassigned type":    {wire.Header{Channel: memory, Type: 0x000b}, nil},
		"repeated hello":     {wire.Header{Type: wire.TypeClientHello}, nil},
		"CLOSE_ACK":          {wire.Header{Type: wire.TypeCloseAck}, nil},
		"CLOSE off Control":  {wire.Header{Channel: memory, Type: wire.TypeClose}, nil},
		"KEY_UPDATE_ACK":     {wire.Header{Type: wire.TypeKeyUpdateAck}, marker(wire.TLVKeyUpdate, 1)},
		"MASTER_RATCHET_ACK": {wire.Header{Type: wire.TypeRatchetAck}, marker(wire.TLVGeneration, 1)},
		"short FLOW_UPDATE":  {wire.Header{Type: wire.TypeFlowUpdate}, []byte{1}},
	} {
		bubble(t, name, func(t *testing.T) {
			peer, a := rawPair(t, npamp.Config{})
			peer.send(f.Channel, f.Type, f.body)
			require.NoError(t, a.Err())
			require.EqualValues(t, 1, a.Stats().Unexpected)

			peer, a = rawPair(t, modes["Draft02"])
			peer.send(f.Channel, f.Type, f.body)
			peer.requireEnd(a, npamp.ErrUnexpectedMessage, npamp.ErrUnexpectedMessage)
		})
	}
}

func TestDraft02SenderHeedsCredit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		peer, a := rawPair(t, modes["plain Draft02"])
		require.Equal(t, u64(2*npamp.MaxMessageSize), peer.await(0, wire.TypeFlowUpdate).body)
		go func() { _, _ = io.Copy(io.Discard, peer.conn) }()
		require.Equal(t, 1<<20/10_016, fill(t, a, 1, 10_000))
		peer.send(0, wire.TypeFlowUpdate, u64(1)) // a limit never falls
		require.Zero(t, fill(t, a, 1, 10_000))
		peer.send(0, wire.TypeFlowUpdate, u64(1<<20+3*10_016))
		require.Equal(t, 3, fill(t, a, 1, 10_000))
	})
}

func TestPeerErrorStaysText(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		peer, a := rawPair(t, npamp.Config{})
		peer.send(0, wire.TypeError, wire.AppendError(nil, 200, "a\nforged line"))
		require.EqualError(t, a.Err(), `npamp: code 200 (from the peer): "a\nforged line"`)
	})
}

func TestCompressedInputIsBounded(t *testing.T) {
	var bomb bytes.Buffer
	w := must(flate.NewWriter(&bomb, flate.BestSpeed))
	must(w.Write(make([]byte, 1<<20+1)))
	require.NoError(t, w.Close())
	for want, body := range map[npamp.Code][]byte{npamp.ErrTooLarge: bomb.Bytes(), npamp.ErrMalformed: bomb.Bytes()[:100]} {
		bubble(t, want.Error(), func(t *testing.T) {
			peer, a := rawPair(t, npamp.Config{Limits: small, Compress: []npamp.Channel{1}})
			require.NoError(t, peer.write(peer.seal(wire.Header{Channel: memory, Type: message, Flags: wire.FlagCOMP}, body)))
			_, err := a.Receive(t.Context())
			require.ErrorIs(t, err, want)
			peer.requireEnd(a, want, npamp.ErrUnexpectedMessage)
		})
	}
}

func TestPeerThatAsksAndNeverReads(t *testing.T) {
	bubble(t, "PING is left unanswered", func(t *testing.T) {
		peer, a := rawPair(t, npamp.Config{})
		for range 1000 {
			peer.send(0, wire.TypePing, noise(2000))
		}
		require.Less(t, a.Stats().BytesSent, uint64(300<<10))
		require.Equal(t, noise(2000)[:1024], peer.await(0, wire.TypePong).body)
	})
	bubble(t, "answers that are owed end the association", func(t *testing.T) {
		peer, a := rawPair(t, npamp.Config{})
		f := wire.StreamFrame{Type: wire.TypeStreamOpen, ID: 1}
		h := wire.Header{Channel: wire.ChannelStream, Type: f.Type}
		k := key(&peer.keys.Send, h)
		var flood []byte
		for h.Seq = range uint64(50_000) {
			flood = k.Seal(flood, h, nil, f.AppendHead(nil))
		}
		_ = peer.write(flood) // it may be cut short
		<-a.Done()
		require.ErrorIs(t, a.Err(), npamp.ErrLimit)
	})
}

func TestReplayWindowAcceptsALateFrameOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		peer, a := rawPair(t, modes["plain"])
		var frames [][]byte
		for i := range 70 {
			frames = append(frames, peer.seal(wire.Header{Channel: memory, Type: message}, []byte{byte(i)}))
		}
		require.NoError(t, peer.write(slices.Concat(frames[69], frames[6], frames[6], frames[5])))
		_, err := a.Receive(t.Context())
		require.ErrorIs(t, err, npamp.ErrMessageLost)
		expect(t, a, 1, "\x45")
		expect(t, a, 1, "\x06")
		require.EqualValues(t, 2, a.Stats().Replayed)
	})
}

// FuzzAssociation feeds authentic frames of any type and body. Whatever they do,
// memory stays bounded and the association can be taken down.
func FuzzAssociation(f *testing.F) {
	open := wire.StreamFrame{Type: wire.TypeStreamOpen}
	data := wire.StreamFrame{Type: wire.TypeStreamData, Data: []byte("x")}
	f.Add(false, uint16(12), open.Type, uint8(0), open.AppendHead(nil), data.Type, append(data.AppendHead(nil), 'x'))
	f.Add(false, memory, uint16(message), uint8(wire.FlagFRAG), fragment(2000, 0, 1024), uint16(message), fragment(2000, 1024, 976))
	f.Add(true, uint16(0), uint16(wire.TypePathChallenge), uint8(0), noise(32), uint16(wire.TypeRatchet), marker(wire.TLVGeneration, 1))
	f.Fuzz(func(t *testing.T, strict bool, channel, type1 uint16, flags uint8, body1 []byte, type2 uint16, body2 []byte) {
		synctest.Test(t, func(t *testing.T) {
			cfg := npamp.Config{Limits: small, Compress: []npamp.Channel{1}}
			if strict {
				cfg.Revisions = []npamp.Revision{npamp.Draft02}
			}
			peer, a := rawPair(t, cfg)
			_ = peer.write(peer.seal(wire.Header{Channel: channel, Type: type1, Flags: flags}, body1))
			_ = peer.write(peer.seal(wire.Header{Channel: channel, Type: type2, Flags: flags}, body2))
			require.LessOrEqual(t, a.Stats().Buffered, len(body1)+len(body2)+2*wire.TagSize)
			a.Abort()
			for range 2 {
				_, _ = a.Receive(t.Context())
			}
			_, err := a.Receive(t.Context())
			require.Error(t, err)
		})
	})
}
