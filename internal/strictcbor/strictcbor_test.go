package strictcbor

import (
	"bytes"
	"encoding/hex"
	"testing"

	"github.com/fxamacker/cbor/v2"
	"github.com/stretchr/testify/require"
)

func unhex(t *testing.T, s string) []byte {
	t.Helper()
	b, err := hex.DecodeString(s)
	require.NoError(t, err)
	return b
}

func TestUnmarshalRefuses(t *testing.T) {
	var (
		m       map[int]int
		raw     cbor.RawMessage
		dup     *cbor.DupMapKeyError
		indef   *cbor.IndefiniteLengthError
		extra   *cbor.ExtraneousDataError
		tooDeep *cbor.MaxNestedLevelError
	)
	require.ErrorAs(t, Unmarshal(unhex(t, "a201010102"), &m), &dup)
	require.ErrorAs(t, Unmarshal(unhex(t, "bf0101ff"), &m), &indef)
	require.ErrorAs(t, Unmarshal(unhex(t, "a000"), &m), &extra)
	require.ErrorAs(t, Unmarshal(append(bytes.Repeat([]byte{0x81}, MaxDepth+1), 0), &raw), &tooDeep)
}

func TestCheckDeterministic(t *testing.T) {
	// The first three are from RFC 8949, appendix A.
	for _, in := range []string{"a26161016162820203", "c11a514b67b0", "f93e00", "a20a002000", "f5", "1818", "c249010000000000000000", "c1f93e00", "c06130"} {
		require.NoError(t, CheckDeterministic(unhex(t, in)), in)
	}
	for _, in := range []string{
		"1817", "1900ff", "580100", "a202000100", "a201000100", "811801", "fa3fc00000", "a1011801",
		"81c3c401", "81c001", "81c1f5", "c24101", "c249000100000000000000",
	} {
		require.ErrorIs(t, CheckDeterministic(unhex(t, in)), ErrNotDeterministic, in)
	}
}

func FuzzCheckDeterministic(f *testing.F) {
	f.Add([]byte{0xa2, 0x01, 0x41, 0xff, 0x02, 0x40})
	f.Add([]byte{0xc4, 0x82, 0xf9, 0x3e, 0x00, 0x18, 0x01})
	f.Add([]byte{0xa1, 0x01, 0xc4, 0x81, 0xc3, 0xc4, 0x01})
	f.Fuzz(func(t *testing.T, data []byte) {
		var m map[uint64]cbor.RawMessage
		if UnmarshalDeterministic(data, &m) != nil || data[0]>>5 != majorMap {
			return
		}
		again, err := Marshal(m)
		require.NoError(t, err)
		require.NoError(t, CheckDeterministic(again))
	})
}
