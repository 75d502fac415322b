package papbhttp

import (
	"bytes"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

const get = "\x00\x03GET\x05https\x01a\x01/"

func TestParseRequestRefuses(t *testing.T) {
	for name, c := range map[string]struct{ data, why string }{
		"empty":                 {"", "truncated"},
		"response framing":      {"\x01\x40\xc8", "framing indicator 1"},
		"cut in control data":   {get[:8], "truncated"},
		"cut in a field":        {get + "\x03\x01a\x05", "truncated"},
		"huge length":           {get + "\xff\xff\xff\xff\xff\xff\xff\xff", "truncated"},
		"empty field name":      {get + "\x02\x00\x00", "field name"},
		"pseudo-field":          {get + "\x08\x05:path\x01/", "field name"},
		"line break in a value": {get + "\x06\x01a\x03x\ny", "value of field"},
		"space around a value":  {get + "\x05\x01a\x02 x", "value of field"},
		"space in the path":     {"\x00\x03GET\x05https\x01a\x03/ x", "control data"},
		"no method":             {"\x00\x00\x05https\x01a\x01/", "method"},
		"padding":               {get + "\x00\x00\x00\x00\x01", "padding"},
		"unterminated fields":   {"\x02" + get[1:] + "\x01a\x01b", "truncated"},
		"unterminated content":  {"\x02" + get[1:] + "\x00\x01a", "truncated"},
		"too many fields":       {"\x02" + get[1:] + strings.Repeat("\x01a\x00", MaxFields+1) + "\x00", "more than 128"},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := ParseRequest([]byte(c.data))
			require.ErrorIs(t, err, ErrInvalid)
			require.ErrorContains(t, err, c.why)
		})
	}
}

func TestParseResponseRefuses(t *testing.T) {
	for data, why := range map[string]string{
		"\x01\x40\x63":     "status 99",
		"\x01\x42\x58":     "status 600",
		"\x01\x40\x64\x00": "truncated",
		"\x01" + strings.Repeat("\x40\x64\x00", MaxInformational+1) + "\x40\xc8": "informational",
	} {
		_, err := ParseResponse([]byte(data))
		require.ErrorIs(t, err, ErrInvalid)
		require.ErrorContains(t, err, why)
	}
}

func TestContentLengthsAroundEachVarintSize(t *testing.T) {
	for _, n := range []int{1, 63, 64, 16383, 16384} {
		want := &Response{Status: 200, Sections: Sections{Content: bytes.Repeat([]byte{7}, n)}}
		data, err := want.MarshalBinary()
		require.NoError(t, err)
		padded := Pad(data, 256)
		require.Zero(t, len(padded)%256)
		got, err := ParseResponse(padded)
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(get + "\x04\x01a\x01b\x02hi\x00"))
	f.Add([]byte("\x03\x40\x64\x00\x40\xc8\x01a\x01b\x00\x02hi\x00\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if r, err := ParseRequest(data); err == nil {
			again, err := r.MarshalBinary()
			require.NoError(t, err)
			r2, err := ParseRequest(again)
			require.NoError(t, err)
			require.Equal(t, r.Path+string(r.Content), r2.Path+string(r2.Content))
		}
		if r, err := ParseResponse(data); err == nil {
			again, err := r.MarshalBinary()
			require.NoError(t, err)
			r2, err := ParseResponse(again)
			require.NoError(t, err)
			require.Equal(t, string(r.Content), string(r2.Content))
		}
	})
}
