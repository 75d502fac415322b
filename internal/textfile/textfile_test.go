package textfile

import (
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/require"
)

func TestDecode(t *testing.T) {
	for name, in := range map[string]string{
		"clean":            "a\né😀",
		"UTF-8 mark, CRLF": "\xef\xbb\xbfa\r\né😀",
		"CR":               "a\ré😀",
		"UTF-16LE":         "\xff\xfea\x00\r\x00\n\x00\xe9\x00\x3d\xd8\x00\xde",
		"UTF-16BE":         "\xfe\xff\x00a\x00\n\x00\xe9\xd8\x3d\xde\x00",
		"UTF-16LE no mark": "a\x00\n\x00\xe9\x00\x3d\xd8\x00\xde",
		"UTF-16BE no mark": "\x00a\x00\n\x00\xe9\xd8\x3d\xde\x00",
	} {
		got, err := Decode([]byte(in))
		require.NoError(t, err, name)
		require.Equal(t, "a\né😀", string(got), name)
	}
}

func TestDecodeNamesTheLine(t *testing.T) {
	for name, in := range map[string]string{
		"Latin-1":        "ab\ncaf\xe9",
		"NUL":            "ab\n\x00",
		"odd UTF-16":     "\xff\xfe\n\x00a",
		"lone surrogate": "\xff\xfe\n\x00\x3d\xd8a\x00",
	} {
		_, err := Decode([]byte(in))
		require.ErrorIs(t, err, ErrEncoding, name)
		require.ErrorContains(t, err, "line 2", name)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte("\xff\xfea\x00\r\x00\n\x00\x3d\xd8\x00\xde"))
	f.Fuzz(func(t *testing.T, data []byte) {
		once, err := Decode(data)
		if err != nil {
			return
		}
		require.True(t, utf8.Valid(once))
		twice, err := Decode(once)
		require.NoError(t, err)
		require.Equal(t, string(once), string(twice))
	})
}
