package cosesign_test

import (
	"bytes"
	"crypto/ed25519"
	"testing"

	"github.com/fxamacker/cbor/v2"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/cosesign"
	"github.com/agentproto/agentproto/internal/jose"
)

func signer(tb testing.TB) *jose.Signer {
	s, err := jose.NewSigner(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)))
	require.NoError(tb, err)
	return s
}

// sign1 builds an untagged message by RFC 9052 section 4.4, with headers in CBOR.
func sign1(t *testing.T, protected, unprotected string, payload []byte) []byte {
	toBeSigned, err := cbor.Marshal([]any{"Signature1", []byte(protected), []byte{}, payload})
	require.NoError(t, err)
	sig, err := signer(t).Sign(toBeSigned)
	require.NoError(t, err)
	data, err := cbor.Marshal([]any{[]byte(protected), cbor.RawMessage(unprotected), payload, sig})
	require.NoError(t, err)
	return data
}

func TestSign(t *testing.T) {
	for kid, protected := range map[string]string{"k": "\xa3\x01\x27\x04\x41k\x10\x63a/b", "": "\xa2\x01\x27\x10\x63a/b"} {
		data, err := cosesign.Sign(signer(t), kid, "a/b", []byte("p"))
		require.NoError(t, err)
		require.Equal(t, append([]byte{0xd2}, sign1(t, protected, "\xa0", []byte("p"))...), data)
	}
}

func TestRefuses(t *testing.T) {
	p := []byte("p")
	for name, data := range map[string][]byte{
		"unprotected alg": sign1(t, "", "\xa1\x01\x27", p),
		"two algs":        sign1(t, "\xa2\x01\x26\x01\x27", "\xa0", p),
		"crit":            sign1(t, "\xa2\x01\x27\x02\x81\x01", "\xa0", p),
		"detached":        sign1(t, "\xa1\x01\x27", "\xa0", nil),
		"trailing data":   append(sign1(t, "\xa1\x01\x27", "\xa0", p), 0),
	} {
		_, err := cosesign.Parse(data)
		require.ErrorIs(t, err, jose.ErrMalformed, name)
	}
	m, err := cosesign.Parse(sign1(t, "\xa1\x01\x26", "\xa1\x10\x63a/b", p))
	require.NoError(t, err)
	require.Empty(t, m.Typ, "an unprotected typ is not read")
	require.ErrorIs(t, m.Verify(signer(t).Public(), nil), jose.ErrAlgorithm)
}

func FuzzParse(f *testing.F) {
	seed, err := cosesign.Sign(signer(f), "k", "a/b", []byte("payload"))
	require.NoError(f, err)
	f.Add(seed)
	key := signer(f).Public()
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := cosesign.Parse(data)
		if err != nil {
			require.ErrorIs(t, err, jose.ErrMalformed)
		} else if m.Verify(key, nil) == nil {
			require.True(t, bytes.Equal(m.Payload, []byte("payload")) && m.Typ == "a/b" && m.Kid == "k")
		}
	})
}
