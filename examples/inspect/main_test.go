package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// runInspect runs the command with the given standard input.
func runInspect(stdin string, args ...string) (status int, stdout, stderr string) {
	var out, errOut strings.Builder
	status = run(args, strings.NewReader(stdin), &out, &errOut)
	return status, out.String(), errOut.String()
}

func TestUsage(t *testing.T) {
	for args, want := range map[string]int{"": 2, "-h": 0, "x509 -": 2} {
		status, stdout, stderr := runInspect("", strings.Fields(args)...)
		require.Equal(t, want, status, args)
		require.Empty(t, stdout)
		require.Contains(t, stderr, "usage: inspect KIND")
	}
	for _, k := range kinds {
		for args, want := range map[string]int{"": 2, "-h": 0, "-now yesterday -": 2, "no-such-file": 2} {
			status, _, stderr := runInspect("", strings.Fields(k.name+" "+args)...)
			require.Equal(t, want, status, "%s %s", k.name, args)
			require.NotEmpty(t, stderr)
		}
	}
}

func TestHexAsPeopleSaveIt(t *testing.T) {
	for _, in := range []string{"0aff", "\ufeff0A\r\nFF\r\n", "\xff\xfe0\x00a\x00 \x00f\x00f\x00", "\x000\x00a\x00f\x00f"} {
		text, err := readText("-", strings.NewReader(in))
		require.NoError(t, err)
		data, err := parseHex(text)
		require.NoError(t, err, "%q", in)
		require.Equal(t, []byte{0x0a, 0xff}, data)
	}
}
