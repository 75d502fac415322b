package muacp_test

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/muacp"
)

// region returns unknown TLVs that take n bytes in all, for n from 1,002 up.
func region(n int) string {
	var s strings.Builder
	for i, size := range []int{250, 250, 250, 250, n - 1000} {
		fmt.Fprintf(&s, "%02x%02x%s", 0x80+i, size-2, strings.Repeat("00", size-2))
	}
	return s.String()
}

// Sections 12.2 and 12.3.
var encodingCases = []conformanceCase{
	{"H1_header_fields", func(b *bench) {
		m, err := muacp.ParseMessage(hex("1234 abcd b5 00 0000"))
		require.NoError(b, err)
		require.Equal(b, &muacp.Message{Sequence: 0x1234, Correlation: 0xABCD, QoS: muacp.AtMostOnce, Verb: muacp.Observe, Flags: 5}, m)
		require.Equal(b, hex("abcd 50 00 0000 78"), b.peer.Post(hex("1234 abcd 60 00 0000 78"))[2:])
		b.refused(b.peer, hex("1235 abcd e0 00 0000"), muacp.ErrMalformed) // QoS 3
	}},
	{"H2_reserved_bits", func(b *bench) {
		require.Equal(b, hex("0001 50 00 0000 78"), b.peer.Post(hex("0001 0001 6f ff 0000 78"))[2:])
	}},
	{"H3_TLV_region_of_1024", func(b *bench) {
		b.accepted(b.peer, b.message(1, observe1, topicTemp+region(1018), nil))
		b.refused(b.peer, b.message(2, observe1, topicTemp+region(1019), nil), muacp.ErrMalformed)
	}},
	{"H4_unknown_TLVs", func(b *bench) {
		require.Equal(b, "x", string(b.accepted(b.peer, b.message(1, ask1, "1f 00 47 03 010203 c0 01 00", []byte("x"))).Payload))
	}},
	{"H5_truncated_TLV", func(b *bench) {
		b.refused(b.peer, b.message(1, ask1, "47 03 0102", []byte("the payload is not borrowed")), muacp.ErrMalformed)
		b.refused(b.peer, b.message(2, ask1, "47", nil), muacp.ErrMalformed)
		b.refused(b.peer, hex("0003 0003 60 00 0004 4700"), muacp.ErrMalformed)
		require.Zero(b, b.handled())
	}},
	{"H6_raw_octets", func(b *bench) {
		for _, kind := range []byte{ping0, tell1, ask1, observe1} {
			b.refused(b.peer, b.message(1, kind, "00 01 aa"+topicTemp, nil), muacp.ErrMalformed)
		}
		b.peer.Keys = nil
		b.accepted(b.peer, b.message(1, ping0, "00 01 aa", nil))
	}},
	{"H7_wire_examples", func(b *bench) { // package testvectors has them all
		b.start(muacp.Config{Format: muacp.FormatExamples})
		require.Equal(b, hex("2005 40 10 00 000000 20 04 74656d70"), b.peer.Post(hex("2005 2005 40 30 00 000000 20 04 74656d70"))[2:16])
		require.Equal(b, 1, b.stats().Subscribers)
		b.peer.Post(hex("2005 2005 40 30 00 000000 ff 00"))
		require.Zero(b, b.stats().Subscribers)
		require.Equal(b, hex("0001 00 10 00 000000"), b.peer.Post(hex("0001 0001 00 00 00 000000"))[2:])
	}},

	{"P1_malformed_header", func(b *bench) {
		for n := range 8 {
			b.peer.Send(b.peer.Envelope(hex("0001 0001 60 00 0000")[:n]))
		}
		b.peer.Silence()
		require.Zero(b, b.handled())
	}},
	// The draft registers no ERR_PAYLOAD_TOO_LARGE or ERR_MALFORMED_TLV.
	{"P2_oversized_payload", func(b *bench) {
		b.accepted(b.peer, b.message(1, observe1, topicTemp, make([]byte, 1024)))
		b.refused(b.peer, b.message(2, ask1, "", make([]byte, 1025)), muacp.ErrResourceExhausted)
	}},
	{"P3_invalid_TLV_length", func(b *bench) {
		for _, tlvs := range []string{"22 0a 11223344", "02 03 000032", "01 00", "ff 01 00", "47 00 46 00", "47 00 47 00"} {
			b.refused(b.peer, b.message(1, tell1, tlvs, nil), muacp.ErrMalformed)
		}
	}},
	{"P4_nesting", func(b *bench) {
		var nested []byte
		for len(nested) < 254 {
			nested = append([]byte{0x47, byte(len(nested))}, nested...)
		}
		message, m := b.message(1, ask1, fmt.Sprintf("%x", nested), nil), muacp.Message{TLVs: make([]muacp.TLV, 1)}
		require.Zero(b, testing.AllocsPerRun(10, func() { _ = muacp.FormatCompact.Decode(&m, message) }))
		require.Len(b, m.TLVs, 1)
		b.refused(b.peer, b.message(2, ask1, "02 01 3c", append(bytes.Repeat([]byte{0x81}, 900), 0)), muacp.ErrMalformed)
		b.refused(b.peer, b.message(3, ask1, "02 01 32", []byte(strings.Repeat("[", 450)+strings.Repeat("]", 450))), muacp.ErrMalformed)
	}},
	{"P5_invalid_verb", func(b *bench) { // only the examples' header has room for one
		b.start(muacp.Config{Format: muacp.FormatExamples})
		require.Equal(b, hex("22 01 02"), b.peer.Post(hex("0001 0001 40 40 00 000000"))[10:13])
		b.start(muacp.Config{Topics: []string{}})
		b.refused(b.peer, b.message(1, observe1, topicTemp, nil), muacp.ErrUnsupportedVerb)
	}},
	{"P6_beyond_local_memory", func(b *bench) {
		b.refused(b.peer, b.message(1, ask1, "", make([]byte, 60_000)), muacp.ErrResourceExhausted)
		require.Len(b, b.agent.Tap.Take(), 3, "it is stopped at the block that does not fit")
		require.Zero(b, b.agent.Endpoint.Stats().Transfers)
	}},
}
