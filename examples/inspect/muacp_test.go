package main

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestMUACP(t *testing.T) {
	status, stdout, stderr := runInspect("1002 1002 50 00 0009\r\n02013C 2004 74656D70 F94D60", "muacp", "-")
	require.Zero(t, status, stderr)
	require.JSONEq(t, `{"format": "compact", "sequence": 4098, "correlation": 4098, "qos": "AT_LEAST_ONCE", "verb": "TELL", "flags": 0,
		"tlvs": [{"type": 2, "name": "CONTENT_TYPE", "value": "3c"}, {"type": 32, "name": "TOPIC", "value": "74656d70"}],
		"payload": "f94d60", "content": {"topic": "temp", "type": 60, "text": "21.5"}}`, stdout)

	const printed = "10 02 10 02 40 10 00 00 00 00 22 01 03" // section 11.7
	status, stdout, _ = runInspect(printed, "muacp", "-format", "examples", "-")
	require.Zero(t, status)
	require.Contains(t, stdout, "ERR_UNSUPPORTED_TLV")

	for input, want := range map[string]string{
		printed: "-format examples", "0001": "ERR_MALFORMED", "zz": "not hex", "0001 0001 60 00 0003 010101": "ERR_VERSION_MISMATCH",
	} {
		status, stdout, stderr := runInspect(input, "muacp", "-")
		require.Equal(t, 1, status, input)
		require.Empty(t, stdout)
		require.Contains(t, stderr, want)
	}
	status, _, _ = runInspect(printed, "muacp", "-format", "guess", "-")
	require.Equal(t, 2, status)
}
