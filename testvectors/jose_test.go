package testvectors_test

import (
	"crypto"
	"crypto/ed25519"
	"encoding/json"
	"strings"
	"testing"

	"github.com/cloudflare/circl/sign/schemes"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/ztnp"
)

func joseSigner(t *testing.T, key crypto.Signer) *jose.Signer {
	signer, err := jose.NewSigner(key)
	require.NoError(t, err)
	return signer
}

// joseVerify checks that compact verifies under key, and not once it is changed.
func joseVerify(t *testing.T, compact string, key jose.PublicKey) *jose.JWS {
	jws, err := jose.ParseCompact(compact)
	require.NoError(t, err)
	require.NoError(t, jws.Verify(key))
	changed, err := jose.ParseCompact(strings.Replace(compact, ".", ".AAAA", 1))
	require.NoError(t, err)
	require.ErrorIs(t, changed.Verify(key), jose.ErrSignature)
	return jws
}

func TestJOSERFC8037(t *testing.T) {
	var v struct {
		Ed25519 struct {
			Public json.RawMessage `json:"public_jwk"`
			Seed   hexBytes        `json:"seed_hex"`
		}
		Thumbprint struct {
			Value string `json:"sha256_base64url"`
		}
		JWS struct{ Payload, Compact string }
	}
	loadVector(t, "jose/rfc8037.json", &v)
	signer := joseSigner(t, ed25519.NewKeyFromSeed(v.Ed25519.Seed))
	require.Equal(t, v.JWS.Payload, string(joseVerify(t, v.JWS.Compact, signer.Public()).Payload))
	compact, err := signer.SignCompact(jose.Header{}, []byte(v.JWS.Payload))
	require.NoError(t, err)
	require.Equal(t, v.JWS.Compact, compact)

	set, err := ztnp.ParseKeySet([]byte(`{"iss":"urn:i","keys":[` + string(v.Ed25519.Public) + `]}`))
	require.NoError(t, err)
	key, _ := set.Key(v.Thumbprint.Value)
	require.Equal(t, signer.Public().Crypto(), key.Public)
}

func TestJOSERFC7638(t *testing.T) {
	var v struct {
		JWK        jose.JWK
		Thumbprint string `json:"sha256_base64url"`
	}
	loadVector(t, "jose/rfc7638.json", &v)
	key, err := v.JWK.PublicKey()
	require.NoError(t, err)
	require.Equal(t, v.Thumbprint, key.Thumbprint())
}

// mldsaVector is what the JOSE and COSE examples of draft-ietf-cose-dilithium share.
type mldsaVector struct {
	Seed       hexBytes `json:"priv"`
	ToBeSigned hexBytes `json:"raw_to_be_signed"`
	Signature  hexBytes `json:"raw_signature"`
}

// signer derives the key, and checks that it makes the example's signature.
func (v mldsaVector) signer(t *testing.T, level string) *jose.Signer {
	_, private := schemes.ByName("ML-DSA-" + level).DeriveKey(v.Seed)
	signer := joseSigner(t, private)
	signature, err := signer.Sign(v.ToBeSigned)
	require.NoError(t, err)
	require.Equal(t, []byte(v.Signature), signature)
	return signer
}

func TestJOSEMLDSA(t *testing.T) {
	for _, level := range []string{"44", "65", "87"} {
		t.Run(level, func(t *testing.T) {
			var v struct {
				mldsaVector
				JWK jose.JWK
				JWS string
			}
			loadVector(t, "jose/ML_DSA_"+level+".jose.json", &v)
			_, err := v.JWK.PublicKey()
			require.ErrorIs(t, err, jose.ErrMalformed, "the example's JWK holds the private key")
			v.JWK.Priv = false
			key, err := v.JWK.PublicKey()
			require.NoError(t, err)
			require.Equal(t, v.JWK.Kid, key.Thumbprint())

			compact, err := v.signer(t, level).SignCompact(jose.Header{Kid: v.JWK.Kid}, joseVerify(t, v.JWS, key).Payload)
			require.NoError(t, err)
			require.Equal(t, v.JWS, compact)
		})
	}
}
