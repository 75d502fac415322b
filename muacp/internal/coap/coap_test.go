package coap

import (
	"encoding/hex"
	"testing"

	"github.com/stretchr/testify/require"
)

func unhex(tb testing.TB, s string) []byte {
	b, err := hex.DecodeString(s)
	require.NoError(tb, err)
	return b
}

// The request is that of RFC 7252, appendix A, figure 16.
func TestKnownRequest(t *testing.T) {
	want := append(unhex(t, "40017d34bb"), "temperature"...)
	require.Equal(t, want, Build(nil, Header{Code: GET, ID: 0x7d34}, "temperature", &Fields{}, nil))
	m, err := Parse(want)
	require.NoError(t, err)
	require.True(t, m.Options.PathIs("temperature"))
	require.False(t, m.Options.PathIs("temperature/x"))
}

func TestPathSegmentsStaySegments(t *testing.T) {
	var e Encoder
	require.False(t, Options(e.Append(nil, URIPath, []byte("a/b"))).PathIs("a/b"))
	m, err := Parse(Build(nil, Header{Code: GET}, "a/b", &Fields{}, nil))
	require.NoError(t, err)
	require.True(t, m.Options.PathIs("a/b"))
	require.False(t, m.Options.PathIs("a"))
}

func TestFormatErrors(t *testing.T) {
	for text, want := range map[string]error{
		"400100": ErrHeader, "80010001": ErrHeader, "49010001000000000000000000": ErrToken, "44027a10": ErrToken,
		"4000000100": ErrEmpty, "40010001ff": ErrPayload, "400100012f00": ErrOption, "40010001f0": ErrOption,
		"40010001d0": ErrOption, "400100010201": ErrOption, "40010001e0ffff": ErrOption,
	} {
		_, err := Parse(unhex(t, text))
		require.ErrorIs(t, err, want, text)
	}
}

func TestFields(t *testing.T) {
	want := Fields{
		ETag: []byte{1}, Format: FormatOf(0), Accept: FormatOf(65000), Size1: 70000, Size2: 1,
		Block1: Block{4095, true, 16}, Block2: Block{0, false, 1024}, Echo: []byte("e"), RequestTag: []byte("t"),
	}
	m, err := Parse(Build(nil, Header{Code: POST}, "p", &want, []byte("x")))
	require.NoError(t, err)
	got, ok := m.Options.Fields()
	require.True(t, ok)
	require.Equal(t, want, got)
	for n, want := range map[Number]bool{2048: true, ContentFormat: true, 2049: false, Block1: false} {
		with, err := Parse(AppendWithOption(nil, m, n, nil))
		require.NoError(t, err)
		_, ok := with.Options.Fields()
		require.Equal(t, want, ok, n)
	}
}

func TestBlockValues(t *testing.T) {
	for value, want := range map[byte]Block{0x08: {0, true, 16}, 0x10: {1, false, 16}, 0x0A: {0, true, 64}, 0x14: {1, false, 256}} {
		got, ok := ParseBlock([]byte{value})
		require.True(t, ok)
		require.Equal(t, want, got)
		require.EqualValues(t, value, got.Uint())
	}
	_, ok := ParseBlock([]byte{7})
	require.False(t, ok)
}

func FuzzParse(f *testing.F) {
	f.Add(Build(nil, Header{Code: POST, Token: []byte{1}}, "a/b", &Fields{RequestTag: []byte{1}}, []byte("x")))
	f.Fuzz(func(t *testing.T, data []byte) {
		if m, err := Parse(data); err == nil {
			m.Options.Fields()
			require.Equal(t, data, AppendWithout(nil, m, func(Number) bool { return false }))
		}
	})
}
