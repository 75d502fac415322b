package main

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"testing"

	"github.com/stretchr/testify/require"
)

func npampHello(payload string) string {
	b := binary.BigEndian.AppendUint32([]byte("NPAM\x20\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00"), uint32(len(payload)))
	b = binary.BigEndian.AppendUint32(b, crc32.Checksum(b, crc32.MakeTable(crc32.Castagnoli)))
	return fmt.Sprintf("% X", append(append(b, make([]byte, 11)...), payload...))
}

func TestNPAMP(t *testing.T) {
	hello := npampHello("\x00\x01\x00\x02\x02\x01")
	status, stdout, _ := runInspect(hello, "npamp", "-")
	require.Zero(t, status)
	require.JSONEq(t, `{"channel":0,"channel_name":"Control","type":256,"type_name":"CLIENT_HELLO","sequence":0,
		"urgent":false,"encrypted":false,"compressed":false,"fragment":false,"length":6,"tlvs":[{"type":1,"value":"0201"}]}`, stdout)

	for input, want := range map[string]string{
		"00" + hello[2:]:               "malformed: header checksum",
		hello + "00":                   "7 follow",
		npampHello("\x80\x01\x00\x00"): "unknown_critical_tlv",
	} {
		status, stdout, stderr := runInspect(input, "npamp", "-")
		require.Equal(t, 1, status)
		require.Empty(t, stdout)
		require.Contains(t, stderr, want)
	}
}
