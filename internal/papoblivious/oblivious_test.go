package papoblivious

import (
	"bytes"
	"crypto/ecdh"
	"crypto/rand"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func newKey(t testing.TB, suites ...Suite) GatewayKey {
	private, err := ecdh.X25519().NewPrivateKey(bytes.Repeat([]byte{9}, 32))
	require.NoError(t, err)
	key, err := NewGatewayKey(7, private, suites...)
	require.NoError(t, err)
	return key
}

func TestEveryChangedByteIsRefused(t *testing.T) {
	for _, suite := range []Suite{{HKDFSHA256, AES128GCM}, {HKDFSHA384, AES256GCM}, {HKDFSHA512, ChaCha20Poly1305}} {
		keys := []GatewayKey{newKey(t, suite)}
		request, client, err := SealRequest(keys[0].KeyConfig, []byte("ping"))
		require.NoError(t, err)
		plain, gateway, err := OpenRequest(keys, request)
		require.NoError(t, err)
		require.Equal(t, "ping", string(plain))
		response, err := gateway.SealResponse(rand.Reader, []byte("pong"))
		require.NoError(t, err)
		plain, err = client.OpenResponse(response)
		require.NoError(t, err)
		require.Equal(t, "pong", string(plain))

		for i := range request {
			changed := slices.Clone(request)
			changed[i] ^= 0x80
			want := ErrDecrypt
			if i < headerSize {
				want = ErrUnknownKey
			}
			_, _, err := OpenRequest(keys, changed)
			require.ErrorIs(t, err, want, "byte %d", i)
		}
		for i := range response {
			changed := slices.Clone(response)
			changed[i] ^= 0x80
			_, err := client.OpenResponse(changed)
			require.ErrorIs(t, err, ErrDecrypt, "byte %d", i)
		}
		_, other, err := SealRequest(keys[0].KeyConfig, []byte("ping"))
		require.NoError(t, err)
		_, err = other.OpenResponse(response)
		require.ErrorIs(t, err, ErrDecrypt, "a response belongs to one request")
	}
}

func TestKeyConfigLists(t *testing.T) {
	good := newKey(t, Suite{9, 9}, Suite{HKDFSHA256, AES256GCM}).KeyConfig
	list := MarshalKeyConfigs([]KeyConfig{good})
	otherKEM := []byte{0, 4, 1, 0, 0x10, 0xff}

	got, err := ParseKeyConfigs(slices.Concat(otherKEM, list))
	require.NoError(t, err)
	require.Equal(t, good.Suites[1:], got.Suites)

	_, err = ParseKeyConfigs(otherKEM)
	require.ErrorIs(t, err, ErrUnsupported)
	_, err = ParseKeyConfigs(slices.Concat(list, []byte{0, 1, 1}))
	require.ErrorIs(t, err, ErrMalformed)
	_, err = ParseKeyConfig(append(good.Bytes(), 0))
	require.ErrorIs(t, err, ErrMalformed)
}

func FuzzParse(f *testing.F) {
	key := newKey(f, Suite{HKDFSHA256, AES128GCM})
	request, exchange, err := SealRequest(key.KeyConfig, []byte("ping"))
	require.NoError(f, err)
	f.Add(request)
	f.Add(MarshalKeyConfigs([]KeyConfig{key.KeyConfig}))
	f.Fuzz(func(t *testing.T, data []byte) {
		if plain, _, err := OpenRequest([]GatewayKey{key}, data); err == nil {
			require.Equal(t, "ping", string(plain))
		}
		if c, err := ParseKeyConfigs(data); err == nil {
			require.NotEmpty(t, c.Suites)
		}
		_, err := exchange.OpenResponse(data)
		require.Error(t, err)
	})
}
