package papjose

import (
	"bytes"
	"crypto/ecdh"
	"crypto/ed25519"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/strictjson"
)

func key(t testing.TB, seed byte) *ecdh.PrivateKey {
	k, err := ecdh.X25519().NewPrivateKey(bytes.Repeat([]byte{seed}, 32))
	require.NoError(t, err)
	return k
}

func encrypt(t testing.TB, alg, enc string) []byte {
	data, err := Encryption{alg, enc, "bob#1", key(t, 8).PublicKey(), "alice#1", key(t, 16)}.Encrypt([]byte("hello"))
	require.NoError(t, err)
	return data
}

func decrypt(t testing.TB, data []byte, recipient, sender byte) ([]byte, error) {
	j, err := ParseJWE(data)
	if err != nil {
		return nil, err
	}
	return j.Decrypt(0, key(t, recipient), key(t, sender).PublicKey())
}

func edit(t *testing.T, data []byte, change func(*jweJSON, *jweHeader)) []byte {
	j, err := ParseJWE(data)
	require.NoError(t, err)
	change(&j.wire, &j.header)
	header, err := strictjson.Marshal(j.header)
	require.NoError(t, err)
	j.wire.Protected = jose.Encode(header)
	data, err = strictjson.Marshal(j.wire)
	require.NoError(t, err)
	return data
}

func TestChangedMessagesAreRefused(t *testing.T) {
	changes := map[string]struct {
		change func(*jweJSON, *jweHeader)
		want   error
	}{
		"nothing":         {func(*jweJSON, *jweHeader) {}, nil},
		"ciphertext":      {func(w *jweJSON, _ *jweHeader) { w.Ciphertext[0] ^= 1 }, ErrDecrypt},
		"tag":             {func(w *jweJSON, _ *jweHeader) { w.Tag[0] ^= 1 }, ErrDecrypt},
		"iv":              {func(w *jweJSON, _ *jweHeader) { w.IV[0] ^= 1 }, ErrDecrypt},
		"header":          {func(_ *jweJSON, h *jweHeader) { h.Typ = "" }, ErrDecrypt},
		"small-order epk": {func(_ *jweJSON, h *jweHeader) { clear(h.EPK.X) }, ErrDecrypt},
		"short iv":        {func(w *jweJSON, _ *jweHeader) { w.IV = w.IV[1:] }, ErrMalformed},
		"short tag":       {func(w *jweJSON, _ *jweHeader) { w.Tag = w.Tag[1:] }, ErrMalformed},
		"recipient":       {func(w *jweJSON, _ *jweHeader) { w.Recipients[0].Header.Kid = "eve" }, ErrMalformed},
		"no recipient":    {func(w *jweJSON, _ *jweHeader) { w.Recipients = nil }, ErrMalformed},
		"typ":             {func(_ *jweJSON, h *jweHeader) { h.Typ = "JWT" }, ErrMalformed},
		"curve":           {func(_ *jweJSON, h *jweHeader) { h.EPK.Crv = "P-256" }, ErrUnsupported},
		"alg":             {func(_ *jweJSON, h *jweHeader) { h.Alg = "dir" }, ErrUnsupported},
		"zip":             {func(_ *jweJSON, h *jweHeader) { h.Zip = []byte(`"DEF"`) }, ErrUnsupported},
	}
	for _, pair := range [][2]string{{Direct, A256GCM}, {Anoncrypt, A256GCM}, {Anoncrypt, XC20P}, {Anoncrypt, A256CBCHS512}, {Authcrypt, A256CBCHS512}} {
		data := encrypt(t, pair[0], pair[1])
		for name, c := range changes {
			got, err := decrypt(t, edit(t, data, c.change), 8, 16)
			require.ErrorIs(t, err, c.want, "%s: %s", pair, name)
			require.Equal(t, c.want == nil, string(got) == "hello")
		}
		_, err := decrypt(t, data, 24, 16)
		require.ErrorIs(t, err, ErrDecrypt, "another recipient's key")
	}
}

func TestAuthcryptBindsTheSender(t *testing.T) {
	data := encrypt(t, Authcrypt, A256CBCHS512)
	_, err := decrypt(t, data, 8, 24)
	require.ErrorIs(t, err, ErrDecrypt)
	_, err = ParseJWE(edit(t, data, func(_ *jweJSON, h *jweHeader) { h.SKID = "eve#1" }))
	require.ErrorIs(t, err, ErrMalformed)
	_, err = ParseJWE(edit(t, data, func(_ *jweJSON, h *jweHeader) { h.Enc = A256GCM }))
	require.ErrorIs(t, err, ErrUnsupported)

	j, err := ParseJWE(edit(t, encrypt(t, Anoncrypt, XC20P), func(_ *jweJSON, h *jweHeader) { h.SKID, h.APU = "eve#1", b64("eve#1") }))
	require.NoError(t, err)
	require.Empty(t, j.Sender, "an anonymous message has no sender, whatever it claims")
}

func signed(t testing.TB) ([]byte, jose.PublicKey) {
	signer, err := jose.NewSigner(ed25519.NewKeyFromSeed(make([]byte, 32)))
	require.NoError(t, err)
	data, err := Sign(signer, "alice#1", []byte("hello"))
	require.NoError(t, err)
	return data, signer.Public()
}

func TestJWSSerializations(t *testing.T) {
	general, public := signed(t)
	flattened := bytes.Replace(bytes.Replace(general, []byte(`"signatures":[{`), nil, 1), []byte(`}]`), nil, 1)
	for _, data := range [][]byte{general, flattened} {
		jws, err := ParseJWS(data)
		require.NoError(t, err)
		require.NoError(t, jws.Verify(public))
		require.Equal(t, "alice#1", jws.Header.Kid)
	}
	_, err := ParseJWS(append([]byte(`{"signature":"AA",`), general[1:]...))
	require.ErrorIs(t, err, ErrMalformed, "both serializations at once")
}

func FuzzParse(f *testing.F) {
	data, public := signed(f)
	f.Add(data)
	f.Add(encrypt(f, Direct, A256GCM))
	f.Add(encrypt(f, Authcrypt, A256CBCHS512))
	f.Fuzz(func(t *testing.T, data []byte) {
		if got, err := decrypt(t, data, 8, 16); err == nil {
			require.Equal(t, "hello", string(got))
		}
		if jws, err := ParseJWS(data); err == nil && jws.Verify(public) == nil {
			require.Equal(t, "hello", string(jws.Payload))
		}
	})
}
