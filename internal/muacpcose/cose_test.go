package muacpcose

import (
	"bytes"
	"encoding/hex"
	"testing"

	"github.com/stretchr/testify/require"
)

func unhex(tb testing.TB, s string) []byte {
	b, err := hex.DecodeString(s)
	require.NoError(tb, err)
	return b
}

// Packet vector 1 of RFC 3610, section 8.
func TestCCM(t *testing.T) {
	c := NewCCM(Key(unhex(t, "c0c1c2c3c4c5c6c7c8c9cacbcccdcecf")), TagSize)
	nonce := Nonce(unhex(t, "00000003020100a0a1a2a3a4a5"))
	packet := unhex(t, "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e")
	aad := packet[:8]
	sealed, ok := c.Seal(bytes.Clone(packet), 8, nonce, aad)
	require.True(t, ok)
	require.Equal(t, "588c979a61c663d2f066d0c2c0f989806d5f6b61dac38417e8d12cfdf926e0", hex.EncodeToString(sealed[8:]))

	forged := bytes.Clone(sealed[8:])
	_, ok = c.Open(forged, nonce, aad[1:])
	require.False(t, ok)
	require.Equal(t, make([]byte, 23), forged[:23], "unverified plaintext is not left behind")
	plain, ok := c.Open(sealed[8:], nonce, aad)
	require.True(t, ok)
	require.Equal(t, packet[8:], plain)

	_, ok = c.Seal(make([]byte, MaxPlaintext+1), 0, nonce, nil)
	require.False(t, ok)
	_, ok = c.Open(make([]byte, TagSize-1), nonce, nil)
	require.False(t, ok)
}

// The same packet with a 16-byte tag, as OpenSSL seals it.
func TestCCMWithALongTag(t *testing.T) {
	c := NewCCM(Key(unhex(t, "c0c1c2c3c4c5c6c7c8c9cacbcccdcecf")), LongTagSize)
	nonce := Nonce(unhex(t, "00000003020100a0a1a2a3a4a5"))
	packet := unhex(t, "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e")
	sealed, _ := c.Seal(bytes.Clone(packet), 8, nonce, packet[:8])
	require.Equal(t, "588c979a61c663d2f066d0c2c0f989806d5f6b61dac384509da654e32deac369c2dae7133cb08d", hex.EncodeToString(sealed[8:]))
	plain, _ := c.Open(bytes.Clone(sealed[8:]), nonce, packet[:8])
	require.Equal(t, packet[8:], plain)
	sealed[len(sealed)-1] ^= 1
	_, ok := c.Open(sealed[8:], nonce, packet[:8])
	require.False(t, ok, "the whole tag is compared")
}

func TestSequenceIsDeterministic(t *testing.T) {
	for _, n := range []int{0, 23, 24, 255, 256, 65535, 65536, -1, -24, -25, -65537} {
		s := Sequence(AppendInt(nil, n))
		got, ok := s.Int()
		require.True(t, ok)
		require.Equal(t, n, got)
		require.Empty(t, s)
	}
	for _, text := range []string{"", "1817", "1900ff", "1a0000ffff", "1a80000000", "1b0000000100000000", "1f", "19ff", "40"} {
		s := Sequence(unhex(t, text))
		_, ok := s.Int()
		require.False(t, ok, text)
	}
}

// An item that is read has one encoding, and one that is refused is not consumed.
func FuzzSequence(f *testing.F) {
	for _, seed := range []string{"37", "1818", "390100", "4101", "4118", "626869", "5a80000000"} {
		f.Add(unhex(f, seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		rewrites(t, data, (*Sequence).Int, AppendInt)
		rewrites(t, data, (*Sequence).Bytes, AppendBytes)
		rewrites(t, data, (*Sequence).Text, AppendText)
		rewrites(t, data, (*Sequence).Identifier, AppendIdentifier)
	})
}

func rewrites[T any](t *testing.T, data []byte, read func(*Sequence) (T, bool), write func([]byte, T) []byte) {
	var again []byte
	s := Sequence(data)
	if v, ok := read(&s); ok {
		again = write(nil, v)
	}
	require.Equal(t, string(data), string(again)+string(s))
}
