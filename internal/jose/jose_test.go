package jose_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"fmt"
	"strings"
	"testing"

	"github.com/cloudflare/circl/sign/mldsa/mldsa44"
	"github.com/cloudflare/circl/sign/mldsa/mldsa65"
	"github.com/cloudflare/circl/sign/mldsa/mldsa87"
	gojose "github.com/go-jose/go-jose/v4"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/strictjson"
)

func signers(t testing.TB) map[jose.Alg]crypto.Signer {
	p256, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(t, err)
	p384, err := ecdsa.GenerateKey(elliptic.P384(), rand.Reader)
	require.NoError(t, err)
	rsaKey, err := rsa.GenerateKey(rand.Reader, 2048)
	require.NoError(t, err)
	var seed [32]byte
	_, m44 := mldsa44.NewKeyFromSeed(&seed)
	_, m65 := mldsa65.NewKeyFromSeed(&seed)
	_, m87 := mldsa87.NewKeyFromSeed(&seed)
	return map[jose.Alg]crypto.Signer{
		jose.EdDSA: ed25519.NewKeyFromSeed(seed[:]), jose.ES256: p256, jose.ES384: p384, jose.RS256: rsaKey,
		jose.MLDSA44: m44, jose.MLDSA65: m65, jose.MLDSA87: m87,
	}
}

func TestSignAndVerify(t *testing.T) {
	all := signers(t)
	for alg, key := range all {
		t.Run(string(alg), func(t *testing.T) {
			s, err := jose.NewSigner(key)
			require.NoError(t, err)
			jwk := s.Public().JWK()
			token, err := s.SignCompact(jose.Header{Kid: "k", Typ: "t", JWK: &jwk}, []byte("hello"))
			require.NoError(t, err)

			jws, err := jose.ParseCompact(token)
			require.NoError(t, err)
			require.Equal(t, jose.Header{Alg: alg, Kid: "k", Typ: "t", JWK: &jwk}, jws.Header)
			require.Equal(t, "hello", string(jws.Payload))
			public, err := jws.Header.JWK.PublicKey()
			require.NoError(t, err)
			require.NoError(t, jws.Verify(public))

			parts := strings.Split(token, ".")
			for _, forged := range []string{
				parts[0] + "." + jose.Encode([]byte("hullo")) + "." + parts[2],
				parts[0] + "." + parts[1] + ".",
			} {
				jws, err := jose.ParseCompact(forged)
				require.NoError(t, err)
				require.ErrorIs(t, jws.Verify(public), jose.ErrSignature)
			}
			for otherAlg, other := range all {
				if otherAlg != alg {
					otherKey, err := jose.NewPublicKey(other.Public())
					require.NoError(t, err)
					require.ErrorIs(t, jws.Verify(otherKey), jose.ErrAlgorithm)
				}
			}
			require.ErrorIs(t, jws.Verify(jose.PublicKey{}), jose.ErrAlgorithm)
			require.Equal(t, "jose.Signer("+string(alg)+")", fmt.Sprintf("%#v", s))

			if jwk.Kty != "AKP" {
				checkAgainstGoJOSE(t, key, public, token)
			}
		})
	}
}

// checkAgainstGoJOSE has go-jose's own signer, verifier and thumbprint agree with ours.
func checkAgainstGoJOSE(t *testing.T, key crypto.Signer, public jose.PublicKey, token string) {
	alg := gojose.SignatureAlgorithm(public.Alg())
	parsed, err := gojose.ParseSignedCompact(token, []gojose.SignatureAlgorithm{alg})
	require.NoError(t, err)
	_, err = parsed.Verify(key.Public())
	require.NoError(t, err)

	signer, err := gojose.NewSigner(gojose.SigningKey{Algorithm: alg, Key: key}, nil)
	require.NoError(t, err)
	signed, err := signer.Sign([]byte("theirs"))
	require.NoError(t, err)
	theirs, err := signed.CompactSerialize()
	require.NoError(t, err)
	jws, err := jose.ParseCompact(theirs)
	require.NoError(t, err)
	require.NoError(t, jws.Verify(public))

	sum, err := (&gojose.JSONWebKey{Key: key.Public()}).Thumbprint(crypto.SHA256)
	require.NoError(t, err)
	require.Equal(t, jose.Encode(sum), public.Thumbprint())
}

func TestParseCompactRefuses(t *testing.T) {
	header := func(h string) string { return jose.Encode([]byte(h)) + ".e30.AA" }
	for name, token := range map[string]string{
		"empty":         "",
		"two parts":     "e30.e30",
		"four parts":    header(`{"alg":"EdDSA"}`) + ".AA",
		"padding":       header(`{"alg":"EdDSA"}`) + "==",
		"line break":    header(`{"alg":"EdDSA"}`) + "\n",
		"stray bits":    strings.TrimSuffix(header(`{"alg":"EdDSA"}`), "A") + "B",
		"no alg":        header(`{"ALG":"EdDSA"}`),
		"duplicate alg": header(`{"alg":"EdDSA","alg":"none"}`),
		"crit":          header(`{"alg":"EdDSA","crit":["exp"],"exp":1}`),
		"b64":           header(`{"alg":"EdDSA","b64":false}`),
		"array":         header(`[]`),
	} {
		_, err := jose.ParseCompact(token)
		require.ErrorIs(t, err, jose.ErrMalformed, name)
	}
}

func TestJWKRefuses(t *testing.T) {
	const x = `"x":"11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo"`
	for text, want := range map[string]error{
		`{"kty":"OKP","crv":"Ed25519",` + x + `}`:                    nil,
		`{"kty":"OKP","crv":"Ed25519","d":"AA",` + x + `}`:           jose.ErrMalformed,
		`{"kty":"OKP","crv":"Ed25519","x":"AAAA"}`:                   jose.ErrMalformed,
		`{"kty":"EC","crv":"P-256",` + x + `,"y` + x[2:] + `}`:       jose.ErrMalformed,
		`{"kty":"AKP","alg":"ML-DSA-44","pub":"AAAA"}`:               jose.ErrMalformed,
		`{"kty":"OKP","crv":"Ed25519",` + x[:len(x)-2] + `p"}`:       jose.ErrMalformed,
		`{"kty":"OKP","crv":"Ed25519","alg":"ES256",` + x + `}`:      jose.ErrUnsupportedKey,
		`{"kty":"OKP","crv":"Ed25519","use":"enc",` + x + `}`:        jose.ErrUnsupportedKey,
		`{"kty":"OKP","crv":"Ed25519","key_ops":["sign"],` + x + `}`: jose.ErrUnsupportedKey,
		`{"kty":"OKP","crv":"X25519",` + x + `}`:                     jose.ErrUnsupportedKey,
		`{"kty":"RSA","e":"AQAB","n` + x[2:] + `}`:                   jose.ErrUnsupportedKey,
		`{"kty":"oct","k":"AAAA"}`:                                   jose.ErrUnsupportedKey,
	} {
		var j jose.JWK
		require.NoError(t, strictjson.Unmarshal([]byte(text), &j))
		_, err := j.PublicKey()
		require.ErrorIs(t, err, want, text)
	}
}

func TestNewSignerRefuses(t *testing.T) {
	p224, err := ecdsa.GenerateKey(elliptic.P224(), rand.Reader)
	require.NoError(t, err)
	for _, s := range []crypto.Signer{nil, ed25519.PrivateKey(nil), (*ecdsa.PrivateKey)(nil), new(ecdsa.PrivateKey), p224} {
		_, err := jose.NewSigner(s)
		require.ErrorIs(t, err, jose.ErrUnsupportedKey)
	}
}

func FuzzParseCompact(f *testing.F) {
	s, err := jose.NewSigner(ed25519.NewKeyFromSeed(make([]byte, 32)))
	require.NoError(f, err)
	jwk := s.Public().JWK()
	genuine, err := s.SignCompact(jose.Header{JWK: &jwk}, []byte("{}"))
	require.NoError(f, err)
	f.Add(genuine)
	f.Fuzz(func(t *testing.T, token string) {
		jws, err := jose.ParseCompact(token)
		if err != nil {
			require.ErrorIs(t, err, jose.ErrMalformed)
			return
		}
		if jws.Header.JWK != nil {
			if key, err := jws.Header.JWK.PublicKey(); err == nil {
				require.Len(t, key.Thumbprint(), 43)
			}
		}
		require.Equal(t, token == genuine, jws.Verify(s.Public()) == nil)
	})
}
